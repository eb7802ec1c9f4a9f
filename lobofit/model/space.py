"""Transforms between coordinate systems, and small geometric helpers. Matrices act on column vectors."""

from dataclasses import dataclass, field

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit


@dataclass(frozen=True, eq=False)
class Placement:
    """The similarity transform p → scale·rotation·p + shift. Call it on (..., 3) points."""

    scale: float = 1.0
    rotation: Array = field(default_factory=lambda: np.eye(3))
    shift: Array = field(default_factory=lambda: np.zeros(3))

    def __call__(self, points: Array) -> Array:
        return self.scale * points @ self.rotation.T + self.shift

    def inverse(self) -> "Placement":
        return Placement(1 / self.scale, self.rotation.T, -self.rotation.T @ self.shift / self.scale)

    def matrix(self) -> Array:
        """The (4, 4) homogeneous matrix."""
        return affine(self.scale * self.rotation, self.shift)


def affine(linear: Array, shift: Array) -> Array:
    """(..., 4, 4) homogeneous matrices from (..., 3, 3) linear parts and (..., 3) translations."""
    matrices = np.zeros((*shift.shape[:-1], 4, 4))
    matrices[..., :3, :3] = linear
    matrices[..., :3, 3] = shift
    matrices[..., 3, 3] = 1
    return matrices


def transform(matrix: Array, points: Array) -> Array:
    """Apply one (4, 4) affine matrix to (..., 3) points."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def frame(z: Array, x: Array) -> Array:
    """(..., 3, 3) right-handed orthonormal frames with columns x, y, z, by Gram-Schmidt. `z` keeps its direction."""
    z = unit(z)
    x = unit(x - dot(x, z)[..., None] * z)
    return np.stack([x, np.cross(z, x), z], axis=-1)


def swing(start: Array, end: Array) -> Array:
    """The (3, 3) shortest-arc rotation from one direction to another.

    It is the product of two Householder reflections: along `start`, and then along the bisector of the two.
    """
    start = unit(start)
    bisector = start + unit(end)
    if norm(bisector) < 1e-6:  # the directions are opposite, so any perpendicular will do
        bisector = np.cross(start, np.eye(3)[np.abs(start).argmin()])
    bisector = unit(bisector)
    return (np.eye(3) - 2 * np.outer(bisector, bisector)) @ (np.eye(3) - 2 * np.outer(start, start))


def nearest_rotation(linear: Array) -> Array:
    """The proper rotations nearest to (..., 3, 3) matrices UΣVᵀ in the Frobenius norm: U·diag(1, 1, det UVᵀ)·Vᵀ."""
    u, _, vt = np.linalg.svd(linear)
    u[..., 2] *= np.sign(np.linalg.det(u @ vt))[..., None]
    return u @ vt


def along_segments(points: Array, heads: Array, tails: Array) -> tuple[Array, Array]:
    """Project (N, 3) points on to B segments, whose ends are (B, 3) `heads` and `tails`.

    Returns the (N, B) unclamped parameters, 0 at the head and 1 at the tail, and the (N, B) distances to the segments.
    """
    axes = tails - heads
    offsets = points[:, None] - heads
    fractions = dot(offsets, axes) / np.maximum(dot(axes, axes), 1e-30)
    return fractions, norm(offsets - fractions.clip(0, 1)[..., None] * axes)
