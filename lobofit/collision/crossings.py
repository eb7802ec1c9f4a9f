"""Triangles that cross, for a whole batch: a tree of boxes finds candidates, and exact predicates decide.

The two are separate kernels, since the predicates' registers would leave a GPU few threads for walking the tree.
"""

from typing import NamedTuple

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.devices import make_room
from lobofit.backend.kernels import Flags, Triples, Vectors, kernel, launch, vec3, warp_device
from lobofit.collision.bodies import Bodies
from lobofit.collision.predicates import Triangle, plainly_apart, triangles_meet

wp.set_module_options({"fuse_fp": False})  # the predicates count on every rounding
_PAIRS_A_ROW = 32768  # room for so many candidates at first
_LEAF = 4  # faces


class Pairs(NamedTuple):
    """Sorted by row, and then by face."""

    rows: Tensor  # (N,)
    first: Tensor  # (N,) a face of the cloth
    second: Tensor  # (N,) another, or one of the bodies'

    @property
    def faces(self) -> Tensor:
        """(N, 2)."""
        return torch.stack([self.first, self.second], 1)

    def where(self, chosen: Tensor) -> "Pairs":
        indices = chosen.nonzero()[:, 0]
        return Pairs(*(part[indices] for part in self))


class FaceTree:
    """Some of the faces of (B, V, 3) cloth. Seams must be welded, or they count as crossings."""

    def __init__(self, cloth: Tensor, faces: Tensor, chosen: Tensor | None = None) -> None:
        """`faces` is (F, 3), and `chosen` a (B, F) mask."""
        self.cloth, self.faces = cloth, faces
        self.chosen = cloth.new_ones((len(cloth), len(faces)), dtype=torch.bool) if chosen is None else chosen
        self.leaves = self.chosen.nonzero().int().contiguous()
        if len(self.leaves):
            low, high = cloth.new_empty((2, len(self.leaves), 3), dtype=torch.float32)
            launch(_boxes, (len(self.leaves),), cloth, faces, self.leaves, low, high)
            groups = self.leaves[:, 0].contiguous()
            make_room(cloth.device, len(groups))
            with wp.ScopedDevice(warp_device(cloth.device)):
                bounds = (wp.from_torch(corner, wp.vec3) for corner in (low, high))
                self.tree = wp.Bvh(*bounds, groups=wp.from_torch(groups), leaf_size=_LEAF)
            self.roots = self.leaves.new_empty(len(cloth))
            launch(_roots, (len(cloth),), self.tree.id, self.roots)

    def self_crossings(self) -> Pairs:
        """The chosen faces against all the cloth's, each pair once with the lower face first."""
        found = self._find(_self_candidates, len(self.faces), self.chosen)
        return self._decided(found, self.cloth, self.faces, True)

    def body_crossings(self, bodies: Bodies) -> Pairs:
        """The chosen faces against all of each row's body's, buried or not."""
        spans = bodies.face_spans[bodies.index]
        found = self._find(_body_candidates, bodies.most_faces, bodies.vertices, bodies.faces, spans)
        return self._decided(found, bodies.vertices[None], bodies.faces, False)

    def _find(self, search: object, queries: int, *against: Tensor) -> Tensor:
        """(N, 3) a row and two faces, in any order."""
        rows, found = len(self.cloth), self.leaves.new_empty(0, 3)
        room = _PAIRS_A_ROW * rows if len(self.leaves) else 0
        while room > len(found):
            found, count = self.leaves.new_empty(room, 3), self.leaves.new_zeros(1)
            tree = self.tree.id, self.roots, self.leaves
            launch(search, (rows, queries), *tree, self.cloth, self.faces, *against, found, count)
            room = int(count)
        return found[:room]

    def _decided(self, found: Tensor, others: Tensor, other_faces: Tensor, own: bool) -> Pairs:
        meeting = found.new_empty(len(found), dtype=torch.bool)
        launch(_decide, meeting.shape, found, self.cloth, self.faces, others, other_faces, own, meeting)
        row, first, second = found[meeting].long().unbind(1)
        order = ((row * len(self.faces) + first) * len(other_faces) + second).argsort()
        return Pairs(row[order], first[order], second[order])


@wp.func
def _triangle(x: Vectors, row: int, face: wp.vec3i) -> Triangle:
    return wp.matrix_from_rows(x[row, face[0]], x[row, face[1]], x[row, face[2]])


