"""Cloth against cloth, of its own layer or another: each vertex keeps clear of the nearest face on either side."""

from typing import NamedTuple

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.devices import make_room
from lobofit.backend.kernels import ONE, TINY, ZERO, Vectors, bind, kernel, launch, real, vec3, warp_device
from lobofit.backend.tensors import FIXED_POINT
from lobofit.cloth.constraints import Going, Values, rubbed
from lobofit.mesh.differential import Fans

_SIDES = 2
_THICKNESS = real(0.012)  # metres between two sheets, to leave room for the detail that the coarse mesh lacks
_CLOSER = real(0.7)  # or this share of their distance at rest, if that is less
_RANGE = real(0.022)  # metres from which a face may reach a vertex before the next waypoint
_OVER = real(0.6)  # the least cosine between a face's normal and the way to a vertex that is over it, not beside it
_GAIN = real(0.25)  # of a contact's depth that one step takes out; a vertex may be in several
_RESCUE = real(0.003)  # metres that two sheets are parted by the next waypoint. More would throw them.
_FRICTION = real(0.2)
_UNITS = real(FIXED_POINT)


class _Contacts(NamedTuple):
    faces: Tensor  # (B, C, 2), or -1
    normals: Tensor  # (B, C, 2, 3)
    barycentrics: Tensor  # (B, C, 2, 3)
    distances: Tensor  # (B, C, 2) to keep


class Folds:
    """It watches tensors that change in place: which rows are going, and the cloth now and a step ago."""

    def __init__(self, going: Tensor, cloth: Tensor, before: Tensor, rest: Tensor, fans: Fans, inverse_masses: Tensor):
        (rows, count), faces = cloth.shape[:2], fans.faces[0]
        self._going, self._cloth, self._rest, self._fans = going, cloth, rest, fans
        boxes = cloth.new_zeros((2, rows, len(faces), 3), dtype=torch.float32)
        self._bound = bind(_boxes, (rows, len(faces)), going, cloth, faces, *boxes)
        self._bound()
        groups = torch.arange(rows, dtype=torch.int32, device=cloth.device).repeat_interleave(len(faces))
        make_room(cloth.device, len(groups))
        with wp.ScopedDevice(warp_device(cloth.device)):
            bounds = (wp.from_torch(corner.flatten(0, 1), wp.vec3) for corner in boxes)
            self._tree = wp.Bvh(*bounds, groups=wp.from_torch(groups), leaf_size=2)
        shape, sums = (rows, count, _SIDES), torch.zeros_like(cloth, dtype=torch.int64)
        normals, barycentrics = cloth.new_zeros(2, *shape, 3)
        self._contacts = _Contacts(faces.new_full(shape, -1), normals, barycentrics, cloth.new_zeros(shape))
        self._push = bind(_push, (rows, count), going, cloth, before, inverse_masses, faces, *self._contacts, sums)
        self._apply = bind(_apply, (rows, count), cloth, sums)

    def find(self) -> None:
        self._bound()
        self._tree.refit()
        mesh = self._cloth, self._fans.normals(self._cloth), self._rest, self._fans.faces[0]
        launch(_find, self._cloth.shape[:2], self._going, self._tree.id, *mesh, *self._contacts)

    def part(self) -> None:
        self._push()
        self._apply()


@kernel
def _boxes(
    going: Going, x: Vectors, faces: wp.array[wp.vec3i], low: wp.array2d[wp.vec3], high: wp.array2d[wp.vec3]
) -> None:
    row, f = wp.tid()
    a, b, c = wp.vec3(x[row, faces[f][0]]), wp.vec3(x[row, faces[f][1]]), wp.vec3(x[row, faces[f][2]])
    if going[row] and wp.isfinite(a + b + c):
        low[row, f] = wp.min(a, wp.min(b, c))
        high[row, f] = wp.max(a, wp.max(b, c))


