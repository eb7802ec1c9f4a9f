"""The Warp meshes and kernels behind `Bodies.nearest` and `Bodies.cast`."""

from collections.abc import Sequence

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.devices import ensure_tree_memory
from lobofit.backend.kernels import ONE, ZERO, Flags, Indices, Reals, Vectors, kernel, launch, real, vec3, warp_device
from lobofit.backend.tensors import to_device
from lobofit.collision.solid import Solid
from lobofit.constants.mesh import SignedDistance


class Queries:
    """Two float32 trees for each body: one of its skin, and one of all its faces for the winding number.

    One tree serves as both if no face is buried. A body with approximate signs has no second tree, and its id is 0.
    """

    def __init__(self, solids: Sequence[Solid], vertices: Tensor, faces: Tensor, starts: Array) -> None:
        """`vertices` and `faces` are the bodies' concatenated meshes, and body k's faces begin at `starts[k]`."""
        device = vertices.device
        outsides = [solid.outside for solid in solids]
        skin_faces = np.concatenate([outside.faces + start for outside, start in zip(outsides, starts, strict=False)])
        visible = to_device(skin_faces, device)  # the index in `faces` of each face of a skin
        skin_starts = np.cumsum([0, *(len(outside.faces) for outside in outsides)])
        skin = faces[visible]
        self._meshes: list[object] = []  # kernels know them only by id, so these references keep them alive
        ids = []
        ensure_tree_memory(device, 2 * len(faces) + len(skin))  # winding numbers double a tree's memory
        with wp.ScopedDevice(warp_device(device)):
            points = wp.from_torch(vertices.float(), wp.vec3)

            def build_tree(triangles: Tensor, winding: bool) -> int:
                mesh = wp.Mesh(points, wp.from_torch(triangles.flatten()), support_winding_number=winding)
                self._meshes.append(mesh)
                return mesh.id

            for k, solid in enumerate(solids):
                shells_id = 0 if solid.approximate else build_tree(faces[starts[k] : starts[k + 1]], winding=True)
                if shells_id and len(outsides[k].faces) == len(solid.faces):
                    skin_id = shells_id
                else:
                    skin_id = build_tree(skin[skin_starts[k] : skin_starts[k + 1]], winding=False)
                ids.append((skin_id, shells_id))
        skin_ids, shells_ids = torch.tensor(ids, dtype=torch.int64, device=device).unbind(1)
        uncut = to_device(np.concatenate([outside.uncut for outside in outsides]), device)
        # The kernels' leading arguments.
        self._skin_data = skin_ids, to_device(skin_starts, device), visible
        self._sign_data = shells_ids, uncut, vertices, faces

    def nearest(self, index: Tensor, points: Tensor, mask: Tensor, *out: Tensor) -> None:
        """Fill the fields of a `Nearest`, where the (B, N) mask is true. `index` is the (B,) body of each row."""
        launch(_nearest, mask.shape, *self._skin_data, *self._sign_data, index, points, mask, *out)

    def cast(self, index: Tensor, origins: Tensor, rays: Tensor, mask: Tensor, reach: float, *out: Tensor) -> None:
        """Fill the fields of a `Hits`, where the (B, N) mask is true and the ray hits within `reach` metres."""
        reach = min(reach, SignedDistance.MAX_DISTANCE)
        launch(_cast, mask.shape, *self._skin_data, index, origins, rays, mask, reach, *out)


@kernel
def _nearest(
    skins: wp.array[wp.uint64],
    skin_starts: wp.array[int],
    visible: wp.array[int],
    shells: wp.array[wp.uint64],
    uncut: wp.array[wp.bool],
    vertices: wp.array[vec3],
    faces: wp.array[wp.vec3i],
    index: wp.array[int],
    points: Vectors,
    mask: Flags,
    distances: Reals,
    normals: Vectors,
    nearest: Indices,
) -> None:
    """`Solid.signed_distances` for a batch. The tree finds the closest point, and the offset is taken in float64."""
    row, k = wp.tid()
    if not mask[row, k]:
        return
    body = index[row]
    point = points[row, k]
    hit = wp.mesh_query_point_no_sign(skins[body], wp.vec3(point), SignedDistance.MAX_DISTANCE)
    if not hit.result:
        return
    skin_face = skin_starts[body] + hit.face
    face = faces[visible[skin_face]]
    a = vertices[face[0]]
    b = vertices[face[1]]
    c = vertices[face[2]]
    offset = point - (c + real(hit.u) * (a - c) + real(hit.v) * (b - c))
    distance = wp.length(offset)
    direction = wp.normalize(offset)
    normal = wp.normalize(wp.cross(b - a, c - a))
    cosine = wp.dot(direction, normal)
    inside = cosine < ZERO
    if shells[body] != wp.uint64(0) and (
        wp.abs(cosine) < real(SignedDistance.OVER_FACE_COSINE) or not uncut[skin_face]
    ):
        winding = wp.mesh_query_point_sign_winding_number(
            shells[body], wp.vec3(point), SignedDistance.MAX_DISTANCE, SignedDistance.WINDING_ACCURACY
        )
        inside = winding.sign < 0.0
    sign = wp.where(inside, -ONE, ONE)
    distances[row, k] = sign * distance
    use_normal = distance < real(SignedDistance.MIN_OFFSET) or (
        inside and cosine > real(SignedDistance.OVER_BURIED_COSINE)
    )
    normals[row, k] = wp.where(use_normal, normal, sign * direction)
    nearest[row, k] = visible[skin_face]


@kernel
def _cast(
    skins: wp.array[wp.uint64],
    skin_starts: wp.array[int],
    visible: wp.array[int],
    index: wp.array[int],
    origins: Vectors,
    directions: Vectors,
    mask: Flags,
    reach: float,
    faces: Indices,
    distances: Reals,
) -> None:
    row, k = wp.tid()
    if mask[row, k]:
        hit = wp.mesh_query_ray(skins[index[row]], wp.vec3(origins[row, k]), wp.vec3(directions[row, k]), reach)
        if hit.result:
            faces[row, k] = visible[skin_starts[index[row]] + hit.face]
            distances[row, k] = real(hit.t)
