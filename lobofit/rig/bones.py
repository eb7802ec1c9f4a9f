"""The bones that two skeletons have in common, a frame on each, and the rotations between them."""

from dataclasses import dataclass

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.constants.body import BoneFrames, Recognition
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import CHAINS, SIDES, SPINE
from lobofit.model.space import frame, swing

# The six body parts, as columns of `parts()`. Left comes before right.
TRUNK_PART = 0
ARM_PARTS = [1, 2]
LEG_PARTS = [3, 4]
HEAD_PART = 5

Joints = dict[str, Array]  # each role's (3,) position


@dataclass(frozen=True, eq=False)
class Bones:
    """B bones, parents first and the trunk's before the limbs'. A bone is named for the role at its head.

    The exceptions join the limbs to the trunk: a Rib runs from the chest to an arm, a Crotch from the hips to a leg.
    """

    names: tuple[str, ...]
    parents: tuple[int, ...]  # -1 for the root
    heads: Array  # (B, 3)
    tails: Array  # (B, 3)

    @property
    def axes(self) -> Array:
        return unit(self.tails - self.heads)

    @property
    def lengths(self) -> Array:
        return norm(self.tails - self.heads)

    def head(self, name: str) -> Array:
        return self.heads[self.names.index(name)]

    def role_to_bone(self) -> Array:
        """(R, B) one-hot matrix that takes skin weights by role to weights by bone.

        A role with no bone goes to the previous bone of its chain, and a missing collar bone to the chest.
        """
        bone_of_role = []
        for chain in CHAINS:
            carrier = next(role for role in chain if role in self.names)
            for role in chain:
                if role in self.names:
                    carrier = role
                if role.endswith("Shoulder") and role not in self.names:
                    bone_of_role.append(self.parents[self.names.index(role.replace("Shoulder", "Rib"))])
                else:
                    bone_of_role.append(self.names.index(carrier))
        return np.eye(len(self.names))[bone_of_role]


def shared_bones(source: Skeleton, target: Skeleton, neutral: bool = False) -> tuple[Bones, Bones]:
    """The same bones on both skeletons, between the roles that both have. The spine has the source's joints.

    Where the spine's joints and the collar bones' heads sit is a rigger's choice, and would tilt a hem or pinch a
    neckline. `neutral` straightens the spines and spaces them alike, and starts the collar bones at the neck.
    """
    source_joints = {role: source.at(role) for role in source.roles}
    target_joints = {role: target.at(role) for role in target.roles}
    if neutral:
        source_joints = _neutral(source_joints)
        target_joints = _neutral(target_joints)
    if neutral or any((role in source_joints) != (role in target_joints) for role in SPINE):
        spine = _resampled_spine(target_joints, like=source_joints)
        target_joints = {role: point for role, point in target_joints.items() if role not in SPINE} | spine
    trunk, *limbs = ([role for role in chain if role in source_joints and role in target_joints] for chain in CHAINS)
    chest = trunk[trunk.index("Neck") - 1]
    # Each row is a bone's name, the roles at its head and tail, and its parent's name.
    rows = [(head, head, tail, parent) for parent, head, tail in zip([None, *trunk], trunk, trunk[1:], strict=False)]
    links = {"LeftRib": chest, "RightRib": chest, "LeftCrotch": "Hips", "RightCrotch": "Hips"}
    for limb, (link, root) in zip(limbs, links.items(), strict=True):
        rows.append((link, root, limb[0], root))
        rows += [(head, head, tail, parent) for parent, head, tail in zip([link, *limb], limb, limb[1:], strict=False)]
    names, head_roles, tail_roles, parent_names = zip(*rows, strict=True)
    parents = tuple(-1 if name is None else names.index(name) for name in parent_names)

    def bones_at(joints: Joints) -> Bones:
        heads = np.array([joints[role] for role in head_roles])
        tails = np.array([joints[role] for role in tail_roles])
        # Rigs do put two joints in one place, and a frame needs a direction.
        stub = Recognition.COINCIDENT * (joints["Neck"] - joints["Hips"])
        return Bones(names, parents, heads, np.where(norm(tails - heads)[:, None] < norm(stub), heads + stub, tails))

    return bones_at(source_joints), bones_at(target_joints)


