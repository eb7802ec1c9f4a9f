"""STL and OFF, which hold a surface with no rig or materials."""

import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.errors import InputError
from lobofit.io.files import check_lines, read_bytes, read_start, without_bom
from lobofit.model.limits import within_limit
from lobofit.model.scene import Mesh, Scene

_STL_HEADER = 84  # bytes, of which the last four count the triangles
_STL_TRIANGLE = 50  # bytes
_OFF = re.compile(rb"\s*(?:ST)?(?P<coloured>C?)(?P<normals>N?)OFF\s*(?P<vertices>\d+)\s+(?P<faces>\d+)[^\r\n]*")


def read_stl(path: Path, allow_outside: bool = False) -> Scene:
    """Binary or text STL. Triangles share no vertices."""
    import trimesh

    count = int.from_bytes(read_start(path)[80:_STL_HEADER], "little")
    if path.stat().st_size == _STL_HEADER + _STL_TRIANGLE * count:
        within_limit(3 * count, "vertices")
    else:
        check_lines(path, b"vertex")
    mesh = trimesh.load_mesh(io.BytesIO(read_bytes(path)), file_type="stl", process=False)
    return Scene(Mesh.of(np.array(mesh.vertices).reshape(-1, 3), np.array(mesh.faces).reshape(-1, 3)).checked())


def read_off(path: Path, allow_outside: bool = False) -> Scene:
    """Text OFF. It is parsed here because trimesh makes a fan of every polygon and drops colours."""
    header = _OFF.match(_uncommented(read_start(path)))
    if not header:
        raise InputError("it has no OFF header with its counts. Export it again, as text.")
    vertex_count = int(header["vertices"])
    within_limit(vertex_count, "vertices")
    face_count = int(header["faces"])
    within_limit(face_count, "triangles")
    rows = [words for words in map(bytes.split, _uncommented(read_bytes(path))[header.end() :].splitlines()) if words]
    if len(rows) < vertex_count + face_count:
        raise InputError(f"it promises {vertex_count + face_count:,} rows and has {len(rows):,}. Is the file cut off?")
    table = np.array(rows[:vertex_count], float).reshape(vertex_count, -1)
    faces = rows[vertex_count : vertex_count + face_count]
    corners = np.array([word for row in faces for word in row[1 : 1 + int(row[0])]], np.int64)
    mesh = Mesh(table[:, [0, 1, 2]], corners, np.array([row[0] for row in faces], np.int64)).checked()
    colours = table[:, 6 if header["normals"] else 3 :][:, :4]
    if not header["coloured"] or colours.shape[1] < 3:
        return Scene(mesh)
    return Scene(replace(mesh, colours=colours / (255 if colours.max() > 1 else 1)))


def _uncommented(raw: bytes) -> bytes:
    return re.sub(rb"#[^\r\n]*", b"", without_bom(raw))
