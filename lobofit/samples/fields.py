"""Modelling with approximate signed distance fields, and meshing their zero sets with quads."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from lobofit.backend.arrays import Array, dot, norm
from lobofit.mesh import topology

Field = Callable[[Array], Array]  # maps (..., 3) points to (...) signed distances in metres, negative inside

_MIRROR_ROUNDING = 0.004  # metres over which the crease in the mirror plane is rounded
_GRADIENT_STEP = 1e-4  # metres, for forward differences
_MIN_SQUARED_GRADIENT = 0.1  # bounds a Newton step where the field is flat
_SMOOTHING_PASSES = 8


def round_cone(start: ArrayLike, end: ArrayLike, radii: tuple[float, float], depth: float = 1.0) -> Field:
    """A round cone from `start` to `end`, with a radius at each. Its cross-section is scaled by `depth` along Z."""
    scale = np.array([1, 1, 1 / depth])
    origin = np.multiply(start, scale)
    axis = np.subtract(end, start) * scale

    def field(points: Array) -> Array:
        offsets = points * scale - origin
        t = (offsets @ axis / (dot(axis, axis) + 1e-12)).clip(0, 1)
        return (norm(offsets - t[..., None] * axis) - radii[0] - t * (radii[1] - radii[0])) * min(depth, 1)

    return field


def smooth_union(softness: float, *fields: Field) -> Field:
    """A smooth union, by the quadratic smooth minimum min(a, b) - max(k - |a - b|, 0)² / 4k, where k is `softness`."""

    def smooth_minimum(a: Array, b: Array) -> Array:
        return np.minimum(a, b) - (softness - np.abs(a - b)).clip(0) ** 2 / (4 * softness)

    return lambda points: reduce(smooth_minimum, (field(points) for field in fields))


def mirrored(field: Field) -> Field:
    """The field's left half (x > 0), reflected on to the right."""
    return lambda points: field(np.concatenate([np.hypot(points[..., :1], _MIRROR_ROUNDING), points[..., 1:]], axis=-1))


def _newton_step(field: Field, points: Array) -> Array:
    """Move (N, 3) points towards the field's zero set: p - f·∇f / |∇f|²."""
    values = field(points)
    differences = [field(points + _GRADIENT_STEP * axis) - values for axis in np.eye(3)]
    gradients = np.stack(differences, axis=-1) / _GRADIENT_STEP
    return points - (values / np.maximum(dot(gradients, gradients), _MIN_SQUARED_GRADIENT))[:, None] * gradients


def _surface_nets(inside: Array) -> tuple[Array, Array]:
    """Surface nets on a boolean grid: each grid edge that changes sign gets a quad, joining the four cells round it.

    Returns the (V,) flat index of the cell of each vertex, and (Q, 4) quads that face outwards.
    """
    quads = []
    for axis in range(3):
        edges = np.argwhere(np.diff(inside, axis=axis))
        u, v = np.eye(3, dtype=int)[[(axis + 1) % 3, (axis + 2) % 3]]
        cells = np.stack([edges - u - v, edges - v, edges, edges - u], axis=1)
        quads.append(np.where(inside[tuple(edges.T)][:, None, None], cells, cells[:, ::-1]))
    return topology.submesh(np.ravel_multi_index(tuple(np.vstack(quads).T), inside.shape).T)


def quad_mesh(
    field: Field, low: ArrayLike, high: ArrayLike, cell: float, keep: Field | None = None
) -> tuple[Array, Array]:
    """Mesh a field's zero set within the box from `low` to `high`, as (V, 3) vertices and (Q, 4) quads.

    Surface nets on a grid of spacing `cell` are followed by Laplacian smoothing with reprojection. If `keep` is given,
    the mesh is trimmed to where that is positive, and its boundary is moved on to that field's zero set.
    """
    grid = np.stack(np.meshgrid(*map(np.arange, np.array(low), np.array(high), [cell] * 3), indexing="ij"), axis=-1)
    cells, quads = _surface_nets(field(grid) < 0)
    vertices = _newton_step(field, grid.reshape(-1, 3)[cells] + cell / 2)
    if keep:
        vertex_ids, quads = topology.submesh(quads[keep(vertices[quads].mean(1)) > 0])
        vertices = vertices[vertex_ids]
    edges = np.stack([quads, np.roll(quads, 1, axis=1)], axis=2).reshape(-1, 2)
    neighbours = topology.graph(edges, len(vertices))
    boundary_edges = topology.boundary_edges(topology.sides(np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])))
    boundary = np.unique(boundary_edges)
    boundary_neighbours = topology.graph(boundary_edges, len(vertices))[boundary]
    for _ in range(_SMOOTHING_PASSES):
        means = neighbours @ vertices / neighbours.sum(1)[:, None]
        if keep:
            means[boundary] = _newton_step(keep, boundary_neighbours @ vertices / boundary_neighbours.sum(1)[:, None])
        vertices = _newton_step(field, (vertices + 2 * means) / 3)
    return vertices, quads