def _neutral(joints: Joints) -> Joints:
    """The joints with the collar bones starting at the neck, and the spine straightened unless a pose has bent it."""
    hips = joints["Hips"]
    trunk = joints["Neck"] - hips
    neutral = joints | {side + "Shoulder": joints["Neck"] for side in SIDES}
    for role in [role for role in SPINE if role in joints]:
        bow = joints[role] - hips - dot(joints[role] - hips, unit(trunk)) * unit(trunk)
        neutral[role] = joints[role] - bow * np.exp(-dot(bow, bow) / (BoneFrames.RIGGED_BOW * norm(trunk)) ** 2)
    return neutral


def _resampled_spine(joints: Joints, like: Joints) -> Joints:
    """Spine joints for one rig, at the same fractions of its spine's arc length as another rig has them."""

    def polyline(rig: Joints) -> tuple[Array, Array]:
        points = np.array([rig[role] for role in ("Hips", *SPINE, "Neck") if role in rig])
        arc_lengths = np.cumsum([0, *norm(np.diff(points, axis=0))])
        return points, arc_lengths / arc_lengths[-1]

    points, fractions = polyline(joints)
    wanted = polyline(like)[1][1:-1]
    resampled = np.column_stack([np.interp(wanted, fractions, coordinate) for coordinate in points.T])
    return dict(zip([role for role in SPINE if role in like], resampled, strict=True))


def frames(bones: Bones) -> Array:
    """(B, 3, 3) the paper's bone frames, as columns x, y, z: z along the bone, and x inherited from the parent."""
    axes = bones.axes
    root_x = axes[bones.names.index("RightCrotch")]
    if abs(dot(root_x, axes[0])) > BoneFrames.AXIAL_COSINE:
        root_x = bones.head("RightUpLeg") - bones.head("LeftUpLeg")
    bone_frames: list[Array] = []
    for axis, parent in zip(axes, bones.parents, strict=True):
        x = root_x if parent < 0 else bone_frames[parent][:, 0]
        # The paper falls back only within 1e-6 of parallel. But anywhere near its parent's x, a bone's frame spins.
        if parent >= 0 and norm(np.cross(x, axis)) < BoneFrames.SPIN_SINE:
            x = swing(axes[parent], axis) @ x
        bone_frames.append(frame(axis, x))
    return np.array(bone_frames)


def rotations(source: Bones, target: Bones) -> Array:
    """(B, 3, 3) the rotation of each bone from source to target, with no twist but the trunk's.

    The paper's frames can spin where a bone lies near its parent's x, as arms do. Here each bone takes its parent's
    rotation and then the smallest swing, and the lines through the hips and the shoulders give the trunk's twist.
    """
    trunk = [bone for bone, name in enumerate(source.names) if name in ("Hips", *SPINE)]

    def trunk_frames(bones: Bones) -> Array:
        hip_line = unit(bones.head("LeftUpLeg") - bones.head("RightUpLeg"))
        shoulder_line = unit(bones.head("LeftArm") - bones.head("RightArm"))
        height = np.linspace(0, 1, len(trunk))[:, None] if len(trunk) > 1 else 0.5
        return frame(bones.axes[trunk], (1 - height) * hip_line + height * shoulder_line)

    bone_rotations = list(trunk_frames(target) @ trunk_frames(source).transpose(0, 2, 1))
    for bone in range(len(trunk), len(source.names)):
        parent = source.parents[bone]
        while source.names[parent].endswith(("Rib", "Crotch", "Shoulder")):  # too short to say how a limb turns
            parent = source.parents[parent]
        inherited = bone_rotations[parent]
        bone_rotations.append(swing(inherited @ source.axes[bone], target.axes[bone]) @ inherited)
    return np.array(bone_rotations)


def role_to_part() -> Array:
    """(R, 6) one-hot matrix that sums skin weights by body part: the trunk, two arms, two legs and the head."""
    part_of_role = [
        HEAD_PART if role.startswith("Head") else TRUNK_PART if role.endswith("Shoulder") else part
        for part, chain in enumerate(CHAINS)
        for role in chain
    ]
    return np.eye(HEAD_PART + 1)[part_of_role]
