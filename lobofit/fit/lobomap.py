"""LoBoMap Blending for a batch: cloth is transferred by its bones, which stretch only along their length."""

from typing import Any, NamedTuple

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, ZERO, Matrices, Vectors, kernel, launch, mat33, real, vec3
from lobofit.backend.tensors import total
from lobofit.constants.fit import Transfer
from lobofit.model.roles import LEGS, ROLES, TRUNK


class Binding(NamedTuple):
    """What carries the coarse mesh. A prior may add roles beyond the skeleton's own."""

    weights: Tensor  # (B or 1, C, R)
    bone_map: Any  # a `BoneMap` whose fields are tensors


class Transferred(NamedTuple):
    """The coarse mesh where the bones alone put it."""

    points: Tensor  # (B, C, 3)
    rotations: Tensor  # (B, C, 3, 3) Σ w R over its bones
    axial: Tensor  # (B, C, 3, 3) Σ w aaᵀ for their axes a: the paper's penalty on Δz, as a metric
    source_origins: Tensor  # (B, C, 3) each vertex's blended closest point on its bones
    origins: Tensor  # (B, C, 3) the same point on the target's bones
    placed: Tensor  # (B, C) true where a prior has put the point in its final place
    conforming: Tensor  # (B, C) true where it follows parts too thin for the coarse mesh, whose crossings are ignored

    def placing(self, mask: Tensor, points: Tensor) -> "Transferred":
        """With the vertices of a (B or 1, C) mask at (B, C, 3) points, and attached there in every direction."""
        identity = torch.eye(3, dtype=points.dtype, device=points.device)
        return self._replace(
            points=torch.where(mask[..., None], points, self.points),
            axial=torch.where(mask[..., None, None], identity, self.axial),
            placed=self.placed | mask,
        )


def transfer(points: Tensor, binding: Binding) -> Transferred:
    """Σ w (h₁ + R (p - h₀) + t (l₁ - l₀) a₁) for (B or 1, C, 3) points p.

    A bone has head h, length l and axis a, on the source (0) and target (1); t in [0, 1] is p's place along it. Cloth
    on the trunk also follows the shoulder and hip joints near it, or an armhole would no longer be round its arm.
    """
    weights, bones = binding
    shape = len(bones.source), points.shape[1]
    moved, source_origins, origins = points.new_empty(3, *shape, 3)
    rotations, axial = points.new_empty(2, *shape, 3, 3)
    inputs = points, weights, bones.source, bones.target, bones.rotations, bones.roots, bones.root_residuals
    launch(_transfer, shape, *inputs, moved, rotations, axial, source_origins, origins)
    moved = moved + _hip_drop_shares(points, weights, bones.roots)[..., None] * bones.drop[:, None]
    nowhere = points.new_zeros(shape, dtype=torch.bool)
    return Transferred(moved, rotations, axial, source_origins, origins, placed=nowhere, conforming=nowhere)


def _hip_drop_shares(points: Tensor, weights: Tensor, roots: Tensor) -> Tensor:
    """(B, C) shares of the hip joints' drop to add, so that it fades linearly from the crotch to the waist.

    Thighs carry cloth to the hip joints' height and the trunk does not. Where one's weight gives way to the other's is
    the rigger's choice, and would otherwise decide the height of a hem.
    """
    top = Transfer.HIP_DROP_TOP
    crotch = (roots[:, 1, 1:2] + roots[:, 3, 1:2]) / 2
    ramp = ((top - points[..., 1]) / (top - crotch).clamp(min=top / 2)).clamp(0, 1)
    trunk = total(weights[..., [ROLES.index(role) for role in TRUNK]])
    thighs = total(weights[..., [ROLES.index(leg[0]) for leg in LEGS]])
    return ramp * trunk - (1 - ramp) * thighs


@kernel
def _transfer(
    points: Vectors,
    weights: wp.array3d[real],
    source: wp.array3d[vec3],
    target: wp.array3d[vec3],
    bone_rotations: Matrices,
    roots: Vectors,
    root_offsets: wp.array3d[vec3],
    moved: Vectors,
    rotations: Matrices,
    axial: Matrices,
    source_origins: Vectors,
    origins: Vectors,
) -> None:
    row, i = wp.tid()
    point = points[row, i]
    radius = real(Transfer.ROOT_RADIUS)
    near = wp.vec4d()
    for root in range(4):
        near[root] = wp.exp(-wp.length_sq(point - roots[row, root]) / (radius * radius))
    near = near / wp.max(near[0] + near[1] + near[2] + near[3], ONE)
    position = vec3()
    source_origin = vec3()
    origin = vec3()
    rotation = mat33()
    metric = mat33()
    for role in range(weights.shape[2]):
        weight = weights[row, i, role]
        if weight != ZERO:
            head = source[row, role, 0]
            new_head = target[row, role, 0]
            bone = source[row, role, 1] - head
            new_bone = target[row, role, 1] - new_head
            axis = wp.normalize(new_bone)
            # Far past a bone's ends its stretch would be multiplied, so only the bone itself stretches.
            along = wp.clamp(wp.dot(point - head, bone) / wp.length_sq(bone), ZERO, ONE)
            growth = along * (wp.length(new_bone) - wp.length(bone))
            position += weight * (new_head + bone_rotations[row, role] @ (point - head) + growth * axis)
            for root in range(4):
                position += weight * near[root] * root_offsets[row, role, root]
            source_origin += weight * (head + along * bone)
            origin += weight * (new_head + along * new_bone)
            rotation += weight * bone_rotations[row, role]
            metric += weight * wp.outer(axis, axis)
    moved[row, i] = position
    rotations[row, i] = rotation
    axial[row, i] = metric
    source_origins[row, i] = source_origin
    origins[row, i] = origin


def blend_rotations(weights: Tensor, rotations: Tensor) -> Tensor:
    """(B, C, 3, 3) Σ w R, from (B or 1, C, R) weights and (B, R, 3, 3) rotations."""
    blended = rotations.new_empty(len(rotations), weights.shape[1], 3, 3)
    launch(_blend_rotations, blended.shape[:2], weights, rotations, blended)
    return blended


@kernel
def _blend_rotations(weights: wp.array3d[real], rotations: Matrices, blended: Matrices) -> None:
    row, i = wp.tid()
    summed = mat33()
    for role in range(weights.shape[2]):
        summed += weights[row, i, role] * rotations[row, role]
    blended[row, i] = summed
