"""Closest points and rays, by Warp's trees. `Bodies` is their interface."""

from collections.abc import Sequence

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.devices import make_room
from lobofit.backend.kernels import ONE, ZERO, Flags, Indices, Reals, Vectors, kernel, launch, real, vec3, warp_device
from lobofit.backend.tensors import to_device
from lobofit.collision.solid import ABOVE_BURIED, ACCURACY, ON_SKIN, SQUARELY, Solid

_FAR = 1e6  # metres


class Queries:
    """Each body has a tree of its skin, and one of all its faces for the winding number. Trees are float32."""

    def __init__(self, solids: Sequence[Solid], vertices: Tensor, faces: Tensor, starts: Array) -> None:
        device, outsides = vertices.device, [solid.outside for solid in solids]
        visible = to_device(
            np.concatenate([o.faces + start for o, start in zip(outsides, starts, strict=False)]), device
        )
        skin_starts, skin = np.cumsum([0, *(len(outside.faces) for outside in outsides)]), faces[visible]
        self._meshes, ids = list[object](), []
        make_room(device, 2 * len(faces) + len(skin))  # winding numbers double a tree
        with wp.ScopedDevice(warp_device(device)):
            points = wp.from_torch(vertices.float(), wp.vec3)

            def tree(of: Tensor, span: Array, winding: bool) -> int:
                self._meshes.append(
                    mesh := wp.Mesh(points, wp.from_torch(of[span[0] : span[1]].flatten()), None, winding)
                )
                return mesh.id

            for k, solid in enumerate(solids):
                whole = len(outsides[k].faces) == len(solid.faces)
                shells = 0 if solid.rough else tree(faces, starts[k:], True)
                ids.append((shells if whole and shells else tree(skin, skin_starts[k:], False), shells))
        skins, shells_ids = torch.tensor(ids, dtype=torch.int64, device=device).unbind(1)
        self._skins = skins, to_device(skin_starts, device), visible
        self._sides = shells_ids, to_device(np.concatenate([o.whole for o in outsides]), device), vertices, faces

    def nearest(self, index: Tensor, points: Tensor, chosen: Tensor, *out: Tensor) -> None:
        launch(_nearest, chosen.shape, *self._skins, *self._sides, index, points, chosen, *out)

    def cast(self, index: Tensor, origins: Tensor, rays: Tensor, chosen: Tensor, reach: float, *out: Tensor) -> None:
        launch(_cast, chosen.shape, *self._skins, index, origins, rays, chosen, min(reach, _FAR), *out)


@kernel
def _nearest(
    skins: wp.array[wp.uint64],
    skin_starts: wp.array[int],
    visible: wp.array[int],
    shells: wp.array[wp.uint64],
    whole: wp.array[wp.bool],
    vertices: wp.array[vec3],
    faces: wp.array[wp.vec3i],
    index: wp.array[int],
    points: Vectors,
    chosen: Flags,
    distances: Reals,
    normals: Vectors,
    nearest: Indices,
) -> None:
    """As `Solid.signed_distances`."""
    row, k = wp.tid()
    if not chosen[row, k]:
        return
    body, point = index[row], points[row, k]
    hit = wp.mesh_query_point_no_sign(skins[body], wp.vec3(point), _FAR)
    if not hit.result:
        return
    found = skin_starts[body] + hit.face
    face = faces[visible[found]]
    a, b, c = vertices[face[0]], vertices[face[1]], vertices[face[2]]
    offset = point - (c + real(hit.u) * (a - c) + real(hit.v) * (b - c))
    distance, away, normal = wp.length(offset), wp.normalize(offset), wp.normalize(wp.cross(b - a, c - a))
    above = wp.dot(away, normal)
    inside = above < ZERO
    if shells[body] != wp.uint64(0) and (wp.abs(above) < real(SQUARELY) or not whole[found]):
        inside = wp.mesh_query_point_sign_winding_number(shells[body], wp.vec3(point), _FAR, ACCURACY).sign < 0.0
    sign = wp.where(inside, -ONE, ONE)
    distances[row, k] = sign * distance
    normals[row, k] = wp.where(distance < real(ON_SKIN) or (inside and above > real(ABOVE_BURIED)), normal, sign * away)
    nearest[row, k] = visible[found]


@kernel
def _cast(
    skins: wp.array[wp.uint64],
    skin_starts: wp.array[int],
    visible: wp.array[int],
    index: wp.array[int],
    origins: Vectors,
    directions: Vectors,
    chosen: Flags,
    reach: float,
    faces: Indices,
    distances: Reals,
) -> None:
    row, k = wp.tid()
    if chosen[row, k]:
        hit = wp.mesh_query_ray(skins[index[row]], wp.vec3(origins[row, k]), wp.vec3(directions[row, k]), reach)
        if hit.result:
            faces[row, k] = visible[skin_starts[index[row]] + hit.face]
            distances[row, k] = real(hit.t)
