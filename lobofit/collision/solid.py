"""A body as the union of its shells, which may be open or overlap."""

from functools import cached_property
from typing import Any, NamedTuple

import igl
import numpy as np

from lobofit.backend.arrays import Array, dot, unit
from lobofit.collision.exact import self_crossings
from lobofit.collision.surface import Hits, Surface
from lobofit.mesh import topology

ACCURACY = 1.4  # of the winding number: twice as fast as libigl's default, and still far from mistaking 0 for 1
SQUARELY = 0.95  # the cosine from which a point is over a face, so that the face's normal tells its side
ABOVE_BURIED = 0.9  # and from which a point that is inside lies over the buried part of a face
ON_SKIN = 1e-5  # metres; nearer than this, the offset from the skin has no direction to trust


class Outside(NamedTuple):
    """The faces that show, unlike teeth or the buried ends of limbs."""

    faces: Array  # (S,) their numbers
    whole: Array  # (S,) false where part of one is buried


class Solid:
    def __init__(self, vertices: Array, faces: Array, like: "Solid | None" = None) -> None:
        """`like` is the same body in another pose. Its skin and normals are then trusted: quick, but rough."""
        self.vertices, self.faces = np.ascontiguousarray(vertices, float), np.ascontiguousarray(faces, np.int64)
        self.rough = like is not None
        if like is not None:
            self.outside = like.outside

    def __getstate__(self) -> dict[str, Any]:
        """libigl's trees cannot be sent to another process, and are built again there if it needs them."""
        return {name: value for name, value in vars(self).items() if name not in ("_winding", "skin", "shells")}

    @cached_property
    def _winding(self) -> Any:
        tree = igl.FastWindingNumberBVH()
        tree.init(self.vertices, self.faces)
        return tree

    def contains(self, points: Array) -> Array:
        if not len(points):
            return np.zeros(0, bool)
        return self._winding.winding_number(np.ascontiguousarray(points), ACCURACY) > 0.5

    @cached_property
    def outside(self) -> Outside:
        """The winding number is slow. But only a crossing can take the surface in or out, so a few samples
        settle each stretch between crossings, and just the faces that cross are sampled one by one.
        """
        cut = np.zeros(len(self.faces), bool)
        cut[self_crossings(self.vertices, self.faces)] = True
        corners = self.vertices[self.faces]
        lift = topology.face_normals(self.vertices, self.faces) * 2e-4 * np.ptp(self.vertices, axis=0).max()

        def buried(faces: Array, barycentrics: Array) -> Array:
            return self.contains(barycentrics @ corners[faces] + lift[faces])

        edge = np.zeros(len(self.vertices), bool)
        edge[self.faces[cut]] = True
        unsure, middle = edge[self.faces].any(1), np.full(3, 1 / 3)
        stretch = topology.shells(self.faces[~unsure], len(self.vertices))[self.faces[:, 0]]
        sure = np.flatnonzero(~unsure)
        probes = np.union1d(sure[np.unique(stretch[sure], return_index=True)[1]], sure[::50])
        votes = np.bincount(stretch[probes], buried(probes, middle), len(edge))
        hidden = (votes > 0)[stretch]
        unsure |= hidden & (votes < np.bincount(stretch[probes], minlength=len(edge)))[stretch]
        hidden[unsure] = buried(np.flatnonzero(unsure), middle)
        for barycentrics in 0.85 * np.eye(3) + 0.05:
            doubtful = np.flatnonzero(hidden & cut)
            hidden[doubtful] = buried(doubtful, barycentrics)
        hidden &= not hidden.all()
        return Outside(np.flatnonzero(~hidden), ~cut[~hidden])

    @cached_property
    def skin(self) -> Surface:
        whole = len(self.outside.faces) == len(self.faces)
        return self.shells if whole else Surface(self.vertices, self.faces[self.outside.faces])

    @cached_property
    def shells(self) -> Surface:
        """Every face, showing or not."""
        return Surface(self.vertices, self.faces)

    def signed_distances(self, points: Array) -> tuple[Array, Array, Hits]:
        """Signed distance to the skin (negative inside), the way out, and the nearest points."""
        hits = self.skin.nearest(points)
        away, normals = unit(points - hits.points), self.skin.normals[hits.faces]
        above = dot(away, normals)
        inside, unsure = above < 0, (np.abs(above) < SQUARELY) | ~self.outside.whole[hits.faces]
        if not self.rough:
            inside[unsure] = self.contains(points[unsure])
        sign = np.where(inside, -1.0, 1.0)
        # Inside one shell and just above the buried part of another's face, the way out is still outwards.
        by_normal = (hits.distances < ON_SKIN) | (inside & (above > ABOVE_BURIED))
        return sign * hits.distances, np.where(by_normal[:, None], normals, sign[:, None] * away), hits
