"""The trunk's centre line, and the body's core: what is left when the arms and other thin parts are taken off."""

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from lobofit.autorig.legs import LegPair
from lobofit.autorig.ridges import Line, follow
from lobofit.autorig.voxels import Voxels
from lobofit.backend.arrays import Array, norm
from lobofit.constants.autorig import Arms


def find_spine(voxels: Voxels, legs: LegPair) -> Line:
    """The ridge in the plane of symmetry that starts between the legs."""
    level = int(legs.fork) + 1
    z = round(np.mean([line.centres[level, 2] for line in legs.lines]))
    return follow(voxels.depth, np.arange(len(voxels.depth)) == voxels.middle, np.array([voxels.middle, level, z]))


def find_core(voxels: Voxels, legs: LegPair, spine: Line) -> Array:
    """(N,) true for the voxels' points that are in the trunk, the head or a leg.

    The trunk is a morphological opening, by a ball that is too large for an arm. So an arm that lies against it is
    still left out. The legs and the neck, which that ball does not fit either, are the balls on their centre lines.
    """
    points = voxels.points
    window = round(Arms.CORE_WINDOW * voxels.height)
    trunk_radii = ndimage.maximum_filter1d(spine.radii, window, origin=(window - 1) // 2)
    is_deep = voxels.depth > np.where(trunk_radii > 0, Arms.CORE * trunk_radii, np.inf)[:, None]
    is_deep[:, : legs.parted] = False
    pieces = ndimage.label(is_deep)[0]
    on_spine = pieces[tuple(np.rint(spine.centres).astype(int).T)]
    is_deep = np.isin(pieces, on_spine[on_spine > 0])
    in_core = is_deep[tuple(points.T)]
    rim = np.argwhere(is_deep & ~ndimage.binary_erosion(is_deep))
    reaches = np.append(voxels.depth[tuple(rim.T)] + Arms.MARGIN, 0)  # the last is for a point with none in reach
    distances, nearest = cKDTree(rim).query(points[~in_core], distance_upper_bound=reaches.max())
    in_core[~in_core] = distances < reaches[nearest]
    for line in (spine, *legs.lines):
        radii = (Arms.THIGH * line.radii + Arms.MARGIN) * (line.radii > 0)
        on_line = norm(points - line.centres[points[:, 1]]) < radii[points[:, 1]]
        in_core |= on_line & ((line is spine) | (points[:, 1] <= legs.fork))
    return in_core


def half_width(voxels: Voxels, core: Array, low: float, high: float) -> float:
    """Half of the core's width between two heights: that of an ellipse with the same second moment."""
    x, y, _ = voxels.points[core].T
    weights = np.minimum(y - low + 1, high - y + 1).clip(0, 1)
    return 2 * float(np.sqrt(weights @ (x - voxels.middle) ** 2 / max(weights.sum(), 1)))
