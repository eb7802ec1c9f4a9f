"""Finding the skin under each vertex. What contact with it costs is in `energy`."""

from typing import NamedTuple

import torch
from torch import Tensor

from lobofit.backend.tensors import dot, norm, triangle_normals, unit
from lobofit.batch.bodies import BodyBatch
from lobofit.constants.garment import OnSkin
from lobofit.energy.contact import Planes

_SPIKE = 0.06  # metres: the longest that cloth is lifted over
_SIDEWAYS = 0.5  # the cosine between the nearest way out and the cloth's normal, below which it is a spike's side
_OFF_SKIN = 1e-3  # metres past a hit at which a second ray starts


class Skin(NamedTuple):
    """The body under each vertex, as a plane."""

    signed_distances: Tensor  # (B, V) negative inside
    normals: Tensor  # (B, V, 3) the way out
    worn: Tensor | bool = True  # (B, V) false where it is another limb's, which the cloth only keeps clear of

    def planes(self, cloth: Tensor, distances: Tensor | float, weights: Tensor) -> Planes:
        """Planes that are met at these distances from the skin."""
        return Planes(self.normals, dot(cloth, self.normals) - self.signed_distances + distances, weights)


def nearest_skin(bodies: BodyBatch, cloth: Tensor, outward: Tensor, parts: Tensor, chosen: Tensor) -> Skin:
    """By its `outward` normals, cloth goes over the tip of a spike: the nearest way out would widen a hole."""
    distances, normals, faces = bodies.nearest(cloth, chosen)
    worn = bodies.wears(faces, parts)
    astray = (distances < 0) & worn & (dot(normals, outward) < _SIDEWAYS * dot(outward, outward))
    astray = bodies.cast(cloth, outward, astray, _SPIKE).faces >= 0
    return Skin(distances, torch.where(astray[..., None], outward, normals), worn)


def shadowed(bodies: BodyBatch, origins: Tensor, cloth: Tensor, parts: Tensor, skin: Skin) -> Skin:
    """Cloth that another limb hides from its own bones, like a skirt beyond a hand, must come back round it."""
    directions, (own, valid) = unit(cloth - origins), bone_rays(bodies, origins, cloth, parts)
    beyond = norm(cloth - origins) - own - _OFF_SKIN
    other = bodies.cast(origins + (own + _OFF_SKIN)[..., None] * directions, directions, valid & (beyond > _OFF_SKIN))
    depths = beyond - other.distances
    hidden = (other.faces >= 0) & (depths > 0) & ~bodies.wears(other.faces, parts)
    normals = torch.where(hidden[..., None], -directions, skin.normals)
    return Skin(torch.where(hidden, -depths, skin.signed_distances), normals, ~hidden & skin.worn)


def bone_rays(bodies: BodyBatch, origins: Tensor, through: Tensor, parts: Tensor) -> tuple[Tensor, Tensor]:
    """How far rays from the bones go to leave the body, and whether they do so through the cloth's own part of it."""
    directions = unit(through - origins)
    faces, distances = bodies.cast(origins, directions)
    leaving = (faces >= 0) & (dot(triangle_normals(bodies.triangles(faces)), directions) > OnSkin.RAY_EXIT_COSINE)
    return distances, leaving & bodies.wears(faces, parts)
