"""Finding a biped's limbs, and which side is its left, by the skeleton's shape, where names do not help."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.constants.body import Recognition
from lobofit.errors import InputError
from lobofit.model.avatar import Skeleton, parents_first
from lobofit.model.roles import ARM, LEG, SIDES
from lobofit.model.space import along_segments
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
    arms = [_limb_roles(skeleton, skinned, chain, ARM, "Arm") for chain in arm_pair.chains]
    legs = [_limb_roles(skeleton, skinned, chain, LEG, "UpLeg") for chain in leg_pair.chains]
    leftward = _leftward(skeleton, legs, arm_pair.fork, vertices, facing)
    roles: dict[str, int] = {}
    for limbs, root in [(arms, "Arm"), (legs, "UpLeg")]:
        limbs.sort(key=lambda limb: -dot(skeleton.joints[limb[root]], leftward))
        roles |= {side + role: joint for side, limb in zip(SIDES, limbs, strict=True) for role, joint in limb.items()}
    return roles


def limb_pairs(skeleton: Skeleton, skinned: Array) -> list[_LimbPair]:
    """The symmetric pairs of chains that are long enough for limbs, beside the longest chain of skinned joints."""
    height = max(chain_length(skeleton, chain) for chain in longest_chains(skeleton, skinned))
    return [pair for pair in _symmetric_pairs(skeleton, skinned) if pair.length > Recognition.LIMB_SHARE * height]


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


def _limb_roles(skeleton: Skeleton, skinned: Array, chain: list[int], roles: tuple[str, ...], upper: str) -> Limb:
    """Lay the roles along a chain, about its `upper` limb and its lower. Of joints in one place, a skinned one wins."""
    lengths = norm(np.diff(skeleton.joints[chain], axis=0))
    places = np.split(chain, 1 + np.flatnonzero(lengths > Recognition.COINCIDENT * lengths.sum()))
    if len(places) >= Recognition.LIMB_JOINTS:
        chain = [int(place[skinned[place].argmax()]) for place in places]
    root, middle, end = _long_bones(skeleton, chain, Recognition.LEAD_IN[upper])
    chain = [*chain[: root + 1], chain[middle], *chain[end:]]
    return {role: chain[k] for k, role in enumerate(roles, root - roles.index(upper)) if 0 <= k < len(chain)}


def _long_bones(skeleton: Skeleton, chain: list[int], lead_in: float) -> tuple[int, int, int]:
    """The places in a chain of the shoulder, elbow and wrist, or of the hip, knee and ankle.

    They bound the two longest bones in a row. If those do not have a limb's proportions, twist joints may divide them.
    Then, of the pairs of straight stretches that do, the one that has the fewest joints and is most even is taken.
    `lead_in` is the most that a limb's chain has before them, over the upper bone's length.
    """
    points = skeleton.joints[chain]
    lengths = norm(np.diff(points, axis=0))
    first = int((lengths[:-1] * lengths[1:]).argmax())
    longest = first, first + 1, first + 2
    arcs = np.cumsum([0, *lengths])

    def unevenness(places: tuple[int, int, int]) -> float:
        """The longer bone's length over the shorter's, or infinity if a collar bone, hand or foot outdoes its own."""
        before, upper, lower, after = np.diff([0, *arcs[list(places)], arcs[-1]])
        return max(upper / lower, lower / upper) if before < lead_in * upper and after < lower else np.inf

    def straight_from(start: int) -> list[int]:
        """The places that a straight stretch reaches, through no more than a few twist joints."""
        ends = range(start + 1, min(start + Recognition.TWIST_JOINTS + 2, len(chain)))
        return [end for end in ends if _is_straight(points[start : end + 1])]

    if unevenness(longest) < Recognition.LIMB_RATIO:
        return longest
    stretches = [(a, b, c) for a in range(len(chain)) for b in straight_from(a) for c in straight_from(b)]
    limbs = [places for places in stretches if unevenness(places) < Recognition.LIMB_RATIO]
    divided = [places for places in limbs if places[2] - places[0] > 2]
    return min(divided, key=lambda places: (places[2] - places[0], unevenness(places)), default=longest)


def _is_straight(points: Array) -> bool:
    distances = along_segments(points, points[:1], points[-1:])[1]
    return bool(distances.max() < Recognition.ON_BONE * norm(points[-1] - points[0]))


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

    They are how far its foot points forwards, and how far forwards the knees bend. A foot's skin says so by how much
    further it reaches forwards than backwards, unless it is a round stump or the toe's joint disagrees. Then that does.
    """
    hips, knees, ankles = (skeleton.joints[[leg[role] for leg in legs]] for role in ("UpLeg", "Leg", "Foot"))
    up = unit((hips - ankles).sum(0))
    forward = unit(np.cross(hips[0] - hips[1], up))
    shin = norm(knees[0] - ankles[0]) + 1e-30
    offsets = (skeleton.joints if vertices is None else vertices) - ankles[0]
    foot = offsets[(offsets @ unit(hips[0] - ankles[0]) < Recognition.FOOT_HEIGHT * shin) & (norm(offsets) < shin)]
    reach = (foot @ forward).max(initial=0) + (foot @ forward).min(initial=0)
    own_foot = foot[norm(foot) < norm(foot + ankles[0] - ankles[1])]
    toe = dot(skeleton.joints[legs[0].get("Toe", legs[0]["Foot"])] - ankles[0], forward)
    disagrees = toe * np.sign(reach) < -Recognition.FACING_EVIDENCE / 2 * shin
    bend = dot(knees - (hips + ankles) / 2, forward).sum()
    return float((toe if disagrees or _is_round(own_foot, up, forward) else reach) / shin), float(bend / shin)


def _is_round(points: Array, up: Array, forward: Array) -> bool:
    """Whether (N, 3) points are about as wide every way, seen from above."""
    angles = np.linspace(0, np.pi, Recognition.FOOT_DIRECTIONS, endpoint=False)[:, None]
    directions = np.cos(angles) * forward + np.sin(angles) * np.cross(up, forward)
    widths = np.ptp(points @ directions.T, axis=0) if len(points) else np.zeros(1)
    return bool(widths.max() <= Recognition.STUMP_RATIO * widths.min())


def is_mirrored(skeleton: Skeleton, vertices: Array | None, facing: Array | None) -> bool:
    """Whether the Left roles are on the body's right, so that by its roles both feet would point backwards."""
    if facing is not None:
        return bool(skeleton.standard().rotation[2] @ facing < Recognition.MIRRORED_COSINE)
    legs = [{role: skeleton.roles[side + role] for role in LEG if side + role in skeleton.roles} for side in SIDES]
    left_foot, knees = _forward_evidence(skeleton, legs, vertices)
    right_foot = -_forward_evidence(skeleton, legs[::-1], vertices)[0]
    backwards = -Recognition.FACING_EVIDENCE
    return max(left_foot, right_foot) < backwards / 2 and (left_foot + right_foot) / 2 + knees < backwards
