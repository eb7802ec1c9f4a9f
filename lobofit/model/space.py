"""Moving between coordinate systems."""

from dataclasses import dataclass, field

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit


@dataclass(frozen=True, eq=False)
class Placement:
    """The similarity `scale * rotation @ point + shift`."""

    scale: float = 1.0
    rotation: Array = field(default_factory=lambda: np.eye(3))
    shift: Array = field(default_factory=lambda: np.zeros(3))

    def __call__(self, points: Array) -> Array:
        return self.scale * points @ self.rotation.T + self.shift

    def inverse(self) -> "Placement":
        return Placement(1 / self.scale, self.rotation.T, -self.rotation.T @ self.shift / self.scale)

    def matrix(self) -> Array:
        return affine(self.scale * self.rotation, self.shift)


def affine(linear: Array, shift: Array) -> Array:
    """(..., 4, 4) matrices from (..., 3, 3) and (..., 3)."""
    matrices = np.zeros((*shift.shape[:-1], 4, 4))
    matrices[..., :3, :3], matrices[..., :3, 3], matrices[..., 3, 3] = linear, shift, 1
    return matrices


def transform(matrix: Array, points: Array) -> Array:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def frame(z: Array, x: Array) -> Array:
    """Columns x, y, z of the right-handed frame with this z, and x as near to `x` as it can be."""
    z = unit(z)
    x = unit(x - dot(x, z)[..., None] * z)
    return np.stack([x, np.cross(z, x), z], axis=-1)


def swing(start: Array, end: Array) -> Array:
    """The smallest rotation that turns one direction into another."""
    start, end = unit(start), unit(end)
    middle = start + end
    if norm(middle) < 1e-6:
        middle = np.cross(start, np.eye(3)[np.abs(start).argmin()])
    middle = unit(middle)
    return (np.eye(3) - 2 * np.outer(middle, middle)) @ (np.eye(3) - 2 * np.outer(start, start))


def nearest_rotation(linear: Array) -> Array:
    """The rotations nearest to (..., 3, 3) matrices."""
    u, _, vt = np.linalg.svd(linear)
    u[..., 2] *= np.sign(np.linalg.det(u @ vt))[..., None]
    return u @ vt


def along_segments(points: Array, heads: Array, tails: Array) -> tuple[Array, Array]:
    """(N, B) each: how far along each segment a point lies, as a fraction, and its distance from it."""
    axes, offsets = tails - heads, points[:, None] - heads
    fractions = dot(offsets, axes) / np.maximum(dot(axes, axes), 1e-30)
    return fractions, norm(offsets - fractions.clip(0, 1)[..., None] * axes)
