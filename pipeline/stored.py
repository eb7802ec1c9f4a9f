"""Reading back what a run has written. A missing or damaged file is an InputError, and any other fault an OSError."""

import tempfile
from pathlib import Path

from lobofit.errors import InputError, reading
from lobofit.io.scenes import mesh_of, read_scene
from lobofit.model.scene import Mesh
from manifests.storage import Place


def stored_bytes(place: Place, size: int | None = None) -> bytes:
    """`size` is what the run recorded, if anything."""
    try:
        content = place.read()
        if size in (None, len(content)):
            return content
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        pass
    raise InputError(
        f"{place}: it is missing, or not what the run wrote. If a later run has replaced it, try again. "
        "Otherwise run its config again.",
        named=True,
    )


def stored_mesh(place: Place, size: int | None = None) -> Mesh:
    content = stored_bytes(place, size)
    with reading(place.uri):
        if not place.remote:
            return mesh_of(read_scene(Path(place.path)))
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, place.name)).write_bytes(content)
            return mesh_of(read_scene(copy, name=place.uri))
