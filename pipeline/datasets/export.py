"""Writing a run's accepted rows as Parquet or WebDataset shards, with what they share stored once."""

import hashlib
import json
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from manifests import store
from manifests.schema import Row
from manifests.splits import SPLITS, split_of
from manifests.storage import Place
from pipeline.datasets import samples
from pipeline.datasets.card import card
from pipeline.datasets.folder import CARD, FOLDERS, INDEX, VERSION, card_hash, replacing
from pipeline.datasets.selection import TRIPLE, frame_steps, mapped, order, selected
from pipeline.datasets.shards import SUFFIXES, write_shard
from pipeline.datasets.training import Arrays
from pipeline.planning.tasks import slug
from pipeline.rigs import packed
from pipeline.where import Where

_COLUMNS = (*samples.COLUMNS, "garment_hash", "avatar_hash")
_REMEMBERED = 100_000  # paths of shared files


@dataclass(frozen=True)
class Options:
    format: str = "parquet"
    shard_size: int = 500
    split_by: str = "avatar"
    splits: tuple[float, ...] = (0.8, 0.1, 0.1)
    seed: int = 0
    where: tuple[str, ...] = ()


def export(run: Place, out: Place, options: Options) -> dict[str, int]:
    """The rows in each split. Exporting again replaces the earlier export, once the new one is whole."""
    where = Where.of(options.where)
    rows, folder = mapped(selected(run, _COLUMNS, where), _COLUMNS), store.snapshot_of(run).parent
    if not len(rows):
        which = f" where {' and '.join(where.conditions)}" * bool(where.conditions)
        why = "Lengths are in metres, and an outfit is taken only whole." if which else "Its report says why."
        raise InputError(f"{folder}: it has no {'accepted ' * ('status' not in where.columns)}rows{which}. {why}")
    with replacing(out) as draft:
        shared, shards = _Shared(folder, draft), list[dict[str, Any]]()
        for split, number, some in _in_shards(rows, options):
            name = f"data/{split}-{number:05d}.{SUFFIXES[options.format]}"
            write_shard(draft / name, map(shared.sample, some))
            shards.append({"file": name, "split": split, "rows": len(some)})
        counts = {split: sum(shard["rows"] for shard in shards if shard["split"] == split) for split in SPLITS}
        (draft / CARD).write(card(folder, rows, options.format, options.split_by, counts, where).encode())
        index = {"version": VERSION, **asdict(options), "folders": FOLDERS, "shards": shards}
        index |= {"card": card_hash(draft), "steps": frame_steps(run)}
        (draft / INDEX).write(json.dumps(index, indent=1).encode())
    return counts


def _in_shards(rows: pa.Table, options: Options) -> Iterator[tuple[str, int, list[Row]]]:
    """Each shard's split, number and rows. An outfit's layers are side by side in one."""
    pending, numbers = {split: list[Row]() for split in SPLITS}, dict.fromkeys(SPLITS, 0)
    ordered = (rows.slice(k, 1).to_pylist()[0] for k in order(rows, [*TRIPLE, "layer"]))
    for layers in (list(group) for _, group in groupby(ordered, itemgetter(*TRIPLE))):
        split = split_of(layers[0], options.split_by, options.splits, options.seed)
        if pending[split] and len(pending[split]) + len(layers) > options.shard_size:
            yield split, numbers[split], pending[split]
            pending[split], numbers[split] = [], numbers[split] + 1
        pending[split] += layers
    yield from ((split, numbers[split], some) for split, some in pending.items() if some)


class _Shared:
    """Writes each part of a sample once, under a name that follows its content."""

    def __init__(self, run: Place, out: Place) -> None:
        self._run, self._out = run, out
        self._paths: OrderedDict[tuple[str, str], str | None] = OrderedDict()

    def sample(self, row: Row) -> tuple[Row, Array]:
        """A row's fields with its parts' paths, and its positions."""
        positions, readers = samples.stored(self._run, row)
        paths = {part: self._path(part, row, readers[part]) if part in readers else None for part in samples.PARTS}
        return {name: row[name] for name in samples.FIELDS} | paths, positions.astype(np.float32)

    def _path(self, part: str, row: Row, read: Callable[[], Arrays]) -> str | None:
        if (key := (part, _origin(part, row))) not in self._paths:
            self._paths[key] = self._write(part, row, arrays) if (arrays := read()) else None
            if len(self._paths) > _REMEMBERED:
                self._paths.popitem(last=False)
        return self._paths[key]

    def _write(self, part: str, row: Row, arrays: Arrays) -> str:
        key = hashlib.sha256(content := packed(arrays)).hexdigest()
        layer, avatar = f"{slug(row['garment'])}.layer{row['layer']}", slug(row["avatar"])
        if part in ("topology", "source"):
            path = f"{samples.PARTS[part]}/{layer}.{key[:8]}.npz"
        else:
            path = f"{samples.PARTS[part]}/{key[:2]}/{f'{layer}.' * (part == 'rest')}{avatar}.{key[2:16]}.npz"
        if not (self._out / path).exists():
            (self._out / path).write(content)
        return path


def _origin(part: str, row: Row) -> str:
    """The run's files that a part is made from."""
    files = {
        "topology": [row["source"] or row["mesh"]],
        "body": [row["body"]],
        "source": [row["source"], row["rig"]],
        "rig": [row["rig"]],
        "skeleton": [row["rig"], row["skeleton"]],
        "rest": [row["rest_mesh"] or row["mesh"]],
    }
    return repr([*files[part], row["mesh"].rpartition(".")[2]])
