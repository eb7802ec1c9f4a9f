"""Registering a garment that was saved away from its body, by translation alone. Lengths are in standard space."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.collision.surface import Surface
from lobofit.constants.loading import Misplacement, Registration
from lobofit.mesh.topology import face_normals
from lobofit.prepare.body import Body
from lobofit.prepare.nearest_bones import nearest_on_bones


class ScoredShift(NamedTuple):
    shift: Array  # (3,)
    score: float  # about the share of the cloth that lies along the skin, less a penalty for penetration
    penetration: float  # the share of the cloth that is inside the body, other than lids


def score_shift(triangles: Array, body: Body, shift: Array) -> ScoredShift:
    """Score (N, 3, 3) triangles after a shift: mean(cos⁴θ · exp(-|d - GAP| / FALLOFF)), less the penetration penalty.

    d is a centroid's signed distance to the skin, and θ the angle between the triangle's normal and the skin's.
    """
    distances, normals = skin_distances(triangles.mean(1) + shift, body)
    closeness = np.exp(-np.abs(distances - Registration.GAP) / Registration.FALLOFF)
    penetration = float(buried(triangles + shift, distances < -Registration.DEPTH, normals, body).mean())
    score = float((alignment(triangles, normals) * closeness).mean()) - Registration.PENETRATION_PENALTY * penetration
    return ScoredShift(shift, score, penetration)


def find_shift(triangles: Array, body: Body) -> tuple[ScoredShift, bool]:
    """The best shift of (N, 3, 3) triangles onto the body, and whether it is unambiguous.

    ICP starts from every height of the body, with and without centring the garment. A compass search refines the best.
    """
    axes = body.standard.rotation.T  # the file's axes rather than the trunk's, which may lean
    points = triangles.mean(1)
    centre = axes @ (points.min(0) + points.max(0)) / 2
    body_heights = body.solid.vertices @ axes[1]
    start_heights = np.arange(body_heights.min(), body_heights.max(), Registration.HEIGHT_STEP)
    lifts = np.array([0, *start_heights - centre[1]])[:, None] * [0, 1, 0]
    starts = np.vstack([lifts, lifts - centre * [1, 0, 1]]) @ axes
    optima = [score_shift(triangles, body, shift) for shift in _icp(points, body, starts)]
    best = _compass_search(triangles, body, max(optima, key=lambda optimum: optimum.score).shift, axes)
    # Files are mostly moved along one axis or two. The shift along the others is then exactly zero, so try that.
    shifted = np.ones(3, bool)
    for axis in np.abs(axes @ best.shift).argsort():
        if abs(axes[axis] @ best.shift) < Registration.SAME_SHIFT:
            fewer = shifted & (np.arange(3) != axis)
            simpler = _compass_search(triangles, body, axes[fewer] @ best.shift @ axes[fewer], axes[fewer])
            if simpler.score > best.score - Registration.SCORE_TOLERANCE * abs(best.score):
                best = simpler
                shifted = fewer
    rivals = [other.score for other in optima if norm(other.shift - best.shift) > 2 * Registration.SAME_SHIFT]
    is_unique = best.score > Registration.UNIQUE_RATIO * max(max(rivals, default=0), Registration.MIN_SCORE)
    # Loose cloth scores better nearer the skin than where it was made, so a fair fit at its own height is a rival.
    if is_unique and shifted[1] and norm(axes[::2] @ best.shift) > Misplacement.LOOSE_SHIFT:
        level = _compass_search(triangles, body, axes[::2] @ best.shift @ axes[::2], axes[::2])
        is_rival = (
            level.penetration < Registration.MAX_PENETRATION and Misplacement.IMPROVEMENT * level.score > best.score
        )
        is_unique = not is_rival
    return best, best.penetration < Registration.MAX_PENETRATION and is_unique


def _compass_search(triangles: Array, body: Body, shift: Array, axes: Array) -> ScoredShift:
    """Maximise the score from `shift`, by shrinking steps both ways along (K, 3) axes."""
    best = score_shift(triangles, body, shift)
    directions = np.vstack([axes, -axes])
    for step in np.repeat(Registration.SEARCH_STEPS, 2):
        trials = [score_shift(triangles, body, best.shift + step * direction) for direction in directions]
        best = max([best, *trials], key=lambda trial: trial.score)
    return best


def _icp(points: Array, body: Body, shifts: Array) -> Array:
    """Refine (K, 3) shifts of (N, 3) points by damped, weighted point-to-plane ICP, on every third point.

    Each step solves (Σ w·nnᵀ + λI) Δ = Σ w·n·(GAP - d), for the signed distances d and the skin's normals n.
    """
    for _ in range(Registration.ICP_ITERATIONS):
        distances, normals = skin_distances((points[::3] + shifts[:, None]).reshape(-1, 3), body)
        distances = distances.reshape(len(shifts), -1)
        normals = normals.reshape(len(shifts), -1, 3)
        closeness = np.exp(-distances.clip(0) / Registration.FALLOFF)
        weighted = normals * np.where(distances < 0, Registration.ICP_INSIDE_WEIGHT, closeness)[..., None]
        hessians = weighted.mT @ normals + Registration.ICP_DAMPING * distances.shape[1] * np.eye(3)
        steps = np.linalg.solve(hessians, weighted.mT @ (Registration.GAP - distances)[..., None])[..., 0]
        shifts = shifts + steps.clip(-Registration.ICP_MAX_STEP, Registration.ICP_MAX_STEP)
    return shifts


def buried(triangles: Array, inside: Array, skin_normals: Array, body: Body) -> Array:
    """The (N,) mask `inside`, less the lids among (N, 3, 3) triangles, which pass through the body by design.

    A lid closes a waist, neck or cuff. So it is square to the nearest skin, and to its bone or the trunk.
    """
    normals = _normals(triangles[inside])
    bone_axes = nearest_on_bones(triangles[inside].mean(1), body.skeleton)[1]
    is_across = np.maximum(np.abs(dot(normals, bone_axes)), np.abs(normals[:, 1])) > Misplacement.LID_COSINE
    is_buried = inside.copy()
    is_buried[inside] = ~is_across | (dot(normals, skin_normals[inside]) ** 4 > Misplacement.LID_ALIGNMENT)
    return is_buried


def goes_round(points: Array, cloth: Surface, body: Body, shift: Array) -> bool:
    """Whether the shifted cloth is worn round the body: most of its (N, 3) points face more of it across a bone."""
    origins = nearest_on_bones(points + shift, body.skeleton)[0] - shift
    return bool((cloth.cast(origins, unit(origins - points)).faces >= 0).mean() > Misplacement.ROUND_SHARE)


def is_solid(points: Array, cloth: Surface) -> bool:
    """Whether the surface encloses the middle of its (N, 3) points, as a bag does and a skirt does not."""
    lattice = np.mgrid[-2.5:3, -2.5:3, -2.5:3].reshape(3, -1).T
    origins = np.broadcast_to(np.median(points, 0), lattice.shape)
    return bool((cloth.cast(origins, unit(lattice)).faces >= 0).mean() > Misplacement.CLOSED_SHARE)


def _normals(triangles: Array) -> Array:
    corners = triangles.reshape(-1, 3)
    return face_normals(corners, np.arange(len(corners)).reshape(-1, 3))


def alignment(triangles: Array, normals: Array) -> Array:
    """(N,) cos⁴ of the angle between each of (N, 3, 3) triangles' normals and (N, 3) unit normals."""
    return dot(normals, _normals(triangles)) ** 4


def skin_distances(points: Array, body: Body) -> tuple[Array, Array]:
    """(N,) distances to the nearest face of the body, negative inside, and that face's (N, 3) normal.

    Faces buried in overlapping shells count too: finding the visible skin is slow, and is left to the refit.
    """
    hits = body.solid.shells.nearest(points)
    return np.where(body.solid.contains(points), -1, 1) * hits.distances, body.solid.shells.normals[hits.faces]
