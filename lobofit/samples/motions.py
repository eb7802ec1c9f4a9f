"""A walk cycle and a few still poses, for the sample bodies' rig."""

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Skeleton, to_world

FRAMES = 8  # in one cycle of the walk
FPS = 8
Angles = dict[str, tuple[float, float, float]]  # by role: local rotations, in degrees about X, then Y, then Z


def _symmetric(joint: str, x: float, y: float, z: float) -> Angles:
    """A rotation of the left joint, and its mirror image for the right."""
    return {"Left" + joint: (x, y, z), "Right" + joint: (x, -y, -z)}


_LEGS_APART: Angles = {
    "LeftUpLeg": (-42, 0, 3),
    "LeftLeg": (38, 0, 0),
    "RightUpLeg": (20, 0, -3),
    "RightLeg": (14, 0, 0),
}
_ARMS_SWUNG: Angles = {"LeftArm": (30, 0, -12), "RightArm": (-35, 0, 12)} | _symmetric("ForeArm", -40, 0, 0)
_SEATED = _symmetric("UpLeg", -80, 0, 4) | _symmetric("Leg", 80, 0, 0)
_WAVING: Angles = {"RightArm": (0, 0, -62), "RightForeArm": (0, 0, -50), "LeftArm": (0, 0, -10)}
POSES: dict[str, Angles] = {
    "stride": {"Hips": (6, -8, 0), "Spine1": (0, 14, 0)} | _LEGS_APART | _ARMS_SWUNG,
    "sit": {"Spine": (6, 0, 0)} | _SEATED | _symmetric("Arm", -18, 0, -10) | _symmetric("ForeArm", -45, 0, 0),
    "lean": {"Hips": (0, 0, -10), "Spine": (0, 0, -8), "LeftUpLeg": (0, 0, 12), "RightUpLeg": (0, 0, -14)} | _WAVING,
}


def pose_of(skeleton: Skeleton, angles: Angles, drop: float | None = None) -> Array:
    """The (J, 4, 4) world transforms of a skeleton with these local rotations.

    The hips are lowered by `drop` metres. By default they are lowered until the lower ankle is at its rest height.
    """
    parents = skeleton.parents
    rest = skeleton.transforms
    local = np.where(parents[:, None, None] < 0, rest, np.linalg.inv(rest[parents]) @ rest)
    for role, euler in angles.items():
        local[skeleton.roles[role], :3, :3] = Rotation.from_euler("xyz", euler, degrees=True).as_matrix()
    if drop is None:
        ankles = [skeleton.roles[role] for role in ("LeftFoot", "RightFoot")]
        drop = to_world(local, parents)[ankles, 1, 3].min() - rest[ankles, 1, 3].min()
    local[skeleton.roles["Hips"], 1, 3] -= drop
    return to_world(local, parents)


def walk(skeleton: Skeleton, frames: int = FRAMES) -> Array:
    """The (T, J, 4, 4) world transforms of one cycle of walking on the spot."""
    poses = []
    for phase in np.arange(frames) * 2 * np.pi / frames:
        angles: Angles = {"Hips": (0, -5 * np.sin(phase), 0), "Spine1": (0, 8 * np.sin(phase), 0)}
        for side, sign in [("Left", 1), ("Right", -1)]:
            swing = sign * np.sin(phase)  # 1 when this leg is furthest forward
            lifted = (1 + sign * np.cos(phase)) / 2  # 1 in the middle of its forward swing
            angles |= {side + "UpLeg": (-17 * swing - 7 * lifted, 0, 0), side + "Leg": (36 * lifted**2, 0, 0)}
            angles |= {side + "Arm": (16 * swing, 0, -8 * sign), side + "ForeArm": (-12, 0, 0)}
        poses.append(pose_of(skeleton, angles, 0.02 * np.sin(phase) ** 2))
    return np.array(poses)
