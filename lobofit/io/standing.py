"""Finding the standing rest pose and the up axis of a motion that has no mesh.

A BVH's zero pose is only its joints' offsets, and need not stand. Exporters that lay each offset along the bone's local
axis leave the limbs folded onto one line. Others leave the zero pose lying down in a world where the motion stands.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.constants.loading import StandingPose
from lobofit.errors import InputError
from lobofit.io.axes import AXES, axes_rotation, axis, nearest_axis
from lobofit.model.avatar import Skeleton
from lobofit.model.motion import Clip
from lobofit.model.roles import ARMS, CHAINS, LEGS, SIDES, TRUNK
from lobofit.model.space import Placement, swing


def standing_rest(
    zero_pose: Skeleton, clip: Clip, recognise: Callable[[Skeleton], Skeleton], up: str | None
) -> tuple[Skeleton, str | None, str | None]:
    """A rest pose with roles, in the file's coordinates, and the names of the up and facing axes.

    The rest pose is the zero pose if that stands, and otherwise the clip's straightest frame.
    An axis is None where it should be inferred from the rest pose.
    """
    times = np.unique(np.linspace(0, clip.duration * clip.fps, StandingPose.FRAME_SAMPLES).round()) / clip.fps
    rest = None
    with suppress(InputError):
        rest = recognise(zero_pose)
    if rest is not None and not _is_standing(rest):
        rest = None
    roles = (rest or recognise(replace(zero_pose, transforms=clip.at(0)))).roles
    poses = [replace(zero_pose, transforms=clip.at(time), roles=roles) for time in times]
    if rest is None:
        straightest = min(poses, key=_bend_cost)
        root = straightest.lineage(roles["Hips"])[-1]
        to_zero_root = Placement(shift=zero_pose.joints[root] - straightest.joints[root])
        rest = recognise(replace(straightest, roles=zero_pose.roles).moved(to_zero_root))
        up = up or nearest_axis(np.mean([unit(_feet_to_neck(pose)) for pose in poses], axis=0))
    elif up:
        return rest, up, None
    else:
        up = _up_of_motion(rest, poses)
        if up is None:
            return rest, None, None
        rotation = swing(AXES[nearest_axis(_feet_to_neck(rest))], AXES[up])
        hips = rest.at("Hips")
        rest = rest.moved(Placement(rotation=rotation, shift=hips - rotation @ hips))
    return rest, up, nearest_axis(axes_rotation(axis(up, "up"))[:, 2])


def _feet_to_neck(pose: Skeleton) -> Array:
    return pose.at("Neck") - (pose.at("LeftFoot") + pose.at("RightFoot")) / 2


def _is_standing(pose: Skeleton) -> bool:
    """Whether the legs point away from the neck, and each left arm joint lies to the left of its right one."""
    at = pose.at
    trunk = unit(at("Neck") - at("Hips"))
    leftward = unit(at("LeftUpLeg") - at("RightUpLeg"))
    legs = [dot(unit(at(side + "UpLeg") - at(side + "Foot")), trunk) for side in SIDES]
    arms = [dot(unit(at("Left" + role) - at("Right" + role)), leftward) for role in ("Arm", "ForeArm", "Hand")]
    return bool(np.min([*legs, *arms]) > StandingPose.ALIGNED_COSINE)


def _bend_cost(pose: Skeleton) -> float:
    """How far a pose is from standing straight: the trunk's and legs' deviation from vertical, plus limb asymmetry.

    The trunk weighs most, because retargeting copies the spine's bends as changes from the rest pose.
    """
    rotation = pose.standard().rotation
    directions = {
        chain: unit(np.diff([pose.at(role) for role in chain if role in pose.roles], axis=0)) @ rotation.T
        for chain in CHAINS
    }
    mirror = np.array([-1, 1, 1])
    pairs = (pair for left, right in (ARMS, LEGS) for pair in zip(directions[left], directions[right], strict=False))
    asymmetry = sum(norm(left * mirror - right) for left, right in pairs)
    legs = sum(norm(directions[leg][:2] - [0, -1, 0]).sum() for leg in LEGS)
    trunk = norm(directions[TRUNK] - [0, 1, 0]).sum()
    return float(StandingPose.TRUNK_WEIGHT * trunk + legs + StandingPose.ASYMMETRY_WEIGHT * asymmetry)


def _up_of_motion(rest: Skeleton, poses: list[Skeleton]) -> str | None:
    """`+y` or `+z`, if the motion stands on that axis's floor throughout while the rest pose stands along another."""
    upwards = np.array([_feet_to_neck(pose) for pose in poses])
    up = nearest_axis(upwards.mean(0))
    if up == nearest_axis(_feet_to_neck(rest)) or up not in ("+y", "+z"):
        return None
    is_upright = (unit(upwards) @ AXES[up] > StandingPose.ALIGNED_COSINE).mean() > StandingPose.UPRIGHT_SHARE
    ankle_height = np.median([min(pose.at(side + "Foot") @ AXES[up] for side in SIDES) for pose in poses])
    on_floor = abs(ankle_height) < StandingPose.FLOOR_TOLERANCE * norm(_feet_to_neck(rest))
    # Y is BVH's convention, so it needs no floor to confirm it.
    return up if is_upright and (up == "+y" or on_floor) else None
