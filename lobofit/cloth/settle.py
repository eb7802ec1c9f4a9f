"""Moving each body from rest into its pose inside the cloth, and letting the cloth come to rest."""

from collections.abc import Sequence

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import norm, quantile, to_host
from lobofit.cloth.scene import ClothScene
from lobofit.constants.cloth import Colliders, Drape
from lobofit.prepare.path import Path


def settle(scene: ClothScene, paths: Sequence[Path]) -> Array:
    """Take the poses, and then bring in their colliders. Gives the cloth's last (B,) speeds, in metres a second."""
    speeds = _follow(scene, paths, np.ones(len(paths), bool))
    furnished = np.array([bool(body.colliders) for body in scene.bodies])
    if not furnished.any():
        return speeds
    still = [Path(*(values[-1:].repeat(Colliders.WAYPOINTS + 1, 0) for values in path)) for path in paths]
    scene.aim([body.solid.vertices for body in scene.bodies], still)
    return np.where(furnished, _follow(scene, still, furnished), speeds)


def _follow(scene: ClothScene, paths: Sequence[Path], active: Array) -> Array:
    """Each of the (B,) active rows goes to its path's end, and stops when it is at rest or out of time."""
    ends = np.array([len(path.moves) - 1 for path in paths])
    substeps = round(Drape.WAYPOINT / scene.solver.dt)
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
        is_moving = (speeds > Drape.SETTLED_SPEED) & (windows_in_pose < Drape.MAX_WINDOWS)
        active = active & ((windows_in_pose < 1) | is_moving)
    return speeds
