"""The other files that a file needs, found without reading its geometry: for fingerprints and for staging."""

import posixpath
from collections.abc import Callable
from pathlib import PurePath

from lobofit.errors import InputError, reading
from lobofit.io.folder import Folder
from lobofit.io.formats import format_of
from lobofit.io.joints import names_beside


def files_of(folder: Folder, name: str, rigged: bool = False) -> list[str]:
    """Every file that one leads to, directly or through others. `rigged` adds those that would rig it."""
    found = [name, *filter(folder.is_file, _rigging(name) if rigged else [])]
    for path in found:  # which grows
        for spelled in _named_in(path, lambda path=path: folder.read(path)):  # type: ignore[misc]
            if (other := folder.find(spelled, posixpath.dirname(path))) and other not in found:
                found.append(other)
    return found[1:]


def _rigging(name: str) -> list[str]:
    joints, weights = names_beside(PurePath(name))
    return [*joints, *weights] if format_of(name).bare else []


def _named_in(name: str, content: Callable[[], bytes]) -> list[str]:
    """A damaged file names none: its reader reports the damage, and fails only the rows that use it."""
    if not (refers := format_of(name).refers):
        return []
    try:
        raw = content()
        with reading(name):
            return [spelled for spelled in dict.fromkeys(refers(raw)) if isinstance(spelled, str)]
    except InputError:
        return []


def references(name: str, content: Callable[[], bytes], rigged: bool = False) -> list[str]:
    """Names relative to the file's folder. Some may not exist."""
    paths = [part.replace("\\", "/") for part in [*_named_in(name, content), *(_rigging(name) if rigged else [])]]
    return list(dict.fromkeys(posixpath.normpath(path) for part in paths for path in (part, posixpath.basename(part))))
