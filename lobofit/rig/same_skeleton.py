"""Playing a motion on the skeleton that it was made for, which needs no retargeting."""

from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, apply, norm
from lobofit.constants.pose import SameSkeleton
from lobofit.model.avatar import Skeleton, parents_first
from lobofit.model.motion import Motion
from lobofit.model.space import affine, nearest_rotation


def own_pose(skeleton: Skeleton, motion: Motion, frame: float) -> Skeleton | None:
    """The skeleton exactly as one frame has it, or None if the motion is of another skeleton.

    Joints are matched by name. One that the motion lacks follows its parent.
    """
    matches = _matches(skeleton, motion.rest)
    bind = _bind_pose(skeleton, motion.rest, matches)
    if bind is None:
        return None
    moves = motion.at(frame).transforms[matches] @ np.linalg.pinv(bind)
    for joint in parents_first(skeleton.parents)[0]:
        if matches[joint] < 0:
            parent = skeleton.parents[joint]
            moves[joint] = moves[parent] if parent >= 0 else moves[skeleton.roles["Hips"]]
    return replace(skeleton, transforms=moves @ skeleton.transforms)


def _matches(skeleton: Skeleton, driver: Skeleton) -> Array:
    """(J,) the driver's joint of each name, or -1. An exporter's namespace, as in `mixamorig:Hips`, does not count."""
    if skeleton.names == driver.names:  # names may repeat
        return np.arange(len(skeleton.names))
    index = {name.split(":")[-1]: joint for joint, name in enumerate(driver.names)}
    return np.array([index.get(name.split(":")[-1], -1) for name in skeleton.names])


def _bind_pose(skeleton: Skeleton, driver: Skeleton, matches: Array) -> Array | None:
    """(J, 4, 4) the driver's transforms when it stands as the skeleton does, or None if it cannot.

    Either the two rest poses have their joints in the same places, whatever their axes. Or they are two poses, on one
    floor, with the same offset from each joint to the next in that joint's axes.
    """
    joints = np.array(list(skeleton.roles.values()))
    if (matches[joints] < 0).any():
        return None
    tolerance = SameSkeleton.TOLERANCE * skeleton.size
    theirs = driver.transforms[matches]
    if norm(theirs[joints, :3, 3] - skeleton.joints[joints]).max() < tolerance:
        return theirs
    turns = nearest_rotation(skeleton.transforms[:, :3, :3] @ np.linalg.pinv(theirs[:, :3, :3]))
    parents = skeleton.parents[joints]
    is_bone = (joints != skeleton.roles["Hips"]) & (parents >= 0) & (matches[parents] >= 0)
    tails = joints[is_bone]
    heads = parents[is_bone]
    bones = apply(turns[heads], theirs[tails, :3, 3] - theirs[heads, :3, 3])
    same_bones = norm(bones - (skeleton.joints[tails] - skeleton.joints[heads])).max(initial=0) < tolerance
    same_floor = abs(driver.at("Hips")[1] - skeleton.at("Hips")[1]) < SameSkeleton.HIPS_HEIGHT * skeleton.size
    return affine(turns @ theirs[:, :3, :3], skeleton.joints) if is_bone.any() and same_bones and same_floor else None
