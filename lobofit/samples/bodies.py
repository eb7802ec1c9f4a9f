"""Rigged bipeds of adjustable proportions, modelled as smooth unions of round cones. Lengths are in metres."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.io.avatars import make_avatar
from lobofit.model.avatar import Avatar
from lobofit.model.scene import Mesh
from lobofit.samples.fields import Field, mirrored, quad_mesh, round_cone, smooth_union

BODY_EDGE = 0.014  # the default edge length

_TRUNK_HEIGHTS = {"Hips": 0, "Spine": 0.1, "Spine1": 0.22, "Spine2": 0.34, "Neck": 0.53, "Head": 0.58}  # above Hips
_TRUNK_PARENTS = {"Hips": "", "Spine": "Hips", "Spine1": "Spine", "Spine2": "Spine1", "Neck": "Spine2", "Head": "Neck"}
_ARM_PARENTS = {"Shoulder": "Spine2", "Arm": "Shoulder", "ForeArm": "Arm", "Hand": "ForeArm"}
_LEG_PARENTS = {"UpLeg": "Hips", "Leg": "UpLeg", "Foot": "Leg", "Toe": "Foot"}
_LEFT = np.array([1.0, 0, 0])
_UP = np.array([0, 1.0, 0])


@dataclass(frozen=True)
class Build:
    """A body's proportions. Each, except `arm_angle`, is a factor on those of the default build, the "model"."""

    size: float = 1.0  # overall scale
    legs: float = 1.0  # length
    arms: float = 1.0  # length
    shoulders: float = 1.0  # width
    chest: float = 1.0  # girth
    belly: float = 1.0  # girth
    hips: float = 1.0  # width and girth
    limbs: float = 1.0  # girth
    head: float = 1.0  # size
    arm_angle: float = 42.0  # degrees from the vertical

    @cached_property
    def joints(self) -> dict[str, Array]:
        """The (3,) positions of the trunk's joints and of the left limbs', before scaling by `size`."""
        hips_y = 0.12 + 0.82 * self.legs
        leg_x = 0.088 * self.hips
        angle = np.radians(self.arm_angle)
        arm_direction = np.array([np.sin(angle), -np.cos(angle), 0])
        arm_root = np.array([0.165 * self.shoulders, hips_y + 0.435, 0])
        return {name: np.array([0, hips_y + height, 0]) for name, height in _TRUNK_HEIGHTS.items()} | {
            "Shoulder": np.array([0.03, hips_y + 0.47, 0]),
            "Arm": arm_root,
            "ForeArm": arm_root + 0.27 * self.arms * arm_direction,
            "Hand": arm_root + self.arms * (0.51 * arm_direction + [0, 0, 0.03]),
            "UpLeg": np.array([leg_x, hips_y - 0.05, 0]),
            "Leg": np.array([leg_x + 0.008, hips_y / 2 + 0.02, 0.012]),
            "Foot": np.array([leg_x + 0.015, 0.08, -0.01]),
            "Toe": np.array([leg_x + 0.025, 0.027, 0.11]),
        }

    def trunk(self) -> Field:
        """The distance field of the trunk. Only its left half is meant to be used."""
        at = self.joints
        paunch = np.array([0, 0, 0.11 * (self.belly - 1)]).clip(0)
        hip_side = at["Hips"] + 0.05 * self.hips * _LEFT - 0.03 * _UP
        chest_side = at["Spine2"] + 0.035 * self.shoulders * _LEFT + 0.015 * _UP
        shoulder_tip = at["Arm"] - 0.025 * _LEFT - 0.01 * _UP
        pelvis = round_cone(at["Hips"] - 0.02 * _UP, hip_side, (0.1 * self.hips,) * 2, 1.02)
        belly = round_cone(
            at["Spine"] + paunch, at["Spine1"] + paunch / 2, (0.108 * self.belly, 0.106 * self.belly), 0.78
        )
        chest = round_cone(at["Spine2"], chest_side, (0.108 * self.chest,) * 2, 0.92)
        shoulder = round_cone(at["Shoulder"] - 0.005 * _UP, shoulder_tip, (0.046, 0.03 * self.limbs))
        return smooth_union(0.05, pelvis, belly, chest, shoulder)

    def arm(self) -> Field:
        """The distance field of the left arm, without its hand."""
        at = self.joints
        upper_arm = round_cone(at["Arm"], at["ForeArm"], (0.047 * self.limbs, 0.035 * self.limbs))
        forearm = round_cone(at["ForeArm"], at["Hand"], (0.038 * self.limbs, 0.023 * self.limbs))
        return smooth_union(0.003, upper_arm, forearm)

    def _hand(self) -> Field:
        wrist = self.joints["Hand"]
        axis = (wrist - self.joints["ForeArm"]) / (0.24 * self.arms)
        palm = round_cone(wrist + 0.05 * axis, wrist + 0.13 * axis, (0.021 * self.limbs, 0.016 * self.limbs), 1.8)
        thumb = round_cone(wrist + 0.03 * axis, wrist + 0.08 * axis + [-0.012, 0, 0.058 * self.limbs], (0.015, 0.012))
        return smooth_union(0.012, palm, thumb)

    def _leg(self) -> Field:
        at = self.joints
        mid_calf = 0.7 * at["Leg"] + 0.3 * at["Foot"] - [0, 0, 0.012]
        thigh = round_cone(at["UpLeg"], at["Leg"], (0.08 * self.hips, 0.048 * self.limbs))
        calf = round_cone(at["Leg"], mid_calf, (0.048 * self.limbs, 0.05 * self.limbs))
        shin = round_cone(mid_calf, at["Foot"], (0.05 * self.limbs, 0.029 * self.limbs))
        foot = round_cone(at["Foot"] - [0, 0.04, 0.01], at["Toe"] + [0, 0, 0.03], (0.038, 0.027))
        return smooth_union(0.002, thigh, calf, shin, foot)

    def field(self) -> Field:
        """The distance field of the whole body, before scaling by `size`."""
        at = self.joints
        arm = smooth_union(0.015, self.arm(), self._hand())
        neck = round_cone(at["Neck"] - [0, 0.04, 0], at["Head"], (0.046 * self.limbs**0.5, 0.042 * self.limbs**0.5))
        jaw = at["Head"] + [0, 0.05 * self.head, 0.02]
        head = round_cone(jaw, at["Head"] + [0, 0.1 * self.head, 0.005], (0.066 * self.head, 0.079 * self.head), 1.12)
        return mirrored(smooth_union(0.022, self.trunk(), arm, self._leg(), neck, head))


