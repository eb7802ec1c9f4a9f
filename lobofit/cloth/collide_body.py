"""Contact with moving bodies and with the floor: planes, found at each waypoint, that move with the skin."""

from itertools import pairwise
from typing import NamedTuple

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.devices import make_room
from lobofit.backend.kernels import ONE, ZERO, Reals, Vectors, kernel, launch, mat33, real, vec3, warp_device
from lobofit.backend.tensors import to_device
from lobofit.cloth.constraints import Going, Values, rubbed

_NEAREST, _OPPOSITE, _WEDGE, _PLANES = range(4)  # a vertex's planes: the skin, a crease's other side, and its way out
_CORE = real(0.003)  # metres from the skin within which contact is hard
_CUSHION = real(0.1)  # beyond that, the share of a vertex's depth in its margin that one step takes out
_RANGE = real(0.022)  # metres beyond its margin from which skin may reach a vertex before the next waypoint
_RESCUE = real(0.004)  # metres that buried cloth is lifted by the next waypoint. More would throw it.
_FLOOR_RESCUE = real(1e-4)  # and in one step, from under the floor
_ON_SKIN = real(1e-4)  # metres within which the offset from the skin has no direction to trust
_BEHIND = real(-0.3)  # the cosine between that offset and a face's normal, below which a vertex is buried
_PROBE, _PROBE_SHARE = real(0.012), 0.8  # metres further out to look for a crease's other side; how much of that round
_CREASED = real(-0.2)  # the cosine between two sides' normals, below which they make a crease
_NARROWEST, _EXPEL = real(0.024), real(0.01)  # metres: the least crease that cloth may lie in, and a waypoint's push
_PARALLEL = real(0.2)  # radians between a crease's sides, below which its way out is unsure


class SkinPlanes(NamedTuple):
    normals: Tensor  # (B, C, 3, 3)
    paces: Tensor  # (B, C, 3, 3) the skin's move in one step
    offsets: Tensor  # (B, C, 3) the skin's place along the normal
    margins: Tensor  # (B, C, 3), zero for no contact

    @classmethod
    def none(cls, cloth: Tensor) -> "SkinPlanes":
        shape = *cloth.shape[:2], _PLANES
        return cls(*cloth.new_zeros(2, *shape, 3), *cloth.new_zeros(2, *shape))


class MovingSkin:
    """One tree for each row, refitted as its body moves. The rows' vertices and faces lie end to end."""

    def __init__(self, vertices: Tensor, faces: Tensor, face_starts: Array) -> None:
        self.vertices, self._faces, self._points = vertices, faces, vertices.float()
        make_room(vertices.device, len(faces))
        with wp.ScopedDevice(warp_device(vertices.device)):
            points = wp.from_torch(self._points, wp.vec3)
            self._meshes = [wp.Mesh(points, wp.from_torch(faces[a:b].flatten())) for a, b in pairwise(face_starts)]
        self._trees = torch.tensor([mesh.id for mesh in self._meshes], dtype=torch.int64, device=vertices.device)
        self._starts, self._fresh = to_device(face_starts, vertices.device), True

    def find(self, going: Tensor, cloth: Tensor, margins: Tensor, ahead: Tensor, steps: int, out: SkinPlanes) -> None:
        """The contacts for so many steps, in which the bodies' vertices go to `ahead`."""
        body = self._trees, self._starts, self._faces, self.vertices, ahead
        launch(_find, cloth.shape[:2], going, cloth, margins, *body, self._fresh, 1 / steps, *out)
        self._fresh = False

    def move(self, vertices: Tensor, rows: Array) -> None:
        """Only some rows' vertices differ."""
        self.vertices = vertices
        self._points.copy_(vertices)
        for row in rows:
            self._meshes[row].refit()


@wp.struct
class _Plane:
    normal: vec3
    travel: vec3
    offset: real
    margin: real


@wp.func
def _plane(
    point: vec3,
    hit: wp.MeshQueryPoint,
    face: wp.vec3i,
    now: wp.array[vec3],
    ahead: wp.array[vec3],
    pressed: mat33,
    fresh: bool,
) -> _Plane:
    """A vertex behind a face is buried only if it has come through a plane that `pressed` on it, or it is `fresh`.

    Otherwise it is skin that a joint has folded inside out, which would draw the cloth in.
    """
    u, v, plane = real(hit.u), real(hit.v), _Plane()
    a, b, c = now[face[0]], now[face[1]], now[face[2]]
    nearest, normal = u * a + v * b + (ONE - u - v) * c, wp.normalize(wp.cross(b - a, c - a))
    away = wp.normalize(point - nearest)
    away *= wp.where(wp.dot(away, normal) < _BEHIND and (fresh or wp.min(pressed @ away) < ZERO), -ONE, ONE)
    plane.normal = wp.where(wp.length(point - nearest) > _ON_SKIN, away, normal)
    plane.travel = u * ahead[face[0]] + v * ahead[face[1]] + (ONE - u - v) * ahead[face[2]] - nearest
    plane.offset = wp.dot(nearest, plane.normal)
    return plane


