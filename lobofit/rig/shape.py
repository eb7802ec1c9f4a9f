"""Finding a biped's joints by the skeleton's shape, where names don't help."""

from itertools import combinations

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.errors import InputError
from lobofit.model.avatar import Skeleton, parents_first
from lobofit.model.roles import ARM, LEG, SIDES
from lobofit.rig.names import named_side

_PLAIN = 0.08  # of a shin, by which feet and knees must say which way a body faces


def longest_chains(skeleton: Skeleton, skinned: Array) -> list[list[int]]:
    """From each joint, the longest run of joints down to a skinned one; empty if there is none."""
    chains = [[joint] if skinned[joint] else [] for joint in range(len(skinned))]
    for joint in parents_first(skeleton.parents)[0][::-1]:
        parent = int(skeleton.parents[joint])
        if parent >= 0 and chains[joint]:
            chains[parent] = max([parent, *chains[joint]], chains[parent], key=lambda run: length(skeleton, run))
    return chains


def length(skeleton: Skeleton, chain: list[int]) -> float:
    return float(norm(np.diff(skeleton.joints[chain], axis=0)).sum())


def by_shape(skeleton: Skeleton, skinned: Array, vertices: Array | None, facing: Array | None) -> dict[str, int]:
    """The limbs: the two longest pairs of like chains, of which the legs leave the trunk first."""
    chains, pairs = longest_chains(skeleton, skinned), []
    for fork in range(len(chains)):
        limbs = [chains[child] for child in np.flatnonzero(skeleton.parents == fork) if len(chains[child]) >= 3]
        lengths = [length(skeleton, [fork, *limb]) for limb in limbs]
        alike = [
            (min(a, b) / max(a, b, 1e-30), min(a, b), fork, one, other)
            for (a, one), (b, other) in combinations(zip(lengths, limbs, strict=True), 2)
        ]
        if alike and max(alike)[0] > 0.85:
            pairs.append(max(alike)[1:])
    if len(pairs) < 2:
        return {}
    (_, _, *legs), (_, chest, *arms) = sorted(sorted(pairs)[-2:], key=lambda pair: len(skeleton.lineage(pair[1])))
    found = [[_limb(skeleton, chain, roles) for chain in pair] for pair, roles in [(arms, ARM), (legs, ("", *LEG))]]
    leftward = _leftward(skeleton, found[1], chest, vertices, facing)
    roles: dict[str, int] = {}
    for pair, root in zip(found, ("Arm", "UpLeg"), strict=True):
        pair.sort(key=lambda limb: -dot(skeleton.joints[limb[root]], leftward))
        roles |= {side + role: joint for side, limb in zip(SIDES, pair, strict=True) for role, joint in limb.items()}
    return roles


def _limb(skeleton: Skeleton, chain: list[int], roles: tuple[str, ...]) -> dict[str, int]:
    """The elbow or knee is between the two longest bones in a row."""
    bones = norm(np.diff(skeleton.joints[chain], axis=0))
    root = int((bones[:-1] * bones[1:]).argmax())
    return {role: chain[k] for k, role in enumerate(roles, root - 1) if role and 0 <= k < len(chain)}


def _leftward(
    skeleton: Skeleton, legs: list[dict[str, int]], chest: int, vertices: Array | None, facing: Array | None
) -> Array:
    hips, ankles = (skeleton.joints[[leg[role] for leg in legs]] for role in ("UpLeg", "Foot"))
    across, up = hips[0] - hips[1], unit(skeleton.joints[chest] - ankles.mean(0))
    if facing is not None:
        return np.cross(up, facing)
    if side := named_side(skeleton.names[legs[0]["UpLeg"]]):
        return across if side == "Left" else -across
    if abs(ahead := sum(_ahead(skeleton, legs, vertices))) < _PLAIN:
        raise InputError("neither its joints' names nor its legs say which way it faces. Set `facing`, such as +z.")
    return across * np.sign(ahead)


def _ahead(skeleton: Skeleton, legs: list[dict[str, int]], vertices: Array | None) -> tuple[float, float]:
    """In shins, if the first leg is the left: how much more its foot reaches ahead than back, and the knees' bend."""
    hips, knees, ankles = (skeleton.joints[[leg[role] for leg in legs]] for role in LEG[:3])
    forward, shin = unit(np.cross(hips[0] - hips[1], (hips - ankles).sum(0))), norm(knees[0] - ankles[0]) + 1e-30
    points = (skeleton.joints if vertices is None else vertices) - ankles[0]
    foot = points[(points @ unit(hips[0] - ankles[0]) < 0.1 * shin) & (norm(points) < shin)] @ forward
    return (foot.max(initial=0) + foot.min(initial=0)) / shin, dot(knees - (hips + ankles) / 2, forward).sum() / shin


def is_mirrored(skeleton: Skeleton, vertices: Array | None, facing: Array | None) -> bool:
    """Whether its left bones are on its right, so that by their names both its feet would point backwards."""
    if facing is not None:
        return bool(skeleton.standard().rotation[2] @ facing < -0.5)
    legs = [{role: skeleton.roles[side + role] for role in LEG[:3]} for side in SIDES]
    (left, knees), (right, _) = (_ahead(skeleton, pair, vertices) for pair in (legs, legs[::-1]))
    return max(left, -right) < -_PLAIN / 2 and (left - right) / 2 + knees < -_PLAIN
