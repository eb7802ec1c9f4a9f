"""Nearest points and rays on a mesh."""

from functools import cached_property
from typing import NamedTuple

import igl
import numpy as np

from lobofit.backend.arrays import Array, blend, cross, dot
from lobofit.mesh.topology import face_normals


class Hits(NamedTuple):
    faces: Array  # (N,), -1 for a ray that hits nothing
    points: Array  # (N, 3)
    distances: Array  # (N,)


class Surface:
    def __init__(self, vertices: Array, faces: Array) -> None:
        self.vertices = np.ascontiguousarray(vertices, float)
        self.faces = np.ascontiguousarray(faces, np.int64)
        self._tree = igl.AABB()
        self._tree.init(self.vertices, self.faces)

    @cached_property
    def normals(self) -> Array:
        return face_normals(self.vertices, self.faces)

    def nearest(self, points: Array) -> Hits:
        squared, faces, found = self._tree.squared_distance(self.vertices, self.faces, np.ascontiguousarray(points))
        return Hits(faces, found, np.sqrt(squared))

    def cast(self, origins: Array, directions: Array, reach: float = np.inf) -> Hits:
        """The first hit of each ray. Directions have length one."""
        if not len(origins):
            return Hits(np.zeros(0, int), origins, np.zeros(0))
        rays = np.ascontiguousarray(origins), np.ascontiguousarray(directions)
        faces, distances, _ = self._tree.intersect_ray_first(self.vertices, self.faces, *rays, reach)
        missed = (faces < 0) | ~(distances <= reach)
        distances = np.where(missed, 0, distances)
        return Hits(np.where(missed, -1, faces), origins + distances[:, None] * directions, distances)

    def barycentrics(self, hits: Hits) -> Array:
        """(N, 3) barycentric coordinates of the hits in their faces."""
        return barycentric(hits.points, self.vertices[self.faces[hits.faces]])

    def sample(self, values: Array, hits: Hits) -> Array:
        return blend(values, self.faces[hits.faces], self.barycentrics(hits))


def barycentric(points: Array, triangles: Array) -> Array:
    """Coordinates of (N, 3) points in (N, 3, 3) triangles, kept within them."""
    spokes = triangles - points[:, None]
    parts = cross(np.roll(spokes, -1, 1), np.roll(spokes, -2, 1))
    barycentrics = dot(parts, parts.sum(1, keepdims=True)).clip(0) + 1e-30
    return barycentrics / barycentrics.sum(1, keepdims=True)
