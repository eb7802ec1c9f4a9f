"""What a triangle mesh's connectivity and shape give directly. Any mesh will do, manifold or not."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lobofit.arrays import Array, dot, norm, unit


def _area_vectors(vertices: Array, faces: Array) -> Array:
    a, b, c = vertices[faces.T]
    return np.cross(b - a, c - a) / 2


def face_normals(vertices: Array, faces: Array) -> Array:
    return unit(_area_vectors(vertices, faces))


def face_areas(vertices: Array, faces: Array) -> Array:
    return norm(_area_vectors(vertices, faces))


def incidence(faces: Array, count: int) -> sparse.csr_array:
    """(V, F) ones: sums a value over the faces around each vertex."""
    starts = np.arange(0, faces.size + 1, 3)
    return sparse.csc_array((np.ones(faces.size), faces.ravel(), starts), shape=(count, len(faces))).tocsr()


def vertex_normals(vertices: Array, faces: Array) -> Array:
    return unit(incidence(faces, len(vertices)) @ _area_vectors(vertices, faces))


def vertex_areas(vertices: Array, faces: Array) -> Array:
    return np.bincount(faces.ravel(), np.repeat(face_areas(vertices, faces), 3), len(vertices)) / 3


def _sorted_sides(faces: Array) -> tuple[Array, Array]:
    """Each face's three (start, end, opposite) rows sorted by edge, and which share the next row's edge."""
    sides = np.vstack([np.roll(faces, k, axis=1) for k in range(3)])
    key = np.minimum(sides[:, 0], sides[:, 1]) * (faces.max(initial=0) + 1) + np.maximum(sides[:, 0], sides[:, 1])
    order = np.argsort(key, kind="stable")
    return sides[order], np.diff(key[order], append=-1) == 0


def edges(faces: Array) -> Array:
    """(E, 2), each edge once."""
    sides, shared = _sorted_sides(faces)
    return sides[~shared, :2]


def hinges(faces: Array) -> Array:
    """(H, 4): an inner edge's two ends, then the corner opposite it on either side."""
    sides, shared = _sorted_sides(faces)
    first = np.flatnonzero(shared)
    found = np.column_stack([sides[first], sides[first + 1, 2]])
    return found[found[:, 2] != found[:, 3]]


def boundary_edges(faces: Array) -> Array:
    """(B, 2): the edges of one face only."""
    sides, shared = _sorted_sides(faces)
    return sides[~shared & ~np.roll(shared, 1), :2]


def boundary_corners(faces: Array) -> Array:
    """(C, 3): the previous vertex, the vertex and the next, wherever just two boundary edges meet."""
    ends = boundary_edges(faces)
    ends = np.vstack([ends, ends[:, ::-1]])
    ends = ends[np.argsort(ends[:, 0], kind="stable")]
    ends = ends[np.bincount(ends[:, 0])[ends[:, 0]] == 2]
    return np.column_stack([ends[::2, 1], ends[::2, 0], ends[1::2, 1]])


def dihedrals(vertices: Array, hinges: Array) -> Array:
    """Signed angle at each hinge, in radians: zero where it is flat."""
    start, end, left, right = vertices[hinges.T]
    edge = end - start
    n1, n2 = np.cross(edge, left - start), np.cross(right - start, edge)
    return np.arctan2(dot(np.cross(n1, n2), unit(edge)), dot(n1, n2))


def graph(pairs: Array, count: int, weights: Array | None = None) -> sparse.csr_array:
    """The symmetric (V, V) matrix of (N, 2) links."""
    weights = np.ones(len(pairs)) if weights is None else weights
    half = sparse.coo_array((weights, (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return (half + half.T).tocsr()


def components(pairs: Array, count: int) -> Array:
    """(V,) the number of the connected part that each vertex is in."""
    return connected_components(graph(pairs, count), directed=False)[1].astype(np.int64)


def graph_laplacian(links: sparse.csr_array) -> sparse.csr_array:
    return (sparse.diags_array(links.sum(1)) - links).tocsr()


def cotangent_laplacian(vertices: Array, faces: Array) -> sparse.csr_array:
    """(V, V), positive semi-definite. Each angle weighs the edge opposite it."""
    sides = np.vstack([np.roll(faces, k, axis=1) for k in range(3)])
    start, end, opposite = vertices[sides.T]
    # Slivers count as no thinner than about a degree. One factor a face keeps the matrix semi-definite.
    longest = dot(end - start, end - start).reshape(3, -1).max(0)
    areas = np.maximum(face_areas(vertices, faces), 0.01 * longest + 1e-30)
    weights = dot(start - opposite, end - opposite) / (4 * np.tile(areas, 3))
    return graph_laplacian(graph(sides[:, :2], len(vertices), weights))


def submesh(faces: Array) -> tuple[Array, Array]:
    """The vertices that some faces use, and the faces renumbered for just those."""
    used, renumbered = np.unique(faces, return_inverse=True)
    return used, renumbered.reshape(faces.shape)
