"""Shapes as signed distance fields, and quad meshes of them."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from lobofit.backend.arrays import Array, dot, norm
from lobofit.mesh import topology

Field = Callable[[Array], Array]


def limb(start: ArrayLike, end: ArrayLike, radii: tuple[float, float], depth: float = 1.0) -> Field:
    """A cone with round ends, `depth` times as deep as it is wide."""
    squash = np.array([1, 1, 1 / depth])
    a, axis = np.multiply(start, squash), np.subtract(end, start) * squash

    def field(points: Array) -> Array:
        offsets = points * squash - a
        along = (offsets @ axis / (dot(axis, axis) + 1e-12)).clip(0, 1)
        return (norm(offsets - along[..., None] * axis) - radii[0] - along * (radii[1] - radii[0])) * min(depth, 1)

    return field


def melted(softness: float, *fields: Field) -> Field:
    """A union with its creases filled."""

    def join(a: Array, b: Array) -> Array:
        return np.minimum(a, b) - (softness - np.abs(a - b)).clip(0) ** 2 / (4 * softness)

    return lambda points: reduce(join, (field(points) for field in fields))


def mirrored(field: Field) -> Field:
    """The left half, on both sides."""
    return lambda points: field(np.concatenate([np.hypot(points[..., :1], 0.004), points[..., 1:]], axis=-1))


def onto(field: Field, points: Array) -> Array:
    """One Newton step towards the field's zero."""
    values = field(points)
    slope = np.stack([field(points + 1e-4 * axis) - values for axis in np.eye(3)], axis=-1) / 1e-4
    return points - (values / np.maximum(dot(slope, slope), 0.1))[:, None] * slope


def quad_mesh(
    field: Field, low: ArrayLike, high: ArrayLike, cell: float, keep: Field | None = None
) -> tuple[Array, Array]:
    """Surface nets, evened out. Only where `keep` is positive, with borders on its zero."""
    grid = np.stack(np.meshgrid(*map(np.arange, np.array(low), np.array(high), [cell] * 3), indexing="ij"), axis=-1)
    inside, parts = field(grid) < 0, []
    for axis in range(3):
        crossing = np.argwhere(np.diff(inside, axis=axis))
        u, v = np.eye(3, dtype=int)[[(axis + 1) % 3, (axis + 2) % 3]]
        cells = np.stack([crossing - u - v, crossing - v, crossing, crossing - u], axis=1)
        parts.append(np.where(inside[tuple(crossing.T)][:, None, None], cells, cells[:, ::-1]))
    used, quads = topology.submesh(np.ravel_multi_index(tuple(np.vstack(parts).T), inside.shape).T)
    vertices = onto(field, grid.reshape(-1, 3)[used] + cell / 2)
    if keep:
        used, quads = topology.submesh(quads[keep(vertices[quads].mean(1)) > 0])
        vertices = vertices[used]
    rim = topology.boundary_edges(topology.sides(np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])))
    border, sides = np.unique(rim), np.stack([quads, np.roll(quads, 1, axis=1)], axis=2).reshape(-1, 2)
    around, along = topology.graph(sides, len(vertices)), topology.graph(rim, len(vertices))[border]
    for _ in range(8):
        mean = around @ vertices / around.sum(1)[:, None]
        if keep:
            mean[border] = onto(keep, along @ vertices / along.sum(1)[:, None])
        vertices = onto(field, (vertices + 2 * mean) / 3)
    return vertices, quads
