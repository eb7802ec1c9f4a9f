"""Contact of cloth with cloth, of its own layer or another: each vertex against the closest face on either side."""

from typing import NamedTuple

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, TINY, ZERO, Vectors, kernel, launch, real, vec3
from lobofit.backend.tensors import FIXED_POINT, to_device
from lobofit.cloth.constraints import Active, Scalars, coulomb_friction
from lobofit.cloth.trees import GroupedTree
from lobofit.constants.cloth import Contact
from lobofit.mesh.differential import VertexFaces

_SIDES = 2


class SelfContacts(NamedTuple):
    faces: Tensor  # (B, C, 2), or -1 for none
    normals: Tensor  # (B, C, 2, 3) from the face to the vertex
    barycentrics: Tensor  # (B, C, 2, 3)
    distances: Tensor  # (B, C, 2) to keep

    @classmethod
    def none(cls, x: Tensor) -> "SelfContacts":
        shape = *x.shape[:2], _SIDES
        normals, barycentrics = x.new_zeros(2, *shape, 3)
        return cls(x.new_full(shape, -1, dtype=torch.int32), normals, barycentrics, x.new_zeros(shape))


class Reach(NamedTuple):
    """Metres within which sheets are looked for, and that they keep apart; or a share of their rest distance."""

    search: float = Contact.RANGE
    thickness: float = Contact.SELF_THICKNESS
    rest_share: float = Contact.SELF_REST_SHARE


class SelfCollider:
    def __init__(self, one_rings: VertexFaces, rest: Tensor, start: Tensor, reach: Reach | None = None) -> None:
        self._reach = reach or Reach()
        self._one_rings = one_rings
        self._rest = rest
        self._faces = one_rings.faces[0]
        rows, count = start.shape[:2]
        all_faces = (self._faces + to_device(count * np.arange(rows), start.device)[:, None, None]).flatten(0, 1)
        face_starts = len(self._faces) * np.arange(rows + 1)
        self._tree = GroupedTree(start.flatten(0, 1), all_faces, face_starts) if len(all_faces) else None

    def collide(self, x: Tensor, active: Tensor) -> SelfContacts:
        contacts = SelfContacts.none(x)
        if self._tree:
            self._tree.refit(x.flatten(0, 1))
            mesh = x, self._one_rings.normals(x), self._rest, self._faces
            launch(_find_contacts, x.shape[:2], active, self._tree.id, *mesh, *self._reach, *contacts)
        return contacts


@wp.func
def _closest_point(offset: vec3, u: vec3, v: vec3) -> vec3:
    """Barycentrics of the closest point in the triangle with sides u and v. Past an obtuse corner, of one near it."""
    uu = wp.dot(u, u)
    uv = wp.dot(u, v)
    vv = wp.dot(v, v)
    pu = wp.dot(offset, u)
    pv = wp.dot(offset, v)
    scale = ONE / (uu * vv - uv * uv + TINY)
    s = (vv * pu - uv * pv) * scale
    t = (uu * pv - uv * pu) * scale
    if s + t > ONE:
        t = wp.clamp((pv - pu + uu - uv) / (uu + vv - uv - uv + TINY), ZERO, ONE)
        s = ONE - t
    elif s < ZERO:
        s = ZERO
        t = wp.clamp(pv / (vv + TINY), ZERO, ONE)
    elif t < ZERO:
        s = wp.clamp(pu / (uu + TINY), ZERO, ONE)
        t = ZERO
    return vec3(ONE - s - t, s, t)


@wp.func
def _offset(x: Vectors, row: int, i: int, face: wp.vec3i, weights: vec3) -> vec3:
    """From a point of a face to vertex i."""
    return x[row, i] - weights[0] * x[row, face[0]] - weights[1] * x[row, face[1]] - weights[2] * x[row, face[2]]


