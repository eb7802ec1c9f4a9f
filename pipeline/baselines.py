"""A baseline is a manifest with each row's preview and positions, so that the run itself can be deleted."""

import hashlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lobofit.errors import InputError
from manifests import store
from manifests.schema import FAILED, Row, with_columns
from manifests.storage import Place
from manifests.tables import DamagedError, write_snapshot
from pipeline.rigs import packed, unpacked

_ONLY_IN_RUNS = ("parts", "records", "results", "solves", "bodies", "locks", "reviews")
_FOLDERS = ("previews", "positions")
_OWN = re.compile(r"(previews|positions)/[0-9a-f]{2}/[0-9a-f]{16}\.(png|npz)")


def write_baseline(run: Place, baseline: Place) -> int:
    """Files are named by their content and the manifest goes last, so the old one is whole until it is replaced."""
    folder, kept, count = store.snapshot_of(run).parent, set[int](), 0
    if baseline.path == folder.path or is_run(baseline):
        raise InputError(
            f"{baseline}: this is a run's folder, and a baseline needs its own. The order is RUN BASELINE."
        )
    if not any(map(len, store.current(run, ["id"]))):
        raise InputError(f"{run}: it has no rows, so nothing could be compared with it.")

    def keep(top: str, suffix: str, content: bytes) -> str:
        name = hashlib.sha256(content).hexdigest()[:16]
        if (baseline / (path := f"{top}/{name[:2]}/{name}.{suffix}")).size() != len(content):
            (baseline / path).write(content)
        kept.add(hash(path))
        return path

    def preview(path: str | None) -> str | None:
        return keep("previews", "png", (folder / path).read()) if path and (folder / path).is_whole() else None

    def positions(path: str | None) -> str | None:
        vertices = unpacked(folder / path)["vertices"] if path else None
        return None if vertices is None else keep("positions", "npz", packed({"vertices": vertices.astype("<f4")}))

    def tables() -> Iterator[pa.Table]:
        nonlocal count
        for table in store.current(run):
            count, nothing = count + len(table), [None] * len(table)
            previews, solves = map(preview, table["preview"].to_pylist()), map(positions, table["solve"].to_pylist())
            yield with_columns(table, preview=[*previews], solve=[*solves], files=nothing, sequence_files=nothing)

    write_snapshot(baseline / store.SNAPSHOT, tables())
    for top in _FOLDERS:
        for path in (f"{top}/{name}" for name, _ in (baseline / top).entries(recursive=True)):
            if _OWN.fullmatch(path) and hash(path) not in kept:
                (baseline / path).delete()
    return count


def is_run(folder: Place) -> bool:
    """Even one of which only the manifest was copied."""
    if any((folder / name).exists() for name in _ONLY_IN_RUNS):
        return True
    try:
        tables = store.scan(folder, ["files", "preview"]) if (folder / store.SNAPSHOT).exists() else ()
        rows = (row for table in tables for row in table.to_pylist())
        return any(row["files"] or (row["preview"] or "").startswith("results/") for row in rows)
    except DamagedError:
        return False


def is_baseline(folder: Place) -> bool:
    return (
        (folder / store.SNAPSHOT).exists() and any((folder / top).is_dir() for top in _FOLDERS) and not is_run(folder)
    )


@dataclass
class Displacements:
    """The mean distance between the vertices of a baseline's row and a run's, in metres."""

    baseline: Place
    run: Place
    unmeasured: int = 0  # pairs of meshes of which one has no positions

    def __call__(self, before: Row, after: Row) -> float | None:
        if before["mesh_hash"] and before["mesh_hash"] == after["mesh_hash"]:
            return 0.0
        places = [folder / row["solve"] for folder, row in [(self.baseline, before), (self.run, after)] if row["solve"]]
        if len(places) < 2 or not all(place.exists() for place in places):
            self.unmeasured += before["status"] != FAILED
            return None
        old, new = (unpacked(place)["vertices"] for place in places)
        return float(np.linalg.norm(new - old, axis=1).mean()) if old.shape == new.shape else math.inf
