"""What skinned cloth is judged by. Only gradients are needed. Positions are (N, P, 3): N points in P poses."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, dot, norm
from lobofit.collision.solid import Solid
from lobofit.mesh.topology import blending
from lobofit.prepare.body import Body
from lobofit.weighting.net import Net

_MARGINS = 0.002, 0.008  # metres: cloth should keep its gap from the skin, within these
_RAMP, _LOST = 0.002, 0.04  # depths by which contact has its full force, and past which it gives up
_FOREIGN = 0.005  # the share in common with the cloth, below which skin is another limb's, like a hand on a skirt
_KEPT_FACES = 30_000  # a larger body's trees are built anew for each search, to save memory
_SHORTEST, _SQUASH = 0.009, 0.3  # metres that an edge counts as at least; and the cost of squash, to that of stretch


class Skinning:
    """Linear blend skinning of fixed points, as a linear map of their (N, R) weights."""

    def __init__(self, points: Array, moves: Array) -> None:
        """`moves` is (P, R, 4, 4)."""
        self._points, self._poses = np.column_stack([points, np.ones(len(points))]).astype("f4"), len(moves)
        self._moves = moves[:, :, :3].transpose(1, 3, 0, 2).reshape(4 * moves.shape[1], -1).astype("f4")

    def __call__(self, weights: Array) -> Array:
        weighted = weights.astype("f4")[:, :, None] * self._points[:, None]
        return (weighted.reshape(len(weights), len(self._moves)) @ self._moves).reshape(len(weights), self._poses, 3)

    def back(self, gradient: Array) -> Array:
        """(N, R) from a gradient by the positions, as a mean over the poses."""
        slopes = gradient.reshape(len(gradient), 3 * self._poses) @ self._moves.T
        return dot(slopes.reshape(len(slopes), len(self._moves) // 4, 4), self._points[:, None]) / self._poses


class Contact:
    """Keeps cloth over the planes of its nearest skin, in some poses.

    It is sampled anywhere along the edges, since skinned cloth can sink in between two vertices that are clear.
    """

    def __init__(self, net: Net, bodies: Sequence[Body], moves: Array, random: np.random.Generator) -> None:
        count, rest = len(net.kept), net.outfit.source
        ends = np.vstack([net.edges, np.setdiff1d(np.arange(count), net.edges)[:, None].repeat(2, 1)])
        ends, along = ends[random.integers(len(ends), size=count)], random.random(count)
        self._samples = blending(ends, np.column_stack([along, 1 - along]), count)
        points, self._around, self._skin = self._samples @ net.points, self._samples @ net.around, rest.avatar.weights
        self._cloth, self._margins = Skinning(points, moves), rest.solid.signed_distances(points)[0].clip(*_MARGINS)
        self._solids = [Solid(body.standard(body.avatar.vertices), body.avatar.faces) for body in bodies]
        self._normals, self._heights = np.zeros((count, len(bodies), 3), "f4"), np.zeros((count, len(bodies)), "f4")

    def find(self, weights: Array) -> None:
        positions = self._cloth(self._samples @ weights).astype(float)
        for pose, solid in enumerate(self._solids):
            distances, normals, hits = solid.signed_distances(positions[:, pose])
            own = (self._skin[solid.skin.faces[hits.faces, 0]] * self._around).sum(1) > _FOREIGN
            self._normals[:, pose] = normals * own[:, None]
            self._heights[:, pose] = (dot(normals, positions[:, pose]) - distances + self._margins) * own
            if len(solid.faces) > _KEPT_FACES:
                self._solids[pose] = copy(solid)  # which leaves its trees behind

    def slopes(self, weights: Array) -> Array:
        """(C, R) by the weights."""
        depths = (self._heights - dot(self._normals, self._cloth(self._samples @ weights))).clip(0)
        forces = depths / np.sqrt(depths**2 + _RAMP**2) / (1 + depths / _LOST)
        return self._samples.T @ self._cloth.back(-forces[..., None] * self._normals)


class Shape:
    """Keeps edges at their length, and the change from the starting positions smooth."""

    def __init__(self, differences: sparse.csr_array, points: Array, start: Array) -> None:
        """`differences` takes points to their edges."""
        laplacian = differences.T @ differences
        curvature = sparse.diags_array(1 / laplacian.diagonal().clip(1)) @ laplacian
        self._differences, self._bending, self._start = differences, (curvature.T @ curvature).tocsr(), start
        self._lengths = norm(differences @ points).astype("f4")[:, None]

    def strain(self, positions: Array) -> Array:
        lengths = norm(edges := _times(self._differences, positions)) + 1e-9
        strains = (lengths - self._lengths) / self._lengths.clip(_SHORTEST)
        return _times(self._differences.T, (np.maximum(strains, _SQUASH * strains) / lengths)[..., None] * edges)

    def bending(self, positions: Array) -> Array:
        return _times(self._bending, positions - self._start)


def pull(offsets: Array, within: float) -> Array:
    """Of a cost that is quadratic within some metres and then linear, so that no one pose decides."""
    return offsets / np.sqrt(dot(offsets, offsets) + within**2)[..., None]


def _times(matrix: sparse.sparray, positions: Array) -> Array:
    return (matrix @ positions.reshape(len(positions), 3 * positions.shape[1])).reshape(-1, *positions.shape[1:])
