"""Nearest points and rays on a mesh, and the inside of a body."""

from functools import cached_property
from typing import NamedTuple

import igl
import numpy as np

from lobofit.arrays import Array, blend, dot, unit
from lobofit.geometry.topology import face_normals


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
        rays = np.ascontiguousarray(origins), np.ascontiguousarray(directions)
        faces, distances, _ = self._tree.intersect_ray_first(self.vertices, self.faces, *rays, reach)
        missed = (faces < 0) | ~(distances <= reach)
        distances = np.where(missed, 0, distances)
        return Hits(np.where(missed, -1, faces), origins + distances[:, None] * directions, distances)

    def shares(self, hits: Hits) -> Array:
        """(N, 3) barycentric coordinates of the hits in their faces."""
        return barycentric(hits.points, self.vertices[self.faces[hits.faces]])

    def sample(self, values: Array, hits: Hits) -> Array:
        return blend(values, self.faces[hits.faces], self.shares(hits))


def barycentric(points: Array, triangles: Array) -> Array:
    """Coordinates of (N, 3) points in (N, 3, 3) triangles, kept within them."""
    spokes = triangles - points[:, None]
    parts = np.cross(np.roll(spokes, -1, 1), np.roll(spokes, -2, 1))
    shares = dot(parts, parts.sum(1, keepdims=True)).clip(0) + 1e-30
    return shares / shares.sum(1, keepdims=True)


class Solid:
    """A body as the union of its shells, which may be open or overlap."""

    def __init__(self, vertices: Array, faces: Array, showing: Array | None = None) -> None:
        """`showing` gives the skin's faces, where they are known from another pose."""
        self.vertices, self.faces = np.ascontiguousarray(vertices, float), np.ascontiguousarray(faces, np.int64)
        self._showing = showing
        self._winding = igl.FastWindingNumberBVH()
        self._winding.init(self.vertices, self.faces)

    def winding(self, points: Array) -> Array:
        return self._winding.winding_number(np.ascontiguousarray(points))

    def contains(self, points: Array) -> Array:
        return self.winding(points) > 0.5

    @cached_property
    def skin(self) -> Surface:
        """The faces that show: not teeth, eyes or the buried ends of limbs."""
        if self._showing is not None:
            return Surface(self.vertices, self._showing)
        corners, lift = self.vertices[self.faces], face_normals(self.vertices, self.faces)
        lift = lift * 2e-4 * np.ptp(self.vertices, axis=0).max()
        buried = np.arange(len(self.faces))
        for shares in [np.full(3, 1 / 3), *(0.85 * np.eye(3) + 0.05)]:
            buried = buried[self.contains(shares @ corners[buried] + lift[buried])]
        return Surface(self.vertices, np.delete(self.faces, buried, axis=0) if len(buried) < len(lift) else self.faces)

    def gaps(self, points: Array) -> tuple[Array, Array, Hits]:
        """Signed distance to the skin (negative inside), the way out, and the nearest points."""
        hits = self.skin.nearest(points)
        away, normals = unit(points - hits.points), self.skin.normals[hits.faces]
        inside = self.contains(points)
        # Inside one shell and just above a buried part of another, the way out is still outwards.
        buried = inside & (dot(away, normals) > 0.9)
        sign = np.where(inside, -1.0, 1.0)
        ways = np.where(((hits.distances < 1e-7) | buried)[:, None], normals, sign[:, None] * away)
        return sign * hits.distances, ways, hits
