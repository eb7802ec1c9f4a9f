"""Moving each body from rest into its pose inside the cloth, and letting the cloth come to rest."""

from collections.abc import Sequence

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import norm, quantile, to_host
from lobofit.cloth.scene import ClothScene
from lobofit.constants.cloth import Drape
from lobofit.prepare.path import Path


def settle(scene: ClothScene, paths: Sequence[Path]) -> Array:
    """Each row stops when it is at rest, or out of time. Gives the (B,) speeds then, in metres a second."""
    ends = np.array([len(path.moves) - 1 for path in paths])
    substeps = round(Drape.WAYPOINT / scene.solver.dt)
    active = np.ones(len(paths), bool)
    speeds = np.zeros(len(paths))
    waypoint = 0
    while active.any():
        earlier = scene.solver.positions.clone()
        for _ in range(Drape.WINDOW):
            waypoint += 1
            friction = np.where(waypoint <= ends, Drape.MOVING_FRICTION, 1)
            scene.advance(paths, waypoint, substeps * active, Drape.DRAG, friction)
        distances = to_host(quantile(norm(scene.solver.positions - earlier), Drape.SETTLED_SHARE))
        speeds = np.where(active, distances / (Drape.WINDOW * Drape.WAYPOINT), speeds)
        windows_in_pose = (waypoint - ends) // Drape.WINDOW
        active &= (windows_in_pose < 1) | ((speeds > Drape.SETTLED_SPEED) & (windows_in_pose < Drape.MAX_WINDOWS))
    return speeds
