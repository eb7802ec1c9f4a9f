"""Writing a run's accepted rows as Parquet or WebDataset shards, with what they share stored once."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
from cachetools import LRUCache

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from manifests.schema import Row
from manifests.snapshot import Snapshot
from manifests.splits import SPLITS
from manifests.storage import Place
from manifests.tables import mapped
from manifests.transfers import PrefetchedPlace, ahead
from pipeline.datasets import samples
from pipeline.datasets.card import card
from pipeline.datasets.folder import CARD, FOLDERS, INDEX, VERSION, Draft, card_hash, replacing
from pipeline.datasets.options import Options
from pipeline.datasets.selection import TRIPLE, frame_steps, order, selected, sequences_left_out
from pipeline.datasets.shards import SUFFIXES, write_shard
from pipeline.datasets.splitting import Splitter, Tally
from pipeline.datasets.training import Arrays
from pipeline.planning.tasks import slug
from pipeline.rigs import packed
from pipeline.where import Where

_REMEMBERED = 100_000  # paths of shared files


def export(run: Snapshot, out: Place, options: Options) -> Tally:
    """Exporting again replaces the earlier export, once the new one is whole."""
    where = Where.of(options.where)
    splitter = Splitter.of_run(run, options.splitting)
    tally = Tally()
    rows = mapped((tally.kept(table, splitter) for table in selected(run, samples.COLUMNS, where)), samples.COLUMNS)
    if not len(rows):
        which = f" where {' and '.join(where.conditions)}" * bool(where.conditions)
        why = "Lengths are in metres, and an outfit is taken only whole." if which else "Its report says why."
        if tally.left_out:
            raise InputError(f"{run.folder}: no row{which} is in a split. {tally.omission(options.splitting)}")
        if spoiled := sequences_left_out(run, where):
            raise InputError(f"{run.folder}: it has no rows to export{which}. {spoiled}")
        raise InputError(f"{run.folder}: it has no {'accepted ' * ('status' not in where.columns)}rows{which}. {why}")
    with replacing(out) as draft:
        shared = _Shared(run.folder, draft, options.canonical)
        shards: list[dict[str, Any]] = []
        for split, number, shard_rows in _in_shards(rows, splitter, options.shard_size):
            name = f"data/{split}-{number:05d}.{SUFFIXES[options.format]}"
            write_shard(draft.place(name), map(shared.sample, ahead(map(shared.prefetch, shard_rows))))
            shards.append({"file": name, "split": split, "rows": len(shard_rows), "bytes": draft.place(name).size()})
        draft.place(CARD).write(card(run, rows, options, tally).encode())
        index = {"version": VERSION, **asdict(options), "folders": FOLDERS, "shards": shards}
        index |= {"card": card_hash(draft.place(CARD).parent), "steps": frame_steps(run)}
        index["backlog"] = asdict(run.backlog)
        index["left_out"] = dict(sorted(tally.left_out.items()))
        draft.place(INDEX).write(json.dumps(index, indent=1).encode())
    return tally


def _in_shards(rows: pa.Table, splitter: Splitter, size: int) -> Iterator[tuple[str, int, list[Row]]]:
    """Each shard's split, number and rows. An outfit's layers are side by side in one."""
    pending, numbers = {split: list[Row]() for split in SPLITS}, dict.fromkeys(SPLITS, 0)
    ordered = (rows.slice(k, 1).to_pylist()[0] for k in order(rows, [*TRIPLE, "layer"]))
    for layers in (list(group) for _, group in groupby(ordered, itemgetter(*TRIPLE))):
        split = splitter.split(layers[0])
        assert split
        if pending[split] and len(pending[split]) + len(layers) > size:
            yield split, numbers[split], pending[split]
            pending[split], numbers[split] = [], numbers[split] + 1
        pending[split] += layers
    yield from ((split, numbers[split], some) for split, some in pending.items() if some)


class _Shared:
    """Writes each part of a sample once, under a name that follows its content."""

    def __init__(self, run: Place, draft: Draft, canonical: bool) -> None:
        self._canonical = canonical
        self._run = PrefetchedPlace(run.uri, draft.transfers) if run.remote else run
        self._draft = draft
        self._by_origin: LRUCache[str, str | None] = LRUCache(_REMEMBERED)
        self._by_content: LRUCache[str, str] = LRUCache(_REMEMBERED)

    def prefetch(self, row: Row) -> Row:
        """Start to download the files that `sample` will need for this row."""
        if self._run.remote:
            new = [part for part in samples.PARTS if _origin(part, row) not in self._by_origin]
            paths = [row["mesh"], *(path for part in new for path in _made_from(part, row))]
            for path in filter(None, [*paths, row["rig"], row["source"]] if new else paths):
                self._draft.transfers.fetch(self._run / path)
        return row

    def sample(self, row: Row) -> tuple[Row, Array]:
        """A row's fields with its parts' paths, and its positions."""
        positions, readers = samples.stored(self._run, row)
        if self._canonical:
            positions, readers = samples.in_canonical_form(row, positions, readers)
        paths = {part: self._path(part, row, readers[part]) if part in readers else None for part in samples.PARTS}
        return {name: row[name] for name in samples.FIELDS} | paths, positions.astype(np.float32)

    def _path(self, part: str, row: Row, read: Callable[[], Arrays]) -> str | None:
        if (origin := _origin(part, row)) not in self._by_origin:
            arrays = read()
            self._by_origin[origin] = self._write(part, row, arrays) if arrays else None
        return self._by_origin[origin]

    def _write(self, part: str, row: Row, arrays: Arrays) -> str:
        """Avatars with the same content share the file that is named for the first."""
        content = packed(arrays)
        key = hashlib.sha256(content).hexdigest()
        layer = f"{slug(row['garment'])}.layer{row['layer']}"
        if part in ("topology", "source"):
            start = f"{samples.PARTS[part]}/{layer}."
            path = f"{start}{key[: 8 if part == 'topology' else 14]}.npz"  # a source for each drawn fabric
        else:
            start = f"{samples.PARTS[part]}/{key[:2]}/" + (f"{layer}." if part == "rest" else "")
            path = f"{start}{slug(row['avatar'])}.{key[2:16]}.npz"
        if start + key not in self._by_content:
            self._by_content[start + key] = path
            self._draft.share(path, content)
        return self._by_content[start + key]


def _made_from(part: str, row: Row) -> list[str | None]:
    """The run's files that tell one of a part's values from another."""
    return {
        "topology": [row["source"] or row["mesh"]],
        "body": [row["body"]],
        "source": [row["source"], row["rig"]],
        "rig": [row["rig"]],
        "skeleton": [row["rig"], row["skeleton"]],
        "rest": [row["rest_mesh"] or row["mesh"]],
    }[part]


def _origin(part: str, row: Row) -> str:
    return repr([part, *_made_from(part, row), row["mesh"].rpartition(".")[2]])
