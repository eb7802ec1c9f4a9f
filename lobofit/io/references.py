"""The files that a file depends on, found without reading its geometry: for fingerprints and for staging."""

import posixpath
from pathlib import PurePath

from lobofit.errors import InputError, parsing
from lobofit.io.folder import Folder
from lobofit.io.formats import format_of
from lobofit.io.joints import rig_file_names


def files_of(folder: Folder, name: str, rigged: bool = False) -> list[str]:
    """Every file that `name` refers to, directly or through others. `rigged` adds its joints and weights files."""
    queue = [name, *filter(folder.is_file, _rig_files(name) if rigged else [])]
    for path in queue:  # breadth first: the list grows as it is walked
        for reference in _references(folder, path):
            target = folder.find(reference, posixpath.dirname(path))
            if target and target not in queue:
                queue.append(target)
    return queue[1:]


def _rig_files(name: str) -> list[str]:
    joints, weights = rig_file_names(PurePath(name))
    return [*joints, *weights] if format_of(name).bare else []


def _references(folder: Folder, name: str) -> list[str]:
    """File names as this file spells them. A damaged file has none: its reader fails only the rows that use it."""
    list_references = format_of(name).references
    if not list_references:
        return []
    try:
        raw = folder.read(name)
        with parsing(name):
            return [reference for reference in dict.fromkeys(list_references(raw)) if isinstance(reference, str)]
    except InputError:
        return []
