"""Intersecting triangles in a batch of cloth meshes, with themselves and with the bodies.

The broad phase walks a bounding volume hierarchy (BVH), and the narrow phase applies exact predicates. They are
separate kernels, since the predicates' registers would leave a GPU few threads for walking the tree.
"""

from typing import NamedTuple

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.devices import ensure_tree_memory
from lobofit.backend.kernels import Flags, Triples, Vectors, kernel, launch, vec3, warp_device
from lobofit.collision.bodies import Bodies
from lobofit.collision.predicates import Triangle, clearly_separated, triangles_intersect
from lobofit.constants.mesh import CrossingSearch

wp.set_module_options({"fuse_fp": False})  # the predicates need every operation to be rounded separately


class Pairs(NamedTuple):
    """Pairs of intersecting faces, for all rows in one list, sorted by row and then by face."""

    rows: Tensor  # (N,)
    first: Tensor  # (N,) a face of the cloth
    second: Tensor  # (N,) another face of the cloth, or an index into `Bodies.faces`

    @property
    def faces(self) -> Tensor:
        """(N, 2) the first and second faces."""
        return torch.stack([self.first, self.second], 1)

    def where(self, chosen: Tensor) -> "Pairs":
        """The pairs that an (N,) mask selects."""
        indices = chosen.nonzero()[:, 0]
        return Pairs(*(field[indices] for field in self))


class FaceTree:
    """A BVH over the faces of a batch of cloth, with a subtree for each row. Unwelded seams count as crossings."""

    def __init__(self, cloth: Tensor, faces: Tensor, chosen: Tensor | None = None) -> None:
        """`cloth` is (B, V, 3) and `faces` is (F, 3). A (B, F) mask limits the tree to the chosen faces."""
        self.cloth = cloth
        self.faces = faces
        self.chosen = cloth.new_ones((len(cloth), len(faces)), dtype=torch.bool) if chosen is None else chosen
        self.leaves = self.chosen.nonzero().int().contiguous()  # (L, 2) the row and face of each box
        if len(self.leaves):
            low, high = cloth.new_empty((2, len(self.leaves), 3), dtype=torch.float32)
            launch(_boxes, (len(self.leaves),), cloth, faces, self.leaves, low, high)
            groups = self.leaves[:, 0].contiguous()
            ensure_tree_memory(cloth.device, len(groups))
            with wp.ScopedDevice(warp_device(cloth.device)):
                lowers, uppers = (wp.from_torch(corner, wp.vec3) for corner in (low, high))
                self.tree = wp.Bvh(lowers, uppers, groups=wp.from_torch(groups), leaf_size=CrossingSearch.LEAF_SIZE)
            self.roots = self.leaves.new_empty(len(cloth))  # (B,) each row's subtree, or -1 if it has no faces
            launch(_roots, (len(cloth),), self.tree.id, self.roots)

    def self_crossings(self) -> Pairs:
        """Crossings of the chosen faces with any face of the same row. Each pair is listed once, lower index first."""
        candidates = self._broad_phase(_self_candidates, len(self.faces), self.chosen)
        return self._narrow_phase(candidates, self.cloth, self.faces, same_mesh=True)

    def body_crossings(self, bodies: Bodies) -> Pairs:
        """Crossings of the chosen faces with any face of the row's body, including its buried faces."""
        spans = bodies.face_spans[bodies.index]
        candidates = self._broad_phase(_body_candidates, bodies.most_faces, bodies.vertices, bodies.faces, spans)
        return self._narrow_phase(candidates, bodies.vertices[None], bodies.faces, same_mesh=False)

    def _broad_phase(self, search: object, queries: int, *data: Tensor) -> Tensor:
        """(N, 3) unordered candidates, each a row and two faces, from a kernel with `queries` threads for each row.

        If the list overflows, the search is repeated with the capacity that it asked for.
        """
        rows = len(self.cloth)
        candidates = self.leaves.new_empty(0, 3)
        needed = CrossingSearch.PAIRS_PER_ROW * rows if len(self.leaves) else 0
        while needed > len(candidates):
            candidates = self.leaves.new_empty(needed, 3)
            count = self.leaves.new_zeros(1)
            launch(
                search,
                (rows, queries),
                self.tree.id,
                self.roots,
                self.leaves,
                self.cloth,
                self.faces,
                *data,
                candidates,
                count,
            )
            needed = int(count)
        return candidates[:needed]

    def _narrow_phase(self, candidates: Tensor, other_vertices: Tensor, other_faces: Tensor, same_mesh: bool) -> Pairs:
        """The candidates that do intersect, sorted. The second face of each is one of `other_faces`."""
        intersecting = candidates.new_empty(len(candidates), dtype=torch.bool)
        launch(
            _test_candidates,
            intersecting.shape,
            candidates,
            self.cloth,
            self.faces,
            other_vertices,
            other_faces,
            same_mesh,
            intersecting,
        )
        row, first, second = candidates[intersecting].long().unbind(1)
        order = ((row * len(self.faces) + first) * len(other_faces) + second).argsort()
        return Pairs(row[order], first[order], second[order])


