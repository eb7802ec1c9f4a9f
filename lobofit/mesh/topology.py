"""Connectivity, areas, normals and Laplacians of a triangle mesh, on the host.

`vertices` is (V, 3) and `faces` is (F, 3). A `count` is V unless it is described. Meshes need not be manifold.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lobofit.backend.arrays import Array, cross, dot, norm, unit
from lobofit.constants.mesh import Discretisation

_R2_STEPS = (0.7548776662, 0.5698402910)  # of the R2 low-discrepancy sequence: 1/p and 1/p², where p³ = p + 1


def _area_vectors(vertices: Array, faces: Array) -> Array:
    """(F, 3) each face's normal times its area: (b - a) × (c - a) / 2."""
    a, b, c = vertices.take(faces.T, axis=0)
    return cross(b - a, c - a) / 2


def face_normals(vertices: Array, faces: Array) -> Array:
    """(F, 3) unit normals, or zero for a degenerate face."""
    return unit(_area_vectors(vertices, faces))


def face_areas(vertices: Array, faces: Array) -> Array:
    """(F,) areas, in the square of the vertices' unit."""
    return norm(_area_vectors(vertices, faces))


def sample_faces(vertices: Array, faces: Array, count: int) -> Array:
    """(count,) face indices, each in proportion to its area, by systematic sampling. Nothing is random."""
    cumulative = np.cumsum(face_areas(vertices, faces))
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])


def sample_surface(vertices: Array, faces: Array, count: int) -> tuple[Array, Array]:
    """Sample `count` points uniformly over a surface, within large faces too.

    Returns their faces' (count, 3) vertex indices, and (count, 3) barycentric coordinates (1 - √u, √u (1 - v), √u v),
    where (u, v) is a low-discrepancy sequence in the unit square.
    """
    u, v = (np.arange(count)[:, None] * _R2_STEPS % 1).T
    return faces[sample_faces(vertices, faces, count)], np.column_stack([1 - u**0.5, u**0.5 * (1 - v), u**0.5 * v])


def interpolation_matrix(corners: Array, shares: ArrayLike, count: int) -> sparse.csr_array:
    """(N, V) the interpolation matrix whose row n has (N, K) or (K,) weights `shares` in columns `corners[n]`."""
    values = np.broadcast_to(shares, corners.shape).flatten()
    starts = np.arange(0, corners.size + 1, corners.shape[1])
    return sparse.csr_array((values, corners.flatten(), starts), shape=(len(corners), count))


def incidence(faces: Array, count: int) -> sparse.csr_array:
    """(V, F) the vertex-face incidence matrix, which sums a face value over the faces around each vertex."""
    return interpolation_matrix(faces, 1.0, count).T.tocsr()


def vertex_normals(vertices: Array, faces: Array) -> Array:
    """(V, 3) area-weighted unit normals."""
    return unit(incidence(faces, len(vertices)) @ _area_vectors(vertices, faces))


def vertex_areas(vertices: Array, faces: Array) -> Array:
    """(V,) barycentric lumped areas: a third of the area of the faces around each vertex."""
    return np.bincount(faces.ravel(), np.repeat(face_areas(vertices, faces), 3), len(vertices)) / 3


class HalfEdges(NamedTuple):
    """The three directed edges of every face, sorted so that those of one undirected edge are adjacent."""

    corners: Array  # (3F, 3) the start, the end and the opposite vertex
    shared: Array  # (3F,) whether the next half-edge lies on the same edge


def half_edge_corners(faces: Array) -> Array:
    """(3F, 3) the start, end and opposite vertex of each half-edge. Row k F + f is face f, rolled by k."""
    return np.vstack([np.roll(faces, k, axis=1) for k in range(3)])


def sides(faces: Array) -> HalfEdges:
    """The sorted half-edges, from which `edges`, `hinges` and `boundary_edges` are read."""
    corners = half_edge_corners(faces)
    start, end, _ = corners.T
    key = np.minimum(start, end) * (faces.max(initial=0) + 1) + np.maximum(start, end)
    order = np.argsort(key, kind="stable")
    return HalfEdges(corners[order], np.diff(key[order], append=-1) == 0)


