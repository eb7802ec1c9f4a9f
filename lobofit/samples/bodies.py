"""Smooth bipeds of any build."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.io.avatars import make_avatar
from lobofit.model.avatar import Avatar
from lobofit.model.scene import Mesh
from lobofit.samples.fields import Field, limb, melted, mirrored, quad_mesh

_TRUNK = {"Hips": "", "Spine": "Hips", "Spine1": "Spine", "Spine2": "Spine1", "Neck": "Spine2", "Head": "Neck"}
_LIMBS = {"Shoulder": "Spine2", "Arm": "Shoulder", "ForeArm": "Arm", "Hand": "ForeArm"}
_LIMBS |= {"UpLeg": "Hips", "Leg": "UpLeg", "Foot": "Leg", "Toe": "Foot"}


@dataclass(frozen=True)
class Build:
    """Each is a multiple of the model's, but for the arms' angle from the vertical."""

    size: float = 1.0
    legs: float = 1.0
    arms: float = 1.0
    shoulders: float = 1.0
    chest: float = 1.0
    belly: float = 1.0
    hips: float = 1.0
    limbs: float = 1.0
    head: float = 1.0
    arm_angle: float = 42.0

    @cached_property
    def joints(self) -> dict[str, Array]:
        """The trunk's and the left side's, before `size`."""
        hips, angle = 0.12 + 0.82 * self.legs, np.radians(self.arm_angle)
        heights = zip(_TRUNK, [0, 0.1, 0.22, 0.34, 0.53, 0.58], strict=True)
        at = {name: np.array([0, hips + height, 0]) for name, height in heights}
        down, arm = np.array([np.sin(angle), -np.cos(angle), 0]), np.array([0.165 * self.shoulders, hips + 0.435, 0])
        at |= {"Shoulder": np.array([0.03, hips + 0.47, 0]), "Arm": arm, "ForeArm": arm + 0.27 * self.arms * down}
        at["Hand"] = arm + self.arms * (0.51 * down + [0, 0, 0.03])
        wide = 0.088 * self.hips
        at |= {"UpLeg": np.array([wide, hips - 0.05, 0]), "Leg": np.array([wide + 0.008, hips / 2 + 0.02, 0.012])}
        return at | {"Foot": np.array([wide + 0.015, 0.08, -0.01]), "Toe": np.array([wide + 0.025, 0.027, 0.11])}

    def trunk(self) -> Field:
        at, paunch = self.joints, np.array([0, 0, 0.11 * (self.belly - 1)]).clip(0)
        side, up = np.array([1.0, 0, 0]), np.array([0, 1.0, 0])
        return melted(
            0.05,
            limb(
                at["Hips"] - 0.02 * up, at["Hips"] + 0.05 * self.hips * side - 0.03 * up, (0.1 * self.hips,) * 2, 1.02
            ),
            limb(at["Spine"] + paunch, at["Spine1"] + paunch / 2, (0.108 * self.belly, 0.106 * self.belly), 0.78),
            limb(
                at["Spine2"], at["Spine2"] + 0.035 * self.shoulders * side + 0.015 * up, (0.108 * self.chest,) * 2, 0.92
            ),
            limb(at["Shoulder"] - 0.005 * up, at["Arm"] - 0.025 * side - 0.01 * up, (0.046, 0.03 * self.limbs)),
        )

    def arm(self) -> Field:
        at, k = self.joints, self.limbs
        upper, lower = (
            limb(at["Arm"], at["ForeArm"], (0.047 * k, 0.035 * k)),
            limb(at["ForeArm"], at["Hand"], (0.038 * k, 0.023 * k)),
        )
        return melted(0.003, upper, lower)

    def field(self) -> Field:
        at, k, h = self.joints, self.limbs, self.head
        reach, calf = (
            (at["Hand"] - at["ForeArm"]) / (0.24 * self.arms),
            0.7 * at["Leg"] + 0.3 * at["Foot"] - [0, 0, 0.012],
        )
        hand = melted(
            0.012,
            limb(at["Hand"] + 0.05 * reach, at["Hand"] + 0.13 * reach, (0.021 * k, 0.016 * k), 1.8),
            limb(at["Hand"] + 0.03 * reach, at["Hand"] + 0.08 * reach + [-0.012, 0, 0.058 * k], (0.015, 0.012)),
        )
        leg = melted(
            0.002,
            limb(at["UpLeg"], at["Leg"], (0.08 * self.hips, 0.048 * k)),
            limb(at["Leg"], calf, (0.048 * k, 0.05 * k)),
            limb(calf, at["Foot"], (0.05 * k, 0.029 * k)),
            limb(at["Foot"] - [0, 0.04, 0.01], at["Toe"] + [0, 0, 0.03], (0.038, 0.027)),
        )
        head = limb(at["Head"] + [0, 0.05 * h, 0.02], at["Head"] + [0, 0.1 * h, 0.005], (0.066 * h, 0.079 * h), 1.12)
        neck = limb(at["Neck"] - [0, 0.04, 0], at["Head"], (0.046 * k**0.5, 0.042 * k**0.5))
        return mirrored(melted(0.022, self.trunk(), melted(0.015, self.arm(), hand), leg, neck, head))


BUILDS = {
    "model": Build(),
    "tall": Build(
        size=1.03, legs=1.14, arms=1.15, shoulders=1.3, chest=1.25, belly=1.02, hips=0.95, limbs=1.15, arm_angle=55
    ),
    "round": Build(size=0.97, legs=0.85, shoulders=1.25, chest=1.35, belly=1.75, hips=1.35, limbs=1.4, arm_angle=48),
    "child": Build(size=0.68, legs=0.78, arms=0.85, shoulders=0.98, belly=1.22, limbs=1.15, head=1.65, arm_angle=38),
}


def body(build: Build, cell: float = 0.014) -> Avatar:
    """Rigged under Mixamo's names. `cell` is about the length of an edge."""
    at = build.joints
    wide, high = at["Hand"][0] + 0.22, at["Head"][1] + 0.25 * build.head
    vertices, quads = quad_mesh(build.field(), [-wide, -0.05, -0.26], [wide, high, 0.34], cell)
    joints, parents = {name: at[name] for name in _TRUNK}, dict(_TRUNK)
    for side, sign in [("Left", 1), ("Right", -1)]:
        joints |= {side + name: at[name] * [sign, 1, 1] for name in _LIMBS}
        parents |= {side + name: parent if parent in _TRUNK else side + parent for name, parent in _LIMBS.items()}
    names = list(joints)
    rig = (
        names,
        [names.index(parent) if parent else -1 for parent in parents.values()],
        build.size * np.array([*joints.values()]),
    )
    return make_avatar(build.size * vertices, Mesh.of(vertices, quads).faces, *rig)
