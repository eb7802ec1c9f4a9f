"""Placing all the joints. Where the shape does not fix one, as along the spine, it goes where most riggers put it."""

import numpy as np

from lobofit.autorig.arms import Arm, arm_joints, find_arm, shoulder_joint, shoulder_top
from lobofit.autorig.core import find_core, half_width
from lobofit.autorig.hands import with_sunk_hand
from lobofit.autorig.legs import LegPair, leg_joints
from lobofit.autorig.ridges import Line
from lobofit.autorig.voxels import Voxels
from lobofit.backend.arrays import Array
from lobofit.constants.autorig import Arms, Trunk
from lobofit.model.roles import SIDES, SPINE
from lobofit.rig.bones import Joints


def place_joints(voxels: Voxels, legs: LegPair, spine: Line, vertices: Array, edges: Array) -> Joints:
    """Each role's position in the grid, for a body that stands along +Y and faces +Z. Its mesh is in the grid too."""
    core = find_core(voxels, legs, spine)
    arms = [find_arm(voxels, core, legs, spine, side) for side in range(len(SIDES))]
    chest = _chest_half_width(voxels, core, legs, arms)
    arms = [arm._replace(top=shoulder_top(voxels, arm, chest)[1]) for arm in arms]
    chest = _chest_half_width(voxels, core, legs, arms)
    tops = np.array([shoulder_top(voxels, arm, chest) for arm in arms])
    shoulders = [shoulder_joint(voxels, arm, top) for arm, top in zip(arms, tops, strict=True)]
    shoulder_height = (shoulders[0][1] + shoulders[1][1]) / 2
    trunk = _trunk_length(shoulder_height - legs.fork, voxels.height, 2 * chest)
    spine = spine._replace(centres=spine.centres - [0, 0, Trunk.SETBACK * trunk])
    hip_height = shoulder_height - trunk
    joints = _trunk_joints(spine, hip_height, tops[:, 1].mean(), trunk)
    pelvis = half_width(voxels, core, hip_height, joints["Hips"][1])
    for side, name in enumerate(SIDES):
        hip = spine.at(hip_height) + np.array([(1 - 2 * side) * Trunk.HIP_WIDTH * pelvis, 0, 0])
        between = spine.at(shoulder_height)
        limbs = {"Shoulder": between + Trunk.COLLAR * (shoulders[side] - between)}
        arm = with_sunk_hand(arms[side], vertices, edges, voxels.middle)
        limbs |= arm_joints(arm, shoulders[side]) | leg_joints(voxels, legs, side, hip)
        joints |= {name + role: point for role, point in limbs.items()}
    return joints


def _chest_half_width(voxels: Voxels, core: Array, legs: LegPair, arms: list[Arm]) -> float:
    top = (arms[0].top + arms[1].top) / 2
    high, low = top - min(top - legs.fork, Trunk.USUAL * voxels.height) * np.array(Arms.CHEST_DROP)
    return half_width(voxels, core, low, high)


def _trunk_length(to_fork: float, height: float, chest_width: float) -> float:
    """From the shoulder joints down to the hip joints. Thighs that touch, shorts and skirts all lower the fork."""
    usual = max(Trunk.USUAL * height, min(to_fork, Trunk.STOUT * chest_width))
    trust = Trunk.TRUST * np.exp(-((max(to_fork - usual, 0) / (Trunk.HEM * height)) ** 2))
    return usual + trust * (to_fork - usual)


def _trunk_joints(spine: Line, hip_height: float, shoulder_top: float, trunk: float) -> Joints:
    hips = hip_height + Trunk.HIPS * trunk
    neck = shoulder_top + Trunk.NECK * trunk
    heights = {"Hips": hips, **dict(zip(SPINE, hips + np.multiply(Trunk.SPINE, neck - hips), strict=True))}
    crown = np.flatnonzero(spine.radii).max()
    heights |= {"Neck": neck, "Head": min(neck + Trunk.HEAD * trunk, (neck + crown) / 2), "HeadTop": crown}
    joints = {role: spine.at(height) for role, height in heights.items()}
    skull = spine.at((heights["Head"] + crown) / 2)
    joints["Head"][2] = joints["Neck"][2] + Trunk.HEAD_LEAD * (skull[2] - joints["Neck"][2])
    joints["HeadTop"][2] = skull[2]
    return joints
