"""An export's shards, as Parquet or as WebDataset's tar files: writing them, and reading any row."""

import io
import json
import tarfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from manifests.schema import SCHEMA, Row
from manifests.storage import Place
from pipeline.datasets.samples import FIELDS, PARTS

SUFFIXES = {"parquet": "parquet", "webdataset": "tar"}
_SHARD = pa.schema(
    [*map(SCHEMA.field, FIELDS), *((name, pa.string()) for name in PARTS), ("positions", pa.list_(pa.float32()))]
)
_ROW_GROUP = 16  # a loader that shuffles reads a whole group for one row


def features(kind: str) -> list[dict[str, Any]]:
    """A format's columns, as a Hugging Face card declares them.

    Without that, `datasets` takes a WebDataset's types from its first rows, where a column may be all null.
    """
    names = {"double": "float64"}
    fields = [{"name": field.name, "dtype": names.get(str(field.type), str(field.type))} for field in _SHARD][:-1]
    if kind == "parquet":
        return [*fields, {"name": "positions", "sequence": "float32"}]
    return [
        {"name": "json", "struct": fields},
        {"name": "positions.npy", "sequence": {"sequence": "float32"}},
        *({"name": name, "dtype": "string"} for name in ("__key__", "__url__")),
    ]


def write_shard(place: Place, samples: Iterable[tuple[Row, Array]]) -> None:
    """Each row's fields and (V, 3) positions."""
    (_write_tar if place.name.endswith(".tar") else _write_parquet)(place, iter(samples))


def _write_parquet(place: Place, samples: Iterable[tuple[Row, Array]]) -> None:
    with place.writing() as file, pq.ParquetWriter(file, _SHARD, use_dictionary=False) as writer:
        while group := [fields | {"positions": points.ravel()} for fields, points in islice(samples, _ROW_GROUP)]:
            writer.write_table(pa.Table.from_pylist(group, _SHARD))


def _write_tar(place: Place, samples: Iterable[tuple[Row, Array]]) -> None:
    with place.writing() as file, tarfile.open(fileobj=file, mode="w") as archive:
        for fields, points in samples:
            np.save(positions := io.BytesIO(), points)
            for suffix, content in [("json", json.dumps(fields).encode()), ("positions.npy", positions.getvalue())]:
                entry = tarfile.TarInfo(f"{fields['id']}.{suffix}")
                entry.size = len(content)
                archive.addfile(entry, io.BytesIO(content))


@dataclass(frozen=True, eq=False)
class Shard:
    """Equal only to itself, so that nothing remembered of it outlives a new export in its place."""

    place: Place
    size: int | None = None  # in bytes, as the index has it. Earlier releases' have none.

    def open(self) -> pa.NativeFile:
        file = self.place.open()
        if self.size not in (None, file.size()):
            file.close()
            raise InputError(f"{self.place}: it was replaced or damaged. Open the export again.", named=True)
        return file

    def row(self, index: int) -> tuple[Row, Array]:
        with self.open() as file:
            if self.place.name.endswith(".tar"):
                fields, points = (file.read_at(size, at) for at, size in _members(self)[2 * index : 2 * index + 2])
                return json.loads(fields), np.load(io.BytesIO(points))
            shard = pq.ParquetFile(file, pre_buffer=False)
            group, within = divmod(index, shard.metadata.row_group(0).num_rows)
            table = shard.read_row_group(group, use_threads=False).slice(within, 1)
        return table.drop(["positions"]).to_pylist()[0], table["positions"][0].values.to_numpy().reshape(-1, 3)

    def table(self, columns: Sequence[str]) -> pa.Table:
        """Some fields of all its rows. One that it lacks is null."""
        with self.open() as file:
            if self.place.name.endswith(".tar"):
                rows = [json.loads(file.read_at(size, at)) for at, size in _members(self)[::2]]
            else:
                rows = pq.ParquetFile(file, pre_buffer=False).read([*columns], use_threads=False).to_pylist()
        return pa.Table.from_pylist(rows, pa.schema(map(SCHEMA.field, columns)))


@lru_cache(256)
def _members(shard: Shard) -> list[tuple[int, int]]:
    with shard.open() as file, tarfile.open(fileobj=file, mode="r:") as archive:
        return [(member.offset_data, member.size) for member in archive]
