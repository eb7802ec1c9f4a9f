"""A spread of everyday poses for any rig: standing, striding, sitting and crouching, with varied trunk and arms."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Skeleton, to_world
from lobofit.model.motion import Motion, baked, lowest_ankle
from lobofit.model.roles import SIDES, SPINE
from lobofit.model.space import Placement, affine

Angles = dict[str, tuple[float, float, float]]  # each joint's turn on its parent, in degrees about Y, then Z, then X

# Each joint's parent, and its offset in metres. It faces Z, with its arms hanging.
_TRUNK = {"Hips": ("", 1.0), "Spine": ("Hips", 0.1), "Spine1": ("Spine", 0.13), "Spine2": ("Spine1", 0.13)}
_TRUNK |= {"Neck": ("Spine2", 0.17), "Head": ("Neck", 0.1)}
_LEFT = {
    "Shoulder": ("Spine2", (0.03, 0.12, 0)),
    "Arm": ("Shoulder", (0.15, 0, 0)),
    "ForeArm": ("Arm", (0, -0.28, 0)),
    "Hand": ("ForeArm", (0, -0.26, 0)),
    "UpLeg": ("Hips", (0.09, -0.06, 0)),
    "Leg": ("UpLeg", (0, -0.43, 0)),
    "Foot": ("Leg", (0, -0.43, 0)),
}
# In degrees: how far one hip and its knee are bent, then the other's; and how far the trunk leans forwards.
_STANCES = np.array(
    [
        [25, 10, -15, 15, 3],  # a step
        [90, 90, 80, 80, 10],  # on a chair
        [55, 45, -25, 45, 15],  # a running stride
        [30, 60, 0, 5, 0],  # one leg swinging past the other
        [70, 95, 0, 25, 15],  # up a stair
        [55, 75, 45, 65, 30],  # a half squat
        [70, 40, -35, 40, 25],  # a sprint
        [80, 85, 80, 85, 25],  # on a chair, leaning forwards
        [35, 10, -20, 30, 5],  # a long step
        [60, 70, -25, 15, 10],  # a lunge
        [5, 5, -5, 5, 0],  # standing
        [15, 15, 10, 15, 40],  # a bow
    ]
)


def spread_of_poses(count: int) -> Motion:
    """Always the same, and a shorter one is the start of a longer. Each second pose mirrors the one before."""
    rig, random = _stick_figure(), np.random.default_rng(0)
    poses = []
    for number in range(-(-count // 2)):
        angles = _angles(_STANCES[number % len(_STANCES)], random)
        poses += [_posed(rig, angles), _posed(rig, _mirrored(angles))]
    return Motion(rig, baked(count, 1, poses.__getitem__), Placement(), 1)


def _stick_figure() -> Skeleton:
    joints: dict[str, tuple[str, Array]] = {name: (up, np.array([0, y, 0])) for name, (up, y) in _TRUNK.items()}
    for side, sign in zip(SIDES, (1, -1), strict=True):
        for name, (up, offset) in _LEFT.items():
            joints[side + name] = side * (up in _LEFT) + up, np.multiply(offset, [sign, 1, 1])
    numbers = {name: k for k, name in enumerate(joints)}
    parents = np.array([numbers.get(up, -1) for up, _ in joints.values()])
    local = np.array([affine(np.eye(3), offset) for _, offset in joints.values()])
    return Skeleton(tuple(joints), parents, to_world(local, parents), numbers)


def _angles(stance: Array, random: np.random.Generator) -> Angles:
    """The ranges are those of ordinary movement, well within the joints' own."""
    between, (*legs, lean) = random.uniform, stance + random.uniform(-8, 8, len(stance))
    pelvis = lean / 2 + between(-20, 10)  # the spine makes up the rest, so it both slouches and arches
    angles: Angles = {"Hips": (0, between(-5, 5), pelvis)}
    twist, tilt = between(-45, 45), between(-12, 12)
    for role in SPINE:
        angles[role] = (twist / 3 + between(-4, 4), tilt / 3 + between(-3, 3), (lean - pelvis) / 3 + between(-10, 10))
    for role in ("Neck", "Head"):
        angles[role] = (between(-20, 20), between(-5, 5), between(-12, 12))
    for side, sign, hip, knee in zip(SIDES, (1, -1), legs[::2], legs[1::2], strict=True):
        raised = random.random() ** 4  # arms mostly hang
        own = {
            "UpLeg": (between(-10, 15), between(-2, 12), -hip - pelvis),
            "Leg": (0, 0, knee),
            "Foot": (0, 0, between(-20, 20)),
            "Shoulder": (between(-18, 18), between(-14, 6) + 15 * raised, 0),
            "Arm": (between(-35, 15), 5 + 75 * raised, random.triangular(-80, 0, 75)),
            "ForeArm": (between(-30, 30), 0, -between(5, 100)),
            "Hand": (between(-30, 30), between(-20, 20), between(-15, 15)),
        }
        angles |= {side + name: (sign * y, sign * z, x) for name, (y, z, x) in own.items()}
    return angles


def _mirrored(angles: Angles) -> Angles:
    def other(role: str) -> str:
        return role.replace("Left", "Right") if "Left" in role else role.replace("Right", "Left")

    return {other(role): (-y, -z, x) for role, (y, z, x) in angles.items()}


def _posed(rig: Skeleton, angles: Angles) -> Array:
    """(J, 4, 4) world transforms, with the lower foot on the floor."""
    offsets = rig.joints - np.where(rig.parents[:, None] < 0, 0, rig.joints[rig.parents])
    turns = Rotation.from_euler("yzx", [angles[name] for name in rig.names], degrees=True).as_matrix()
    world = to_world(affine(turns, offsets), rig.parents)
    world[:, 1, 3] += lowest_ankle(rig) - lowest_ankle(replace(rig, transforms=world))
    return world
