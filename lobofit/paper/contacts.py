"""The published contacts, for one row, on the host."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, dot, unit
from lobofit.collision.surface import Surface
from lobofit.constants.garment import OnSkin
from lobofit.constants.metrics import Paper
from lobofit.mesh import topology
from lobofit.model.space import along_segments
from lobofit.prepare.body import Body
from lobofit.rig.bones import Bones, role_to_part


class Gaps(NamedTuple):
    distances: Array  # (V,) signed
    normals: Array  # (V, 3) the direction out


@dataclass(frozen=True, eq=False)
class Obstacle:
    """A body, and the finished layers that count as part of it."""

    body: Body
    layers: Surface | None

    def nearest(self, x: Array) -> Gaps:
        distances, normals, _ = self.body.solid.signed_distances(x)
        if self.layers is None:
            return Gaps(distances, normals)
        hits = self.layers.nearest(x)
        layer_normals = self.layers.normals[hits.faces]
        heights = dot(x - hits.points, layer_normals)
        over = np.abs(heights) >= Paper.OVER_LAYER * hits.distances  # past a layer's border there is nothing to lie on
        on_layer = over & (heights < distances) & (hits.distances < Paper.LAYER_REACH)
        return Gaps(np.where(on_layer, heights, distances), np.where(on_layer[:, None], layer_normals, normals))

    def along_bone_rays(self, x: Array, bones: Bones, weights: Array) -> Gaps:
        """The first contacts: where a ray from each vertex's nearest bone leaves its own limb. `weights` is (V, R)."""
        fractions, bone_distances = along_segments(x, bones.heads, bones.tails)
        bone_distances[:, ~(weights @ bones.role_to_bone()).any(0)] = np.inf
        bone = bone_distances.argmin(1)
        along = fractions[np.arange(len(x)), bone].clip(0, 1)[:, None]
        origins = bones.heads[bone] + along * (bones.tails - bones.heads)[bone]
        rays = unit(x - origins)
        skin = self.body.solid.skin
        hits = skin.cast(origins, rays)
        normals = skin.normals[hits.faces]
        own_limb = dot(self.body.parts[skin.faces[hits.faces]].mean(1), weights @ role_to_part()) > OnSkin.SAME_LIMB
        valid = (hits.faces >= 0) & (dot(normals, rays) > OnSkin.RAY_EXIT_COSINE) & own_limb
        nearest = self.nearest(x)
        heights = np.where(valid, dot(x - hits.points, normals), nearest.distances)
        return Gaps(heights, np.where(valid[:, None], normals, nearest.normals))


def obstacles(inner_faces: Array, source: Body, rest: Array, target: Body, outfit: Array) -> tuple[Obstacle, Obstacle]:
    """On the source and on the target, given the (W, 3) outfit on each. Inner layers are wound to face outwards."""
    if not len(inner_faces):
        return Obstacle(source, None), Obstacle(target, None)
    skin_normals = source.solid.signed_distances(rest[inner_faces].mean(1))[1]
    outward = dot(skin_normals, topology.face_normals(rest, inner_faces))
    shells = topology.shells(inner_faces, len(outfit))[inner_faces[:, 0]]
    faces = np.where((np.bincount(shells, outward)[shells] < 0)[:, None], inner_faces[:, ::-1], inner_faces)
    return Obstacle(source, Surface(rest, faces)), Obstacle(target, Surface(outfit, faces))
