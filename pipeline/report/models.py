"""Rows' meshes, packed small for the report's 3D view."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from lobofit.backend.arrays import Array, norm
from lobofit.collision.exact import crossings, self_crossings
from lobofit.constants.mesh import Repair
from lobofit.errors import InputError
from lobofit.io.axes import AXES, axes_rotation
from lobofit.mesh.repair import weld
from lobofit.mesh.topology import concatenate_meshes
from lobofit.model.scene import Mesh
from lobofit.preview.marks import CROSSING, KINDS, Marks, worst_cluster
from lobofit.preview.pictures import Shape, best_view, front_of
from manifests.schema import Row
from manifests.storage import Place
from pipeline.report.pops import POP
from pipeline.report.viewer import deflated
from pipeline.rigs import posed_skeleton, stored_rig, unpacked
from pipeline.stored import stored_mesh

_MOST_ROWS, _MOST_VERTICES = 100, 500_000  # the second is about 6 MB of page
_HUMAN_HEIGHT = 1.7  # metres
_POP_RADIUS = 0.04  # of its mark, over the size of the cloth


def views(
    run: Place,
    rows: Sequence[Row],
    outfits: Mapping[str, Sequence[Row]],
    earlier: Mapping[str, Any] | None = None,
    pop_vertices: Mapping[str, int] | None = None,
) -> tuple[dict[str, Any], ...]:
    """By id, the view of as many rows as fit; and by path, their meshes. `outfits` has all of each row's layers.

    What an `earlier` page holds of the same files is used again. A file's name changes with its content.
    """
    earlier = earlier or {}
    found: dict[str, Any] = {}
    meshes: dict[str, Any] = {}
    read = lru_cache(_MOST_ROWS)(stored_mesh)  # many rows share a body
    for row in rows[:_MOST_ROWS]:
        layers = [layer for layer in outfits[row["id"]] if layer["mesh"]]
        paths = [row["body"], *(layer["mesh"] for layer in layers)]
        own = paths.index(row["mesh"])
        pop_vertex = (pop_vertices or {}).get(row["id"])
        made_from = {"meshes": paths, "own": own, "marksFile": row["marks"], "popVertex": pop_vertex}
        view = earlier.get("views", {}).get(row["id"], {})
        if all(key in view and view[key] == value for key, value in made_from.items()):
            meshes |= {path: earlier["meshes"][path] for path in paths}
        else:
            try:
                shapes = _upright(run, layers, read)
                view = made_from | _view(run, row, shapes[: own + 1], pop_vertex)
            except InputError:
                continue  # its files are gone
            meshes |= {path: _packed(shape) for path, shape in zip(paths, shapes, strict=True) if path not in meshes}
        found[row["id"]] = view
        if sum(mesh["vertices"] for mesh in meshes.values()) > _MOST_VERTICES:
            break
    return found, meshes


def _upright(run: Place, layers: Sequence[Row], read: Callable[[Place], Mesh]) -> list[Shape]:
    """An outfit's body and layers, with Y up."""
    paths = [layers[0]["body"], *(layer["mesh"] for layer in layers)]
    meshes = [read(run / path) for path in paths]
    if not all(layer["rig"] and layer["source"] for layer in layers):  # an earlier version's run
        extent = np.ptp(meshes[0].vertices, axis=0)
        turn = axes_rotation(AXES["+z"]) if extent[2] > 2.5 * extent[1] else np.eye(3)
        return [Shape(mesh.vertices @ turn, mesh.faces) for mesh in meshes]
    # Marks number the garment's own triangles, which a mesh that is read back may cut or order otherwise.
    faces = [meshes[0].faces, *(unpacked(run / layer["source"])["faces"] for layer in layers)]
    rig = stored_rig(run / layers[0]["rig"])
    return [Shape(rig.space(p).inverse()(mesh.vertices), f) for p, mesh, f in zip(paths, meshes, faces, strict=True)]


def _packed(shape: Shape) -> dict[str, Any]:
    low, span = shape.vertices.min(0), float(np.ptp(shape.vertices, axis=0).max()) or 1.0
    return {
        "vertices": len(shape.vertices),
        "low": low.tolist(),
        "span": span,
        "points": deflated(((shape.vertices - low) / span * 65535).round().astype("<u2").tobytes()),
        "steps": _steps(shape.faces.ravel()),
    }


def _steps(indices: Array) -> str:
    return deflated(np.diff(indices, prepend=0).astype("<i4").tobytes())  # differences compress well


def _view(run: Place, row: Row, shapes: Sequence[Shape], pop_vertex: int | None) -> dict[str, Any]:
    """`shapes` are the body, the layers under the row's, and its own."""
    (body, *layers), place = shapes, None
    front = front_of(posed_skeleton(run, row)) if row["rig"] else 0.0
    marks = unpacked(run / row["marks"]) if row["marks"] else _crossings(row, body, layers)
    if pop_vertex is not None and len(faces := _faces_round(layers[-1], pop_vertex)):
        marks = {POP: faces, **marks}  # first, and so the worst place: the picture rings the others
    if marks:
        spot = worst_cluster(layers[-1].vertices, layers[-1].faces, marks, float(np.ptp(body.vertices, axis=0).max()))
        marked = {CROSSING: np.concatenate(list(marks.values()))}  # their kinds do not bear on the direction
        towards = best_view(shapes, layers[-1], marked, spot, front)[:, 2]
        place = {"centre": spot.centre.tolist(), "radius": spot.radius, "from": towards.tolist()}
    return {
        "marks": [[kind, _steps(faces)] for kind, faces in marks.items() if kind in (POP, *KINDS)],
        "spot": place,
        "front": [np.sin(np.radians(front)), 0, np.cos(np.radians(front))],
    }


def _faces_round(shape: Shape, vertex: int) -> Array:
    """Those with a corner near it. Its own may be one sliver, at a seam or a hem."""
    near = norm(shape.vertices - shape.vertices[vertex]) <= _POP_RADIUS * np.ptp(shape.vertices, axis=0).max()
    return np.flatnonzero(near[shape.faces].any(1))


def _crossings(row: Row, body: Shape, layers: Sequence[Shape]) -> Marks:
    """Those of the last of `layers`, found again for a run that did not store its marks."""
    tangled_anew = row["self_intersection_ratio" if row["new_intersection_ratio"] is None else "new_intersection_ratio"]
    if not (tangled_anew or row["crossing_ratio"]):
        return {}
    vertices, faces = concatenate_meshes((layer.vertices, layer.faces) for layer in layers)
    faces = weld(vertices, Repair.WELD_DISTANCE * np.ptp(body.vertices, axis=0).max() / _HUMAN_HEIGHT)[faces]
    first = len(faces) - len(layers[-1].faces)
    tangled = self_crossings(vertices, faces).ravel() - first
    crossed = np.union1d(tangled[tangled >= 0], crossings(vertices, faces[first:], body.vertices, body.faces)[:, 0])
    return {CROSSING: crossed} if len(crossed) else {}