BUILDS = {
    "model": Build(),
    "tall": Build(
        size=1.03, legs=1.14, arms=1.15, shoulders=1.3, chest=1.25, belly=1.02, hips=0.95, limbs=1.15, arm_angle=55
    ),
    "round": Build(size=0.97, legs=0.85, shoulders=1.25, chest=1.35, belly=1.75, hips=1.35, limbs=1.4, arm_angle=48),
    "child": Build(size=0.68, legs=0.78, arms=0.85, shoulders=0.98, belly=1.22, limbs=1.15, head=1.65, arm_angle=38),
}


def body(build: Build, cell: float = BODY_EDGE) -> Avatar:
    """Mesh a build, and rig it with Mixamo's joint names. `cell` is about the length of an edge, before scaling."""
    half_width = build.joints["Hand"][0] + 0.22
    top = build.joints["Head"][1] + 0.25 * build.head
    vertices, quads = quad_mesh(build.field(), [-half_width, -0.05, -0.26], [half_width, top, 0.34], cell)
    joints = {name: build.joints[name] for name in _TRUNK_PARENTS}
    parent_names = dict(_TRUNK_PARENTS)
    for side, sign in [("Left", 1), ("Right", -1)]:
        for name, parent in (_ARM_PARENTS | _LEG_PARENTS).items():
            joints[side + name] = build.joints[name] * [sign, 1, 1]
            parent_names[side + name] = parent if parent in _TRUNK_PARENTS else side + parent
    names = list(joints)
    parents = [names.index(parent) if parent else -1 for parent in parent_names.values()]
    positions = build.size * np.array(list(joints.values()))
    return make_avatar(build.size * vertices, Mesh.of(vertices, quads).faces, names, parents, positions)