def edges(of: HalfEdges) -> Array:
    """(E, 2) the undirected edges, each once."""
    return of.corners[~of.shared, :2]


def hinges(of: HalfEdges) -> Array:
    """(H, 4) an interior edge's two ends, then the opposite vertex of the face on either side.

    An edge with n faces gives n - 1 hinges. Two copies of one face give none.
    """
    first = np.flatnonzero(of.shared)
    stencils = np.column_stack([of.corners[first], of.corners[first + 1, 2]])
    return stencils[stencils[:, 2] != stencils[:, 3]]


def boundary_edges(of: HalfEdges) -> Array:
    """(N, 2) the edges that are in one face only, directed as in that face."""
    return of.corners[~of.shared & ~np.roll(of.shared, 1), :2]


def boundary_corners(border: Array) -> Array:
    """(C, 3) a neighbour, the vertex and its other neighbour, wherever exactly two of (N, 2) boundary edges meet."""
    ends = np.vstack([border, border[:, ::-1]])
    ends = ends[np.argsort(ends[:, 0], kind="stable")]
    ends = ends[np.bincount(ends[:, 0])[ends[:, 0]] == 2]
    return np.column_stack([ends[::2, 1], ends[::2, 0], ends[1::2, 1]])


def graph(pairs: Array, count: int, weights: Array | None = None) -> sparse.csr_array:
    """(V, V) the symmetric adjacency matrix of (N, 2) edges, with (N,) weights or ones. Repeated edges add up."""
    weights = np.ones(len(pairs)) if weights is None else weights
    half = sparse.coo_array((weights, (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return (half + half.T).tocsr()


def components(pairs: Array, count: int) -> Array:
    """(V,) the label of each vertex's connected component, in the graph of (N, 2) edges."""
    return connected_components(graph(pairs, count), directed=False)[1].astype(np.int64)


def shells(faces: Array, count: int) -> Array:
    """(V,) the label of each vertex's connected component in a mesh. An unused vertex is a component of its own."""
    return components(np.vstack([faces[:, :2], faces[:, 1:]]), count)


def graph_laplacian(links: sparse.csr_array) -> sparse.csr_array:
    """(V, V) D - W, for the adjacency matrix W and the diagonal matrix D of its row sums."""
    return (sparse.diags_array(links.sum(1)) - links).tocsr()


def cotangent_laplacian(vertices: Array, faces: Array, factors: Array | float = 1.0) -> sparse.csr_array:
    """(V, V) the positive semi-definite cotangent Laplacian: Lᵢⱼ = -½ Σ c cot θ, and each row sums to zero.

    The sum is over the faces at edge ij. θ is the angle opposite the edge, and c is the face's entry in (F,) `factors`.
    """
    corners = half_edge_corners(faces)
    start, end, opposite = vertices.take(corners.T, axis=0)
    # A floor on a sliver's area scales its three cotangents alike. Clamping each would lose semi-definiteness.
    longest_squared = dot(end - start, end - start).reshape(3, -1).max(0)
    areas = np.maximum(face_areas(vertices, faces), Discretisation.MIN_FACE_AREA * longest_squared + 1e-30)
    weights = dot(start - opposite, end - opposite) / (4 * np.tile(areas / factors, 3))
    return graph_laplacian(graph(corners[:, :2], len(vertices), weights))


def submesh(faces: Array) -> tuple[Array, Array]:
    """The ascending indices of the vertices that `faces` use, and the faces as indices into that list."""
    used, renumbered = np.unique(faces, return_inverse=True)
    return used, renumbered.reshape(faces.shape)


def concatenate_meshes(meshes: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Concatenate (vertices, faces) meshes into one, offsetting the indices."""
    vertices, faces = zip(*meshes, strict=True)
    starts = np.cumsum([0, *map(len, vertices)])
    return np.vstack(vertices), np.vstack([indices + start for indices, start in zip(faces, starts, strict=False)])
