"""Contact with moving bodies and the floor: planes that are found at each waypoint, and move with the skin."""

from typing import NamedTuple

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.kernels import ONE, ZERO, Indices, Reals, Vectors, kernel, launch, mat33, real, vec3
from lobofit.backend.tensors import to_device
from lobofit.cloth.constraints import Active, Scalars, coulomb_friction
from lobofit.cloth.trees import ClosestFace, SkinQuery, SkinTrees, closest_face
from lobofit.constants.cloth import Contact

# A vertex has three planes: the closest skin, the other side of a crease, and one that pushes it out of that crease.
CLOSEST, _OPPOSITE, EXPELLING, _PLANES = range(4)


class BodyContacts(NamedTuple):
    normals: Tensor  # (B, C, 3, 3)
    velocities: Tensor  # (B, C, 3, 3) the skin's displacement in one substep
    offsets: Tensor  # (B, C, 3) the skin's position along the normal
    margins: Tensor  # (B, C, 3) the gap to keep, or zero for no contact

    @classmethod
    def none(cls, x: Tensor) -> "BodyContacts":
        shape = *x.shape[:2], _PLANES
        return cls(*x.new_zeros(2, *shape, 3), *x.new_zeros(2, *shape))


class BodyCollider:
    """All rows' vertices and faces are concatenated."""

    def __init__(
        self, vertices: Tensor, faces: Tensor, face_starts: Array, margins: Tensor, roles: Tensor | None = None
    ) -> None:
        """`margins` is (B, C): the gap that each vertex keeps from the skin. `roles` has a bit for each face."""
        self._vertices = vertices
        self._faces = faces
        self._roles = faces.new_zeros(len(faces), dtype=torch.int32) if roles is None else roles
        self._face_starts = to_device(face_starts, vertices.device)
        self._margins = margins
        self._trees = SkinTrees(vertices, faces, face_starts)
        self.plane_faces = margins.new_zeros((*margins.shape, 2), dtype=torch.int32)  # of the latest contacts, or -1

    @property
    def query(self) -> tuple[bool | Tensor, ...]:
        """The kernel arguments from which each row's `SkinQuery` is made."""
        return bool(self._trees.grouped), self._trees.ids, self._face_starts, self._faces, self._roles, self._vertices

    def collide(
        self, x: Tensor, ahead: Tensor, substeps: Tensor, last: BodyContacts | None, ignored: Tensor | None = None
    ) -> BodyContacts:
        """The contacts for each row's next (B,) substeps, in which the bodies' vertices go to `ahead`.

        The `last` contacts tell cloth that has sunk into the skin from cloth behind skin that is folded inside out.
        Each vertex passes through the roles in its (B, C) bit mask `ignored`.
        """
        contacts = BodyContacts.none(x)
        ignored = torch.zeros_like(self.plane_faces[..., 0]) if ignored is None else ignored
        self.plane_faces.fill_(-1)
        body = *self.query, ahead, ignored, self.plane_faces
        history = last is None, contacts.normals if last is None else last.normals
        launch(_find_contacts, x.shape[:2], substeps, x, self._margins, *body, *history, *contacts)
        return contacts

    def move_to(self, vertices: Tensor, moved_rows: Array) -> None:
        self._vertices = vertices
        self._trees.refit(vertices, moved_rows)


@wp.struct
class _Plane:
    normal: vec3
    travel: vec3  # of the skin, by the next waypoint
    offset: real
    margin: real


@wp.func
def _skin_plane(
    point: vec3,
    hit: ClosestFace,
    faces: wp.array[wp.vec3i],
    vertices: wp.array[vec3],
    ahead: wp.array[vec3],
    last_normals: mat33,
    trust_face: bool,
) -> _Plane:
    """The plane through the closest point of a face, facing out of the body.

    A point behind the face is buried only if it has come through one of its last planes, or with `trust_face`.
    Otherwise the face is skin that a joint has folded inside out, which would draw the cloth in.
    """
    face = faces[hit.face]
    u = hit.u
    v = hit.v
    a = vertices[face[0]]
    b = vertices[face[1]]
    c = vertices[face[2]]
    closest = u * a + v * b + (ONE - u - v) * c
    normal = wp.normalize(wp.cross(b - a, c - a))
    away = wp.normalize(point - closest)
    buried = wp.dot(away, normal) < real(Contact.BEHIND) and (trust_face or wp.min(last_normals @ away) < ZERO)
    away *= wp.where(buried, -ONE, ONE)
    plane = _Plane()
    plane.normal = wp.where(wp.length(point - closest) > real(Contact.ON_SKIN), away, normal)
    plane.travel = u * ahead[face[0]] + v * ahead[face[1]] + (ONE - u - v) * ahead[face[2]] - closest
    plane.offset = wp.dot(closest, plane.normal)
    return plane


