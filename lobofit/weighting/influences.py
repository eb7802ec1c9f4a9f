"""The fit's parametrisation: skin weights with at most four joints a vertex, as a continuous function of free gains."""

from itertools import pairwise

import numpy as np

from lobofit.backend.arrays import Array, dot
from lobofit.constants.weighting import InitialWeights
from lobofit.model.avatar import Avatar
from lobofit.model.roles import ARMS, LEGS, ROLES, SPINE, TRUNK


def limit_influences(shares: Array, cut: float = 1.0) -> Array:
    """(N, J) normalised weights, after subtracting from each row `cut` times its fifth largest and clamping at zero.

    With a `cut` of one, at most four remain. Unlike truncation, no weight jumps where its joint leaves the four.
    """
    weights = (shares - cut * _fifth_largest(shares)).clip(0)
    weights[np.arange(len(weights)), shares.argmax(1)] += 1e-12  # five equal shares would leave none
    return weights / weights.sum(1, keepdims=True)


def _fifth_largest(shares: Array) -> Array:
    """(N, 1), which is zero for rows of fewer than five."""
    rank = InitialWeights.MAX_INFLUENCES + 1
    return np.sort(np.pad(shares, [(0, 0), (0, rank)]))[:, -rank, None]


class Influences:
    """Weights w = four_of(w₀ exp(g)), from initial weights w₀ and a gain g for each of C vertices and R roles.

    So weights stay positive, and a distant joint stays out. A role's twist bones and fingers keep their proportions.
    Only the K joints that have some initial weight, and the R roles of those, take part.
    """

    def __init__(self, avatar: Avatar, weights: Array, neighbourhood: Array) -> None:
        """Both arrays are (C, J): the cloth's transferred weights, and their mean over a wide stretch of it."""
        skin_totals = avatar.weights.sum(0)
        role_of_joint = avatar.skeleton.owners()
        for arm in ARMS:
            role_of_joint[role_of_joint == ROLES.index(arm[-1])] = ROLES.index(arm[-2])  # fingers go with the hand
        to_roles = np.eye(len(ROLES))[role_of_joint] * (skin_totals > 0)[:, None]
        has_skin = to_roles.any(0)
        to_main_joints = np.eye(len(skin_totals))[(to_roles * skin_totals[:, None]).argmax(0)] * has_skin[:, None]
        # A weight that starts at zero stays there. So seed the joints of the cloth around, and those next to them.
        adjacent = InitialWeights.ADJACENT_SHARE * neighbourhood @ to_roles @ _adjacency(has_skin) @ to_main_joints
        initial = weights + InitialWeights.NEIGHBOURHOOD_SHARE * neighbourhood + adjacent
        self.joints = np.flatnonzero(initial.max(0) > InitialWeights.NEGLIGIBLE)  # (K,)
        roles = np.unique(role_of_joint[self.joints])
        self.main_joints = to_main_joints[roles].argmax(1)  # (R,) the joint that has most of each role's skin
        self.to_roles = to_roles[self.joints][:, roles]  # (K, R) sums the joints' weights by role
        self._initial = initial[:, self.joints] + 1e-9

    def __call__(self, gains: Array, cut: float = 1.0) -> Array:
        """(C, K) weights from (C, R) gains. `cut` is as in `limit_influences`."""
        return limit_influences(self._unnormalised(gains), cut)

    def backward(self, gains: Array, cut: float, gradient: Array) -> Array:
        """(C, R) a cost's gradient by the gains, from its (C, R) gradient by the roles' weights."""
        shares = self._unnormalised(gains)
        weights = limit_influences(shares, cut)
        fifth = _fifth_largest(shares)
        total = (shares - cut * fifth).clip(0).sum(1, keepdims=True) + 1e-12
        # The chain rule through the sum by role, the normalisation and clamp, the subtraction, and the exponential.
        gradient = gradient @ self.to_roles.T
        gradient = (gradient - dot(gradient, weights)[:, None]) * (weights > 0) / total
        gradient -= cut * (shares == fifth) * gradient.sum(1, keepdims=True)
        return (gradient * shares) @ self.to_roles

    def _unnormalised(self, gains: Array) -> Array:
        return self._initial * np.exp(gains @ self.to_roles.T)


def _adjacency(present: Array) -> Array:
    """(len(ROLES), len(ROLES)) ones between parent and child roles, skipping those that are not `present`."""

    def indices(roles: tuple[str, ...]) -> list[int]:
        return [k for k in map(ROLES.index, roles) if present[k]]

    spine = indices(("Hips", *SPINE))
    chains = [indices(TRUNK), *(spine[-1:] + indices(arm) for arm in ARMS), *(spine[:1] + indices(leg) for leg in LEGS)]
    adjacency = np.zeros((len(ROLES), len(ROLES)))
    for chain in chains:
        for parent, child in pairwise(chain):
            adjacency[parent, child] = adjacency[child, parent] = 1
    return adjacency
