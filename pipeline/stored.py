"""Reading back what a run has written."""

import tempfile
from pathlib import Path

from lobofit.errors import reading
from lobofit.io.scenes import mesh_of, read_scene
from lobofit.model.scene import Mesh
from manifests.storage import Place


def stored_mesh(place: Place) -> Mesh:
    with reading(place.uri):
        if not place.remote:
            return mesh_of(read_scene(Path(place.path)))
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, place.name)).write_bytes(place.read())
            return mesh_of(read_scene(copy, name=place.uri))
