"""A walk and a few poses, for the samples' rig."""

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Skeleton, to_world

FRAMES, FPS = 8, 8
Angles = dict[str, tuple[float, float, float]]  # each joint's turn on its parent, in degrees about X, Y and Z


def _both(joint: str, x: float, y: float, z: float) -> Angles:
    return {"Left" + joint: (x, y, z), "Right" + joint: (x, -y, -z)}


_LEGS_APART: Angles = {
    "LeftUpLeg": (-42, 0, 3),
    "LeftLeg": (38, 0, 0),
    "RightUpLeg": (20, 0, -3),
    "RightLeg": (14, 0, 0),
}
_ARMS_SWUNG: Angles = {"LeftArm": (30, 0, -12), "RightArm": (-35, 0, 12)} | _both("ForeArm", -40, 0, 0)
_SEATED = _both("UpLeg", -80, 0, 4) | _both("Leg", 80, 0, 0)
_WAVING: Angles = {"RightArm": (0, 0, -62), "RightForeArm": (0, 0, -50), "LeftArm": (0, 0, -10)}
POSES: dict[str, Angles] = {
    "stride": {"Hips": (6, -8, 0), "Spine1": (0, 14, 0)} | _LEGS_APART | _ARMS_SWUNG,
    "sit": {"Spine": (6, 0, 0)} | _SEATED | _both("Arm", -18, 0, -10) | _both("ForeArm", -45, 0, 0),
    "lean": {"Hips": (0, 0, -10), "Spine": (0, 0, -8), "LeftUpLeg": (0, 0, 12), "RightUpLeg": (0, 0, -14)} | _WAVING,
}


def pose_of(skeleton: Skeleton, angles: Angles, drop: float | None = None) -> Array:
    """(J, 4, 4) world transforms. The hips `drop` by so many metres, or as far as keeps the lower ankle's height."""
    parents, rest = skeleton.parents, skeleton.transforms
    local = np.where(parents[:, None, None] < 0, rest, np.linalg.inv(rest[parents]) @ rest)
    for role, turn in angles.items():
        local[skeleton.roles[role], :3, :3] = Rotation.from_euler("xyz", turn, degrees=True).as_matrix()
    if drop is None:
        ankles = [skeleton.roles[role] for role in ("LeftFoot", "RightFoot")]
        drop = to_world(local, parents)[ankles, 1, 3].min() - rest[ankles, 1, 3].min()
    local[skeleton.roles["Hips"], 1, 3] -= drop
    return to_world(local, parents)


def walk(skeleton: Skeleton, frames: int = FRAMES) -> Array:
    """(T, J, 4, 4) world transforms of one stride, on the spot."""
    poses = []
    for phase in np.arange(frames) * 2 * np.pi / frames:
        angles: Angles = {"Hips": (0, -5 * np.sin(phase), 0), "Spine1": (0, 8 * np.sin(phase), 0)}
        for side, sign in [("Left", 1), ("Right", -1)]:
            swing, lifted = sign * np.sin(phase), (1 + sign * np.cos(phase)) / 2
            angles |= {side + "UpLeg": (-17 * swing - 7 * lifted, 0, 0), side + "Leg": (36 * lifted**2, 0, 0)}
            angles |= {side + "Arm": (16 * swing, 0, -8 * sign), side + "ForeArm": (-12, 0, 0)}
        poses.append(pose_of(skeleton, angles, 0.02 * np.sin(phase) ** 2))
    return np.array(poses)
