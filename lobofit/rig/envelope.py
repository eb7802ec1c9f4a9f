"""The room that a skirt hangs in, as radii about the standard space's Y: outside the hips, and inside the arms."""

import numpy as np
from scipy import ndimage

from lobofit.backend.arrays import Array, blend
from lobofit.mesh.topology import scattered_points

TOP, STEP, LEVELS, SECTORS = 0.12, 0.02, 32, 32  # metres above the hips, and down from each level to the next
FAR = 2.0  # metres: the outer radius where no arm hangs
_SEAT = -0.2  # metres, below which skin is a leg's
_ON_TRUNK = 0.3  # of a vertex's weight
_TURN = 0.2  # metres: the radius of the sharpest turn that cloth takes under an overhang
_TAIL = 5  # sectors. Cloth folds round anything narrower.
_FLARE = 0.03  # metres outwards for each cell away from an arm
_ROOM = 0.01  # metres between cloth and an arm
_SAMPLES = 5000


def envelope(vertices: Array, faces: Array, parts: Array) -> Array:
    """(2, LEVELS, SECTORS) inner and outer radii, given each vertex's (V, 6) shares of the limbs.

    The inner is the hips and belly swept downwards, so it bridges a paunch, a belt or a kilt.
    """
    hips = _radii(vertices, faces, (parts[:, 0] > _ON_TRUNK) & (vertices[:, 1] > _SEAT), np.maximum, 0)
    drops = STEP * np.subtract.outer(np.arange(LEVELS), np.arange(LEVELS))
    swept = (hips - np.where(drops < 0, np.inf, drops**2 / (2 * _TURN))[..., None]).max(1)
    inner = ndimage.grey_opening(swept, (1, _TAIL), mode="wrap")
    arms = _radii(vertices, faces, parts[:, 1] + parts[:, 2] > 0.5, np.minimum, FAR)
    cone = -_FLARE * (np.hypot(*np.mgrid[-5:6, -5:6]) - 1).clip(0)
    outer = ndimage.grey_erosion(np.tile(arms, 3), structure=cone, mode="nearest")[:, SECTORS:-SECTORS] - _ROOM
    legs = _radii(vertices, faces, parts[:, 3] + parts[:, 4] > 0.5, np.maximum, 0)
    return np.stack([inner, np.maximum.reduce([outer, hips + _ROOM, legs + _ROOM])])


def _radii(vertices: Array, faces: Array, chosen: Array, extreme: np.ufunc, empty: float) -> Array:
    """The greatest or least of some skin in each cell."""
    radii, heights = np.full((LEVELS, SECTORS), float(empty)), vertices[:, 1]
    if len(faces := faces[(chosen & (heights < TOP + STEP) & (heights > TOP - LEVELS * STEP))[faces].any(1)]):
        x, y, z = blend(vertices, *scattered_points(vertices, faces, _SAMPLES)).T
        levels, sectors = np.rint([(TOP - y) / STEP, np.arctan2(x, z) / (2 * np.pi) * SECTORS]).astype(int)
        within = (levels >= 0) & (levels < LEVELS)
        extreme.at(radii, (levels[within], sectors[within] % SECTORS), np.hypot(x, z)[within])
    return radii
