"""What a triangle mesh's connectivity and shape give directly. Any mesh will do, manifold or not."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lobofit.backend.arrays import Array, cross, dot, norm, unit


def _area_vectors(vertices: Array, faces: Array) -> Array:
    a, b, c = vertices.take(faces.T, axis=0)
    return cross(b - a, c - a) / 2


def face_normals(vertices: Array, faces: Array) -> Array:
    return unit(_area_vectors(vertices, faces))


def face_areas(vertices: Array, faces: Array) -> Array:
    return norm(_area_vectors(vertices, faces))


def evenly_by_area(vertices: Array, faces: Array, count: int) -> Array:
    """(count,) the numbers of some faces, each as often as its area deserves."""
    areas = np.cumsum(face_areas(vertices, faces))
    return np.searchsorted(areas, (np.arange(count) + 0.5) / count * areas[-1])


def scattered_points(vertices: Array, faces: Array, count: int) -> tuple[Array, Array]:
    """Points spread evenly over a surface, large faces too: their (count, 3) corners and barycentrics."""
    u, v = (np.arange(count)[:, None] * [0.7548776662, 0.5698402910] % 1).T  # a low-discrepancy sequence
    return faces[evenly_by_area(vertices, faces, count)], np.column_stack([1 - u**0.5, u**0.5 * (1 - v), u**0.5 * v])


def blending(corners: Array, shares: ArrayLike, count: int) -> sparse.csr_array:
    """(N, V): takes values at the vertices to sums over (N, K) corners, by (N, K) or (K,) shares."""
    values, starts = np.broadcast_to(shares, corners.shape).flatten(), np.arange(0, corners.size + 1, corners.shape[1])
    return sparse.csr_array((values, corners.flatten(), starts), shape=(len(corners), count))


def incidence(faces: Array, count: int) -> sparse.csr_array:
    """(V, F) ones: sums a value over the faces around each vertex."""
    return blending(faces, 1.0, count).T.tocsr()


def vertex_normals(vertices: Array, faces: Array) -> Array:
    return unit(incidence(faces, len(vertices)) @ _area_vectors(vertices, faces))


def vertex_areas(vertices: Array, faces: Array) -> Array:
    return np.bincount(faces.ravel(), np.repeat(face_areas(vertices, faces), 3), len(vertices)) / 3


class Sides(NamedTuple):
    """Every side of every face, sorted by edge."""

    corners: Array  # (3F, 3) start, end and opposite corner
    shared: Array  # (3F,) whether the next row is the same edge


def sides(faces: Array) -> Sides:
    rows = np.vstack([np.roll(faces, k, axis=1) for k in range(3)])
    key = np.minimum(rows[:, 0], rows[:, 1]) * (faces.max(initial=0) + 1) + np.maximum(rows[:, 0], rows[:, 1])
    order = np.argsort(key, kind="stable")
    return Sides(rows[order], np.diff(key[order], append=-1) == 0)


def edges(of: Sides) -> Array:
    """(E, 2), each edge once."""
    return of.corners[~of.shared, :2]


def hinges(of: Sides) -> Array:
    """(H, 4): an inner edge's two ends, then the corner opposite it on either side."""
    first = np.flatnonzero(of.shared)
    found = np.column_stack([of.corners[first], of.corners[first + 1, 2]])
    return found[found[:, 2] != found[:, 3]]


def boundary_edges(of: Sides) -> Array:
    """(B, 2): the edges of one face only."""
    return of.corners[~of.shared & ~np.roll(of.shared, 1), :2]


def boundary_corners(border: Array) -> Array:
    """(C, 3): the previous vertex, the vertex and the next, wherever just two boundary edges meet."""
    ends = np.vstack([border, border[:, ::-1]])
    ends = ends[np.argsort(ends[:, 0], kind="stable")]
    ends = ends[np.bincount(ends[:, 0])[ends[:, 0]] == 2]
    return np.column_stack([ends[::2, 1], ends[::2, 0], ends[1::2, 1]])


def graph(pairs: Array, count: int, weights: Array | None = None) -> sparse.csr_array:
    """The symmetric (V, V) matrix of (N, 2) links."""
    weights = np.ones(len(pairs)) if weights is None else weights
    half = sparse.coo_array((weights, (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return (half + half.T).tocsr()


def components(pairs: Array, count: int) -> Array:
    """(V,) the number of the connected part that each vertex is in."""
    return connected_components(graph(pairs, count), directed=False)[1].astype(np.int64)


def shells(faces: Array, count: int) -> Array:
    """(V,) the number of the piece of the mesh that each vertex is in."""
    return components(np.vstack([faces[:, :2], faces[:, 1:]]), count)


def graph_laplacian(links: sparse.csr_array) -> sparse.csr_array:
    return (sparse.diags_array(links.sum(1)) - links).tocsr()


def cotangent_laplacian(vertices: Array, faces: Array, factors: Array | float = 1.0) -> sparse.csr_array:
    """(V, V), positive semi-definite. Each angle weighs the edge opposite it, times its face's factor."""
    rows = np.vstack([np.roll(faces, k, axis=1) for k in range(3)])
    start, end, opposite = vertices.take(rows.T, axis=0)
    # Slivers count as no thinner than about a degree. One factor a face keeps the matrix semi-definite.
    longest = dot(end - start, end - start).reshape(3, -1).max(0)
    areas = np.maximum(face_areas(vertices, faces), 0.01 * longest + 1e-30)
    weights = dot(start - opposite, end - opposite) / (4 * np.tile(areas / factors, 3))
    return graph_laplacian(graph(rows[:, :2], len(vertices), weights))


def submesh(faces: Array) -> tuple[Array, Array]:
    """The vertices that some faces use, and the faces renumbered for just those."""
    used, renumbered = np.unique(faces, return_inverse=True)
    return used, renumbered.reshape(faces.shape)


def joined(meshes: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Several meshes' vertices and faces, as one's."""
    vertices, faces = zip(*meshes, strict=True)
    starts = np.cumsum([0, *map(len, vertices)])
    return np.vstack(vertices), np.vstack([own + start for own, start in zip(faces, starts, strict=False)])
