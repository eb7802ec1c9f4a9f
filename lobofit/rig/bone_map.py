"""How one skeleton's bones carry cloth to another's, in arrays whose shapes are the same for any two rigs."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, apply, dot
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ARM, LOWER_LIMBS, ROLES, SIDES
from lobofit.rig.bones import Bones, rotations, shared_bones

ABSENT, ALWAYS = -1, 0  # in `limbs`, beside 1 and 2 for the left and right arm
# Of a trunk's miss along the spine, the share that would be a slide: all for hems, and half for shoulders, to keep a
# collar on top of them. For the left arm and leg, and then the right.
_SLIDE = np.array([0.5, 1, 0.5, 1])


class BoneMap(NamedTuple):
    """Each of the R roles has the bone that carries its skin weight. A batch stacks these on a first axis."""

    source: Array  # (R, 2, 3) head and tail
    target: Array  # (R, 2, 3)
    rotations: Array  # (R, 3, 3)
    roots: Array  # (4, 3) the source's shoulder and hip joints
    misses: Array  # (R, 4, 3) from where a bone of the trunk would carry each of those, to where the target has it
    segments: Array  # (R, 2, 3) the target's bones, each once, padded
    limbs: Array  # (R,) which need a sleeve to push cloth
    ends: Array  # (4,) how far the target's hands and feet reach past their start, over the source's
    drop: Array  # (3,) along the spine, from where the trunk would carry the hip joints to where they are


def map_bones(source: Skeleton, target: Skeleton, source_ends: Array, target_ends: Array) -> tuple[BoneMap, Bones]:
    """And the target's bones. Forearms and shins run to where their `limb_ends` say that the hands and feet begin."""
    before, after = shared_bones(source, target, neutral=True)
    carriers, turned = before.folding().argmax(1), rotations(before, after)
    roots = [before.names.index(side + limb) for side in SIDES for limb in ("Arm", "UpLeg")]
    offsets = before.heads[roots, None] - before.heads
    growth = dot(offsets, before.axes).clip(0, before.lengths) * (after.lengths / before.lengths - 1)
    misses = after.heads[roots, None] - (after.heads + apply(turned, offsets) + growth[..., None] * after.axes)
    drop = dot(misses[1::2, 0].mean(0), after.axes[0]) * after.axes[0]
    misses -= _SLIDE[:, None, None] * dot(misses, after.axes[0])[..., None] * after.axes[0]
    misses[:, [name.endswith(("Arm", "Hand", "Leg", "Foot")) for name in before.names]] = 0
    old, new = (np.stack([bones.heads, bones.tails], 1) for bones in (before, after))
    lower = [before.names.index(limb[0]) for limb in LOWER_LIMBS]
    old[lower, 1] += source_ends[:, :1] * before.axes[lower]
    new[lower, 1] += target_ends[:, :1] * after.axes[lower]
    arms = {side + bone: k for k, side in enumerate(SIDES, 1) for bone in ARM[1:]}
    limbs = [ABSENT if name.endswith("Rib") else arms.get(name, ALWAYS) for name in after.names]
    spare = len(ROLES) - len(limbs)
    padded = np.pad(new, [(0, spare), (0, 0), (0, 0)]), np.pad(limbs, (0, spare), constant_values=ABSENT)
    by_role = old[carriers], new[carriers], turned[carriers]
    ends = (np.diff(target_ends) / np.diff(source_ends))[:, 0]
    return BoneMap(*by_role, before.heads[roots], misses.swapaxes(0, 1)[carriers], *padded, ends, drop), after


def role_rotations(before: Bones, after: Bones) -> Array:
    """(R, 3, 3) between two poses of one target."""
    return rotations(before, after)[after.folding().argmax(1)]