@kernel
def _find_contacts(
    active: Active,
    tree: wp.uint64,
    x: Vectors,
    vertex_normals: Vectors,
    rest: Vectors,
    faces: wp.array[wp.vec3i],
    search: real,
    thickness: real,
    rest_share: real,
    hits: wp.array3d[int],
    normals: wp.array3d[vec3],
    barycentrics: wp.array3d[vec3],
    distances: wp.array3d[real],
) -> None:
    """Of faces equally near, the lowest index wins, so the result does not depend on the tree."""
    row, i = wp.tid()
    point = x[row, i]
    if not active[row] or not wp.isfinite(point):
        return
    nearest = wp.vec2d(search)
    reach = wp.vec3(float(search))
    leaf = wp.int32(0)
    query = wp.bvh_query_aabb(tree, wp.vec3(point) - reach, wp.vec3(point) + reach, wp.bvh_get_group_root(tree, row))
    while wp.bvh_query_next(query, leaf):
        f = leaf - row * faces.shape[0]
        if f < 0 or f >= faces.shape[0] or faces[f][0] == i or faces[f][1] == i or faces[f][2] == i:
            continue
        face = faces[f]
        a = x[row, face[0]]
        u = x[row, face[1]] - a
        v = x[row, face[2]] - a
        weights = _closest_point(point - a, u, v)
        offset = point - a - weights[1] * u - weights[2] * v
        distance = wp.length(offset)
        side = wp.where(wp.dot(offset, vertex_normals[row, i]) > ZERO, 0, 1)
        if not (distance < nearest[side] or (distance == nearest[side] and f < hits[row, i, side])):
            continue
        normal = wp.normalize(offset)
        if distance < thickness or wp.abs(wp.dot(normal, wp.normalize(wp.cross(u, v)))) > real(Contact.SELF_COSINE):
            nearest[side] = distance
            hits[row, i, side] = f
            normals[row, i, side] = normal
            barycentrics[row, i, side] = weights
            wanted = wp.min(thickness, rest_share * wp.length(_offset(rest, row, i, face, weights)))
            distances[row, i, side] = wp.min(wanted, distance + real(Contact.SELF_RECOVERY))


@kernel
def accumulate_self_contacts(
    active: Active,
    x: Vectors,
    previous: Vectors,
    inverse_masses: Scalars,
    faces: wp.array[wp.vec3i],
    hits: wp.array3d[int],
    normals: wp.array3d[vec3],
    barycentrics: wp.array3d[vec3],
    distances: wp.array3d[real],
    corrections: wp.array2d[wp.vec3l],
) -> None:
    """One Jacobi pass. Corrections are summed in fixed point, so threads may take the contacts in any order."""
    row, i = wp.tid()
    for side in range(_SIDES):
        if active[row] and hits[row, i, side] >= 0:
            face = faces[hits[row, i, side]]
            weights = barycentrics[row, i, side]
            offset = _offset(x, row, i, face, weights)
            depth = distances[row, i, side] - wp.dot(offset, normals[row, i, side])
            if depth > ZERO:
                generalised_inverse_mass = inverse_masses[i]
                for m in range(3):
                    generalised_inverse_mass += weights[m] * weights[m] * inverse_masses[face[m]]
                slip = offset - _offset(previous, row, i, face, weights)
                impulse = coulomb_friction(normals[row, i, side], depth, slip, real(Contact.SELF_FRICTION))
                impulse = impulse * (real(FIXED_POINT) * real(Contact.SELF_GAIN) / generalised_inverse_mass)
                wp.atomic_add(corrections, row, i, wp.vec3l(impulse * inverse_masses[i]))
                for m in range(3):
                    wp.atomic_add(
                        corrections, row, face[m], wp.vec3l(impulse * (-weights[m] * inverse_masses[face[m]]))
                    )


@kernel
def apply_corrections(x: Vectors, corrections: wp.array2d[wp.vec3l]) -> None:
    row, i = wp.tid()
    x[row, i] = x[row, i] + vec3(corrections[row, i]) / real(FIXED_POINT)
    corrections[row, i] = wp.vec3l()
