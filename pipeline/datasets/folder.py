"""An export's folder. Its index is placed last, so an export is whole or absent.

Shared files are named by their content, so they go straight to their places, beside an earlier export's.
The shards, the card and the index wait in a hidden draft.
"""

import hashlib
import json
import re
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from manifests.layout import PLANNED, SNAPSHOT, refuse_owned
from manifests.lock import exclusive
from manifests.schema import among
from manifests.storage import Place
from manifests.transfers import Transfers, concurrently, transferring
from pipeline.datasets.samples import PARTS
from pipeline.execution.progress import warn

INDEX, CARD, VERSION = "index.json", "README.md", 1
FOLDERS = (*PARTS.values(), "data")
_FIRST_FOLDERS = ("topology", "bodies", "data")  # of an index that lists none
_DRAFT = ".draft"
_BEGUN = "begun"  # in the draft from the start, since S3 has no empty folders
_SHARED = re.compile(r"[^/]+\.layer\d+\.[0-9a-f]{8,14}\.npz|[0-9a-f]{2}/[^/]+\.[0-9a-f]{14}\.npz")


def read_index(folder: Place) -> dict[str, Any] | None:
    if not (place := folder / INDEX).exists():
        return None
    try:
        index = json.loads(place.read())
        later, _ = index["version"] > VERSION, [(shard["file"], shard["rows"]) for shard in index["shards"]]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{place}: it is damaged, or not an export's index. Export to a new folder.") from None
    if later:
        raise InputError(f"{folder}: a later LoBoFit exported it. Upgrade.")
    return index


def card_hash(folder: Place) -> str:
    return hashlib.sha256((folder / CARD).read()).hexdigest()[:8]


@dataclass
class Draft:
    """An export that is being written."""

    out: Place
    transfers: Transfers
    shared: "array[int]" = field(default_factory=lambda: array("q"))  # the hashes of its shared files' paths

    def place(self, name: str) -> Place:
        """For a shard, the card or the index."""
        return self.out / _DRAFT / name

    def share(self, path: str, content: bytes) -> None:
        self.shared.append(hash(path))
        self.transfers.write(self.out / path, content)


@contextmanager
def replacing(out: Place) -> Iterator[Draft]:
    """A draft to fill. If the block ends well, it replaces any earlier export. If not, that is left as it was."""
    refuse_owned(out)
    with exclusive(out) as lost:
        index = read_index(out)
        folder = out / _DRAFT
        if index is None and (folder / INDEX).exists():  # an export was killed as it moved its files in
            _clear(out)
        _refuse_foreign(out, index)
        earlier = np.fromiter(map(hash, _shared_files(out)) if index else (), np.int64)
        (folder / _BEGUN).write(b"")
        (folder / INDEX).delete()
        (folder / "data").delete_folder()
        try:
            with transferring() as transfers:
                yield (draft := Draft(out, transfers))
        except BaseException:
            if not lost.is_set():
                with suppress(OSError):  # the next export clears up what this cannot
                    _finish(out, earlier)
            raise
        if lost.is_set():
            raise InputError(f"{out}: another export has taken over this folder's lease.")
        if index and (out / CARD).exists() and (edited := card_hash(out)) != index.get("card"):
            (out / CARD).move(renamed := out / f"README.{edited}.md")
            warn(f"{out / CARD} may have been edited, and is kept as {renamed.name}.")
        _clear(out)
        shards = [f"data/{name}" for name, _ in (folder / "data").files()]
        for names in (shards, [CARD], [INDEX]):
            list(concurrently(lambda name: (folder / name).move(out / name), names))
        _finish(out, np.array(draft.shared))


def _shared_files(out: Place) -> Iterator[str]:
    return (f"{top}/{name}" for top in PARTS.values() for name, _ in (out / top).files())


def _refuse_foreign(out: Place, index: dict[str, Any] | None) -> None:
    expected = {CARD, *index.get("folders", _FIRST_FOLDERS)} if index else set()
    if (out / _DRAFT).is_dir():  # an export was cut short, and may have left shared files
        expected.update(PARTS.values())
    shards = {shard["file"] for shard in index["shards"]} if index else set()
    foreign = [
        name for name, _ in out.entries() if name in (SNAPSHOT, PLANNED, CARD, *FOLDERS) and name not in expected
    ]
    foreign += [
        f"data/{name}" for name, _ in (out / "data").entries() if f"data/{name}" not in shards and name[0] != "."
    ]
    if not foreign:
        visible = (path for path in _shared_files(out) if "/." not in path)
        foreign = [path for path in visible if not _SHARED.fullmatch(path.partition("/")[2])]
    if foreign:
        raise InputError(f"{out}: it holds something other than an export: {foreign[0]}. Name a new folder.")


def _clear(out: Place) -> None:
    """The index goes first, since without it there is no export."""
    (out / INDEX).delete()
    (out / CARD).delete()
    (out / "data").delete_folder()


def _finish(out: Place, needed: Array) -> None:
    """Delete every shared file whose path's hash is not among `needed`, and then the draft."""
    needed = np.sort(needed)
    for top in PARTS.values():
        paths = np.array([f"{top}/{name}" for name, _ in (out / top).files()], object)
        unused = ~among(np.array([*map(hash, paths)], np.int64), needed)
        if unused.all():
            (out / top).delete_folder()
        else:
            list(concurrently(Place.delete, (out / path for path in paths[unused])))
    (out / _DRAFT).delete_folder()
