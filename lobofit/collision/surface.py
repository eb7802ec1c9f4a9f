"""Closest-point and ray queries against one mesh, on the host."""

from functools import cached_property
from typing import NamedTuple

import igl
import numpy as np

from lobofit.backend.arrays import Array, blend, cross, dot
from lobofit.mesh.topology import face_normals


class Hits(NamedTuple):
    """The points of a surface that N queries found."""

    faces: Array  # (N,), -1 for a ray that hits nothing
    points: Array  # (N, 3)
    distances: Array  # (N,) in the mesh's unit, or 0 for a ray that hits nothing


class Surface:
    """A mesh of (V, 3) vertices and (F, 3) faces, with libigl's tree of axis-aligned bounding boxes."""

    def __init__(self, vertices: Array, faces: Array) -> None:
        self.vertices = np.ascontiguousarray(vertices, float)
        self.faces = np.ascontiguousarray(faces, np.int64)
        self._tree = igl.AABB()
        self._tree.init(self.vertices, self.faces)

    @cached_property
    def normals(self) -> Array:
        """(F, 3) unit face normals."""
        return face_normals(self.vertices, self.faces)

    def nearest(self, points: Array) -> Hits:
        """The closest point of the surface to each of (N, 3) points."""
        squared, faces, closest = self._tree.squared_distance(self.vertices, self.faces, np.ascontiguousarray(points))
        return Hits(faces, closest, np.sqrt(squared))

    def cast(self, origins: Array, directions: Array, reach: float = np.inf) -> Hits:
        """The first hit within `reach` of each ray, for (N, 3) origins and unit directions."""
        if not len(origins):
            return Hits(np.zeros(0, int), origins, np.zeros(0))
        origins = np.ascontiguousarray(origins)
        directions = np.ascontiguousarray(directions)
        faces, distances, _ = self._tree.intersect_ray_first(self.vertices, self.faces, origins, directions, reach)
        missed = (faces < 0) | ~(distances <= reach)
        distances = np.where(missed, 0, distances)
        return Hits(np.where(missed, -1, faces), origins + distances[:, None] * directions, distances)

    def barycentrics(self, hits: Hits) -> Array:
        """(N, 3) barycentric coordinates of the hits in their faces."""
        return barycentric(hits.points, self.vertices[self.faces[hits.faces]])

    def sample(self, values: Array, hits: Hits) -> Array:
        """Interpolate (V, D) vertex values at the hits. Gives (N, D)."""
        return blend(values, self.faces[hits.faces], self.barycentrics(hits))


def barycentric(points: Array, triangles: Array) -> Array:
    """(N, 3) barycentric coordinates of (N, 3) points in (N, 3, 3) triangles, clamped to be non-negative.

    Each is in proportion to the signed area of the opposite sub-triangle. A degenerate triangle gives thirds.
    """
    spokes = triangles - points[:, None]
    area_vectors = cross(np.roll(spokes, -1, 1), np.roll(spokes, -2, 1))
    barycentrics = dot(area_vectors, area_vectors.sum(1, keepdims=True)).clip(0) + 1e-30
    return barycentrics / barycentrics.sum(1, keepdims=True)
