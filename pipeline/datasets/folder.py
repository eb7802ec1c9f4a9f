"""An export's folder. It is built in a hidden draft and its index is placed last, so it is whole or absent."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lobofit.errors import InputError
from manifests import store
from manifests.storage import Place
from pipeline.datasets.samples import PARTS
from pipeline.execution.progress import warn

INDEX, CARD, VERSION = "index.json", "README.md", 1
FOLDERS = (*PARTS.values(), "data")
_FIRST_FOLDERS = ("topology", "bodies", "data")  # of an index that lists none
_DRAFT = ".draft"
_SHARED = re.compile(r"[^/]+\.layer\d+\.[0-9a-f]{8}\.npz|[0-9a-f]{2}/[^/]+\.[0-9a-f]{14}\.npz")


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


@contextmanager
def replacing(out: Place) -> Iterator[Place]:
    """A draft folder to fill. If the block ends well, that takes the place of any earlier export."""
    index, draft = read_index(out), out / _DRAFT
    if index is None and (draft / INDEX).exists():  # an export was killed as it moved its files in
        _clear(out)
    _refuse_foreign(out, index)
    draft.delete_folder()
    try:
        yield draft
    except BaseException:
        draft.delete_folder()
        raise
    if index and (out / CARD).exists() and (edited := card_hash(out)) != index.get("card"):
        (out / CARD).move(kept := out / f"README.{edited}.md")
        warn(f"{out / CARD} may have been edited, and is kept as {kept.name}.")
    _clear(out)
    for name in (*FOLDERS, CARD, INDEX):
        _move(draft / name, out / name)
    draft.delete_folder()


def _refuse_foreign(out: Place, index: dict[str, Any] | None) -> None:
    ours = {CARD, *index.get("folders", _FIRST_FOLDERS)} if index else set()
    shards = {shard["file"] for shard in index["shards"]} if index else set()
    foreign = [name for name in (store.SNAPSHOT, CARD, *FOLDERS) if name not in ours and (out / name).exists()]
    foreign += [
        f"data/{name}" for name, _ in (out / "data").entries() if f"data/{name}" not in shards and name[0] != "."
    ]
    for top in ours.intersection(PARTS.values()):
        names = (name for name, size in (out / top).entries(recursive=True) if size is not None)
        foreign += [f"{top}/{name}" for name in names if not _SHARED.fullmatch(name) and "/." not in f"/{name}"]
    if foreign:
        raise InputError(f"{out}: it holds something other than an export: {foreign[0]}. Name a new folder.")


def _clear(out: Place) -> None:
    (out / INDEX).delete()
    (out / CARD).delete()
    for name in reversed(FOLDERS):
        (out / name).delete_folder()


def _move(old: Place, new: Place) -> None:
    if old.remote and old.is_dir():  # S3 moves one object at a time
        for name in (name for name, size in old.entries(recursive=True) if size is not None):
            (old / name).move(new / name)
    elif old.exists():
        old.move(new)
