"""Reasons to doubt a rig or a motion that could be read: what `lobofit check` warns of."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from lobofit.backend.arrays import Array, norm, unit
from lobofit.collision.solid import Solid
from lobofit.constants.body import Plausibility
from lobofit.constants.loading import StandingPose
from lobofit.mesh.topology import vertex_areas
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.motion import Motion
from lobofit.model.roles import HUMAN_TRUNK, REQUIRED, ROLES, SIDES
from lobofit.model.space import along_segments

_LIMBS = {"arm": ("Arm", "ForeArm", "Hand"), "leg": ("UpLeg", "Leg", "Foot")}
_SIDED_LIMBS = {f"{side.lower()} {name}": [side + role for role in _LIMBS[name]] for name in _LIMBS for side in SIDES}


def rig_doubts(avatar: Avatar) -> list[str]:
    """What makes no sense in an avatar's roles, joints and skin weights, in words. Empty for a sound rig."""
    to_standard = avatar.skeleton.standard()
    skeleton = avatar.skeleton.moved(to_standard)
    solid = Solid(to_standard(avatar.vertices), avatar.faces)
    doubts = [
        *_joints_outside(skeleton, solid),
        *_odd_proportions(skeleton),
        *_crossed_sides(skeleton),
        *_odd_weights(skeleton, solid, avatar.role_weights()),
    ]
    return [f"its rig looks wrong: {doubt}. Check its joints, or name them under `bones`" for doubt in doubts]


def _joints_outside(skeleton: Skeleton, solid: Solid) -> Iterator[str]:
    roles = [role for role in (*REQUIRED, "Head") if role in skeleton.roles]
    joints = np.array([skeleton.at(role) for role in roles])
    outside = ~solid.contains(joints) & (solid.shells.nearest(joints).distances > Plausibility.OUTSIDE)
    if outside.any():
        yield f"far outside the skin: {', '.join(np.array(roles)[outside])}"


def _odd_proportions(skeleton: Skeleton) -> Iterator[str]:
    lengths = {
        name: norm(np.diff([skeleton.at(role) for role in roles], axis=0)).clip(1e-9) / HUMAN_TRUNK
        for name, roles in _SIDED_LIMBS.items()
    }
    shortest, longest = Plausibility.LIMB_LENGTHS
    for name, (upper, lower) in lengths.items():
        is_even = max(upper / lower, lower / upper) < Plausibility.BONE_RATIO
        if not is_even or not shortest < upper + lower < longest:
            yield f"the bones of its {name} are {upper:.2f} and {lower:.2f} times as long as its trunk"
    for name in _LIMBS:
        ratios = lengths[f"left {name}"] / lengths[f"right {name}"]
        if np.maximum(ratios, 1 / ratios).max() > Plausibility.SIDE_RATIO:
            yield f"its left and right {name}s have bones of very unlike lengths"


def _crossed_sides(skeleton: Skeleton) -> Iterator[str]:
    """In standard space the left hip is towards +X."""
    if skeleton.at("LeftArm")[0] < skeleton.at("RightArm")[0]:
        yield "its left arm is on the side of its right leg"


def _odd_weights(skeleton: Skeleton, solid: Solid, weights: Array) -> Iterator[str]:
    """The limbs' bones that move no skin, or skin that is somewhere else."""
    areas = vertex_areas(solid.vertices, solid.faces)
    bare = []
    astray = []
    for roles in _SIDED_LIMBS.values():
        for head, tail in pairwise(roles):
            moved = areas * weights[:, ROLES.index(head)]
            if moved.sum() <= Plausibility.MIN_SKIN * areas.sum():
                bare.append(head)
                continue
            centre = moved @ solid.vertices / moved.sum()
            distance = along_segments(centre[None], skeleton.at(head)[None], skeleton.at(tail)[None])[1]
            if distance.item() > Plausibility.SKIN_OFFSET:
                astray.append(head)
    if bare:
        yield f"no skin moves with {', '.join(bare)}"
    if astray:
        yield f"skin that is far from the bone moves with {', '.join(astray)}"


def motion_doubts(motion: Motion) -> list[str]:
    """A warning if the body is upright in no frame, which a wrong up axis would explain."""
    frames = np.unique(np.linspace(0, len(motion) - 1, StandingPose.FRAME_SAMPLES).round())
    poses = map(motion.at, frames)
    if any(unit(pose.at("Neck") - pose.at("Hips"))[1] > StandingPose.ALIGNED_COSINE for pose in poses):
        return []
    return ["its body is never upright. If it should be, set `up`"]
