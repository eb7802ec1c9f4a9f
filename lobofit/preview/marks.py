"""Which of a result's faces are at fault, and where the worst of them are."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lobofit.backend.arrays import Array, norm
from lobofit.model.result import Result

Colour = tuple[int, int, int]
Marks = Mapping[str, Array]  # for each of KINDS that a mesh has, its faces' indices. The gravest kind is first.


class Kind(NamedTuple):
    legend: str
    colour: Colour


CROSSING = "crossing"
KINDS = {  # the others by their metrics' names
    CROSSING: Kind("crosses the body or cloth", (240, 30, 50)),
    "penetration_ratio": Kind("inside the body", (135, 10, 35)),
    "swallowed": Kind("covers a hand or foot", (255, 100, 0)),
    "standoff": Kind("stands off the skin", (255, 0, 215)),
    "seam_gap": Kind("open seam", (0, 235, 245)),
    "stretch": Kind("most stretched", (160, 245, 0)),
    "squash": Kind("most squashed", (35, 35, 35)),
}
_CROSSINGS = ("self_intersection_ratio", "crossing_ratio")
_NEAR = 0.04  # of a body's height: the radius within which marks are one place
_MOST_TRIED = 500  # faces, as the centre of the worst place


class Spot(NamedTuple):
    centre: Array  # (3,)
    radius: float


def marks_of(result: Result, faces: Array, past: Collection[str] = ()) -> dict[str, Array]:
    """Crossings, and the faces at fault for each metric in `past`: those that are past their limits."""
    found = {CROSSING: result.crossed}
    for name in (name for name in KINDS if name in past):
        if name in result.faults:
            found[name] = np.flatnonzero(np.isin(faces, result.faults[name]).any(1))
        elif name in ("stretch", "squash") and result.rest_vertices is not None:
            now, rest = (norm(v[faces] - v[np.roll(faces, 1, 1)]) for v in (result.vertices, result.rest_vertices))
            ratios, figure = (now + 1e-12) / (rest + 1e-12), getattr(result.metrics, name)
            found[name] = np.flatnonzero((ratios >= figure if name == "stretch" else ratios <= figure).any(1))
    if not any(name in past for name in _CROSSINGS):  # they are allowed, so whatever is not goes first
        found[CROSSING] = found.pop(CROSSING)
    return {name: marked for name, marked in found.items() if len(marked)}


def worst_place(vertices: Array, faces: Array, marks: Marks, height: float) -> Spot:
    """A sphere round the place where most area has the gravest kind of mark, on a body of this height."""
    corners = vertices[faces[next(iter(marks.values()))]]
    tree, near = KDTree(centres := corners.mean(1)), _NEAR * height
    tried = centres[:: len(centres) // _MOST_TRIED + 1]
    areas = norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    densest = tried[np.argmax([areas[around].sum() for around in tree.query_ball_point(tried, near)])]
    cluster = corners[tree.query_ball_point(densest, 1.5 * near)].reshape(-1, 3)
    return Spot(centre := cluster.mean(0), max(float(norm(cluster - centre).max()), near / 2))
