"""The bones' motion under a body that is known only by its vertices.

Each bone takes the rigid motion that best fits its own skin: the orthogonal Procrustes problem, made robust by
iteratively reweighted least squares, so that a bulge does not turn or shift it. A pose is a continuous function of its
own frame's vertices. So it is as smooth in time as they are, and does not depend on which frames are asked for.
"""

from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, apply, norm
from lobofit.constants.animation import Tracking
from lobofit.mesh.topology import vertex_areas
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.roles import ARMS, CHAINS, ROLES, SPINE
from lobofit.model.space import affine, nearest_rotation


class BoneTracker:
    """For one avatar, whose B bones are its roles. A joint without a role moves with the bone that owns it."""

    def __init__(self, rest: Avatar, scale: float = 1.0) -> None:
        """`scale` is the size of the moving body over that of `rest`."""
        self._rest = skeleton = rest.skeleton
        self._scale = scale
        roles = [role for role in ROLES if role in skeleton.roles]
        self._parents = np.array([roles.index(parent) for parent in _parent_roles(roles)])
        self._owners = np.array([roles.index(ROLES[owner]) for owner in skeleton.owners()])
        self._heads = scale * skeleton.joints[[skeleton.roles[role] for role in roles]]
        weights = rest.role_weights()[:, [ROLES.index(role) for role in roles]].astype(float)
        densities = vertex_areas(rest.vertices, rest.faces)[:, None] * weights**Tracking.WEIGHT_POWER
        self._samples = np.zeros((len(roles), Tracking.SAMPLES), int)
        for bone, density in enumerate(densities.T):
            self._samples[bone] = _sampled(density) if density.any() else self._samples[self._parents[bone]]
        if not densities[:, 0].any():  # hips that move no skin go with the whole body
            self._samples[~self._samples.any(1)] = _sampled(densities.sum(1))
        self._points = scale * rest.vertices[self._samples]

    def pose(self, vertices: Array) -> Skeleton:
        """The skeleton under the avatar's (V, 3) moved vertices."""
        rotations, shifts = self._rigid_motions(vertices[self._samples])
        # A joint lies halfway between where its two bones carry it.
        own = apply(rotations, self._heads) + shifts
        by_parent = apply(rotations[self._parents], self._heads) + shifts[self._parents]
        moves = affine(self._scale * rotations, (own + by_parent) / 2 - apply(rotations, self._heads))
        return replace(self._rest, transforms=moves[self._owners] @ self._rest.transforms)

    def _rigid_motions(self, moved: Array) -> tuple[Array, Array]:
        """(B, 3, 3) R and (B, 3) t that minimise Σ f(|R x + t - y|) over each bone's (B, N, 3) samples y.

        f is the Geman-McClure loss, at a scale that follows the bone's median residual.
        """
        size = self._scale * self._rest.size
        weights = np.ones((*moved.shape[:2], 1))
        prior = np.zeros((len(moved), 3, 3))
        for _ in range(Tracking.ITERATIONS):
            weights /= weights.sum(1, keepdims=True)
            rest_centres = (weights * self._points).sum(1, keepdims=True)
            centres = (weights * moved).sum(1, keepdims=True)
            arms = self._points - rest_centres
            rotations = nearest_rotation((weights * (moved - centres)).mT @ arms + prior)
            residuals = norm(arms @ rotations.mT + centres - moved)[..., None]
            spread = Tracking.OUTLIER * np.median(residuals, 1, keepdims=True) + Tracking.NOISE * size
            weights = (1 + (residuals / spread) ** 2) ** -2
            prior = (Tracking.PARENT_RADIUS * size) ** 2 * rotations[self._parents]
        return rotations, (centres - rest_centres @ rotations.mT)[:, 0]


def _parent_roles(roles: list[str]) -> list[str]:
    """For each of a rig's roles, in the order of ROLES. The hips are their own parent."""
    chest = [role for role in ("Hips", *SPINE) if role in roles][-1]
    parents = []
    for chain in CHAINS:
        present = [role for role in chain if role in roles]
        parents += [chest if chain in ARMS else "Hips", *present[:-1]]
    return parents


def _sampled(density: Array) -> Array:
    """(N,) vertices, by systematic sampling in proportion to a (V,) density."""
    totals = np.cumsum(density)
    return totals.searchsorted((np.arange(Tracking.SAMPLES) + 0.5) * totals[-1] / Tracking.SAMPLES)
