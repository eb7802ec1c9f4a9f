"""The map from one skeleton's bones to another's, which LoBoMap Blending carries cloth by.

It is indexed by role, so that its arrays have the same shapes for any two rigs, and can be batched.
"""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, apply, dot
from lobofit.constants.body import BoneFrames
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ARMS, LOWER_LIMBS, ROLES, SIDES
from lobofit.rig.bones import ARM_PARTS, Bones, rotations, shared_bones

# Codes in `BoneMap.limbs`. An arm's bones have that arm's number in ARM_PARTS, and push cloth only if it has a sleeve.
NEVER = -1
ALWAYS = 0


class BoneMap(NamedTuple):
    """For each of the R roles, the bone that carries its skin weight. A batch stacks these on a first axis.

    The four limb roots are the left shoulder and hip joints, then the right.
    """

    source: Array  # (R, 2, 3) head and tail
    target: Array  # (R, 2, 3)
    rotations: Array  # (R, 3, 3) from the source's bone to the target's
    roots: Array  # (4, 3) the source's limb roots
    root_residuals: Array  # (R, 4, 3) the target's limb roots, less where each trunk bone would carry the source's
    segments: Array  # (R, 2, 3) the target's bones, each once, padded with zeros
    limbs: Array  # (R,) when each of the segments pushes buried cloth out of the body: see NEVER and ALWAYS
    ends: Array  # (4,) the length of each of the target's hands and feet, over the source's
    drop: Array  # (3,) the hip joints' mean residual along the spine


def map_bones(source: Skeleton, target: Skeleton, source_ends: Array, target_ends: Array) -> tuple[BoneMap, Bones]:
    """The map, and the target's bones. The ends are each body's (4, 2) `limb_ends`.

    Forearms and shins are extended to where the skin says that the hands and feet begin.
    """
    source_bones, target_bones = shared_bones(source, target, neutral=True)
    names = source_bones.names
    bone_rotations = rotations(source_bones, target_bones)
    roots = [names.index(side + limb) for side in SIDES for limb in ("Arm", "UpLeg")]
    residuals, hip_drop = _root_residuals(source_bones, target_bones, bone_rotations, roots)
    target_segments = _segments(target_bones, target_ends)
    arm_parts = {name: part for part, arm in zip(ARM_PARTS, ARMS, strict=True) for name in arm[1:]}
    limbs = [NEVER if name.endswith("Rib") else arm_parts.get(name, ALWAYS) for name in names]
    padding = len(ROLES) - len(names)
    bone_of_role = source_bones.role_to_bone().argmax(1)
    bone_map = BoneMap(
        source=_segments(source_bones, source_ends)[bone_of_role],
        target=target_segments[bone_of_role],
        rotations=bone_rotations[bone_of_role],
        roots=source_bones.heads[roots],
        root_residuals=residuals.swapaxes(0, 1)[bone_of_role],
        segments=np.pad(target_segments, [(0, padding), (0, 0), (0, 0)]),
        limbs=np.pad(limbs, (0, padding), constant_values=NEVER),
        ends=(np.diff(target_ends) / np.diff(source_ends))[:, 0],
        drop=hip_drop,
    )
    return bone_map, target_bones


def _segments(bones: Bones, limb_ends: Array) -> Array:
    """(B, 2, 3) heads and tails, with each forearm and shin ending where its hand or foot begins."""
    segments = np.stack([bones.heads, bones.tails], 1)
    lower_limbs = [bones.names.index(limb[0]) for limb in LOWER_LIMBS]
    segments[lower_limbs, 1] += limb_ends[:, :1] * bones.axes[lower_limbs]
    return segments


def _root_residuals(source: Bones, target: Bones, bone_rotations: Array, roots: list[int]) -> tuple[Array, Array]:
    """How far each bone misses each limb root, (4, B, 3); and the hips' mean residual along the spine, (3,).

    Following a residual along the spine would slide the cloth up or down. So that component is discarded at the hips,
    for the sake of hems. At the shoulders half of it stays, which keeps a collar on top of them.
    """
    offsets = source.heads[roots, None] - source.heads
    stretch = dot(offsets, source.axes).clip(0, source.lengths) * (target.lengths / source.lengths - 1)
    carried = target.heads + apply(bone_rotations, offsets) + stretch[..., None] * target.axes
    residuals = target.heads[roots, None] - carried
    spine = target.axes[0]
    hip_drop = dot(residuals[1::2, 0].mean(0), spine) * spine
    discarded = np.tile([BoneFrames.SHOULDER_SLIDE, BoneFrames.HIP_SLIDE], len(SIDES))
    residuals -= discarded[:, None, None] * dot(residuals, spine)[..., None] * spine
    residuals[:, [name.endswith(("Arm", "Hand", "Leg", "Foot")) for name in source.names]] = 0
    return residuals, hip_drop


def role_rotations(before: Bones, after: Bones) -> Array:
    """(R, 3, 3) the rotation of each role's bone between two poses of one body."""
    return rotations(before, after)[after.role_to_bone().argmax(1)]
