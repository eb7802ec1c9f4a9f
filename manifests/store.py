"""Rows go to append-only parts. `manifest.parquet` is a snapshot of the newest row for each id."""

import re
import time
import uuid
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from manifests.schema import SCHEMA, ManifestError, Row, to_table, upgraded
from manifests.storage import Place, patiently

SNAPSHOT = "manifest.parquet"
_PART = re.compile(r"[^/]+/\d+/\d+-[0-9a-f]+\.parquet")
_GROUP = 16_384  # rows held at once


def numbers(digests: Sequence[str | None]) -> NDArray[np.uint64]:
    """Hex digests as integers, which take a tenth of the memory."""
    return np.frombuffer(bytes.fromhex("".join(digest or "0" * 16 for digest in digests)), ">u8").astype(np.uint64)


def _tables(place: Place, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
    try:
        with place.open() as file:
            stored = pq.ParquetFile(file, pre_buffer=False)
            whole = columns is None or not stored.schema_arrow.equals(SCHEMA, check_metadata=True)
            for batch in stored.iter_batches(_GROUP, columns=None if whole else columns, use_threads=False):
                table = pa.Table.from_batches([batch])
                yield upgraded(table, str(place)).select(columns or SCHEMA.names) if whole else table
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise ManifestError(
            f"{place}: it is damaged, or not a manifest ({error}). Move it away and run again."
        ) from None


def snapshot_of(run: Place) -> Place:
    place = run if run.uri.endswith(".parquet") and not run.is_dir() else run / SNAPSHOT
    if not place.exists():
        raise ManifestError(f"{place}: no such manifest. Give the `out` folder of a run.")
    return place


def scan(run: Place, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
    """A run's snapshot, some rows at a time."""
    return _tables(snapshot_of(run), columns)


def read(run: Place, columns: Sequence[str] | None = None) -> pa.Table:
    return pa.concat_tables([SCHEMA.empty_table().select(columns or SCHEMA.names), *scan(run, columns)])


class Store:
    """One shard's writer. It reads the parts of all."""

    def __init__(self, out: Place, shard: str = "all") -> None:
        self.out, self._folder, self._pending = out, out / "parts" / shard, list[Row]()
        self._count, self._clock = sum(size is not None for _, size in self._folder.entries(recursive=True)), 0

    @property
    def pending(self) -> int:
        return len(self._pending)

    def add(self, rows: Sequence[Row]) -> None:
        self._clock = max(self._clock + 1, time.time_ns() // 1000)
        self._pending += [row | {"recorded_at": self._clock} for row in rows]

    def commit(self) -> None:
        if self._pending:
            pq.write_table(to_table(self._pending), content := pa.BufferOutputStream(), write_statistics=False)
            name = f"{self._count // 1000:04d}/{self._count:07d}-{uuid.uuid4().hex[:8]}.parquet"
            (self._folder / name).write(content.getvalue().to_pybytes())
            self._count, self._pending = self._count + 1, []

    def _parts(self) -> list[Place]:
        folder = self.out / "parts"
        return [folder / name for name, _ in folder.entries(recursive=True) if _PART.fullmatch(name)]

    def adopt_snapshot(self) -> None:
        """A folder that was copied without its parts still has its rows."""
        if not self._parts() and (self.out / SNAPSHOT).exists():
            for table in scan(self.out):
                self.add(table.to_pylist())
                self.commit()

    def versions(
        self, columns: Sequence[str], parts: Sequence[Place] | None = None
    ) -> Iterator[tuple[pa.Table, NDArray[np.bool_]]]:
        """Every stored row, and whether it is the newest of its id. Memory is a few numbers a row."""
        parts = self._parts() if parts is None else parts
        ids, times = [np.zeros(0, np.uint64)], [np.zeros(0, np.int64)]
        for table in _batches(parts, ["id", "recorded_at"]):
            ids.append(numbers(table["id"].to_pylist()))
            times.append(table["recorded_at"].cast(pa.int64()).to_numpy())
        key, when = np.concatenate(ids), np.concatenate(times)
        self._clock = max(self._clock, int(when.max(initial=0)))  # so a slow clock cannot hide a new row
        order, newest, start = np.lexsort((when, key)), np.zeros(len(key), bool), 0
        newest[order] = np.append(key[order][1:] != key[order][:-1], True)[: len(key)]
        del ids, times, key, when, order
        for table in _batches(parts, columns):
            yield table, newest[start : start + len(table)]
            start += len(table)

    def newest(self, columns: Sequence[str], parts: Sequence[Place] | None = None) -> Iterator[pa.Table]:
        return (table.filter(newest) for table, newest in self.versions(columns, parts))

    def publish(self, tries: int = 1) -> None:
        """Replace the snapshot. With more tries, go on until no other shard has committed meanwhile."""
        written: list[Place] | None = None
        for _ in range(tries):
            if (parts := self._parts()) == written:
                return
            with (self.out / SNAPSHOT).writing() as file, pq.ParquetWriter(file, SCHEMA, compression="zstd") as writer:
                for table in self.newest(SCHEMA.names, parts):
                    writer.write_table(table)
            written = parts


def _batches(parts: Sequence[Place], columns: Sequence[str]) -> Iterator[pa.Table]:
    """Small parts are gathered, so that the snapshot has no tiny row groups."""
    gathered, rows = list[pa.Table](), 0
    for part in parts:
        tables = patiently(lambda part=part: list(_tables(part, columns)))  # type: ignore[misc]
        gathered, rows = gathered + tables, rows + sum(map(len, tables))
        if rows >= _GROUP or len(gathered) >= 256:
            yield pa.concat_tables(gathered)
            gathered, rows = [], 0
    if gathered:
        yield pa.concat_tables(gathered)