@wp.func
def _closest(offset: vec3, u: vec3, v: vec3) -> vec3:
    """Barycentrics of the closest point in the triangle with sides u and v. Past an obtuse corner, of one near it."""
    uu, uv, vv, pu, pv = wp.dot(u, u), wp.dot(u, v), wp.dot(v, v), wp.dot(offset, u), wp.dot(offset, v)
    scale = ONE / (uu * vv - uv * uv + TINY)
    s, t = (vv * pu - uv * pv) * scale, (uu * pv - uv * pu) * scale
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
def _offset(x: Vectors, row: int, i: int, face: wp.vec3i, at: vec3) -> vec3:
    return x[row, i] - at[0] * x[row, face[0]] - at[1] * x[row, face[1]] - at[2] * x[row, face[2]]


@kernel
def _find(
    going: Going,
    tree: wp.uint64,
    x: Vectors,
    facing: Vectors,
    rest: Vectors,
    faces: wp.array[wp.vec3i],
    met: wp.array3d[int],
    normals: wp.array3d[vec3],
    barycentrics: wp.array3d[vec3],
    distances: wp.array3d[real],
) -> None:
    """Of faces equally near the lowest wins, so the tree's order does not show."""
    row, i = wp.tid()
    point, nearest, reach = x[row, i], wp.vec2d(_RANGE), wp.vec3(float(_RANGE))
    for k in range(_SIDES):
        met[row, i, k] = -1
    if not going[row] or not wp.isfinite(point):
        return
    root, leaf = wp.bvh_get_group_root(tree, row), wp.int32(0)
    query = wp.bvh_query_aabb(tree, wp.vec3(point) - reach, wp.vec3(point) + reach, root)
    while wp.bvh_query_next(query, leaf):
        f = leaf - row * faces.shape[0]
        if f < 0 or f >= faces.shape[0] or faces[f][0] == i or faces[f][1] == i or faces[f][2] == i:
            continue
        face = faces[f]
        a = x[row, face[0]]
        u, v = x[row, face[1]] - a, x[row, face[2]] - a
        at = _closest(point - a, u, v)
        offset = point - a - at[1] * u - at[2] * v
        distance, side = wp.length(offset), wp.where(wp.dot(offset, facing[row, i]) > ZERO, 0, 1)
        if not (distance < nearest[side] or (distance == nearest[side] and f < met[row, i, side])):
            continue
        normal = wp.normalize(offset)
        if distance < _THICKNESS or wp.abs(wp.dot(normal, wp.normalize(wp.cross(u, v)))) > _OVER:
            nearest[side] = distance
            met[row, i, side] = f
            normals[row, i, side] = normal
            barycentrics[row, i, side] = at
            wanted = wp.min(_THICKNESS, _CLOSER * wp.length(_offset(rest, row, i, face, at)))
            distances[row, i, side] = wp.min(wanted, distance + _RESCUE)


@kernel
def _push(
    going: Going,
    x: Vectors,
    before: Vectors,
    inverse_masses: Values,
    faces: wp.array[wp.vec3i],
    met: wp.array3d[int],
    normals: wp.array3d[vec3],
    barycentrics: wp.array3d[vec3],
    distances: wp.array3d[real],
    sums: wp.array2d[wp.vec3l],
) -> None:
    """The moves add up in fixed point, so threads may take the contacts in any order."""
    row, i = wp.tid()
    for k in range(_SIDES):
        if going[row] and met[row, i, k] >= 0:
            face = faces[met[row, i, k]]
            at = barycentrics[row, i, k]
            offset = _offset(x, row, i, face, at)
            depth = distances[row, i, k] - wp.dot(offset, normals[row, i, k])
            if depth > ZERO:
                softness = inverse_masses[i]
                for m in range(3):
                    softness += at[m] * at[m] * inverse_masses[face[m]]
                slide = offset - _offset(before, row, i, face, at)
                impulse = rubbed(normals[row, i, k], depth, slide, _FRICTION) * (_UNITS * _GAIN / softness)
                wp.atomic_add(sums, row, i, wp.vec3l(impulse * inverse_masses[i]))
                for m in range(3):
                    wp.atomic_add(sums, row, face[m], wp.vec3l(impulse * (-at[m] * inverse_masses[face[m]])))


@kernel
def _apply(x: Vectors, sums: wp.array2d[wp.vec3l]) -> None:
    row, i = wp.tid()
    x[row, i] = x[row, i] + vec3(sums[row, i]) / _UNITS
    sums[row, i] = wp.vec3l()
