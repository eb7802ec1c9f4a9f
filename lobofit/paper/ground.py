"""The published contacts, for one row, on the host."""

from dataclasses import dataclass

import numpy as np

from lobofit.backend.arrays import Array, dot, unit
from lobofit.collision.surface import Surface
from lobofit.constants.garment import OnSkin
from lobofit.mesh import topology
from lobofit.model.space import along_segments
from lobofit.prepare.body import Body
from lobofit.rig.bones import Bones, parts

_OVER, _LAYER_REACH = 0.8, 0.05  # the cosine, and the metres, within which a vertex lies on an inner layer


@dataclass(frozen=True, eq=False)
class Ground:
    """A body, and the finished layers that have become part of it."""

    body: Body
    layers: Surface | None

    def nearest(self, cloth: Array) -> tuple[Array, Array]:
        """Each vertex's signed distance, and the way out."""
        distances, directions, _ = self.body.solid.signed_distances(cloth)
        if self.layers is None:
            return distances, directions
        hits = self.layers.nearest(cloth)
        normals = self.layers.normals[hits.faces]
        heights = dot(cloth - hits.points, normals)
        # Past an inner layer's edge there is nothing to lie on.
        over = (np.abs(heights) >= _OVER * hits.distances) & (heights < distances) & (hits.distances < _LAYER_REACH)
        return np.where(over, heights, distances), np.where(over[:, None], normals, directions)

    def guided(self, cloth: Array, bones: Bones, roles: Array) -> tuple[Array, Array]:
        """The same for the first contacts, on a ray through each vertex at right angles to its nearest bone."""
        fractions, lengths = along_segments(cloth, bones.heads, bones.tails)
        lengths[:, ~(roles @ bones.folding()).any(0)] = np.inf
        bone, skin = lengths.argmin(1), self.body.solid.skin
        along = fractions[np.arange(len(cloth)), bone].clip(0, 1)[:, None]
        origins = bones.heads[bone] + along * (bones.tails - bones.heads)[bone]
        hits = skin.cast(origins, rays := unit(cloth - origins))
        normals, own = skin.normals[hits.faces], dot(self.body.parts[skin.faces[hits.faces]].mean(1), roles @ parts())
        valid = (hits.faces >= 0) & (dot(normals, rays) > OnSkin.RAY_EXIT_COSINE) & (own > OnSkin.SAME_LIMB)
        distances, directions = self.nearest(cloth)
        heights = np.where(valid, dot(cloth - hits.points, normals), distances)
        return heights, np.where(valid[:, None], normals, directions)


def grounds(under: Array, source: Body, rest: Array, target: Body, dressed: Array) -> tuple[Ground, Ground]:
    """On the source and on the target, given the faces under a layer and the outfit on each."""
    if not len(under):
        return Ground(source, None), Ground(target, None)
    outward = dot(source.solid.signed_distances(rest[under].mean(1))[1], topology.face_normals(rest, under))
    shell = topology.shells(under, len(dressed))[under[:, 0]]
    faces = np.where((np.bincount(shell, outward)[shell] < 0)[:, None], under[:, ::-1], under)
    return Ground(source, Surface(rest, faces)), Ground(target, Surface(dressed, faces))
