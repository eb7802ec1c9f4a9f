"""The training poses for the weight fit: standing, striding, sitting and crouching, with a random trunk and arms.

They are made on a stick figure, as a motion that can be retargeted to any rig. All of the numbers here are tuned.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Skeleton, to_world
from lobofit.model.motion import Motion, baked, lowest_ankle
from lobofit.model.roles import SIDES, SPINE
from lobofit.model.space import Placement, affine
from lobofit.rig.names import opposite

Angles = dict[str, tuple[float, float, float]]  # each joint's rotation from its parent: degrees about Y, Z, then X

# Each joint's parent, and its offset from that in metres. The figure faces Z, with its arms hanging.
_TRUNK = {
    "Hips": ("", (0, 1.0, 0)),
    "Spine": ("Hips", (0, 0.1, 0)),
    "Spine1": ("Spine", (0, 0.13, 0)),
    "Spine2": ("Spine1", (0, 0.13, 0)),
    "Neck": ("Spine2", (0, 0.17, 0)),
    "Head": ("Neck", (0, 0.1, 0)),
}
_LEFT_LIMBS = {
    "Shoulder": ("Spine2", (0.03, 0.12, 0)),
    "Arm": ("Shoulder", (0.15, 0, 0)),
    "ForeArm": ("Arm", (0, -0.28, 0)),
    "Hand": ("ForeArm", (0, -0.26, 0)),
    "UpLeg": ("Hips", (0.09, -0.06, 0)),
    "Leg": ("UpLeg", (0, -0.43, 0)),
    "Foot": ("Leg", (0, -0.43, 0)),
}
# In degrees: the flexion of the left hip and knee, that of the right hip and knee, and the trunk's forward lean.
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
    """A motion of `count` poses, of which every second mirrors the one before.

    It is deterministic, and a shorter one is the start of a longer.
    """
    rig = _stick_figure()
    random = np.random.default_rng(0)
    poses = []
    for number in range((count + 1) // 2):
        angles = _random_angles(_STANCES[number % len(_STANCES)], random)
        mirrored = {opposite(role): (-y, -z, x) for role, (y, z, x) in angles.items()}
        poses += [_world_transforms(rig, angles), _world_transforms(rig, mirrored)]
    return Motion(rig, baked(count, 1, poses.__getitem__), Placement(), 1)


def _stick_figure() -> Skeleton:
    joints: dict[str, tuple[str, tuple[float, ...]]] = dict(_TRUNK)
    for side, sign in zip(SIDES, (1, -1), strict=True):
        for name, (parent, (x, y, z)) in _LEFT_LIMBS.items():
            joints[side + name] = (parent if parent in _TRUNK else side + parent, (sign * x, y, z))
    roles = {name: k for k, name in enumerate(joints)}
    parents = np.array([roles.get(parent, -1) for parent, _ in joints.values()])
    local = affine(np.eye(3), np.array([offset for _, offset in joints.values()]))
    return Skeleton(tuple(joints), parents, to_world(local, parents), roles)


def _random_angles(stance: Array, random: np.random.Generator) -> Angles:
    """A pose near one of the stances. The ranges are those of ordinary movement, well within the joints' limits."""
    uniform = random.uniform
    *legs, lean = stance + uniform(-8, 8, len(stance))
    pelvis = lean / 2 + uniform(-20, 10)  # the spine makes up the rest of the lean, so it both slouches and arches
    angles: Angles = {"Hips": (0, uniform(-5, 5), pelvis)}
    twist = uniform(-45, 45)
    tilt = uniform(-12, 12)
    for role in SPINE:
        angles[role] = (twist / 3 + uniform(-4, 4), tilt / 3 + uniform(-3, 3), (lean - pelvis) / 3 + uniform(-10, 10))
    for role in ("Neck", "Head"):
        angles[role] = (uniform(-20, 20), uniform(-5, 5), uniform(-12, 12))
    for side, sign, hip, knee in zip(SIDES, (1, -1), legs[::2], legs[1::2], strict=True):
        raised = random.random() ** 4  # arms mostly hang
        as_left = {
            "UpLeg": (uniform(-10, 15), uniform(-2, 12), -hip - pelvis),
            "Leg": (0, 0, knee),
            "Foot": (0, 0, uniform(-20, 20)),
            "Shoulder": (uniform(-18, 18), uniform(-14, 6) + 15 * raised, 0),
            "Arm": (uniform(-35, 15), 5 + 75 * raised, random.triangular(-80, 0, 75)),
            "ForeArm": (uniform(-30, 30), 0, -uniform(5, 100)),
            "Hand": (uniform(-30, 30), uniform(-20, 20), uniform(-15, 15)),
        }
        angles |= {side + name: (sign * y, sign * z, x) for name, (y, z, x) in as_left.items()}
    return angles


def _world_transforms(rig: Skeleton, angles: Angles) -> Array:
    """(J, 4, 4) by forward kinematics, with the lower foot on the floor."""
    offsets = rig.joints - np.where(rig.parents[:, None] < 0, 0, rig.joints[rig.parents])
    rotations = Rotation.from_euler("yzx", [angles[name] for name in rig.names], degrees=True).as_matrix()
    world = to_world(affine(rotations, offsets), rig.parents)
    world[:, 1, 3] += lowest_ankle(rig) - lowest_ankle(replace(rig, transforms=world))
    return world
