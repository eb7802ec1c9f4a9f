"""Following the centre line of a leg or of the trunk: a ridge of the depth that runs up the grid."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.autorig import Ridge


class Line(NamedTuple):
    """A centre line, with a point on each of the grid's Y levels."""

    centres: Array  # (Y, 3)
    radii: Array  # (Y,) the depth there, or 0 on a level where the line is outside the body

    def at(self, level: float) -> Array:
        """(3,) the centre at any height."""
        return point_at(level, self.centres[:, 1], self.centres)


def point_at(place: float, places: Array, points: Array) -> Array:
    """(3,) the point of a polyline whose (N, 3) points are at (N,) rising places."""
    return np.array([np.interp(place, places, coordinate) for coordinate in points.T])


def follow(depth: Array, allowed: Array, start: Array) -> Line:
    """The ridge of an (X, Y, Z) depth, up and down from a (3,) voxel, within the (X,) `allowed` planes.

    Each level's centre is looked for within the last one's radius, so the line does not jump to a hand or a tail.
    """
    grid = np.indices(depth.shape[::2])
    line = Line(np.zeros((depth.shape[1], 3)), np.zeros(depth.shape[1]))
    for levels in (range(start[1], depth.shape[1]), range(start[1], -1, -1)):
        centre = start[::2]
        radius = depth[tuple(start)]
        for y in levels:
            reach = radius + Ridge.REACH
            rows, columns = (slice(max(int(middle - reach), 0), int(middle + reach) + 1) for middle in centre)
            x, z = grid[:, rows, columns]
            near = depth[rows, y, columns] * allowed[rows, None] * (np.hypot(x - centre[0], z - centre[1]) < reach)
            if near.any():
                radius = line.radii[y] = near.max()
                crest = (near - Ridge.CREST * radius).clip(0)
                centre = np.array([(crest * x).sum(), (crest * z).sum()]) / crest.sum()
            line.centres[y] = centre[0], y, centre[1]
    return line
