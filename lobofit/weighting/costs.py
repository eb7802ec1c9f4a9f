"""The gradients of the costs that skinned cloth is fitted by. Positions are (N, P, 3): N points in P poses."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, dot, norm
from lobofit.collision.solid import Solid
from lobofit.constants.weighting import WeightCosts, WeightFit
from lobofit.mesh.topology import interpolation_matrix
from lobofit.prepare.body import Body
from lobofit.weighting.graph import CoarseGraph


class Skinning:
    """Linear blend skinning of N fixed points in P fixed poses, as a linear map of their (N, R) weights, in float32."""

    def __init__(self, points: Array, moves: Array) -> None:
        """`moves` is (P, R, 4, 4) skinning matrices."""
        self._pose_count = len(moves)
        self._points = np.column_stack([points, np.ones(len(points))]).astype("f4")
        self._moves = moves[:, :, :3].transpose(1, 3, 0, 2).reshape(4 * moves.shape[1], -1).astype("f4")  # (4R, 3P)

    def __call__(self, weights: Array) -> Array:
        """(N, P, 3) positions."""
        weighted = weights.astype("f4")[:, :, None] * self._points[:, None]
        positions = weighted.reshape(len(weights), len(self._moves)) @ self._moves
        return positions.reshape(len(weights), self._pose_count, 3)

    def backward(self, gradient: Array) -> Array:
        """(N, R) a cost's gradient by the weights, from its gradient by the positions, as a mean over the poses."""
        by_weighted = gradient.reshape(len(gradient), 3 * self._pose_count) @ self._moves.T
        by_weighted = by_weighted.reshape(len(gradient), len(self._moves) // 4, 4)
        return dot(by_weighted, self._points[:, None]) / self._pose_count


class Contact:
    """A penalty that keeps the cloth a margin above the tangent plane of its nearest skin, in some poses.

    It acts at random points along the edges, since skinned cloth can sink in between two vertices that are clear.
    """

    def __init__(self, graph: CoarseGraph, bodies: Sequence[Body], moves: Array, random: np.random.Generator) -> None:
        rest = graph.outfit.source
        count = len(graph.vertex_ids)
        isolated = np.setdiff1d(np.arange(count), graph.edges)
        edges = np.vstack([graph.edges, np.column_stack([isolated, isolated])])
        edges = edges[random.integers(len(edges), size=count)]
        along = random.random(count)
        self._sampling = interpolation_matrix(edges, np.column_stack([along, 1 - along]), count)
        points = self._sampling @ graph.points
        self._skinning = Skinning(points, moves)
        self._margins = rest.solid.signed_distances(points)[0].clip(*WeightCosts.CONTACT_MARGINS)
        self._cloth_weights = self._sampling @ graph.neighbourhood_weights
        self._body_weights = rest.avatar.weights
        self._solids = [Solid(body.standard(body.avatar.vertices), body.avatar.faces) for body in bodies]
        # Each sample x should have n·x ≥ offset in each pose.
        self._normals = np.zeros((count, len(bodies), 3), "f4")
        self._offsets = np.zeros((count, len(bodies)), "f4")

    def update_planes(self, weights: Array) -> None:
        """Find each sample's nearest skin again, for (C, R) weights. Another limb's, like a hand's, gives no plane."""
        positions = self._skinning(self._sampling @ weights).astype(float)
        for pose, solid in enumerate(self._solids):
            distances, normals, hits = solid.signed_distances(positions[:, pose])
            overlap = (self._body_weights[solid.skin.faces[hits.faces, 0]] * self._cloth_weights).sum(1)
            same_limb = overlap > WeightCosts.MIN_OVERLAP
            self._normals[:, pose] = normals * same_limb[:, None]
            self._offsets[:, pose] = (dot(normals, positions[:, pose]) - distances + self._margins) * same_limb
            if len(solid.faces) > WeightFit.CACHED_TREE_FACES:
                self._solids[pose] = copy(solid)  # a copy has no search trees

    def gradient(self, weights: Array) -> Array:
        """(C, R) by the weights."""
        depths = (self._offsets - dot(self._normals, self._skinning(self._sampling @ weights))).clip(0)
        forces = depths / np.sqrt(depths**2 + WeightCosts.CONTACT_RAMP**2) / (1 + depths / WeightCosts.CONTACT_FALLOFF)
        return self._sampling.T @ self._skinning.backward(-forces[..., None] * self._normals)


class Shape:
    """Costs that keep edges at their rest length, and the displacement from the initial skinning smooth."""

    def __init__(self, incidence: sparse.csr_array, points: Array, start: Array) -> None:
        """`incidence` is (E, N), and takes points to edge vectors. `start` is the initial (N, P, 3) positions."""
        laplacian = incidence.T @ incidence
        curvature = sparse.diags_array(1 / laplacian.diagonal().clip(1)) @ laplacian
        self._incidence = incidence
        self._bilaplacian = (curvature.T @ curvature).tocsr()
        self._start = start
        self._rest_lengths = norm(incidence @ points).astype("f4")[:, None]

    def strain_gradient(self, positions: Array) -> Array:
        """Of Σ (l - l₀)² / 2l₀ over the edges, by the positions. Compression costs less than stretch."""
        edges = _in_each_pose(self._incidence, positions)
        lengths = norm(edges) + 1e-9
        strains = (lengths - self._rest_lengths) / self._rest_lengths.clip(WeightCosts.MIN_EDGE)
        tensions = np.maximum(strains, WeightCosts.COMPRESSION * strains)
        return _in_each_pose(self._incidence.T, (tensions / lengths)[..., None] * edges)

    def bending_gradient(self, positions: Array) -> Array:
        """Of ½ |L (x - x₀)|², by the positions, for the uniform Laplacian L and the initial positions x₀."""
        return _in_each_pose(self._bilaplacian, positions - self._start)


def charbonnier_gradient(offsets: Array, scale: float) -> Array:
    """Of √(|d|² + scale²), by the offsets d. That cost is linear beyond `scale` metres, so no one pose dominates."""
    return offsets / np.sqrt(dot(offsets, offsets) + scale**2)[..., None]


def _in_each_pose(matrix: sparse.sparray, positions: Array) -> Array:
    """(M, P, 3) an (M, N) matrix times (N, P, 3) positions."""
    return (matrix @ positions.reshape(len(positions), 3 * positions.shape[1])).reshape(-1, *positions.shape[1:])
