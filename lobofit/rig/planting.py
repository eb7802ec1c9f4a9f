"""Putting retargeted feet on the floor, which is at the height of the avatar's soles at rest.

Each sole should be as high as the motion's, in proportion to the legs. Gauss-Newton finds the least rise of the body
and the least turns of the pelvis, thighs and shins that put it there. Unlike a two-bone solve, that does not snap a
straight knee: the pelvis tilts instead. The rise would jolt at each change of foot, so it is held near a spline through
its values at the clip's keys, and the legs make up the difference.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, apply
from lobofit.constants.body import BodyParts
from lobofit.constants.pose import Planting
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.footing import UP, leg_length
from lobofit.model.motion import Motion
from lobofit.model.roles import LEGS, ROLES, TRUNK
from lobofit.model.space import affine
from lobofit.rig.keys import key_frame, keys_around
from lobofit.rig.posing import retarget, skin, with_role_moves

_TURNED = ("Hips", *(role for leg in LEGS for role in leg[:2]))
_BONES = np.array([[0, 1, 2], [0, 3, 4]])  # which of those turn each leg's bones: pelvis to hip, thigh and shin


class _Legs(NamedTuple):
    """One retargeted frame. Lengths are in legs."""

    pose: Skeleton
    joints: Array  # (2, 4, 3) the pelvis, and each leg's hip, knee and ankle
    rises: Array  # (2,) by which each ankle must rise
    holds: Array  # (2,) how much that matters: 1 on the floor, and less in the air


def planted(avatar: Avatar, motion: Motion, frame: float, smoothly: bool = False) -> Skeleton:
    """The avatar's skeleton in one frame of another rig's motion, with each planted foot's skin on the floor.

    Done `smoothly`, the whole correction is the spline. It then adds no jolt that the motion lacks, as under cloth that
    was simulated for that motion, but a foot may miss the floor by a centimetre as it lands.
    """
    feet = _feet(avatar)
    legs = _legs(avatar, feet, motion, frame)
    keys, weights = keys_around(motion, frame)
    correction = weights @ [_solve(_legs(avatar, feet, motion, key_frame(motion, key))) for key in keys]
    if not smoothly:
        own_rise = _solve(legs)[0]
        guide = own_rise + Planting.MAX_SMOOTHING * np.tanh((correction[0] - own_rise) / Planting.MAX_SMOOTHING)
        correction = _solve(legs, guide, Planting.GUIDED_RISE)
    rise = correction[0]
    rotations = _matrices(correction)

    # The trunk does not tilt with the pelvis, but it stays jointed to it.
    spine = next(role for role in TRUNK[1:] if role in legs.pose.roles)
    to_spine = (legs.pose.at(spine) - legs.pose.at("Hips")) / leg_length(avatar.skeleton)
    moves = np.tile(affine(np.eye(3), rise * UP + rotations[0] @ to_spine - to_spine), (len(ROLES), 1, 1))
    for leg, turns, joints in zip(LEGS, rotations[_BONES], legs.joints, strict=True):
        moved = np.cumsum([joints[0] + rise * UP, *apply(turns, np.diff(joints, axis=0))], axis=0)
        moves[[ROLES.index(role) for role in ("Hips", *leg[:2])]] = affine(turns, moved[:3] - apply(turns, joints[:3]))
        moves[[ROLES.index(role) for role in leg[2:]]] = affine(np.eye(3), moved[3] - joints[3])
    moves[:, :3, 3] *= leg_length(avatar.skeleton)
    return with_role_moves(legs.pose, moves)


def _feet(avatar: Avatar) -> list[Array]:
    """The indices of each foot's vertices."""
    owners = avatar.skeleton.owners()
    feet = []
    for leg in LEGS:
        of_shin, *of_foot = (avatar.weights @ (owners == ROLES.index(role)) for role in leg[1:])
        below_ankle = avatar.vertices[:, 1] < avatar.skeleton.at(leg[2])[1]  # some rigs leave that skin to the shin
        feet.append(np.flatnonzero(sum(of_foot) + below_ankle * of_shin > BodyParts.MAJORITY))
    return feet


def _legs(avatar: Avatar, feet: list[Array], motion: Motion, frame: float) -> _Legs:
    """A sole that is nearly down in the motion is planted, since neither capture nor the estimate of it is exact."""
    length = leg_length(avatar.skeleton)
    pose = retarget(avatar.skeleton, motion, frame)
    heights = motion.footing.heights(motion.at(frame)) / leg_length(motion.rest)
    lifted = np.interp(heights, Planting.CONTACT, [0, 1])
    wanted = heights * lifted**2 * (3 - 2 * lifted)
    joints = np.array([[pose.at(role) for role in ("Hips", *leg[:3])] for leg in LEGS])
    holds = 1 / (1 + (wanted / Planting.AIRBORNE) ** 2) ** 2
    return _Legs(pose, joints / length, wanted - _sole_heights(avatar, feet, pose) / length, holds)


def _sole_heights(avatar: Avatar, feet: list[Array], pose: Skeleton) -> Array:
    """(2,) metres by which the lowest skin of each foot is higher than at rest. A foot with no skin has its ankle."""
    rest = avatar.skeleton
    moves = pose.transforms @ np.linalg.pinv(rest.transforms)
    heights = np.array([pose.at(leg[2])[1] - rest.at(leg[2])[1] for leg in LEGS])
    for side, foot in enumerate(feet):
        if len(foot):
            vertices = avatar.vertices[foot]
            heights[side] = skin(vertices, avatar.weights[foot], moves)[:, 1].min() - vertices[:, 1].min()
    return heights


def _solve(legs: _Legs, guide: float = 0.0, rise_stiffness: float = Planting.FREE_RISE) -> Array:
    """(16,) the body's rise, and the rotation vectors of the pelvis, thighs and shins.

    They minimise k (rise - guide)² + Σ |θ|² + Σ hold eᵀWe, over the rotation vectors θ and the ankles' errors e.
    """
    bones = np.diff(legs.joints, axis=1)
    stiffness = np.array([rise_stiffness, *np.ones(3 * len(_TURNED))])
    weights = np.outer(legs.holds, [Planting.HORIZONTAL, Planting.VERTICAL, Planting.HORIZONTAL]).ravel()
    x = np.zeros(len(stiffness))
    for _ in range(Planting.ITERATIONS):
        turned = apply(_matrices(x)[_BONES], bones)
        errors = ((turned - bones).sum(1) + np.outer(guide + x[0] - legs.rises, UP)).ravel()
        levers = np.zeros((len(LEGS), len(_TURNED), 3))
        levers[np.arange(len(LEGS))[:, None], _BONES] = turned
        by_turn = np.cross(np.eye(3), levers[:, :, None]).transpose(0, 3, 1, 2).reshape(len(errors), -1)
        jacobian = np.column_stack([np.tile(UP, len(LEGS)), by_turn])
        hessian = np.diag(stiffness) + jacobian.T @ (weights[:, None] * jacobian)
        x -= np.linalg.solve(hessian, stiffness * x + jacobian.T @ (weights * errors))
    x[0] += guide
    return x


def _matrices(x: Array) -> Array:
    return Rotation.from_rotvec(x[1:].reshape(-1, 3)).as_matrix()
