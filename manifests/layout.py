"""Which files belong to a run, a baseline or an export. No other command writes them, and no pattern matches them."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from manifests.schema import ManifestError
from manifests.storage import Place

SNAPSHOT = "manifest.parquet"
PLANNED = "planned.npz"
PROVENANCE = "provenance.json"  # a baseline's
REPORT, PARTIAL_REPORT = REPORTS = ("report.html", "report-where.html")
_ROW_FOLDERS = ("results", "sequences", "bodies", "sources", "rigs", "rests", "solves", "fits")
_BOOKKEEPING = (SNAPSHOT, PLANNED, "parts", "reviews", "records", "locks", "damaged")
_BASELINE_FOLDERS = ("previews", "positions")
_EXPORT_MARKERS = ("index.json", "topology")
_EXPORT_FOLDERS = ("data", "topology", "bodies", "sources", "rigs", "skeletons", "rests", ".draft")
_HASHED_NAME = re.compile(r"(^|[.-])[0-9a-f]{8,}\.")  # as every file in a folder of these has


class _Layout(NamedTuple):
    owner: str
    markers: tuple[str, ...]  # a folder that has all of these names is of this kind
    names: tuple[str, ...]  # what is its own, of the folder's files and subfolders


_RUN = (*_BOOKKEEPING, *REPORTS, *_ROW_FOLDERS)
_LAYOUTS = (
    _Layout("run", (PLANNED,), _RUN),
    _Layout("run or baseline", (SNAPSHOT,), (*_RUN, PROVENANCE, *_BASELINE_FOLDERS)),
    _Layout("export", _EXPORT_MARKERS, ("index.json", "README.md", *_EXPORT_FOLDERS)),
)


def is_export(folder: Place) -> bool:
    return all((folder / marker).exists() for marker in _EXPORT_MARKERS)


def refuse_owned(place: Place) -> None:
    """Raise if this output would be, or lie within, one of the files or subfolders of a run, baseline or export."""
    spellings = [f"s3://{place.path}"] if place.remote else [place.path, os.path.realpath(place.path)]
    for path in map(Place, dict.fromkeys(spellings)):
        while "/" in path.path.strip("/"):
            folder = path.parent
            for layout in _LAYOUTS:
                if path.name in layout.names and all((folder / marker).exists() for marker in layout.markers):
                    raise ManifestError(
                        f"{place}: {path.name} belongs to the {layout.owner} in {folder}. Choose another place."
                    )
            path = folder


def without_outputs(paths: Iterable[str], pattern: Sequence[str]) -> Iterator[str]:
    """A folder's relative file paths, less what runs, baselines and exports under it have written.

    `pattern` is the parts of a path pattern. A subfolder that it names outright, such as `results`, stays.
    """
    split = [tuple(path.split("/")) for path in paths]
    marker_names = {marker for layout in _LAYOUTS for marker in layout.markers}
    markers = {parts[: k + 1] for parts in split for k, name in enumerate(parts) if name in marker_names}

    def is_owned(folder: tuple[str, ...], name: str) -> bool:
        return name not in pattern and any(
            name in layout.names and all((*folder, marker) in markers for marker in layout.markers)
            for layout in _LAYOUTS
        )

    for parts in split:
        generated = parts[-1] in (*_BOOKKEEPING, PROVENANCE) or _HASHED_NAME.search(parts[-1])
        if not (generated and any(is_owned(parts[:k], name) for k, name in enumerate(parts))):
            yield "/".join(parts)


def pops_path(sequence: str) -> str:
    """Beside a sequence's file: JSON that gives, for each frame's number, the vertex whose `pop` the row has."""
    return f"{sequence.rpartition('.')[0]}.pops.json"
