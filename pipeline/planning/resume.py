"""What earlier runs have done, as a few numbers a row."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lobofit.backend.arrays import Array
from manifests.schema import FAILED, FINGERPRINTS, SCHEMA, Row, among, numbers
from manifests.storage import Place
from manifests.store import Store
from manifests.tables import mapped
from pipeline.planning.plan import Plan
from pipeline.planning.tasks import Bundle, Job, Triple

TO_DO, DONE, STALE, RETRY = "to do", "done", "stale", "failed before"
# What a triple still needs. Each includes those before it.
NOTHING, JUDGING, WRITING, SOLVING, RETRYING, EVERYTHING = range(6)
_STATES = (DONE, STALE, STALE, STALE, RETRY, TO_DO)
_BUNDLE_COLUMNS = ("status", "layer", "frame", "solve_fingerprint", "mesh_hash", "sequence", "sequence_files")


class Present:
    """The files in a run's folder, as sorted hashes. A folder is listed when it is first asked about."""

    def __init__(self, out: Place) -> None:
        self._out, self._listed, self._hashes = out, set[str](), np.zeros(0, np.int64)

    def has(self, files: Sequence[tuple[str, int | None]]) -> Array:
        """For each path, whether it is there with that size, or for None with any."""
        if new := {path.partition("/")[0] for path, _ in files if "/" in path} - self._listed:
            self._listed |= new
            self._hashes = np.sort(np.concatenate([self._hashes, *map(self._list, new)]))
        return among(np.array([hash(file) for file in files], np.int64), self._hashes)

    def whole(self, listings: Sequence[str | None]) -> Array:
        """For each row's `files`, whether all are there."""
        files = [json.loads(listing or "{}").items() for listing in listings]
        owners = np.repeat(np.arange(len(files)), [*map(len, files)])
        return np.bincount(owners[~self.has([file for own in files for file in own])], minlength=len(files)) == 0

    def _list(self, folder: str) -> Array:
        files = (self._out / folder).files()
        return np.fromiter((hash((f"{folder}/{name}", s)) for name, size in files for s in (size, None)), np.int64)


class Ledger:
    def __init__(self, plan: Plan, store: Store) -> None:
        self._plan, present = plan, Present(store.out)
        ids, prints, needs = [np.zeros(0, np.uint64)], [np.zeros((0, 2), np.uint64)], [np.zeros(0, np.uint8)]
        self.totals: Counter[str] = Counter()  # over rows that were made, for estimates
        for table in store.newest(["id", "status", "runtime_s", "solve", "files", *FINGERPRINTS]):
            ids.append(numbers(table["id"].to_pylist()))
            prints.append(np.stack([numbers(table[f"{of}_fingerprint"].to_pylist()) for of in ("solve", "write")], 1))
            needs.append(_needs(table, plan.job, present))
            self.totals.update(
                rows=pc.count(table["runtime_s"]).as_py(), seconds=pc.sum(table["runtime_s"]).as_py() or 0
            )
        order = np.argsort(key := np.concatenate(ids))
        self._ids, self._prints, self._needs = key[order], np.concatenate(prints)[order], np.concatenate(needs)[order]

    def needs(self, triple: Triple) -> int:
        if not len(self._ids):
            return EVERYTHING
        most, job = NOTHING, self._plan.job
        for name in triple.ids():
            k = self._ids.searchsorted(key := np.uint64(int(name, 16)))
            if k == len(self._ids) or self._ids[k] != key:
                return EVERYTHING
            solve, write = self._prints[k].tolist()
            changed = (
                SOLVING * (solve != triple.solve_fingerprint(job)),
                WRITING * (write != triple.write_fingerprint(job)),
            )
            most = max(most, int(self._needs[k]), *changed)
        return most

    def state(self, triple: Triple) -> str:
        return state_of(self.needs(triple))

    def is_open(self, triple: Triple) -> bool:
        return self.needs(triple) != NOTHING

    def open_triples(self) -> Iterator[Triple]:
        return filter(self.is_open, self._plan)


def state_of(needs: int) -> str:
    return _STATES[needs]


def _needs(table: pa.Table, job: Job, present: Present) -> Array:
    """As far as can be told without each row's triple."""

    def differs(name: str, value: str) -> Array:
        return pc.not_equal(table[name], value).fill_null(True).to_numpy()

    solves = table["solve"].to_pylist()
    lost = ~present.has([(path or "", None) for path in solves]) & table["solve"].is_valid().to_numpy()
    unwritten = ~present.whole(table["files"].to_pylist())
    cases = [~differs("status", FAILED), lost, unwritten, differs("judge_fingerprint", job.judge_fingerprint)]
    return np.select(cases, [RETRYING, SOLVING, WRITING, JUDGING], NOTHING).astype(np.uint8)


class _RowsById:
    """The newest rows of some garments, read in one pass. Memory is two numbers a row."""

    def __init__(self, store: Store, garments: Sequence[str]) -> None:
        wanted = pc.field("garment").isin(garments)
        table = mapped((table.filter(wanted) for table in store.newest(SCHEMA.names)), SCHEMA.names)
        self._batches = table.to_batches()
        self._starts = np.cumsum([0, *map(len, self._batches)])
        ids = np.concatenate([numbers([]), *(numbers(batch["id"].to_pylist()) for batch in self._batches)])
        self._order = np.argsort(ids)
        self._ids = ids[self._order]

    def get(self, ids: Array, columns: Sequence[str]) -> tuple[Row, ...]:
        """In the order of `ids`. Empty if any is absent."""
        if not among(ids, self._ids).all():
            return ()
        positions = self._order[self._ids.searchsorted(ids)]
        batches = self._starts.searchsorted(positions, "right") - 1
        rows: dict[int, Row] = {}
        for k in np.unique(batches):
            within = positions[batches == k]
            taken = self._batches[k].select(columns).take(within - self._starts[k])
            rows.update(zip(within.tolist(), taken.to_pylist(), strict=True))
        return tuple(rows[position] for position in positions.tolist())


def open_bundles(plan: Plan, store: Store) -> Iterator[Bundle]:
    """The sequences whose frames are all made, but which are not yet written whole."""
    if not (names := plan.names_with_sequences()):
        return
    stored = _RowsById(store, names)
    present = Present(store.out)
    for triples in chain.from_iterable(map(plan.sequences, plan.garments)):
        ids = numbers([name for triple in triples for name in triple.ids()])
        rows = stored.get(ids, _BUNDLE_COLUMNS)
        made = rows and all(row["status"] != FAILED for row in rows)
        if made and not _is_written(Bundle(triples[0], rows), plan.job, present):
            yield Bundle(triples[0], stored.get(ids, SCHEMA.names))


def _is_written(bundle: Bundle, job: Job, present: Present) -> bool:
    for layer, first, listing in {(row["layer"], row["sequence"], row["sequence_files"]) for row in bundle.rows}:
        paths = bundle.files(job, layer)
        if first != paths[0] or not json.loads(listing or "{}").keys() >= set(paths) or not present.whole([listing])[0]:
            return False
    return True
