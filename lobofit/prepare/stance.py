"""Posing a body as another stands, down to the slope of its feet."""

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, norm
from lobofit.constants.pose import Stance
from lobofit.model.avatar import Avatar
from lobofit.model.roles import LEGS, ROLES
from lobofit.model.space import affine
from lobofit.prepare.body import Body
from lobofit.prepare.feet import Foot, measure_foot
from lobofit.rig.posing import match_pose, posed, with_role_moves


def match_stance(avatar: Avatar, model: Avatar) -> Avatar:
    """The avatar with its limbs pointing as the model's do, and its soles sloping as the model's, as on high heels.

    The slopes come from the skin. The bone from ankle to toe slopes as its rigger chose, even in a flat foot.
    """
    matched = match_pose(avatar, model.skeleton)
    body = Body(matched)
    model_body = Body(model)
    skeleton = matched.skeleton
    moves = np.tile(np.eye(4), (len(ROLES), 1, 1))
    for side, (_, _, ankle, toe) in enumerate(LEGS):
        foot = measure_foot(body, side)
        model_foot = measure_foot(model_body, side)
        if not foot or not model_foot:
            continue
        pitch = _pitch(model_foot, model_body, side) - _pitch(foot, body, side)
        if abs(pitch) < Stance.MIN_PITCH:
            continue
        axis = foot.placement.rotation[:, 0] @ body.standard.rotation
        moves[[ROLES.index(ankle), ROLES.index(toe)]] = _turn(skeleton.at(ankle), pitch * axis)
        if toe in skeleton.roles:
            bend = _toe_bend(foot, model_foot, foot.placement.inverse()(body.skeleton.at(toe)))
            moves[ROLES.index(toe)] @= _turn(skeleton.at(toe), -np.clip(bend, min(pitch, 0), max(pitch, 0)) * axis)
    return matched if (moves == np.eye(4)).all() else posed(avatar, with_role_moves(skeleton, moves))


def _pitch(foot: Foot, body: Body, side: int) -> float:
    """The radians by which the sole points down, from being square to the shin."""
    _, up, forward = (body.skeleton.at(LEGS[side][1]) - body.skeleton.at(LEGS[side][2])) @ foot.placement.rotation
    return float(np.arctan2(-forward, up))


def _toe_bend(foot: Foot, model: Foot, joint: Array) -> float:
    """The radians by which toes must turn up about a joint, to end as far above the sole as the model's do."""
    tip, model_tip = (
        skin[skin[:, 2] >= np.quantile(skin[:, 2], 1 - Stance.TIP)].mean(0) for skin in (foot.skin, model.skin)
    )
    lift = model_tip[1] * foot.size[2] / model.size[2] - tip[1]
    return float(np.arcsin(np.clip(lift / (norm(tip - joint) + 1e-9), -1, 1)))


def _turn(centre: Array, rotation_vector: Array) -> Array:
    rotation = Rotation.from_rotvec(rotation_vector).as_matrix()
    return affine(rotation, centre - rotation @ centre)
