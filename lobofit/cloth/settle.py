"""Drape: each body moves from rest into its pose inside the coarse cloth, which then comes to rest."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import norm, quantile, to_device, to_host
from lobofit.cloth.scene import Worn
from lobofit.prepare.path import Path

WAYPOINT = 1 / 60  # seconds from one to the next
_DRAG = 10.0  # a second: about what stops a hanging skirt soonest
_SLIPPERY = 0.3  # of the cloth's friction while the body moves, as if its wearer shook it out
_WINDOW, _MOST_WINDOWS = 6, 12  # waypoints over which the cloth's speed is measured
_STILL, _STILL_SHARE = 0.04, 0.98  # metres a second, that this share of the vertices must be under


def drape(worn: Worn, paths: Sequence[Path]) -> tuple[Tensor, Array]:
    """(B, C, 3) all layers' coarse vertices, in each pose's standard space; and (B,) their speed when they stopped."""
    cloth, ends = worn.cloth, np.array([len(path.moves) - 1 for path in paths])
    going, earlier = np.ones(len(paths), bool), cloth.positions.clone()
    speeds = np.zeros(len(paths))
    cloth.drag.fill_(_DRAG * cloth.step)
    for waypoint in range(1, ends.max() + _WINDOW * (_MOST_WINDOWS + 1)):
        cloth.grips.copy_(to_device(np.where(waypoint <= ends, _SLIPPERY, 1), worn.device))
        worn.advance(paths, waypoint, round(WAYPOINT / cloth.step), np.minimum(waypoint / ends, 1))
        if waypoint % _WINDOW:
            continue
        moves = to_host(quantile(norm(cloth.positions - earlier), _STILL_SHARE))
        speeds, windows = np.where(going, moves / (_WINDOW * WAYPOINT), speeds), (waypoint - ends) // _WINDOW
        going &= (windows < 1) | ((speeds > _STILL) & (windows < _MOST_WINDOWS))
        cloth.going.copy_(to_device(going, worn.device))
        earlier.copy_(cloth.positions)
        if not going.any():
            break
    return cloth.positions, speeds
