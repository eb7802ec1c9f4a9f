"""Trees over triangles that move, which are refitted and never rebuilt."""

from itertools import pairwise

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend import devices
from lobofit.backend.arrays import Array
from lobofit.backend.kernels import ONE, TINY, ZERO, kernel, launch, real, struct, vec3, warp_device
from lobofit.backend.tensors import to_device


class GroupedTree:
    """One tree over all rows' faces, with a subtree for each row. A refit costs the same launches for any batch."""

    def __init__(self, vertices: Tensor, faces: Tensor, face_starts: Array) -> None:
        """All rows' (K, 3) vertices and (F, 3) faces are concatenated. `face_starts` is (B + 1,)."""
        self._faces = faces
        self._boxes = vertices.new_zeros((2, len(faces), 3), dtype=torch.float32)
        launch(_bound_faces, (len(faces),), vertices, faces, *self._boxes)
        groups = to_device(np.repeat(np.arange(len(face_starts) - 1), np.diff(face_starts)), vertices.device)
        devices.ensure_tree_memory(vertices.device, len(faces))
        with wp.ScopedDevice(warp_device(vertices.device)):
            bounds = (wp.from_torch(corners, wp.vec3) for corners in self._boxes)
            self._tree = wp.Bvh(*bounds, groups=wp.from_torch(groups), leaf_size=2)
        self.id = self._tree.id

    def refit(self, vertices: Tensor) -> None:
        launch(_bound_faces, (len(self._faces),), vertices, self._faces, *self._boxes)
        self._tree.refit()


class SkinTrees:
    """Closest points on each row's body, through `closest_face`.

    A CPU has one of Warp's meshes for each row, whose search prunes as it goes. On a GPU those would cost seven
    launches a row to refit, so there one grouped tree gives the faces in range, and each is tested.
    """

    def __init__(self, vertices: Tensor, faces: Tensor, face_starts: Array) -> None:
        self.grouped = None if devices.on_host(vertices.device) else GroupedTree(vertices, faces, face_starts)
        self._points = vertices.float()
        self._meshes = []
        if self.grouped:
            ids = [self.grouped.id] * (len(face_starts) - 1)
        else:
            with wp.ScopedDevice(warp_device(vertices.device)):
                points = wp.from_torch(self._points, wp.vec3)
                self._meshes = [wp.Mesh(points, wp.from_torch(faces[a:b].flatten())) for a, b in pairwise(face_starts)]
            ids = [mesh.id for mesh in self._meshes]
        self.ids = torch.tensor(ids, dtype=torch.int64, device=vertices.device)

    def refit(self, vertices: Tensor, moved_rows: Array) -> None:
        if not len(moved_rows):
            return
        if self.grouped:
            self.grouped.refit(vertices)
            return
        self._points.copy_(vertices)
        for row in moved_rows:
            self._meshes[row].refit()


@kernel
def _bound_faces(
    vertices: wp.array[vec3], faces: wp.array[wp.vec3i], low: wp.array[wp.vec3], high: wp.array[wp.vec3]
) -> None:
    f = wp.tid()
    a = wp.vec3(vertices[faces[f][0]])
    b = wp.vec3(vertices[faces[f][1]])
    c = wp.vec3(vertices[faces[f][2]])
    if wp.isfinite(a + b + c):
        low[f] = wp.min(a, wp.min(b, c))
        high[f] = wp.max(a, wp.max(b, c))


@struct
class ClosestFace:
    face: int  # among all rows' faces, or -1 for none in range
    u: real  # the barycentric coordinates of its first two corners
    v: real
    squared: real  # its distance, while the search goes on


@struct
class SkinQuery:
    """One row's body, among all rows' concatenated faces and vertices."""

    grouped: bool
    tree: wp.uint64
    row: int
    face_starts: wp.array[int]
    faces: wp.array[wp.vec3i]
    roles: wp.array[int]  # of each face, as one bit
    vertices: wp.array[vec3]


@wp.func
def _on_segment(point: vec3, start: vec3, end: vec3) -> real:
    return wp.clamp(wp.dot(point - start, end - start) / (wp.length_sq(end - start) + TINY), ZERO, ONE)


@wp.func
def _closest_barycentrics(point: vec3, a: vec3, b: vec3, c: vec3) -> vec3:
    """Of a triangle's closest point: the projection if that is inside, and otherwise the best of the three edges'."""
    normal = wp.cross(b - a, c - a)
    areas = wp.matrix_from_rows(
        wp.cross(b - point, c - point), wp.cross(c - point, a - point), wp.cross(a - point, b - point)
    )
    weights = areas @ normal
    if wp.min(weights) > ZERO:
        return weights / (weights[0] + weights[1] + weights[2])
    corners = wp.matrix_from_rows(a, b, c)
    least = real(1e30)
    for k in range(3):
        along = _on_segment(point, corners[k], corners[(k + 1) % 3])
        squared = wp.length_sq(point - wp.lerp(corners[k], corners[(k + 1) % 3], along))
        if squared < least:
            least = squared
            weights = vec3()
            weights[k] = ONE - along
            weights[(k + 1) % 3] = along
    return weights


@wp.func
def _closer(closest: ClosestFace, skin: SkinQuery, face: int, point: vec3) -> ClosestFace:
    """The lowest of faces equally near wins, so a tree's order does not show."""
    a = skin.vertices[skin.faces[face][0]]
    b = skin.vertices[skin.faces[face][1]]
    c = skin.vertices[skin.faces[face][2]]
    weights = _closest_barycentrics(point, a, b, c)
    squared = wp.length_sq(point - weights[0] * a - weights[1] * b - weights[2] * c)
    has_area = wp.length_sq(wp.cross(b - a, c - a)) > TINY
    if has_area and (squared < closest.squared or (squared == closest.squared and face < closest.face)):
        return ClosestFace(face, weights[0], weights[1], squared)
    return closest


@wp.func
def closest_face(skin: SkinQuery, point: vec3, reach: float, ignored: int) -> ClosestFace:
    """Within `reach`, among the faces whose role is not in the bit mask `ignored`."""
    closest = ClosestFace(-1, ZERO, ZERO, real(reach) * real(reach))
    first = skin.face_starts[skin.row]
    if not skin.grouped and ignored == 0:
        hit = wp.mesh_query_point_no_sign(skin.tree, wp.vec3(point), reach)
        if hit.result:
            closest = ClosestFace(first + hit.face, real(hit.u), real(hit.v), ZERO)
        return closest

    # One kind of query serves both kinds of tree. On a GPU, the stacks of two would not fit in shared memory.
    tree = skin.tree
    root = -1
    first_leaf = 0
    if skin.grouped:
        root = wp.bvh_get_group_root(tree, skin.row)
    else:
        tree = wp.mesh_get_bvh(skin.tree)
        first_leaf = first
    query = wp.bvh_query_aabb(tree, wp.vec3(point) - wp.vec3(reach), wp.vec3(point) + wp.vec3(reach), root)
    leaf = wp.int32(0)
    while wp.bvh_query_next(query, leaf):
        face = first_leaf + leaf
        if face >= first and face < skin.face_starts[skin.row + 1] and (skin.roles[face] & ignored) == 0:
            closest = _closer(closest, skin, face, point)
    return closest
