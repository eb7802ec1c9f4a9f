"""Writing a run's accepted rows as Parquet or WebDataset shards."""

import hashlib
import io
import json
import tarfile
from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lobofit.errors import InputError, reading
from manifests import store
from manifests.schema import ACCEPTED, SCHEMA, Row, digest
from manifests.splits import SPLITS, split_of
from manifests.storage import Place
from pipeline.datasets import samples
from pipeline.datasets.card import card
from pipeline.planning.tasks import slug
from pipeline.stored import stored_mesh

INDEX = "index.json"
VERSION = 1
_SHARD = pa.schema([*map(SCHEMA.field, samples.FIELDS), ("topology", pa.string()), ("body", pa.string())])
_SHARD = _SHARD.append(pa.field("positions", pa.list_(pa.float32())))
_ROW_GROUP = 16  # a loader that shuffles reads a whole group for one row


@dataclass(frozen=True)
class Options:
    format: str = "parquet"
    shard_size: int = 500
    split_by: str = "avatar"
    splits: tuple[float, ...] = (0.8, 0.1, 0.1)
    seed: int = 0


def export(run: Place, out: Place, options: Options) -> dict[str, int]:
    """The index is written last. Exporting again replaces the shards that it lists."""
    run, tables = store.snapshot_of(run).parent, store.scan(run)
    with reading(str(out / INDEX)):
        earlier = json.loads((out / INDEX).read())["shards"] if (out / INDEX).exists() else []
    if not (out / INDEX).exists() and any((out / name).exists() for name in ("README.md", store.SNAPSHOT)):
        raise InputError(f"{out}: it holds something other than an export. Name a new folder.")
    pending: dict[str, list[Row]] = {split: [] for split in SPLITS}
    shards: list[dict[str, Any]] = []
    used: dict[str, set[str]] = {"garments": set(), "avatars": set(), "poses": set()}

    def flush(split: str) -> None:
        number, kind = sum(shard["split"] == split for shard in shards), options.format == "parquet"
        name = f"data/{split}-{number:05d}.{'parquet' if kind else 'tar'}"
        (_write_parquet if kind else _write_tar)(out / name, pending[split], run, out)
        shards.append({"file": name, "split": split, "rows": len(pending[split])})
        pending[split] = []

    for row in (row for table in tables for row in table.filter(pc.field("status") == ACCEPTED).to_pylist()):
        pending[split := split_of(row, options.split_by, options.splits, options.seed)].append(row)
        for kind, names in used.items():
            names.add(row[kind[:-1]])
        if len(pending[split]) == options.shard_size:
            flush(split)
    for split in (split for split in SPLITS if pending[split]):
        flush(split)
    if not shards:
        raise InputError(f"{run}: it has no accepted rows. Its report says why.")
    counts = Counter(dict.fromkeys(SPLITS, 0))
    for shard in shards:
        counts[shard["split"]] += shard["rows"]
    (out / INDEX).write(json.dumps({"version": VERSION, **asdict(options), "shards": shards}, indent=1).encode())
    (out / "README.md").write(card(run, options.format, options.split_by, counts, used).encode())
    for name in {shard["file"] for shard in earlier} - {shard["file"] for shard in shards}:
        (out / "data" / Place(name).name).delete()
    return dict(counts)


def _sample(row: Row, run: Place, out: Place) -> tuple[Row, np.ndarray]:
    """A row's fields and positions. Its topology and body are stored once, under names that follow their content."""
    mesh = stored_mesh(run / row["mesh"])
    shape = samples.packed(samples.topology(mesh))
    references = {
        "topology": f"topology/{slug(row['garment'])}.layer{row['layer']}.{hashlib.sha256(shape).hexdigest()[:8]}.npz",
        "body": f"bodies/{(key := digest(row['body']))[:2]}/{slug(row['avatar'])}.{key[2:]}.npz",
    }
    if not (out / references["topology"]).exists():
        (out / references["topology"]).write(shape)
    if not (out / references["body"]).exists():
        (out / references["body"]).write(samples.packed(samples.body(run / row["body"])))
    return {name: row[name] for name in samples.FIELDS} | references, mesh.vertices.astype(np.float32)


def _write_parquet(place: Place, rows: list[Row], run: Place, out: Place) -> None:
    with place.writing() as file, pq.ParquetWriter(file, _SHARD, use_dictionary=False) as writer:
        for start in range(0, len(rows), _ROW_GROUP):
            group = [_sample(row, run, out) for row in rows[start : start + _ROW_GROUP]]
            writer.write_table(
                pa.Table.from_pylist([fields | {"positions": points.ravel()} for fields, points in group], _SHARD)
            )


def _write_tar(place: Place, rows: list[Row], run: Place, out: Place) -> None:
    with place.writing() as file, tarfile.open(fileobj=file, mode="w") as archive:
        for fields, points in (_sample(row, run, out) for row in rows):
            np.save(positions := io.BytesIO(), points)
            for suffix, content in [("json", json.dumps(fields).encode()), ("positions.npy", positions.getvalue())]:
                entry = tarfile.TarInfo(f"{fields['id']}.{suffix}")
                entry.size = len(content)
                archive.addfile(entry, io.BytesIO(content))
