"""Where a garment that was saved away from its body belongs, if just one place fits it."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, dot, norm
from lobofit.mesh.topology import face_normals
from lobofit.prepare.body import Body

# Metres, on a body of human size.
_GAP, _NEAR, _SUNK = 0.004, 0.015, 0.005  # of cloth that lies on the skin; that is drawn to it; and that is inside it
_HEIGHTS, _SAME = 0.05, 0.03  # between the heights that are tried; and within which two places are one
_ROUNDS, _STRIDE = 10, 0.04
_BURIED, _DAMPING = 6, 0.01  # how much more a point inside the body counts; and the share of all that resists a step
_PLAIN, _CLEAN = 1.3, 0.03  # times any other place's score; and the most of the garment that may be sunk there
_AS_GOOD = 0.3  # the share of its score that a place may lack
_WORN = 0.1  # the least score of a garment that is worn


class Place(NamedTuple):
    shift: Array  # (3,) in standard space
    score: float  # the share of the cloth that lies along the skin, less a cost for what is inside
    sunk: float  # that share


def place_of(triangles: Array, body: Body, shift: Array) -> Place:
    distances, normals = to_skin(triangles.mean(1) + shift, body)
    along = dot(normals, face_normals(triangles.reshape(-1, 3), np.arange(triangles.size // 3).reshape(-1, 3))) ** 4
    sunk = float((distances < -_SUNK).mean())
    return Place(shift, float((along * np.exp(-np.abs(distances - _GAP) / _NEAR)).mean()) - 2 * sunk, sunk)


def find_place(triangles: Array, body: Body) -> tuple[Place, bool]:
    """The best place for (N, 3, 3) triangles in standard space, and whether it is plainly the one."""
    axes, points = body.standard.rotation.T, triangles.mean(1)  # the file's own, since the trunk may lean
    middle, heights = axes @ (points.min(0) + points.max(0)) / 2, body.solid.vertices @ axes[1]
    rises = np.array([0, *np.arange(heights.min(), heights.max(), _HEIGHTS) - middle[1]])[:, None] * [0, 1, 0]
    starts = np.vstack([rises, rises - middle * [1, 0, 1]]) @ axes
    places = [place_of(triangles, body, shift) for shift in _settled(points, body, starts)]
    best, free = _climbed(triangles, body, max(places, key=lambda place: place.score).shift, axes), np.ones(3, bool)
    # Files are mostly moved along one axis or two, and then the others are known exactly.
    for axis in np.abs(axes @ best.shift).argsort():
        if abs(axes[axis] @ best.shift) < _SAME:
            fewer = free & (np.arange(3) != axis)
            simpler = _climbed(triangles, body, axes[fewer] @ best.shift @ axes[fewer], axes[fewer])
            if simpler.score > best.score - _AS_GOOD * abs(best.score):
                best, free = simpler, fewer
    rival = max((place.score for place in places if norm(place.shift - best.shift) > 2 * _SAME), default=0)
    return best, best.sunk < _CLEAN and best.score > _PLAIN * max(rival, _WORN)


def _climbed(triangles: Array, body: Body, shift: Array, axes: Array) -> Place:
    """The best place near a shift, along some (K, 3) axes."""
    best, ways = place_of(triangles, body, shift), np.vstack([axes, -axes])
    for step in np.repeat([0.016, 0.008, 0.004, 0.002], 2):
        best = max([best, *(place_of(triangles, body, best.shift + step * way) for way in ways)], key=lambda p: p.score)
    return best


def _settled(points: Array, body: Body, shifts: Array) -> Array:
    """(K, 3) from as many starts, by iterated closest points."""
    for _ in range(_ROUNDS):
        distances, normals = to_skin((points[::3] + shifts[:, None]).reshape(-1, 3), body)
        distances, normals = distances.reshape(len(shifts), -1), normals.reshape(len(shifts), -1, 3)
        pulls = normals * np.where(distances < 0, _BURIED, np.exp(-distances.clip(0) / _NEAR))[..., None]
        curvatures = pulls.mT @ normals + _DAMPING * distances.shape[1] * np.eye(3)
        shifts = shifts + np.linalg.solve(curvatures, pulls.mT @ (_GAP - distances)[..., None])[..., 0].clip(
            -_STRIDE, _STRIDE
        )
    return shifts


def to_skin(points: Array, body: Body) -> tuple[Array, Array]:
    """Signed distances and normals. Finding which skin shows is slow, and is the refit's own work."""
    hits = body.solid.shells.nearest(points)
    return np.where(body.solid.contains(points), -1, 1) * hits.distances, body.solid.shells.normals[hits.faces]
