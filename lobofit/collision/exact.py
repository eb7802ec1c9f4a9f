"""Exact triangle intersections by libigl, on the host: for use without torch, and as the reference for `FaceTree`."""

import igl.predicates
import numpy as np

from lobofit.backend.arrays import Array


def self_crossings(vertices: Array, faces: Array) -> Array:
    """(N, 2) sorted pairs of faces that intersect, the lower index first. Unwelded seams count as intersections."""
    if len(faces) < 2:
        return np.zeros((0, 2), np.int64)
    return _sorted_pairs(np.sort(igl.predicates.find_self_intersections(*_for_igl(vertices, faces))[1]))


def crossings(vertices: Array, faces: Array, other_vertices: Array, other_faces: Array) -> Array:
    """(N, 2) sorted pairs of a face of the first mesh and a face of the other mesh that intersect."""
    return _sorted_pairs(
        igl.predicates.find_intersections(*_for_igl(vertices, faces), *_for_igl(other_vertices, other_faces))[1]
    )


def _for_igl(vertices: Array, faces: Array) -> tuple[Array, Array]:
    return np.ascontiguousarray(vertices, float), np.ascontiguousarray(faces, np.int64)


def _sorted_pairs(pairs: Array) -> Array:
    """Sort the pairs and remove duplicates, since libigl's threads find them in any order."""
    return np.unique(pairs.reshape(-1, 2), axis=0)
