"""Collision detection for pose correction: contacts between a body's parts, on points sampled from its skin.

Lengths are metres on a body of human size. A body part is a tuple of roles.
"""

from itertools import combinations
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, blend, dot, norm, unit
from lobofit.constants.body import BodyParts
from lobofit.constants.pose import LimbContact
from lobofit.mesh.topology import face_normals, sample_surface
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ARMS, LEGS, ROLES, TRUNK
from lobofit.prepare.body import Body
from lobofit.rig.names import unsided

Part = tuple[str, ...]


class CollisionPair(NamedTuple):
    """A limb, or the lower part of one, and a part of the body that it must stay out of."""

    limb: Part
    obstacle: Part
    adjacent: bool  # whether the two meet in a crease at the limb's first joint

    def is_straight_hinge(self, skeleton: Skeleton) -> bool:
        """Whether these are the two sides of an elbow or knee that is too straight for them to touch."""
        if len(self.obstacle) > 1:
            return False
        upper, lower = unit(np.diff([skeleton.at(role) for role in (*self.obstacle, *self.limb[:2])], axis=0))
        return bool(upper @ lower > np.cos(LimbContact.STRAIGHT_ANGLE))


_TORSO = (*TRUNK, *(arm[0] for arm in ARMS))
_LIMBS = (*(arm[1:] for arm in ARMS), *LEGS)
_PAIRS = (
    *(CollisionPair(limb, _TORSO, adjacent=True) for limb in _LIMBS),
    *(CollisionPair(limb, other, adjacent=limb in LEGS) for limb, other in combinations(_LIMBS, 2)),
    *(CollisionPair(limb[1:], limb[:1], adjacent=True) for limb in _LIMBS),
)


class SkinSamples(NamedTuple):
    """N points spread evenly over a body's exposed skin."""

    corners: Array  # (N, 3) the vertices of each one's face
    barycentrics: Array  # (N, 3)
    weights: Array  # (N, R) skin weights by role
    of_part: dict[Part, Array]  # the indices of each part's samples
    clearances: dict[CollisionPair, Array]  # the gap from the obstacle that each of the limb's samples needs


class Contacts(NamedTuple):
    """K samples of a limb that are inside an obstacle, or near it."""

    samples: Array  # (K,) indices into the limb's samples
    nearest: Array  # (K,) the obstacle's nearest sample, as an index into all samples
    gaps: Array  # (K,) signed distances from the obstacle's surface
    normals: Array  # (K, 3) of that surface
    confidence: Array  # (K,) fades from one to zero past that surface's edge


# One entry for each rest body, which dies with the body and is not pickled with it.
_SAMPLES_OF: WeakKeyDictionary[Body, SkinSamples] = WeakKeyDictionary()


def skin_samples(rest: Body) -> SkinSamples:
    """The samples of a body in its rest pose. They are computed once, and callers must not change them."""
    if rest not in _SAMPLES_OF:
        _SAMPLES_OF[rest] = _sample_skin(rest)
    return _SAMPLES_OF[rest]


def _sample_skin(rest: Body) -> SkinSamples:
    vertices = rest.solid.vertices
    corners, barycentrics = sample_surface(vertices, rest.solid.faces[rest.solid.outside.faces], LimbContact.SAMPLES)
    weights = rest.weights[corners].mean(1)
    points = blend(vertices, corners, barycentrics)
    normals = face_normals(vertices, corners)
    parts = {part for pair in _PAIRS for part in (pair.limb, pair.obstacle)}
    of_part = {part: np.flatnonzero(weights[:, np.isin(ROLES, part)].sum(1) > BodyParts.MAJORITY) for part in parts}
    on_hands = weights[:, [role.endswith(("Hand", "Finger")) for role in ROLES]].sum(1)
    clearances = {}
    for pair in _PAIRS:
        limb = of_part[pair.limb]
        obstacle = of_part[pair.obstacle]
        if not len(limb) or len(obstacle) < 2:
            continue
        clearance = LimbContact.CLEARANCE + (LimbContact.HAND_CLEARANCE - LimbContact.CLEARANCE) * on_hands[limb]
        if pair.adjacent:
            joint = pair.limb[0]
            past_crease = norm(points[limb] - rest.skeleton.at(joint)) - LimbContact.CREASE_RADII[unsided(joint)]
            clearance = np.minimum(clearance, LimbContact.CREASE_SLOPE * past_crease)
        # Ask for no more than the body has at rest, where heavy thighs touch.
        at_rest = find_contacts(points, normals, limb, obstacle, LimbContact.HAND_CLEARANCE)
        clearance[at_rest.samples] = np.minimum(clearance[at_rest.samples], at_rest.gaps)
        clearances[pair] = clearance
    return SkinSamples(corners, barycentrics, weights, of_part, clearances)


def find_contacts(points: Array, normals: Array, limb: Array, obstacle: Array, clearance: float) -> Contacts:
    """The limb's samples that are inside the obstacle, or may come within `clearance` of it.

    `limb` and `obstacle` index the (N, 3) points and normals. The obstacle's surface is a moving least squares blend
    of its nearest samples' tangent planes, so the gap does not jump from one sample to the next.
    """
    tree = cKDTree(points[obstacle], balanced_tree=False)
    distances, closest = tree.query(points[limb], distance_upper_bound=LimbContact.MAX_DEPTH)
    samples = np.flatnonzero(closest < len(obstacle))
    closest = obstacle[closest[samples]]
    inside = dot(points[limb[samples]] - points[closest], normals[closest]) < 0
    samples = samples[inside | (distances[samples] < clearance + LimbContact.MARGIN)]

    distances, neighbours = tree.query(points[limb[samples]], min(LimbContact.NEIGHBOURS, len(obstacle)))
    neighbours = obstacle[neighbours]
    plane_normals = normals[neighbours]
    heights = dot(points[limb[samples], None] - points[neighbours], plane_normals)
    weights = (distances[:, -1:] ** 2 - distances**2) ** 2 + 1e-30  # zero at the furthest neighbour
    weights /= weights.sum(1, keepdims=True)
    tangential_squared = dot(weights, distances**2 - heights**2)
    return Contacts(
        samples=samples,
        nearest=neighbours[:, 0],
        gaps=dot(weights, heights),
        normals=unit(np.einsum("nk,nkd->nd", weights, plane_normals)),
        confidence=np.exp(-tangential_squared / LimbContact.PLANE_RADIUS**2),
    )
