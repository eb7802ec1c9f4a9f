"""The skin that cloth hides, so that a dressed character can do without it."""

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, norm
from lobofit.collision.surface import Surface
from lobofit.mesh.topology import face_normals

# Lengths are metres on a body of human size.
_NEAR = 0.2  # skin further than this from any cloth is not under it
_MARGIN = 0.025  # of hidden skin is kept around what shows, because hems and cuffs slide
_SPACING = 0.02  # between the points of a face that are looked from
_LIFT = 1e-4  # a ray starts this far from its own face
_RAYS = 96
_GOLDEN = (5**0.5 - 1) / 2


def covered(vertices: Array, faces: Array, head: Array, cloth: Surface, opaque: Array) -> Array:
    """(F,) true for the faces from which no ray gets out past the cloth and the body, nor from anywhere near them.

    `head` is (V,) true for its vertices. Eyes and teeth are hidden by the body alone, and come into view as they
    move, so there a face must also look straight at cloth. `opaque` is (F,) true for the faces that stop a ray.
    """
    points, owners = _samples(vertices[faces])
    normals, body = face_normals(vertices, faces)[owners], Surface(vertices, faces[opaque] if opaque.any() else faces)
    hidden = cloth.nearest(points).distances < _NEAR
    for direction in _directions(_RAYS):
        asked = np.flatnonzero(hidden)
        origins, directions = points[asked] + _LIFT * direction, np.tile(direction, (len(asked), 1))
        missed = cloth.cast(origins, directions).faces < 0
        hidden[asked[missed]] = body.cast(origins[missed], directions[missed]).faces >= 0
    showing, asked = ~hidden, np.flatnonzero(hidden & head[faces[owners]].any(1))
    origins = points[asked] + _LIFT * normals[asked]
    outer, inner = (surface.cast(origins, normals[asked]) for surface in (cloth, body))
    hidden[asked] = (outer.faces >= 0) & ((inner.faces < 0) | (outer.distances < inner.distances))
    if showing.any():
        hidden[hidden] = cKDTree(points[showing]).query(points[hidden])[0] > _MARGIN
    return np.bincount(owners, ~hidden, len(faces)) == 0


def _samples(triangles: Array) -> tuple[Array, Array]:
    """Points spread over (F, 3, 3) triangles, at least one on each, and the triangle of each."""
    cuts = np.ceil(norm(triangles - np.roll(triangles, 1, axis=1)).max(1) / _SPACING).clip(1, 32).astype(int)
    points, owners = [], []
    for count in np.unique(cuts):
        grid = np.array([(i, j, count - 1 - i - j) for i in range(count) for j in range(count - i)])
        chosen = np.flatnonzero(cuts == count)
        points.append(((grid + 1 / 3) / count @ triangles[chosen]).reshape(-1, 3))
        owners.append(chosen.repeat(len(grid)))
    return np.vstack(points), np.concatenate(owners)


def _directions(count: int) -> Array:
    """(N, 3) evenly over the sphere, by Fibonacci's spiral."""
    heights, angles = 1 - (2 * np.arange(count) + 1) / count, 2 * np.pi * _GOLDEN * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), heights, radii * np.sin(angles)])
