"""The pose that a clip is measured from, and which way is up in it, where its file's own rest pose does not say.

A BVH's zero pose is only its offsets. Exporters that lay them along each bone's own axis make it a heap, and
others leave it lying in a world where the motion stands.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.errors import InputError
from lobofit.io.axes import AXES, axis, nearest_axis, upright
from lobofit.model.avatar import Skeleton
from lobofit.model.motion import Clip
from lobofit.model.roles import ARMS, CHAINS, LEGS, SIDES, TRUNK
from lobofit.model.space import Placement, swing

_SAMPLES = 120  # frames that are looked at
_ALIGNED = 0.6  # the cosine from which two directions of a standing body agree
_ON_THE_FLOOR = 0.25  # how near to zero the lower ankle keeps, as a share of the way from the feet to the neck


def standing_rest(
    zero: Skeleton, clip: Clip, recognise: Callable[[Skeleton], Skeleton], up: str | None
) -> tuple[Skeleton, str | None, str | None]:
    """A recognised rest pose in the file's coordinates; and up and facing, unless that pose will tell them."""
    times = np.unique(np.linspace(0, clip.duration * clip.fps, _SAMPLES).round()) / clip.fps
    rest = None
    with suppress(InputError):
        rest = recognise(zero)
    stands = rest is not None and _stands(rest)
    roles = (rest if rest and stands else recognise(replace(zero, transforms=clip.at(0)))).roles
    poses = [replace(zero, transforms=clip.at(time), roles=roles) for time in times]
    if rest is None or not stands:
        best = min(poses, key=_bending)
        root = best.lineage(roles["Hips"])[-1]
        rest = recognise(replace(best, roles=zero.roles).moved(Placement(shift=zero.joints[root] - best.joints[root])))
        up = up or nearest_axis(np.mean([unit(_upwards(pose)) for pose in poses], axis=0))
    elif up or not (up := _other_up(rest, poses)):
        return rest, up, None
    else:
        turn, hips = swing(AXES[nearest_axis(_upwards(rest))], AXES[up]), rest.at("Hips")
        rest = rest.moved(Placement(rotation=turn, shift=hips - turn @ hips))
    return rest, up, nearest_axis(upright(axis(up, "up"))[:, 2])


def _upwards(pose: Skeleton) -> Array:
    return pose.at("Neck") - (pose.at("LeftFoot") + pose.at("RightFoot")) / 2


def _stands(pose: Skeleton) -> bool:
    """Its legs point away from its neck, and its left and right sides lie apart, the same way round."""
    at = pose.at
    trunk, across = unit(at("Neck") - at("Hips")), unit(at("LeftUpLeg") - at("RightUpLeg"))
    legs = [dot(unit(at(side + "UpLeg") - at(side + "Foot")), trunk) for side in SIDES]
    sides = [dot(unit(at("Left" + role) - at("Right" + role)), across) for role in ("Arm", "ForeArm", "Hand")]
    return bool(np.min([*legs, *sides]) > _ALIGNED)


def _bending(pose: Skeleton) -> float:
    """How far a pose is from standing straight. A clip's bends in its spine are copied as changes from this pose's."""
    frame = pose.standard().rotation
    bones = {
        chain: unit(np.diff([pose.at(role) for role in chain if role in pose.roles], axis=0)) @ frame.T
        for chain in CHAINS
    }
    mirror = np.array([-1, 1, 1])
    pairs = (pair for left, right in (ARMS, LEGS) for pair in zip(bones[left], bones[right], strict=False))
    lopsided = sum(norm(left * mirror - right) for left, right in pairs)
    legs = sum(norm(bones[leg][:2] - [0, -1, 0]).sum() for leg in LEGS)
    return float(3 * norm(bones[TRUNK] - [0, 1, 0]).sum() + legs + lopsided / 2)


def _other_up(rest: Skeleton, poses: list[Skeleton]) -> str | None:
    """Y or Z, if the body stands on that axis's floor all through, though its rest pose stands along another."""
    upwards = np.array([_upwards(pose) for pose in poses])
    if (up := nearest_axis(upwards.mean(0))) == nearest_axis(_upwards(rest)) or up not in ("+y", "+z"):
        return None
    upright_throughout = (unit(upwards) @ AXES[up] > _ALIGNED).mean() > 0.9
    floor = np.median([min(pose.at(side + "Foot") @ AXES[up] for side in SIDES) for pose in poses])
    # Y is the format's convention, so it needs no floor to bear it out.
    return up if upright_throughout and (up == "+y" or abs(floor) < _ON_THE_FLOOR * norm(_upwards(rest))) else None
