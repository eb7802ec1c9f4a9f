"""Marks: which faces of a result to highlight for each kind of fault, and where the worst of them cluster."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lobofit.backend.arrays import Array, norm
from lobofit.model.result import Result

Colour = tuple[int, int, int]  # RGB, from 0 to 255
Marks = Mapping[str, Array]  # face indices for each of the KINDS that a mesh has, with the most severe kind first


class Kind(NamedTuple):
    """How one kind of fault is shown."""

    legend: str
    colour: Colour


CROSSING = "crossing"
KINDS = {  # from the most severe to the least. All but the first are keyed by the name of their metric.
    CROSSING: Kind("crosses the body or cloth", (240, 30, 50)),
    "penetration_ratio": Kind("inside the body", (135, 10, 35)),
    "swallowed": Kind("covers a hand or foot", (255, 100, 0)),
    "standoff": Kind("stands off the skin", (255, 0, 215)),
    "seam_gap": Kind("open seam", (0, 235, 245)),
    "slip": Kind("slid out of place", (255, 235, 0)),
    "stretch": Kind("most stretched", (160, 245, 0)),
    "squash": Kind("most squashed", (35, 35, 35)),
    "pinched": Kind("pinched by the body", (150, 90, 255)),
}
_CROSSING_METRICS = ("self_intersection_ratio", "crossing_ratio")
_CLUSTER_RADIUS = 0.04  # as a fraction of the body's height
_MAX_CANDIDATES = 500  # faces that are tried as the centre of the worst cluster


class Spot(NamedTuple):
    """A sphere round a cluster of marks, in the mesh's coordinates."""

    centre: Array  # (3,)
    radius: float


def marks_of(result: Result, faces: Array, past: Collection[str] = ()) -> dict[str, Array]:
    """A result's marks: its intersecting faces, and the faces at fault for each metric that is `past` its limit."""
    marks = {CROSSING: result.crossed}
    for name in (name for name in KINDS if name in past):
        if name in result.faults:
            marks[name] = np.flatnonzero(np.isin(faces, result.faults[name]).any(1))
        elif name in ("stretch", "squash") and result.rest_vertices is not None:
            ratios = (_edge_lengths(result.vertices, faces) + 1e-12) / (
                _edge_lengths(result.rest_vertices, faces) + 1e-12
            )
            percentile = getattr(result.metrics, name)
            marks[name] = np.flatnonzero((ratios >= percentile if name == "stretch" else ratios <= percentile).any(1))
    if not any(name in past for name in _CROSSING_METRICS):  # the intersections are within limits, so they rank last
        marks[CROSSING] = marks.pop(CROSSING)
    return {name: face_ids for name, face_ids in marks.items() if len(face_ids)}


def _edge_lengths(vertices: Array, faces: Array) -> Array:
    """(F, 3) lengths of each triangle's edges."""
    return norm(vertices[faces] - vertices[np.roll(faces, 1, 1)])


def worst_cluster(vertices: Array, faces: Array, marks: Marks, height: float) -> Spot:
    """The cluster with the largest area of the most severe kind of mark. `height` is the body's, and sets the scale."""
    triangles = vertices[faces[next(iter(marks.values()))]]
    centroids = triangles.mean(1)
    areas = norm(np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]))
    tree = KDTree(centroids)
    radius = _CLUSTER_RADIUS * height
    candidates = centroids[:: len(centroids) // _MAX_CANDIDATES + 1]
    densest = candidates[np.argmax([areas[nearby].sum() for nearby in tree.query_ball_point(candidates, radius)])]
    cluster = triangles[tree.query_ball_point(densest, 1.5 * radius)].reshape(-1, 3)
    centre = cluster.mean(0)
    return Spot(centre, max(float(norm(cluster - centre).max()), radius / 2))
