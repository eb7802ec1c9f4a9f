"""The two arms, at any angle from hanging to raised, and the joints on them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lobofit.autorig.legs import LegPair
from lobofit.autorig.ridges import Line, point_at
from lobofit.autorig.voxels import Voxels
from lobofit.backend.arrays import Array, norm
from lobofit.constants.autorig import Arms
from lobofit.errors import InputError

_NO_ARMS = "it has no arms that stand out from its trunk"


class Arm(NamedTuple):
    """The part of an arm that stands out of the core, in S sections from its fingertips to the trunk."""

    points: Array  # (N, 3) its voxels
    centres: Array  # (S, 3)
    widths: Array  # (S,) the radius of a disc with each section's second moment
    top: float  # the height of its upper surface, where it leaves the trunk


def find_arm(voxels: Voxels, core: Array, legs: LegPair, spine: Line, side: int) -> Arm:
    """The left (0) or right (1) arm: of the pieces outside the core, that with the greatest moment about the middle."""
    points = voxels.points[~core]
    points = points[(1 - 2 * side) * (points[:, 0] - voxels.middle) > 0]
    if not (points[:, 1] > legs.fork).any():
        raise InputError(_NO_ARMS)
    pieces = _pieces(points)
    moments = np.bincount(pieces, np.abs(points[:, 0] - voxels.middle) * (points[:, 1] > legs.fork))
    points = points[pieces == moments.argmax()]
    # Thin shavings of the trunk and head hang on to the piece. The arm ends where the piece's own depth does.
    own_depths = _own_depths(points)
    least = np.quantile(own_depths, Arms.THICK_QUANTILE)
    thick = points[own_depths >= least]
    pieces = _pieces(thick)
    sizes = np.bincount(pieces)
    thick = thick[sizes[pieces] > Arms.MIN_PIECE * sizes.max()]
    offsets = np.abs(thick[:, 0] - voxels.middle)
    inner = thick[offsets <= np.median(offsets)]
    top = float(np.quantile(inner[:, 1] + voxels.depth[tuple(inner.T)], Arms.TOP_QUANTILE))
    reaches = norm(points - spine.at(top))
    tip = points[reaches > reaches.max() - 1].mean(0)
    is_arm = norm(points - tip) <= norm(thick - tip).max() + least
    points = points[is_arm]
    weights = voxels.depth[tuple(points.T)] * own_depths[is_arm]
    sections = (norm(points - tip) / Arms.STEP).astype(int)
    members = [sections == section for section in np.unique(sections)]
    if len(members) < Arms.MIN_SECTIONS:
        raise InputError(_NO_ARMS)
    centres = np.array([np.average(points[section], 0, weights[section]) for section in members])
    widths = np.sqrt([2 * points[section].var(0).sum() for section in members])
    return Arm(points, centres, widths, top)


def _boxed(points: Array) -> tuple[Array, tuple[Array, ...]]:
    """A mask of (N, 3) voxels in their bounding box, with an empty border, and their indices in it."""
    indices = tuple((points - points.min(0) + 1).T)
    mask = np.zeros(np.ptp(points, axis=0) + 3, bool)
    mask[indices] = True
    return mask, indices


def _pieces(points: Array) -> Array:
    """(N,) the connected piece that each of (N, 3) voxels is in."""
    mask, indices = _boxed(points)
    return ndimage.label(mask, np.ones((3, 3, 3)))[0][indices]


def _own_depths(points: Array) -> Array:
    """(N,) the distance from each of (N, 3) voxels to the nearest that is not one of them."""
    mask, indices = _boxed(points)
    return ndimage.distance_transform_edt(mask)[indices] - 0.5


def shoulder_top(voxels: Voxels, arm: Arm, chest: float) -> Array:
    """(2,) X and Y of the outline above the shoulder joint, seen from the front. `chest` is half the chest's width.

    A hanging arm can merge with the trunk well below that. Under a head that touches it, the arm's own top stands.
    """
    by_height = Arms.SHOULDER_WIDTH * (arm.top - voxels.floor)
    width = np.clip((by_height + chest) / 2, *np.multiply(Arms.SHOULDER_WIDTHS, chest))
    x = voxels.middle + np.sign(arm.centres[0, 0] - voxels.middle) * width
    lowest, highest = arm.top + np.multiply(Arms.TOP_RANGE, voxels.height)
    heights = np.linspace(lowest, highest, voxels.height)
    outline = voxels.depth.any(2).astype(float)
    inside = ndimage.map_coordinates(outline, [np.full(len(heights), x), heights], order=1) > 0.5
    exits = np.flatnonzero(inside[:-1] & ~inside[1:])
    return np.array([x, heights[exits[0]] if len(exits) else arm.top])


def shoulder_joint(voxels: Voxels, arm: Arm, top: Array) -> Array:
    """(3,) the joint, in the middle of the flesh under the shoulder's (2,) top."""
    radius = np.median(voxels.depth_at(arm.centres[len(arm.centres) // 2 :]))
    depth = min(Arms.SHOULDER_DEPTH * radius, max(Arms.DEEPEST_SHOULDER * voxels.height, radius))
    joint = top - [0, depth]
    weights = np.exp(-((norm(voxels.points[:, :2] - joint) / depth) ** 2)) * voxels.depth[tuple(voxels.points.T)]
    return np.append(joint, np.average(voxels.points[:, 2], weights=weights))


def arm_joints(arm: Arm, shoulder: Array) -> dict[str, Array]:
    """An arm's joints, from its (3,) shoulder joint. The wrist is the narrowest section near its usual place."""
    last = round(Arms.FREE * (len(arm.centres) - 1))
    path = np.vstack([shoulder, ndimage.gaussian_filter1d(arm.centres, 1, 0, mode="nearest")[last::-1]])
    places = np.cumsum([0, *norm(np.diff(path, axis=0))])
    places /= places[-1]
    costs = np.log(arm.widths[last::-1] + 1) + ((places[1:] - Arms.WRIST) / Arms.WRIST_SPREAD) ** 2
    wrist = float(np.average(places[1:], weights=np.exp((costs.min() - costs) / Arms.WRIST_SOFTNESS)))
    fractions = {"ForeArm": Arms.ELBOW * wrist, "Hand": wrist, "Finger": wrist + Arms.KNUCKLE * (1 - wrist)}
    return {"Arm": shoulder} | {role: point_at(place, places, path) for role, place in fractions.items()}
