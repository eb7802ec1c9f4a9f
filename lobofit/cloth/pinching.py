"""Cloth that a body pinches stays with the limb that wears it (Baraff, Witkin and Kass, Untangling Cloth, 2003).

Skin that comes at the cloth from outside, or belongs to another limb, is an intruder. A vertex that an intruder crushes
or drags is caught: it ignores that bone's skin, and other cloth, until the skin has gone. Sets of roles are bit masks.
"""

from collections.abc import Sequence

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ZERO, Flags, Indices, Reals, Vectors, kernel, launch, real, vec3
from lobofit.backend.tensors import norm, to_device
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.batch.mesh import one_rings_of
from lobofit.cloth.collide_body import CLOSEST, EXPELLING, BodyCollider, BodyContacts
from lobofit.cloth.collide_self import SelfContacts
from lobofit.cloth.trees import SkinQuery, closest_face
from lobofit.constants.cloth import Contact, Pinch
from lobofit.constants.garment import OnSkin
from lobofit.model.roles import LOWER_LIMBS, ROLES
from lobofit.prepare.body import Body
from lobofit.rig.bones import role_to_part

# These press on cloth from outside. Others, such as an upper arm, close a crease that the cloth can slide out of.
_EXTREMITIES = ~sum(1 << k for k, role in enumerate(ROLES) if not any(role in limb for limb in LOWER_LIMBS))

_COLLIDER = 1 << len(ROLES)


class Pinches:
    """The state of all layers' C coarse vertices. On a body that was mended, none is ever caught."""

    def __init__(self, rest_state: ClothOnBody, bodies: Sequence[Body], rest: Tensor) -> None:
        device = rest.device
        layers = rest_state.layers
        model = rest_state.garment.cloth_model
        self._unmended = to_device([body.unmended for body in bodies], device)
        self._rest = rest
        self._one_rings = one_rings_of(model.faces, rest.shape[1], device)
        self._orientation = torch.cat([layer.coarse.orientation for layer in layers], 1).sign()
        self._edges = to_device(model.edges, device).long().T
        self._lengths = norm(rest[:, self._edges[0]] - rest[:, self._edges[1]])

        weights = torch.cat([layer.weights for layer in layers], 1)
        parts = torch.cat([layer.parts for layer in layers], 1)
        self._bones = _bits(weights >= Pinch.WEARER * weights.amax(2, keepdim=True))
        self._limbs = _bits(parts[..., role_to_part().argmax(1).tolist()] > OnSkin.SAME_LIMB) | self._bones
        self._hanging = torch.cat([layer.layer.hanging.expand(1, -1) for layer in layers], 1)
        self.ignored = torch.zeros_like(self._bones)  # (B, C) the roles whose skin each vertex passes through

    def give_way(
        self, x: Tensor, substeps: Tensor, collider: BodyCollider, body: BodyContacts, cloth: SelfContacts
    ) -> None:
        """Catch and release vertices, and remove the contacts that the caught ones ignore."""
        substeps = substeps * self._unmended
        outward = self._one_rings.normals(x) * self._orientation[..., None]
        state = substeps, x, outward, self.ignored
        buried = torch.zeros_like(self.ignored, dtype=torch.bool)
        launch(_release, x.shape[:2], *state, buried, *collider.query)
        skin = collider.plane_faces, *collider.query[3:]
        launch(_catch, x.shape[:2], *state, self._bones, self._limbs, self._stretches(x), *skin, *body)
        launch(_stick, x.shape[:2], buried, x, *body)
        wearers = torch.where(self._hanging, self._limbs, self._bones)
        sheets = self._rest, self._one_rings.faces[0], cloth.faces, cloth.normals
        launch(_part_sheets, x.shape[:2], *state, wearers, *sheets)

    def _stretches(self, x: Tensor) -> Tensor:
        """(B, C) the greatest ratio of length to rest length among each vertex's edges."""
        ratios = norm(x[:, self._edges[0]] - x[:, self._edges[1]]) / (self._lengths + Contact.HARD_MARGIN)
        stretches = torch.zeros_like(x[..., 0])
        for ends in self._edges:
            stretches.scatter_reduce_(1, ends.expand_as(ratios), ratios, "amax")
        return stretches


def _bits(roles: Tensor) -> Tensor:
    """(...) bit masks from (..., R) flags."""
    return (roles * to_device(1 << np.arange(roles.shape[-1]), roles.device)).sum(-1).int()


@wp.func
def _normal(faces: wp.array[wp.vec3i], vertices: wp.array[vec3], face: int) -> vec3:
    corner = vertices[faces[face][0]]
    return wp.normalize(wp.cross(vertices[faces[face][1]] - corner, vertices[faces[face][2]] - corner))