@wp.func
def _wedge(point: vec3, first: _Plane, second: _Plane) -> _Plane:
    """Sends a vertex out of a crease before that closes. Its sides alone would only press it flat."""
    out, plane = first.normal + second.normal, _Plane()
    short = _NARROWEST - (wp.dot(point, out) - first.offset - second.offset)
    if wp.dot(first.normal, second.normal) < _CREASED and short > ZERO:
        opening = wp.max(wp.length(out), real(1e-9))
        plane.normal = out / opening
        plane.travel = (first.travel + second.travel) * real(0.5)
        plane.offset = wp.dot(point, plane.normal) - _RANGE  # so far back that only its cushion acts
        plane.margin = _RANGE + wp.min(short / opening, _EXPEL) * wp.min(opening / _PARALLEL, ONE)
    return plane


@kernel
def _find(
    going: Going,
    x: Vectors,
    wanted: Reals,
    trees: wp.array[wp.uint64],
    starts: wp.array[int],
    faces: wp.array[wp.vec3i],
    now: wp.array[vec3],
    ahead: wp.array[vec3],
    fresh: bool,
    share: real,
    normals: wp.array3d[vec3],
    paces: wp.array3d[vec3],
    offsets: wp.array3d[real],
    margins: wp.array3d[real],
) -> None:
    row, i = wp.tid()
    point, first, second, wedge = x[row, i], _Plane(), _Plane(), _Plane()
    pressed = wp.matrix_from_rows(normals[row, i, _NEAREST], normals[row, i, _OPPOSITE], vec3())
    if going[row] and wp.isfinite(point):
        hit = wp.mesh_query_point_no_sign(trees[row], wp.vec3(point), float(wanted[row, i] + _RANGE))
        if hit.result:
            first = _plane(point, hit, faces[starts[row] + hit.face], now, ahead, pressed, fresh)
            first.margin = wanted[row, i]
            height = wp.dot(point, first.normal) - first.offset
            probe, clear = point + first.normal * (_PROBE - wp.min(height, ZERO)), _PROBE + wp.max(height, ZERO)
            hit = wp.mesh_query_point_no_sign(trees[row], wp.vec3(probe), _PROBE_SHARE * float(clear))
            if hit.result:
                second = _plane(probe, hit, faces[starts[row] + hit.face], now, ahead, pressed, True)
                deepest = wp.where(wp.max(pressed @ second.normal) > -_BEHIND, _PROBE, ZERO)
                if wp.dot(point, second.normal) - second.offset <= -deepest:
                    second = _Plane()
                else:
                    wedge = _wedge(point, first, second)
                    first.margin = wp.where(wedge.margin > ZERO, wp.min(first.margin, _CORE), first.margin)
                    second.margin = first.margin
    for k in range(_PLANES):
        plane = wp.where(k == _NEAREST, first, wp.where(k == _OPPOSITE, second, wedge))
        normals[row, i, k] = plane.normal
        paces[row, i, k] = plane.travel * share
        offsets[row, i, k] = wp.min(plane.offset, wp.dot(point, plane.normal) + _RESCUE)
        margins[row, i, k] = plane.margin


@kernel
def touch(
    going: Going,
    x: Vectors,
    before: Vectors,
    friction: Values,
    grips: Values,
    up: wp.array[vec3],
    floors: Values,
    normals: wp.array3d[vec3],
    paces: wp.array3d[vec3],
    offsets: wp.array3d[real],
    margins: wp.array3d[real],
) -> None:
    """Each plane moves on, and pushes its vertex out. `grips` is each row's share of the cloth's friction."""
    row, i = wp.tid()
    if going[row]:
        point = x[row, i]
        rubbing = grips[row] * friction[i]
        for k in range(_PLANES):
            margin = margins[row, i, k]
            if margin > ZERO:
                normal = normals[row, i, k]
                offset = offsets[row, i, k] + wp.dot(paces[row, i, k], normal)
                offsets[row, i, k] = offset
                height = wp.dot(point, normal) - offset
                push = wp.max(_CUSHION * (margin - height), wp.min(margin, _CORE) - height)
                if push > ZERO:
                    point += rubbed(normal, push, point - before[row, i] - paces[row, i, k], rubbing)
        depth = floors[row] + _CORE - wp.dot(point, up[row])
        if depth > ZERO:
            sinking = wp.max(wp.dot(before[row, i] - point, up[row]), ZERO)
            point += rubbed(up[row], wp.min(depth, sinking + _FLOOR_RESCUE), point - before[row, i], rubbing)
        x[row, i] = point
