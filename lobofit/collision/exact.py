"""Crossings by libigl, on the host: for one mesh without torch, and as the judge of the batch's."""

import igl.predicates
import numpy as np

from lobofit.backend.arrays import Array


def self_crossings(vertices: Array, faces: Array) -> Array:
    """(N, 2) pairs of faces that cross, in order. Seams must be welded, or they count."""
    if len(faces) < 2:
        return np.zeros((0, 2), np.int64)
    return _ordered(np.sort(igl.predicates.find_self_intersections(*_mesh(vertices, faces))[1]))


def crossings(vertices: Array, faces: Array, other_vertices: Array, other_faces: Array) -> Array:
    """(N, 2) a face of the first mesh, and one of the other that it crosses."""
    return _ordered(igl.predicates.find_intersections(*_mesh(vertices, faces), *_mesh(other_vertices, other_faces))[1])


def _mesh(vertices: Array, faces: Array) -> tuple[Array, Array]:
    return np.ascontiguousarray(vertices, float), np.ascontiguousarray(faces, np.int64)


def _ordered(pairs: Array) -> Array:
    """Threads find the pairs in any order."""
    return np.unique(pairs.reshape(-1, 2), axis=0)