@wp.func
def _triangle(x: Vectors, row: int, face: wp.vec3i) -> Triangle:
    return wp.matrix_from_rows(x[row, face[0]], x[row, face[1]], x[row, face[2]])


@wp.func
def _box_min(triangle: Triangle) -> wp.vec3:
    """The bounding box's lower corner. Rounding is monotonic, so boxes that touch still do in float32."""
    return wp.vec3(wp.min(triangle[0], wp.min(triangle[1], triangle[2])))


@wp.func
def _box_max(triangle: Triangle) -> wp.vec3:
    return wp.vec3(wp.max(triangle[0], wp.max(triangle[1], triangle[2])))


@wp.func
def _shared_corners(face: wp.vec3i, other: wp.vec3i) -> int:
    """A mask with bit k set if corner k of `face` is also a corner of `other`."""
    bits = 0
    for k in range(3):
        bits += wp.where(face[k] == other[0] or face[k] == other[1] or face[k] == other[2], 1 << k, 0)
    return bits


@wp.func
def _append(candidates: wp.array[wp.vec3i], count: wp.array[int], pair: wp.vec3i) -> None:
    """Append a pair atomically. When the list is full it only counts, so that the caller can retry with more room."""
    slot = wp.atomic_add(count, 0, 1)
    if slot < candidates.shape[0]:
        candidates[slot] = pair


@kernel
def _boxes(
    x: Vectors, faces: wp.array[wp.vec3i], leaves: wp.array[wp.vec2i], low: wp.array[wp.vec3], high: wp.array[wp.vec3]
) -> None:
    """Each leaf's float32 bounding box. A triangle that is not finite gets a point at the origin."""
    k = wp.tid()
    triangle = _triangle(x, leaves[k][0], faces[leaves[k][1]])
    finite = wp.isfinite(wp.mat33(triangle))
    low[k] = wp.where(finite, _box_min(triangle), wp.vec3())
    high[k] = wp.where(finite, _box_max(triangle), wp.vec3())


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
    candidates: wp.array[wp.vec3i],
    count: wp.array[int],
) -> None:
    """Query the tree with each face of the cloth. A pair of two chosen faces is reported by the higher one."""
    row, f = wp.tid()
    face = faces[row, f]
    triangle = _triangle(x, row, face)
    if roots[row] < 0 or not wp.isfinite(triangle):
        return
    query = wp.bvh_query_aabb(tree, _box_min(triangle), _box_max(triangle), roots[row])
    leaf = wp.int32(0)
    while wp.bvh_query_next(query, leaf):
        g = leaves[leaf][1]
        if leaves[leaf][0] == row and (g < f or not chosen[row, f]):
            other = faces[row, g]
            neighbour = _triangle(x, row, other)
            if not clearly_separated(triangle, neighbour, _shared_corners(face, other), _shared_corners(other, face)):
                _append(candidates, count, wp.vec3i(row, wp.min(f, g), wp.max(f, g)))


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
    candidates: wp.array[wp.vec3i],
    count: wp.array[int],
) -> None:
    """Query the tree with each face of the row's body. `spans` is each row's range in `body_faces`."""
    row, k = wp.tid()
    f = spans[row][0] + k
    if roots[row] < 0 or f >= spans[row][1]:
        return
    triangle = wp.matrix_from_rows(body[body_faces[f][0]], body[body_faces[f][1]], body[body_faces[f][2]])
    query = wp.bvh_query_aabb(tree, _box_min(triangle), _box_max(triangle), roots[row])
    leaf = wp.int32(0)
    while wp.bvh_query_next(query, leaf):
        g = leaves[leaf][1]
        if leaves[leaf][0] == row and not clearly_separated(triangle, _triangle(x, row, faces[row, g]), 0, 0):
            _append(candidates, count, wp.vec3i(row, g, f))


@kernel
def _test_candidates(
    candidates: wp.array[wp.vec3i],
    x: Vectors,
    faces: wp.array[wp.vec3i],
    other_vertices: Vectors,
    other_faces: wp.array[wp.vec3i],
    same_mesh: bool,
    intersecting: wp.array[wp.bool],
) -> None:
    k = wp.tid()
    row = candidates[k][0]
    face = faces[candidates[k][1]]
    other = other_faces[candidates[k][2]]
    shared_first = wp.where(same_mesh, _shared_corners(face, other), 0)
    shared_second = wp.where(same_mesh, _shared_corners(other, face), 0)
    intersecting[k] = triangles_intersect(
        _triangle(x, row, face), _triangle(other_vertices, row, other), shared_first, shared_second
    )
