"""The skin under each vertex, as a tangent plane. The energies of contact with such planes are in `energy`."""

from typing import NamedTuple

import torch
from torch import Tensor

from lobofit.backend.tensors import dot, norm, triangle_normals, unit
from lobofit.batch.bodies import BodyBatch
from lobofit.constants.fit import SkinContact
from lobofit.constants.garment import OnSkin
from lobofit.energy.contact import Planes


class Skin(NamedTuple):
    """The result of a closest-point query of the body, for each vertex of the cloth."""

    signed_distances: Tensor  # (B, V) negative inside
    normals: Tensor  # (B, V, 3) the direction out of the body
    own_limb: Tensor | bool = True  # (B, V) false where it is another limb's skin, which the cloth only keeps clear of

    def planes(self, x: Tensor, distances: Tensor | float, weights: Tensor) -> Planes:
        """The planes at these distances above the skin, which was found for positions `x`."""
        return Planes(self.normals, dot(x, self.normals) - self.signed_distances + distances, weights)


def nearest_skin(bodies: BodyBatch, x: Tensor, outward: Tensor, parts: Tensor, mask: Tensor) -> Skin:
    """The closest skin to the vertices of a mask, given the cloth's outward normals and body-part weights.

    A vertex inside a spike of the body leaves along its own normal, over the tip. Leaving by the closest point, on the
    spike's side, would open a hole in the cloth for the spike to pass through.
    """
    distances, normals, faces = bodies.nearest(x, mask)
    own_limb = bodies.wears(faces, parts)
    sideways = dot(normals, outward) < SkinContact.SPIKE_COSINE * dot(outward, outward)
    in_spike = bodies.cast(x, outward, (distances < 0) & own_limb & sideways, SkinContact.MAX_SPIKE).faces >= 0
    return Skin(distances, torch.where(in_spike[..., None], outward, normals), own_limb)


def with_occluders(skin: Skin, bodies: BodyBatch, origins: Tensor, x: Tensor, parts: Tensor) -> Skin:
    """Where another limb lies between a vertex and its bones, as a hand inside a skirt does, that limb's near side.

    The vertex then counts as buried, and comes back round the limb. `origins` are its points on its bones.
    """
    directions = unit(x - origins)
    exits, valid = bone_rays(bodies, origins, x, parts)
    remaining = norm(x - origins) - exits - SkinContact.RAY_OFFSET
    starts = origins + (exits + SkinContact.RAY_OFFSET)[..., None] * directions
    hits = bodies.cast(starts, directions, valid & (remaining > SkinContact.RAY_OFFSET))
    depths = remaining - hits.distances
    occluded = (hits.faces >= 0) & (depths > 0) & ~bodies.wears(hits.faces, parts)
    return Skin(
        torch.where(occluded, -depths, skin.signed_distances),
        torch.where(occluded[..., None], -directions, skin.normals),
        ~occluded & skin.own_limb,
    )


def bone_rays(bodies: BodyBatch, origins: Tensor, through: Tensor, parts: Tensor) -> tuple[Tensor, Tensor]:
    """(B, V) how far rays from the bones go to the skin, and whether they leave there through the cloth's own limb."""
    directions = unit(through - origins)
    faces, distances = bodies.cast(origins, directions)
    leaving = (faces >= 0) & (dot(triangle_normals(bodies.triangles(faces)), directions) > OnSkin.RAY_EXIT_COSINE)
    return distances, leaving & bodies.wears(faces, parts)


class DistanceCache(NamedTuple):
    """An earlier query of the skin, which bounds later distances and so saves asking again."""

    points: Tensor  # (B, V, 3)
    signed_distances: Tensor  # (B, V)

    def lower_bound(self, x: Tensor) -> Tensor:
        return self.signed_distances - norm(x - self.points)
