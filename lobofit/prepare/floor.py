"""Keeping a posed body above the floor, which is at the height of its soles at rest."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, unit
from lobofit.constants.body import BodyParts
from lobofit.constants.pose import Floor, PoseCorrection
from lobofit.model.avatar import Avatar
from lobofit.model.roles import LEGS, ROLES
from lobofit.model.space import Placement, affine
from lobofit.prepare.body import Body
from lobofit.rig.posing import posed, with_role_moves


def on_floor(rest: Body, avatar: Avatar) -> tuple[Avatar, float]:
    """`avatar`, a pose of `rest`, with nothing below the floor; and the largest pitch of a foot for that, in radians.

    Lifting the whole body for a toe that dips would jolt it at every step. So each foot is first pitched about its
    ankle, and the body is lifted by the depth that remains.
    """
    floor = rest.avatar.vertices[:, 1].min()
    size = avatar.skeleton.size
    pitch_axis = unit(avatar.skeleton.at("LeftUpLeg") - avatar.skeleton.at("RightUpLeg"))
    moves = np.tile(np.eye(4), (len(ROLES), 1, 1))
    max_pitch = 0.0
    for leg in LEGS:
        foot_roles = [ROLES.index(role) for role in leg[2:]]
        ankle = avatar.skeleton.at(leg[2])
        foot = avatar.vertices[rest.weights[:, foot_roles].sum(1) > BodyParts.MAJORITY] - ankle
        # No pitch lifts a foot above its flat sole, so an ankle that is too low counts as at its rest height.
        floor_from_ankle = floor - max(ankle[1], rest.avatar.skeleton.at(leg[2])[1])
        if len(foot) and foot[:, 1].min() < floor_from_ankle - Floor.TOLERANCE * size:
            pitch = _best_pitch(foot / size, pitch_axis, floor_from_ankle / size)
            rotation = Rotation.from_rotvec(pitch * pitch_axis).as_matrix()
            moves[foot_roles] = affine(rotation, ankle - rotation @ ankle)
            max_pitch = max(max_pitch, abs(pitch))
    if max_pitch:
        avatar = posed(rest.avatar, with_role_moves(avatar.skeleton, moves))
    lift = Placement(shift=np.array([0, max(0, floor - avatar.vertices[:, 1].min()), 0]))
    return replace(avatar, vertices=lift(avatar.vertices), skeleton=avatar.skeleton.moved(lift)), max_pitch


def _best_pitch(foot: Array, axis: Array, floor: float) -> float:
    """The angle θ about `axis` that minimises depth + k θ². The (N, 3) foot and the floor are relative to the ankle."""

    def cost(angle: float) -> float:
        heights = foot @ Rotation.from_rotvec(angle * axis).as_matrix()[1]
        return max(floor - heights.min(), 0) + Floor.PITCH_COST * angle**2

    return minimize_scalar(cost, bounds=(-PoseCorrection.MAX_TURN, PoseCorrection.MAX_TURN), method="bounded").x
