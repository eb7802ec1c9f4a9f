"""Deleting the files that newer results have replaced, and nothing else."""

import json
import posixpath

import numpy as np
import pyarrow.compute as pc

from manifests.lock import is_retained
from manifests.schema import Row, among, numbers
from manifests.storage import Place
from manifests.store import Store
from manifests.transfers import concurrently
from pipeline.execution.progress import warn
from pipeline.planning.plan import Plan, ids_of
from pipeline.planning.resume import Present

_OWN = ("mesh", "preview", "solve", "sequence", "sequence_preview")
_COLUMNS = ("id", *_OWN, "files", "sequence_files")
_FOLDERS = ("results", "solves", "sequences")


def _own_files(row: Row) -> set[str]:
    """Not bodies or materials, which another shard may be about to share."""
    stems = tuple(f"{posixpath.splitext(row[name])[0]}." for name in ("mesh", "sequence") if row[name])
    listed = (path for name in ("files", "sequence_files") for path in json.loads(row[name] or "{}"))
    found = {*filter(None, (row[name] for name in _OWN)), *(path for path in listed if path.startswith(stems))}
    return {path for path in found if path.partition("/")[0] in _FOLDERS and ".." not in path.split("/")}


def remove_superseded(store: Store, plan: Plan) -> None:
    """For the plan's rows, which no other run is writing. A row that now fails keeps its last files.

    While another command reads an earlier snapshot, they are left for the next run to delete.
    """
    if all(newest.all() for _, newest in store.versions(["id"])):
        return
    needed, remade = [np.zeros(0, np.int64)], [np.zeros(0, np.uint64)]
    for table in store.newest(_COLUMNS):
        needed.append(np.array([hash(path) for row in table.to_pylist() for path in _own_files(row)], np.int64))
        remade.append(numbers(table.filter(pc.field("mesh").is_valid())["id"].to_pylist()))
    in_use = np.sort(np.concatenate(needed))
    ids = np.intersect1d(np.concatenate(remade), ids_of(plan))
    present = Present(store.out)
    for table, newest in store.versions(_COLUMNS):
        old = table.filter(~newest & among(numbers(table["id"].to_pylist()), ids))
        paths = np.array([*{path for row in old.to_pylist() for path in _own_files(row)}], object)
        paths = paths[~among(np.array([*map(hash, paths)], np.int64), in_use)]
        paths = paths[present.has([(path, None) for path in paths])]
        if len(paths) and is_retained(store.out):
            warn(f"{store.out} is being read, so the files that this run replaced stay until the next one.")
            return
        list(concurrently(Place.delete, (store.out / path for path in paths)))
