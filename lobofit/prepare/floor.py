"""Keeping a posed body out of the floor, which is where its soles were at rest."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, unit
from lobofit.model.avatar import Avatar
from lobofit.model.roles import LEGS, ROLES
from lobofit.model.space import Placement, affine
from lobofit.prepare.body import Body
from lobofit.rig.posing import further_posed

_ANKLE = 0.1  # metres of lift, on a body of human size, that a square radian of a foot's pitch is worth
_FLAT = 1e-6  # metres: a foot no deeper than this is only rounding
_MOST_PITCH = 0.8  # radians


def on_floor(rest: Body, avatar: Avatar) -> tuple[Avatar, float]:
    """A pose of `rest` that no longer sinks, and the most that a foot was pitched for that, in radians.

    Lifting the whole body for a toe that dips would jolt it at every step. So the feet turn first.
    """
    floor, moves, most = rest.avatar.vertices[:, 1].min(), np.tile(np.eye(4), (len(ROLES), 1, 1)), 0.0
    across = unit(avatar.skeleton.at("LeftUpLeg") - avatar.skeleton.at("RightUpLeg"))
    for leg in LEGS:
        roles, ankle = [ROLES.index(role) for role in leg[2:]], avatar.skeleton.at(leg[2])
        foot = avatar.vertices[rest.weights[:, roles].sum(1) > 0.5] - ankle
        # No turn can take a foot higher than its flat sole.
        level = floor - max(ankle[1], rest.avatar.skeleton.at(leg[2])[1])
        if len(foot) and foot[:, 1].min() < level - _FLAT * avatar.skeleton.size:
            pitch = _pitch(foot / avatar.skeleton.size, across, level / avatar.skeleton.size)
            rotation = Rotation.from_rotvec(pitch * across).as_matrix()
            moves[roles], most = affine(rotation, ankle - rotation @ ankle), max(most, abs(pitch))
    avatar = further_posed(rest.avatar, avatar, moves) if most else avatar
    lift = Placement(shift=np.array([0, max(0, floor - avatar.vertices[:, 1].min()), 0]))
    return replace(avatar, vertices=lift(avatar.vertices), skeleton=avatar.skeleton.moved(lift)), most


def _pitch(foot: Array, axis: Array, floor: float) -> float:
    """The best trade of a foot's depth for its turn. Its (N, 3) vertices and the floor are from the ankle."""

    def cost(angle: float) -> float:
        heights = foot @ Rotation.from_rotvec(angle * axis).as_matrix()[1]
        return max(floor - heights.min(), 0) + _ANKLE * angle**2

    return minimize_scalar(cost, bounds=(-_MOST_PITCH, _MOST_PITCH), method="bounded").x
