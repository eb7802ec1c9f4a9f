"""What earlier runs have done, as a few numbers a row."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from lobofit.arrays import Array
from manifests.schema import FAILED, FILES, SCHEMA, Row
from manifests.storage import Place
from manifests.store import Store, numbers
from pipeline.planning.plan import Plan
from pipeline.planning.tasks import Bundle, Triple

TO_DO, DONE, STALE, RETRY = "to do", "done", "stale", "failed before"


def _present(out: Place) -> Array:
    """Sorted hashes of each file's path, and of its path and size. One folder is listed at a time."""
    found = [np.zeros(0, np.int64)]

    def walk(folder: str) -> None:
        entries = [(f"{folder}/{name}", size) for name, size in (out / folder).entries()]
        found.append(np.array([hash(key) for path, size in entries if size for key in (path, (path, size))], np.int64))
        for path in (path for path, size in entries if size is None):
            walk(path)

    for top in ("results", "bodies", "sources"):
        walk(top)
    return np.sort(np.concatenate(found))


class Ledger:
    def __init__(self, plan: Plan, store: Store) -> None:
        self._plan, present = plan, np.append(_present(store.out), np.iinfo(np.int64).max)
        ids, prints, states = [np.zeros(0, np.uint64)], [np.zeros(0, np.uint64)], [np.zeros(0, np.uint8)]
        self.totals: Counter[str] = Counter()  # over rows that were made, for estimates
        for table in store.newest(["id", "fingerprint", "status", "mesh_bytes", "runtime_s", *FILES]):
            whole = np.ones(len(table), bool)
            for name in FILES:
                paths = table[name].to_pylist()
                keys = zip(paths, table["mesh_bytes"].to_pylist(), strict=True) if name == "mesh" else paths
                hashes = np.array([hash(key) for key in keys], np.int64)
                whole &= (present[np.searchsorted(present, hashes)] == hashes) | table[name].is_null().to_numpy()
            ids.append(numbers(table["id"].to_pylist()))
            prints.append(numbers(table["fingerprint"].to_pylist()))
            states.append(np.where(pc.equal(table["status"], FAILED).to_numpy(), 2, ~whole).astype(np.uint8))
            self.totals.update(
                rows=pc.count(table["runtime_s"]).as_py(), seconds=pc.sum(table["runtime_s"]).as_py() or 0
            )
        order = np.argsort(key := np.concatenate(ids))
        self._ids, self._prints, self._states = key[order], np.concatenate(prints)[order], np.concatenate(states)[order]

    def state(self, triple: Triple) -> str:
        if not len(self._ids):
            return TO_DO
        for name in triple.ids():
            k = self._ids.searchsorted(key := np.uint64(int(name, 16)))
            if k == len(self._ids) or self._ids[k] != key:
                return TO_DO
            if self._states[k] or self._prints[k] != triple.fingerprint(self._plan.job):
                return RETRY if self._states[k] == 2 else STALE
        return DONE

    def open_triples(self) -> Iterator[Triple]:
        return (triple for triple in self._plan if self.state(triple) != DONE)


def open_bundles(plan: Plan, store: Store) -> Iterator[Bundle]:
    """The sequences whose frames are all made, but which are not yet written whole."""
    for garment in (garment for garment in plan.garments if any(plan.sequences(garment))):
        rows: dict[str, Row] = {}
        for table in store.newest(SCHEMA.names):
            rows |= {row["id"]: row for row in table.filter(pc.field("garment") == garment.name).to_pylist()}
        for triples in plan.sequences(garment):
            found = [
                row
                for triple in triples
                for name in triple.ids()
                if (row := rows.get(name)) and row["status"] != FAILED
            ]
            if len(found) < len(triples) * len(garment.entry.layers):
                continue
            bundle = Bundle(triples[0], tuple(found))
            files = [path for layer in range(len(garment.entry.layers)) for path in bundle.files(plan.job, layer)]
            if any(row["sequence"] not in files for row in found) or not all((store.out / f).exists() for f in files):
                yield bundle


def remove_superseded(store: Store) -> None:
    """Delete the meshes and previews that our own newer results have replaced, and nothing else."""
    current, replaced = [np.zeros(0, np.int64)], [np.zeros(0, np.uint64)]
    for table in store.newest(["id", "mesh", "preview"]):
        current.append(
            np.array([hash(path) for name in ("mesh", "preview") for path in table[name].to_pylist()], np.int64)
        )
        replaced.append(numbers(table.filter(pc.field("mesh").is_valid())["id"].to_pylist()))
    kept, remade = np.concatenate(current), np.concatenate(replaced)
    for table, newest in store.versions(["id", "mesh", "preview"]):
        if len(old := table.filter(~newest)):
            old = old.filter(np.isin(numbers(old["id"].to_pylist()), remade))
            paths = [path for name in ("mesh", "preview") for path in old[name].drop_null().to_pylist()]
            for path, needed in zip(paths, np.isin([hash(path) for path in paths], kept), strict=True):
                if not needed and path.startswith("results/") and ".." not in path.split("/"):
                    (store.out / path).delete()
