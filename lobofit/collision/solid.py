"""A body as the union of its shells, which may be open or overlap: inside tests and signed distances, on the host."""

from functools import cached_property
from typing import Any, NamedTuple

import igl
import numpy as np

from lobofit.backend.arrays import Array, dot, unit
from lobofit.collision.exact import self_crossings
from lobofit.collision.surface import Hits, Surface
from lobofit.constants.mesh import BuriedFaces, SignedDistance
from lobofit.mesh import topology


class Outside(NamedTuple):
    """The faces on the boundary of the union, unlike teeth or the buried ends of limbs."""

    faces: Array  # (S,) ascending face indices
    uncut: Array  # (S,) false for a face that another crosses, so that part of it may be buried


class Solid:
    """A mesh of (V, 3) vertices in metres and (F, 3) outward faces. Its trees are built when they are first needed."""

    def __init__(self, vertices: Array, faces: Array, like: "Solid | None" = None) -> None:
        """`like` is the same body in another pose. With it, queries are faster but approximate.

        Its set of outside faces is reused, and a distance's sign comes from the nearest face's normal alone.
        """
        self.vertices = np.ascontiguousarray(vertices, float)
        self.faces = np.ascontiguousarray(faces, np.int64)
        self.approximate = like is not None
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
        """(N,) whether each of (N, 3) points is inside: whether its generalised winding number is above ½."""
        if not len(points):
            return np.zeros(0, bool)
        return self._winding.winding_number(np.ascontiguousarray(points), SignedDistance.WINDING_ACCURACY) > 0.5

    @cached_property
    def outside(self) -> Outside:
        """Find the faces that are not buried. A face is buried if a probe just above it is inside the body.

        The winding number is slow. But the surface can pass in or out only at a self-intersection, so a few probes
        settle each region between those, and only the faces next to one are probed individually.
        """
        count = len(self.vertices)
        cut = np.zeros(len(self.faces), bool)
        cut[self_crossings(self.vertices, self.faces)] = True
        corners = self.vertices[self.faces]
        extent = np.ptp(self.vertices, axis=0).max()
        lift = topology.face_normals(self.vertices, self.faces) * BuriedFaces.PROBE_LIFT * extent
        centroid = np.full(3, 1 / 3)

        def probe(faces: Array, barycentrics: Array) -> Array:
            return self.contains(barycentrics @ corners[faces] + lift[faces])

        # Split the mesh into regions, by removing the faces that share a vertex with a cut one.
        on_cut = np.zeros(count, bool)
        on_cut[self.faces[cut]] = True
        undecided = on_cut[self.faces].any(1)
        region = topology.shells(self.faces[~undecided], count)[self.faces[:, 0]]

        # Probe the first face of each region, and a regular sample. Where they disagree, probe the whole region.
        in_regions = np.flatnonzero(~undecided)
        firsts = in_regions[np.unique(region[in_regions], return_index=True)[1]]
        sampled = np.union1d(firsts, in_regions[:: BuriedFaces.PROBE_STRIDE])
        votes = np.bincount(region[sampled], probe(sampled, centroid), count)
        buried = (votes > 0)[region]
        undecided |= buried & (votes < np.bincount(region[sampled], minlength=count))[region]
        buried[undecided] = probe(np.flatnonzero(undecided), centroid)

        # A cut face is buried only if it is also buried near each of its corners.
        for near_corner in (1 - 3 * BuriedFaces.CORNER_INSET) * np.eye(3) + BuriedFaces.CORNER_INSET:
            candidates = np.flatnonzero(buried & cut)
            buried[candidates] = probe(candidates, near_corner)
        if buried.all():  # queries need a skin
            buried[:] = False
        return Outside(np.flatnonzero(~buried), ~cut[~buried])

    @cached_property
    def skin(self) -> Surface:
        """The surface of the outside faces. Its face k is the body's face `outside.faces[k]`."""
        if len(self.outside.faces) == len(self.faces):
            return self.shells
        return Surface(self.vertices, self.faces[self.outside.faces])

    @cached_property
    def shells(self) -> Surface:
        """The surface of all faces, buried or not."""
        return Surface(self.vertices, self.faces)

    @cached_property
    def shell_labels(self) -> Array:
        """(F,) the connected component that each face is in."""
        return topology.shells(self.faces, len(self.vertices))[self.faces[:, 0]]

    def signed_distances(self, points: Array) -> tuple[Array, Array, Hits]:
        """For (N, 3) points: (N,) metres to the skin, negative inside; (N, 3) unit directions out; the closest points.

        The nearest face's normal gives the sign if the point is directly over or under it, and the face is not cut.
        Elsewhere the winding number does.
        """
        hits = self.skin.nearest(points)
        directions = unit(points - hits.points)
        normals = self.skin.normals[hits.faces]
        cosines = dot(directions, normals)
        inside = cosines < 0
        if not self.approximate:
            ambiguous = (np.abs(cosines) < SignedDistance.OVER_FACE_COSINE) | ~self.outside.uncut[hits.faces]
            inside[ambiguous] = self.contains(points[ambiguous])
        sign = np.where(inside, -1.0, 1.0)
        # Inside one shell and just above the buried part of another's face, the way out is still along the normal.
        over_buried = inside & (cosines > SignedDistance.OVER_BURIED_COSINE)
        use_normal = (hits.distances < SignedDistance.MIN_OFFSET) | over_buried
        return sign * hits.distances, np.where(use_normal[:, None], normals, sign[:, None] * directions), hits