@wp.func
def _expelling_plane(point: vec3, first: _Plane, second: _Plane) -> _Plane:
    """A plane that pushes a vertex out of a crease before that closes. The two sides alone would only press it flat."""
    plane = _Plane()
    bisector = first.normal + second.normal
    shortfall = real(Contact.MIN_CREASE) - (wp.dot(point, bisector) - first.offset - second.offset)
    if wp.dot(first.normal, second.normal) < real(Contact.CREASE_COSINE) and shortfall > ZERO:
        opening = wp.max(wp.length(bisector), real(1e-9))
        push = wp.min(shortfall / opening, real(Contact.MAX_EXPULSION))
        plane.normal = bisector / opening
        plane.travel = (first.travel + second.travel) * real(0.5)
        plane.offset = wp.dot(point, plane.normal) - real(Contact.RANGE)  # so far back that only the soft gain acts
        plane.margin = real(Contact.RANGE) + push * wp.min(opening / real(Contact.PARALLEL), ONE)
    return plane


@kernel
def _find_contacts(
    substeps: wp.array[int],
    x: Vectors,
    vertex_margins: Reals,
    grouped: bool,
    trees: wp.array[wp.uint64],
    face_starts: wp.array[int],
    faces: wp.array[wp.vec3i],
    roles: wp.array[int],
    vertices: wp.array[vec3],
    ahead: wp.array[vec3],
    ignored: Indices,
    plane_faces: wp.array2d[wp.vec2i],
    is_first: bool,
    history: wp.array3d[vec3],
    normals: wp.array3d[vec3],
    velocities: wp.array3d[vec3],
    offsets: wp.array3d[real],
    margins: wp.array3d[real],
) -> None:
    row, i = wp.tid()
    point = x[row, i]
    if substeps[row] == 0 or not wp.isfinite(point):
        for k in range(_PLANES):
            normals[row, i, k] = history[row, i, k]  # for when the row goes on
        return
    radius = float(vertex_margins[row, i] + real(Contact.RANGE))
    skin = SkinQuery(grouped, trees[row], row, face_starts, faces, roles, vertices)
    hit = closest_face(skin, point, radius, ignored[row, i])
    if hit.face < 0:
        return
    found = wp.vec2i(hit.face, -1)
    last = wp.matrix_from_rows(history[row, i, CLOSEST], history[row, i, _OPPOSITE], vec3())
    closest = _skin_plane(point, hit, faces, vertices, ahead, last, is_first)
    closest.margin = vertex_margins[row, i]
    opposite = _Plane()
    expelling = _Plane()

    # A probe a little further out finds other skin only where the vertex is in a crease.
    reach = real(Contact.PROBE)
    height = wp.dot(point, closest.normal) - closest.offset
    probe = point + closest.normal * (reach - wp.min(height, ZERO))
    probe_height = reach + wp.max(height, ZERO)
    radius = Contact.PROBE_RADIUS * float(probe_height)
    hit = closest_face(skin, probe, radius, ignored[row, i])
    if hit.face >= 0:
        candidate = _skin_plane(probe, hit, faces, vertices, ahead, last, True)
        max_depth = wp.where(wp.max(last @ candidate.normal) > -real(Contact.BEHIND), reach, ZERO)
        if wp.dot(point, candidate.normal) - candidate.offset > -max_depth:
            opposite = candidate
            found[1] = hit.face
            expelling = _expelling_plane(point, closest, opposite)
            narrowed = wp.min(closest.margin, real(Contact.HARD_MARGIN))
            closest.margin = wp.where(expelling.margin > ZERO, narrowed, closest.margin)
            opposite.margin = closest.margin
    plane_faces[row, i] = found
    for k in range(_PLANES):
        plane = wp.where(k == CLOSEST, closest, wp.where(k == _OPPOSITE, opposite, expelling))
        normals[row, i, k] = plane.normal
        velocities[row, i, k] = plane.travel * (ONE / real(substeps[row]))
        offsets[row, i, k] = wp.min(plane.offset, wp.dot(point, plane.normal) + real(Contact.MAX_RECOVERY))
        margins[row, i, k] = plane.margin


@kernel
def project_body_contacts(
    active: Active,
    x: Vectors,
    previous: Vectors,
    friction: Scalars,
    friction_scales: Scalars,
    up: wp.array[vec3],
    floors: Scalars,
    normals: wp.array3d[vec3],
    velocities: wp.array3d[vec3],
    offsets: wp.array3d[real],
    margins: wp.array3d[real],
) -> None:
    """Advance each plane by one substep, and project its vertex out of it and off the floor, with friction."""
    row, i = wp.tid()
    if active[row]:
        point = x[row, i]
        coefficient = friction_scales[row] * friction[i]
        hard_margin = real(Contact.HARD_MARGIN)
        for k in range(_PLANES):
            margin = margins[row, i, k]
            if margin > ZERO:
                normal = normals[row, i, k]
                offset = offsets[row, i, k] + wp.dot(velocities[row, i, k], normal)
                offsets[row, i, k] = offset
                height = wp.dot(point, normal) - offset
                push = wp.max(real(Contact.SOFT_GAIN) * (margin - height), wp.min(margin, hard_margin) - height)
                if push > ZERO:
                    slip = point - previous[row, i] - velocities[row, i, k]
                    point += coulomb_friction(normal, push, slip, coefficient)
        depth = floors[row] + hard_margin - wp.dot(point, up[row])
        if depth > ZERO:
            sinking = wp.max(wp.dot(previous[row, i] - point, up[row]), ZERO)
            lift = wp.min(depth, sinking + real(Contact.FLOOR_RECOVERY))
            point += coulomb_friction(up[row], lift, point - previous[row, i], coefficient)
        x[row, i] = point
