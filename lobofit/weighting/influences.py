"""Four joints for each vertex, as a smooth function of some free numbers."""

from itertools import pairwise

import numpy as np

from lobofit.backend.arrays import Array, dot
from lobofit.model.avatar import Avatar
from lobofit.model.roles import ARMS, LEGS, ROLES, SPINE, TRUNK

_NEARBY, _NEXT = 0.03, 0.04  # the starting share of the joints that move the cloth around, and of those next to them
_NEGLIGIBLE = 0.002  # a joint that starts with less everywhere is left out


def four_of(shares: Array, cut: float = 1.0) -> Array:
    """Rows that sum to one, less `cut` times their fifth largest, so that no weight jumps where it leaves the four."""
    kept = (shares - cut * _fifth(shares)).clip(0)
    # Five equal shares would leave none.
    kept[np.arange(len(kept)), shares.argmax(1)] += 1e-12
    return kept / kept.sum(1, keepdims=True)


def _fifth(shares: Array) -> Array:
    return np.sort(np.pad(shares, [(0, 0), (0, 5)]))[:, -5:-4]


class Influences:
    """Weights are the starting ones times exp(gains), with a gain for each vertex and role.

    So they stay positive, and a far joint stays out. A role's twist bones and fingers keep their proportions.
    """

    def __init__(self, avatar: Avatar, weights: Array, around: Array) -> None:
        """Both are (C, J): the cloth's own weights, and their mean over a wide stretch of it."""
        held, owners = avatar.weights.sum(0), avatar.skeleton.owners()
        owners = owners - np.isin(owners, [ROLES.index(arm[-1]) for arm in ARMS])  # fingers go with the hand
        by_role = np.eye(len(ROLES))[owners] * (held > 0)[:, None]
        chiefs = np.eye(len(held))[(by_role * held[:, None]).argmax(0)] * by_role.any(0)[:, None]
        start = weights + _NEARBY * around + _NEXT * around @ by_role @ _neighbours(by_role.any(0)) @ chiefs
        self.joints = np.flatnonzero(start.max(0) > _NEGLIGIBLE)
        roles = np.unique(owners[self.joints])
        self.chiefs = chiefs[roles].argmax(1)  # (R,) the joint that holds most of each role's skin
        self.by_role = by_role[self.joints][:, roles]
        self._start = start[:, self.joints] + 1e-9

    def __call__(self, gains: Array, cut: float = 1.0) -> Array:
        """(C, len(joints)) from (C, R) gains."""
        return four_of(self._shares(gains), cut)

    def gradient(self, gains: Array, cut: float, slopes: Array) -> Array:
        """(C, R) by the gains, from (C, R) slopes by each role's weight."""
        weights, slopes = four_of(shares := self._shares(gains), cut), slopes @ self.by_role.T
        fifth = _fifth(shares)
        total = (shares - cut * fifth).clip(0).sum(1, keepdims=True) + 1e-12
        slopes = (slopes - dot(slopes, weights)[:, None]) * (weights > 0) / total
        slopes -= cut * (shares == fifth) * slopes.sum(1, keepdims=True)
        return (slopes * shares) @ self.by_role

    def _shares(self, gains: Array) -> Array:
        return self._start * np.exp(gains @ self.by_role.T)


def _neighbours(present: Array) -> Array:
    """(len(ROLES), len(ROLES)) one between roles that follow each other, passing over those that are absent."""
    trunk, *limbs = ([k for k in map(ROLES.index, chain) if present[k]] for chain in (TRUNK, *ARMS, *LEGS))
    back = [k for k in trunk if k <= len(SPINE)]
    linked = np.zeros((len(ROLES), len(ROLES)))
    for chain in (trunk, *(back[-1:] + arm for arm in limbs[:2]), *(back[:1] + leg for leg in limbs[2:])):
        for first, second in pairwise(chain):
            linked[first, second] = linked[second, first] = 1
    return linked
