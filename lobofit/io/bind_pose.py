"""The rest pose of a shot's character: the one that its skin was bound in. The file is saved in any of its frames."""

from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, apply, norm
from lobofit.constants.animation import BindPose
from lobofit.io.axes import AXES, nearest_axis
from lobofit.model.avatar import Avatar, Skeleton, parents_first
from lobofit.model.roles import ARMS, LEGS
from lobofit.model.space import Placement, swing
from lobofit.rig.skinning import unskin


def bound_up(skeleton: Skeleton, bind: Array) -> str | None:
    """The axis along which a body stands in the (J, 4, 4) bind pose. None unless that has its neck and its feet."""
    at = replace(skeleton, transforms=bind).at
    upwards = 2 * at("Neck") - at("LeftFoot") - at("RightFoot")
    return nearest_axis(upwards) if np.isfinite(upwards).all() else None


def in_bind_pose(avatar: Avatar, bind: Array) -> Avatar:
    """The avatar upright in its file's (J, 4, 4) bind pose, which is NaN for joints that move no skin.

    It stays as it was saved if that is the same pose, or has other proportions: some rigs shape a body by its bones.
    """
    skeleton = avatar.skeleton
    is_bound = np.isfinite(bind.sum((1, 2)))
    up = bound_up(skeleton, bind)
    if up is None:
        return avatar
    # Each joint's skinning matrix, from the bind pose's own space.
    moves = skeleton.transforms @ np.linalg.pinv(np.where(is_bound[:, None, None], bind, np.eye(4)))
    moves[:, :3, :3] /= avatar.placement.scale
    moves[:, :3, 3] = skeleton.joints - apply(moves[:, :3, :3], np.nan_to_num(bind[:, :3, 3]))
    whole = moves[next(joint for joint in skeleton.roles.values() if is_bound[joint])].copy()
    for joint in parents_first(skeleton.parents)[0]:
        if not is_bound[joint]:
            moves[joint] = moves[skeleton.parents[joint]] if skeleton.parents[joint] >= 0 else whole
    moves = moves @ np.linalg.pinv(whole)
    bound = replace(skeleton, transforms=np.linalg.pinv(moves) @ skeleton.transforms)
    linear = moves[list(skeleton.roles.values()), :3, :3]
    strains = [*np.linalg.svd(linear, compute_uv=False).ravel(), *(_bones(bound) / _bones(skeleton))]
    turn = swing(whole[:3, :3] @ AXES[up], AXES["+y"])
    is_same = max(np.abs(linear - np.eye(3)).max(), np.abs(turn - np.eye(3)).max()) < BindPose.SAME_TURN
    if is_same or not np.allclose(strains, 1, atol=BindPose.SAME_LENGTH):
        return avatar
    hips = bound.at("Hips")
    unposed = replace(avatar, vertices=unskin(avatar.vertices, avatar.weights, moves), skeleton=bound)
    return unposed.moved(Placement(rotation=turn, shift=hips - turn @ hips))


def _bones(skeleton: Skeleton) -> Array:
    """The lengths of the limbs' long bones."""
    limbs = [*(arm[1:4] for arm in ARMS), *(leg[:3] for leg in LEGS)]
    return norm(np.diff([[skeleton.at(role) for role in limb] for limb in limbs], axis=1)).ravel()