@kernel
def _release(
    substeps: wp.array[int],
    x: Vectors,
    outward: Vectors,
    ignored: Indices,
    buried: Flags,
    grouped: bool,
    trees: wp.array[wp.uint64],
    face_starts: wp.array[int],
    faces: wp.array[wp.vec3i],
    roles: wp.array[int],
    vertices: wp.array[vec3],
) -> None:
    """A vertex is free once the skin that it ignores is out of reach, or has left it room on the cloth's outer side."""
    row, i = wp.tid()
    if substeps[row] == 0 or ignored[row, i] == 0 or not wp.isfinite(x[row, i]):
        return
    skin = SkinQuery(grouped, trees[row], row, face_starts, faces, roles, vertices)
    hit = closest_face(skin, x[row, i], Pinch.HOLD, ~ignored[row, i])
    if hit.face >= 0:
        normal = _normal(faces, vertices, hit.face)
        height = wp.dot(x[row, i] - vertices[faces[hit.face][0]], normal)
        buried[row, i] = height < ZERO
        if height < real(Pinch.RELEASE) or wp.dot(normal, outward[row, i]) > ZERO:
            return
    ignored[row, i] = 0


@kernel
def _catch(
    substeps: wp.array[int],
    x: Vectors,
    outward: Vectors,
    ignored: Indices,
    bones: Indices,
    limbs: Indices,
    stretches: Reals,
    plane_faces: wp.array2d[wp.vec2i],
    faces: wp.array[wp.vec3i],
    roles: wp.array[int],
    vertices: wp.array[vec3],
    normals: wp.array3d[vec3],
    velocities: wp.array3d[vec3],
    offsets: wp.array3d[real],
    margins: wp.array3d[real],
) -> None:
    row, i = wp.tid()
    if substeps[row] == 0:
        return
    heights = wp.vec2d()
    gap = real(0.0)  # between the two sides of a crease, by the next waypoint
    for k in range(2):
        heights[k] = wp.dot(x[row, i], normals[row, i, k]) - offsets[row, i, k]
        gap += heights[k] - real(substeps[row]) * wp.dot(velocities[row, i, k], normals[row, i, k])
    in_crease = wp.dot(normals[row, i, 0], normals[row, i, 1]) < real(Contact.CREASE_COSINE)
    crushed = in_crease and gap < real(Pinch.CRUSHED)
    for k in range(2):
        face = plane_faces[row, i][k]
        if face < 0 or (roles[face] & bones[row, i]) != 0:
            continue
        normal = _normal(faces, vertices, face)
        other_limb = (roles[face] & limbs[row, i]) == 0
        outside = wp.dot(normal, outward[row, i]) < ZERO
        buried = heights[k] < -real(Pinch.BURIED) or wp.dot(normal, normals[row, i, k]) < real(Contact.BEHIND)
        dragged = stretches[row, i] > real(Pinch.DRAGGED) and heights[k] < margins[row, i, k]
        is_limb = roles[face] != _COLLIDER  # cloth may lie over a chair with either side
        hooked = other_limb and is_limb and wp.dot(normal, outward[row, i]) > real(Pinch.HOOKED)
        presses = other_limb and (roles[face] & _EXTREMITIES) != 0
        caught = (other_limb or outside) and (buried or dragged or hooked or (presses and crushed))
        if caught:
            ignored[row, i] = ignored[row, i] | roles[face]
            margins[row, i, k] = ZERO
        if caught or presses:  # a hand that expelled the cloth under it would open a hole
            margins[row, i, EXPELLING] = ZERO


@kernel
def _stick(
    buried: Flags,
    x: Vectors,
    normals: wp.array3d[vec3],
    velocities: wp.array3d[vec3],
    offsets: wp.array3d[real],
    margins: wp.array3d[real],
) -> None:
    """A plane that faces the wearer's skin, and moves with it, presses a vertex there while it is in an intruder."""
    row, i = wp.tid()
    if buried[row, i] and margins[row, i, CLOSEST] > ZERO:
        normal = normals[row, i, CLOSEST]
        margin = real(Contact.HARD_MARGIN)
        level = wp.max(wp.dot(x[row, i], normal) - real(Contact.MAX_RECOVERY), offsets[row, i, CLOSEST] + margin)
        margins[row, i, CLOSEST] = wp.min(margins[row, i, CLOSEST], margin)
        normals[row, i, EXPELLING] = -normal
        velocities[row, i, EXPELLING] = velocities[row, i, CLOSEST]
        offsets[row, i, EXPELLING] = -level - margin
        margins[row, i, EXPELLING] = margin


@kernel
def _part_sheets(
    substeps: wp.array[int],
    x: Vectors,
    outward: Vectors,
    ignored: Indices,
    wearers: Indices,
    rest: Vectors,
    faces: wp.array[wp.vec3i],
    hits: wp.array3d[int],
    normals: wp.array3d[vec3],
) -> None:
    """Sheets from afar pass through caught cloth. Two bones' sheets that have crossed do not touch, and come free."""
    row, i = wp.tid()
    for side in range(2):
        if substeps[row] > 0 and hits[row, i, side] >= 0:
            face = faces[hits[row, i, side]]
            corner = face[0]
            caught = (ignored[row, i] | ignored[row, corner] | ignored[row, face[1]] | ignored[row, face[2]]) != 0
            normal = normals[row, i, side]
            inside_to_inside = wp.dot(normal, outward[row, i]) > ZERO and wp.dot(normal, outward[row, corner]) < ZERO
            crossed = inside_to_inside and (wearers[row, i] & wearers[row, corner]) == 0
            if (caught or crossed) and wp.length(rest[row, i] - rest[row, corner]) > real(Pinch.APPROACH):
                hits[row, i, side] = -1
