"""Finding a biped's limbs, and which side is its left, by the skeleton's shape, where names do not help."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.constants.body import Recognition
from lobofit.errors import InputError
from lobofit.model.avatar import Skeleton, parents_first
from lobofit.model.roles import ARM, LEG, SIDES
from lobofit.rig.names import named_side

Limb = dict[str, int]  # the joint of each of a limb's roles, which have no side yet


class _LimbPair(NamedTuple):
    """Two chains of joints that leave the same joint. Pairs compare by their length."""

    length: float  # of the shorter
    fork: int
    chains: tuple[list[int], list[int]]


def longest_chains(skeleton: Skeleton, skinned: Array) -> list[list[int]]:
    """For each joint, the longest chain from it down to a skinned joint; empty if there is none."""
    chains = [[joint] if skinned[joint] else [] for joint in range(len(skinned))]
    for joint in parents_first(skeleton.parents)[0][::-1]:
        parent = int(skeleton.parents[joint])
        if parent >= 0 and chains[joint]:
            candidates = [[parent, *chains[joint]], chains[parent]]
            chains[parent] = max(candidates, key=lambda chain: chain_length(skeleton, chain))
    return chains


def chain_length(skeleton: Skeleton, chain: list[int]) -> float:
    return float(norm(np.diff(skeleton.joints[chain], axis=0)).sum())


def by_shape(skeleton: Skeleton, skinned: Array, vertices: Array | None, facing: Array | None) -> dict[str, int]:
    """The limbs' roles, or none. They are the two longest symmetric pairs of chains; the legs fork nearer the root."""
    pairs = _symmetric_pairs(skeleton, skinned)
    if len(pairs) < 2:
        return {}
    leg_pair, arm_pair = sorted(sorted(pairs)[-2:], key=lambda pair: len(skeleton.lineage(pair.fork)))
    arms = [_limb_roles(skeleton, chain, ARM, "Arm") for chain in arm_pair.chains]
    legs = [_limb_roles(skeleton, chain, LEG, "UpLeg") for chain in leg_pair.chains]
    leftward = _leftward(skeleton, legs, arm_pair.fork, vertices, facing)
    roles: dict[str, int] = {}
    for limbs, root in [(arms, "Arm"), (legs, "UpLeg")]:
        limbs.sort(key=lambda limb: -dot(skeleton.joints[limb[root]], leftward))
        roles |= {side + role: joint for side, limb in zip(SIDES, limbs, strict=True) for role, joint in limb.items()}
    return roles


def _symmetric_pairs(skeleton: Skeleton, skinned: Array) -> list[_LimbPair]:
    """At each joint, the two chains leaving it that are most alike in length, if they are alike enough."""
    longest = longest_chains(skeleton, skinned)
    pairs = []
    for fork in range(len(longest)):
        chains = [longest[child] for child in np.flatnonzero(skeleton.parents == fork)]
        limbs = [(chain_length(skeleton, [fork, *c]), c) for c in chains if len(c) >= Recognition.LIMB_JOINTS]
        candidates = [
            (min(a, b) / max(a, b, 1e-30), _LimbPair(min(a, b), fork, (first, second)))
            for (a, first), (b, second) in combinations(limbs, 2)
        ]
        if candidates:
            symmetry, pair = max(candidates)
            if symmetry > Recognition.LIMB_SYMMETRY:
                pairs.append(pair)
    return pairs


def _limb_roles(skeleton: Skeleton, chain: list[int], roles: tuple[str, ...], upper: str) -> Limb:
    """Lay the roles along a chain. The two longest bones in a row are the `upper` limb and the lower."""
    lengths = norm(np.diff(skeleton.joints[chain], axis=0))
    start = int((lengths[:-1] * lengths[1:]).argmax()) - roles.index(upper)
    return {role: chain[k] for k, role in enumerate(roles, start) if 0 <= k < len(chain)}


def _leftward(skeleton: Skeleton, legs: list[Limb], chest: int, vertices: Array | None, facing: Array | None) -> Array:
    """(3,) towards the body's left: by `facing`, or else by a thigh's name, or else by the feet and knees."""
    if facing is not None:
        ankles = skeleton.joints[[leg["Foot"] for leg in legs]]
        return np.cross(unit(skeleton.joints[chest] - ankles.mean(0)), facing)
    to_first_leg = skeleton.joints[legs[0]["UpLeg"]] - skeleton.joints[legs[1]["UpLeg"]]
    if side := named_side(skeleton.names[legs[0]["UpLeg"]]):
        return to_first_leg if side == "Left" else -to_first_leg
    evidence = sum(_forward_evidence(skeleton, legs, vertices))
    if abs(evidence) < Recognition.FACING_EVIDENCE:
        raise InputError("neither its joints' names nor its legs say which way it faces. Set `facing`, such as +z.")
    return to_first_leg * np.sign(evidence)


def _forward_evidence(skeleton: Skeleton, legs: list[Limb], vertices: Array | None) -> tuple[float, float]:
    """Two lengths, in shins, that are positive if the first leg is the left one.

    They are how much further its foot reaches forwards than backwards, and how far forwards the knees bend.
    """
    hips, knees, ankles = (skeleton.joints[[leg[role] for leg in legs]] for role in ("UpLeg", "Leg", "Foot"))
    forward = unit(np.cross(hips[0] - hips[1], (hips - ankles).sum(0)))
    shin = norm(knees[0] - ankles[0]) + 1e-30
    offsets = (skeleton.joints if vertices is None else vertices) - ankles[0]
    on_foot = (offsets @ unit(hips[0] - ankles[0]) < Recognition.FOOT_HEIGHT * shin) & (norm(offsets) < shin)
    foot = offsets[on_foot] @ forward
    return (foot.max(initial=0) + foot.min(initial=0)) / shin, dot(knees - (hips + ankles) / 2, forward).sum() / shin


def is_mirrored(skeleton: Skeleton, vertices: Array | None, facing: Array | None) -> bool:
    """Whether the Left roles are on the body's right, so that by its roles both feet would point backwards."""
    if facing is not None:
        return bool(skeleton.standard().rotation[2] @ facing < Recognition.MIRRORED_COSINE)
    legs = [{role: skeleton.roles[side + role] for role in LEG[:3]} for side in SIDES]
    left_foot, knees = _forward_evidence(skeleton, legs, vertices)
    right_foot = -_forward_evidence(skeleton, legs[::-1], vertices)[0]
    backwards = -Recognition.FACING_EVIDENCE
    return max(left_foot, right_foot) < backwards / 2 and (left_foot + right_foot) / 2 + knees < backwards
