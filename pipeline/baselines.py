"""A baseline is a manifest with its provenance and each row's preview and positions, so the run can be deleted."""

import hashlib
import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lobofit.errors import InputError
from manifests.layout import PROVENANCE, SNAPSHOT, is_export, refuse_owned
from manifests.lock import exclusive
from manifests.schema import FAILED, Row, among, with_columns
from manifests.snapshot import Snapshot
from manifests.storage import Place
from manifests.tables import DamagedError, write_snapshot
from manifests.transfers import concurrently
from pipeline.provenance import Provenance, keep_provenance
from pipeline.rigs import packed, unpacked

_ONLY_IN_RUNS = ("parts", "records", "results", "solves", "bodies", "locks", "reviews")
_FOLDERS = ("previews", "positions")
_OWN = re.compile(r"(previews|positions)/[0-9a-f]{2}/[0-9a-f]{16}\.(png|npz)")


def write_baseline(run: Snapshot, baseline: Place, provenance: Provenance) -> int:
    """Files are named by their content and the manifest goes last, so the old one is whole until it is replaced."""
    if baseline.path == run.folder.path or is_run(baseline):
        raise InputError(
            f"{baseline}: this is a run's folder, and a baseline needs its own. The order is RUN BASELINE."
        )
    if is_export(baseline):
        raise InputError(f"{baseline}: this is an export, and a baseline needs a folder of its own.")
    refuse_owned(baseline)
    if not (count := sum(map(len, run.current(["id"])))):
        raise InputError(f"{run.folder}: it has no rows, so nothing could be compared with it.")
    in_use = array("q")  # the hashes of paths

    def keep(top: str, suffix: str, content: bytes) -> str:
        name = hashlib.sha256(content).hexdigest()[:16]
        if (baseline / (path := f"{top}/{name[:2]}/{name}.{suffix}")).size() != len(content):
            (baseline / path).write(content)
        in_use.append(hash(path))
        return path

    def preview(path: str | None) -> str | None:
        try:
            content = (run.folder / path).read() if path else b""
        except FileNotFoundError:
            return None
        return keep("previews", "png", content) if content else None

    def positions(path: str | None) -> str | None:
        vertices = unpacked(run.folder / path)["vertices"] if path else None
        return None if vertices is None else keep("positions", "npz", packed({"vertices": vertices.astype("<f4")}))

    def tables() -> Iterator[pa.Table]:
        for table in run.current():
            previews = [*concurrently(preview, table["preview"].to_pylist())]
            solves = [*concurrently(positions, table["solve"].to_pylist())]
            nothing = [None] * len(table)
            yield with_columns(table, preview=previews, solve=solves, files=nothing, sequence_files=nothing)

    with exclusive(baseline):
        write_snapshot(baseline / SNAPSHOT, tables())
        keep_provenance(provenance, run, baseline)
        paths = [f"{top}/{name}" for top in _FOLDERS for name, _ in (baseline / top).files()]
        needed = among(np.array([*map(hash, paths)], np.int64), np.sort(in_use))
        for path, is_needed in zip(paths, needed, strict=True):
            if _OWN.fullmatch(path) and not is_needed:
                (baseline / path).delete()
    return count


def is_run(folder: Place) -> bool:
    """Even one of which only the manifest was copied."""
    if any((folder / name).exists() for name in _ONLY_IN_RUNS):
        return True
    if not (folder / SNAPSHOT).exists():
        return False
    try:
        with Snapshot(folder) as snapshot:
            rows = (row for table in snapshot.scan(["files", "preview"]) for row in table.to_pylist())
            return any(row["files"] or (row["preview"] or "").startswith("results/") for row in rows)
    except DamagedError:
        return False


def is_baseline(folder: Place) -> bool:
    own = (folder / name for name in (*_FOLDERS, PROVENANCE))
    return (folder / SNAPSHOT).exists() and any(place.exists() for place in own) and not is_run(folder)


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
