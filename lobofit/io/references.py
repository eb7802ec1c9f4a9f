"""The other files that a file needs, found without reading its geometry: for fingerprints and for staging."""

import posixpath
from pathlib import PurePath

from lobofit.errors import InputError, parsing
from lobofit.io.folder import Folder
from lobofit.io.formats import format_of
from lobofit.io.joints import names_beside


def files_of(folder: Folder, name: str, rigged: bool = False) -> list[str]:
    """Every file that one leads to, directly or through others. `rigged` adds those that would rig it."""
    found = [name, *filter(folder.is_file, _rigging(name) if rigged else [])]
    for path in found:  # which grows
        for spelled in _named_in(folder, path):
            if (other := folder.find(spelled, posixpath.dirname(path))) and other not in found:
                found.append(other)
    return found[1:]


def _rigging(name: str) -> list[str]:
    joints, weights = names_beside(PurePath(name))
    return [*joints, *weights] if format_of(name).bare else []


def _named_in(folder: Folder, name: str) -> list[str]:
    """A damaged file names none: its reader reports the damage, and fails only the rows that use it."""
    if not (refers := format_of(name).refers):
        return []
    try:
        raw = folder.read(name)
        with parsing(name):
            return [spelled for spelled in dict.fromkeys(refers(raw)) if isinstance(spelled, str)]
    except InputError:
        return []