@wp.func
def _low(triangle: Triangle) -> wp.vec3:
    """Rounding keeps order, so boxes that touch still do as float32."""
    return wp.vec3(wp.min(triangle[0], wp.min(triangle[1], triangle[2])))


@wp.func
def _high(triangle: Triangle) -> wp.vec3:
    return wp.vec3(wp.max(triangle[0], wp.max(triangle[1], triangle[2])))


@wp.func
def _among(face: wp.vec3i, other: wp.vec3i) -> int:
    """A bit for each corner that the other face has too."""
    bits = 0
    for k in range(3):
        bits += wp.where(face[k] == other[0] or face[k] == other[1] or face[k] == other[2], 1 << k, 0)
    return bits


@wp.func
def _record(found: wp.array[wp.vec3i], count: wp.array[int], pair: wp.vec3i) -> None:
    """Past the end it only counts, and the search is made again with more room."""
    slot = wp.atomic_add(count, 0, 1)
    if slot < found.shape[0]:
        found[slot] = pair


@kernel
def _boxes(
    x: Vectors, faces: wp.array[wp.vec3i], leaves: wp.array[wp.vec2i], low: wp.array[wp.vec3], high: wp.array[wp.vec3]
) -> None:
    k = wp.tid()
    triangle = _triangle(x, leaves[k][0], faces[leaves[k][1]])
    finite = wp.isfinite(wp.mat33(triangle))
    low[k] = wp.where(finite, _low(triangle), wp.vec3())
    high[k] = wp.where(finite, _high(triangle), wp.vec3())


@kernel
def _roots(tree: wp.uint64, roots: wp.array[int]) -> None:
    row = wp.tid()
    roots[row] = wp.bvh_get_group_root(tree, row)


@kernel
def _self_candidates(
    tree: wp.uint64,
    roots: wp.array[int],
    leaves: wp.array[wp.vec2i],
    x: Vectors,
    faces: Triples,
    chosen: Flags,
    found: wp.array[wp.vec3i],
    count: wp.array[int],
) -> None:
    row, f = wp.tid()
    face = faces[row, f]
    triangle = _triangle(x, row, face)
    if roots[row] < 0 or not wp.isfinite(triangle):
        return
    query, leaf = wp.bvh_query_aabb(tree, _low(triangle), _high(triangle), roots[row]), wp.int32(0)
    while wp.bvh_query_next(query, leaf):
        g = leaves[leaf][1]
        if leaves[leaf][0] == row and (g < f or not chosen[row, f]):
            other = faces[row, g]
            if not plainly_apart(triangle, _triangle(x, row, other), _among(face, other), _among(other, face)):
                _record(found, count, wp.vec3i(row, wp.min(f, g), wp.max(f, g)))


@kernel
def _body_candidates(
    tree: wp.uint64,
    roots: wp.array[int],
    leaves: wp.array[wp.vec2i],
    x: Vectors,
    faces: Triples,
    body: wp.array[vec3],
    body_faces: wp.array[wp.vec3i],
    spans: wp.array[wp.vec2i],
    found: wp.array[wp.vec3i],
    count: wp.array[int],
) -> None:
    row, k = wp.tid()
    f = spans[row][0] + k
    if roots[row] < 0 or f >= spans[row][1]:
        return
    triangle = wp.matrix_from_rows(body[body_faces[f][0]], body[body_faces[f][1]], body[body_faces[f][2]])
    query, leaf = wp.bvh_query_aabb(tree, _low(triangle), _high(triangle), roots[row]), wp.int32(0)
    while wp.bvh_query_next(query, leaf):
        g = leaves[leaf][1]
        if leaves[leaf][0] == row and not plainly_apart(triangle, _triangle(x, row, faces[row, g]), 0, 0):
            _record(found, count, wp.vec3i(row, g, f))


@kernel
def _decide(
    found: wp.array[wp.vec3i],
    x: Vectors,
    faces: wp.array[wp.vec3i],
    others: Vectors,
    other_faces: wp.array[wp.vec3i],
    own: bool,
    meeting: wp.array[wp.bool],
) -> None:
    k = wp.tid()
    row, face, other = found[k][0], faces[found[k][1]], other_faces[found[k][2]]
    ours, theirs = wp.where(own, _among(face, other), 0), wp.where(own, _among(other, face), 0)
    meeting[k] = triangles_meet(_triangle(x, row, face), _triangle(others, row, other), ours, theirs)
