"""Reading an Alembic archive's meshes in world space, as a still scene or as a point cache.

`child.py` parses the file in a child process. The format declares neither units nor an up axis.
"""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, listed
from lobofit.io.child import run_child
from lobofit.io.files import decode, read_start
from lobofit.model.limits import within_limit
from lobofit.model.material import Material
from lobofit.model.motion import key_rate
from lobofit.model.scene import Frames, Mesh, Scene, merge

_BLOCK_POINTS = 1_000_000  # of a cache that one child process reads: 24 MB
_BLOCK_SAMPLES = 500  # the most in such a block, whose times go on a command line
_SAME_TIME = 1e-5  # seconds, as in the library
_RATES = 1e-3, 1e6  # frames a second. One outside these is damage.


def _parsed(path: Path, **request: object) -> tuple[dict[str, Any], dict[str, Array]]:
    start = read_start(path, streamed=True)
    if start.startswith(b"\x89HDF"):
        raise InputError("it is Alembic's older HDF5 format. Export it again as Ogawa, or convert it with abcconvert.")
    if not start.startswith(b"Ogawa"):
        raise InputError("it does not begin as an Alembic file does. Export it again.")
    if start[5:6] != b"\xff":
        raise InputError("its export was never finished. Export it again.")
    return run_child(Path(__file__).with_name("child.py"), "Alembic", path, json.dumps(request))


def _text(raw: str) -> str:
    return raw if raw.isascii() else decode(raw.encode("latin-1"))


def _part_names(outlines: list[dict[str, Any]]) -> list[list[str]]:
    """For each mesh: its own name, and then those of the groups above it that hold several meshes.

    Artists name a mesh's transform, and tools its shape. So it has the transform's name, unless it shares that.
    """
    paths = [tuple(map(_text, outline["names"])) for outline in outlines]
    shapes = Counter(path[:-1] for path in paths)
    below = Counter(path[:depth] for path in paths for depth in range(1, len(path)))
    found = []
    for path in paths:
        own = path[-2] if len(path) > 1 and shapes[path[:-1]] == 1 else path[-1]
        above = (path[:depth] for depth in range(1, len(path)))
        found.append([own, *(group[-1] for group in above if below[group] > 1 and shapes[group] != 1)])
    return found


def read_alembic(path: Path, allow_outside: bool = False) -> Scene:
    """Read each visible mesh's first sample."""
    metadata, arrays = _parsed(path, get="meshes")
    outlines = metadata["meshes"]
    by_mesh: list[dict[str, Array]] = [{} for _ in outlines]
    for number, _, name in (key.partition("/") for key in arrays if "/" in key):
        by_mesh[int(number)][name] = arrays[f"{number}/{name}"]
    meshes = []
    for outline, own, (name, *groups) in zip(outlines, by_mesh, _part_names(outlines), strict=True):
        meshes.append((name, _build_mesh(own, groups, [*map(_text, outline["face_sets"])])))
    return Scene(merge(meshes))


def _build_mesh(arrays: dict[str, Array], group_names: list[str], face_sets: list[str]) -> Mesh:
    """A validated mesh in world space. A face set is a group, and a material too: exporters record those so."""
    mesh = Mesh(arrays["vertices"], arrays["corners"], arrays["sizes"]).checked()
    mesh = mesh.with_uvs([uvs for name, uvs in arrays.items() if name.startswith("uvs")])
    polygons = np.arange(len(mesh.sizes))
    groups = dict.fromkeys(group_names, polygons)
    materials = [Material()]
    slots = np.zeros(len(mesh.sizes), int)
    for k, name in enumerate(face_sets):
        faces = np.intersect1d(polygons, arrays[f"faces{k}"])
        if len(faces) and name != Material().name:
            groups.setdefault(name, faces)
            slots[faces] = len(materials)
            materials.append(Material(name))
    used, painted = np.unique(slots, return_inverse=True)
    if used.any():
        mesh = replace(mesh, materials=tuple(materials[slot] for slot in used), painted=painted)
    colours = mesh.at_vertices(arrays["colours"]) if "colours" in arrays else None
    anticlockwise = replace(mesh, groups=groups, colours=colours).flipped(True)
    return replace(anticlockwise, triangles=None).placed(arrays["to_world"][None])


def read_alembic_frames(path: Path, allow_outside: bool = False, points: int = 0) -> Frames:
    """Read the sampled points and transforms of all visible meshes as one point cache, a block of samples at a time.

    If one mesh alone has the expected number of `points`, only it is read: a simulation is often saved with its body.
    """
    metadata, arrays = _parsed(path, get="times")
    outlines = metadata["meshes"]
    counts = [outline["vertices"] for outline in outlines]
    chosen = [counts.index(points)] if points in counts and sum(counts) != points else [*range(len(counts))]
    within_limit(total := sum(counts[k] for k in chosen), "vertices")
    if changing := [_part_names(outlines)[k][0] for k in chosen if outlines[k]["changes"]]:
        raise InputError(
            f"the faces of {listed(changing)} change from frame to frame. A cache needs one topology: "
            "export it without whatever remeshes or triangulates it."
        )
    seconds = np.unique(np.concatenate([[], *(arrays[f"{k}/times"] for k in chosen)]))
    if not np.isfinite(seconds).all():
        raise InputError("the times of its samples are not numbers. Export it again.")
    seconds = seconds[np.diff(seconds, prepend=-np.inf) > _SAME_TIME]
    if not len(seconds):
        raise InputError("its points have no time samples. Export the animation, not one frame.")
    size = min(_BLOCK_POINTS // (total + 1) + 1, _BLOCK_SAMPLES)

    @lru_cache(4)  # a frame needs its neighbours, and the first
    def block(start: int) -> Array:
        return _parsed(path, get="points", meshes=chosen, times=seconds[start : start + size].tolist())[1]["points"]

    rate = _declared_rate(metadata["fps"]) or key_rate(seconds)
    frames = (seconds * rate).round(3)
    return Frames(len(seconds), lambda k: block(k - k % size)[k % size], key_rate(seconds), frames, rate)


def _declared_rate(text: str | None) -> float | None:
    """Frames a second of the timeline that it was exported from. Samples are timed in seconds."""
    with suppress(ValueError):
        if text and _RATES[0] < float(text) < _RATES[1]:
            return float(text)
    return None
