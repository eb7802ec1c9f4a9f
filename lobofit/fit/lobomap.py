"""LoBoMap Blending for a batch, stretching only along each bone, since a short thigh is not a thin one."""

from typing import Any

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, ZERO, Matrices, Vectors, kernel, launch, mat33, real, vec3
from lobofit.backend.tensors import total
from lobofit.batch.problem import Carried
from lobofit.model.roles import LEGS, ROLES, TRUNK

_WAIST = 0.16  # metres above the hips
_ROOT_REACH = real(0.15)  # metres from a shoulder or hip within which cloth on the trunk follows it


def carry(points: Tensor, weights: Tensor, bones: Any) -> Carried:
    """(B or 1, C, 3) points with (B or 1, C, R) weights, by a `BoneMap` of tensors.

    Cloth on the trunk also follows the shoulders and hips near it, to wherever the target has them. Left
    behind, an armhole would no longer be round its arm.
    """
    shape = len(bones.source), points.shape[1]
    (moved, before, after), (turned, axial) = points.new_empty(3, *shape, 3), points.new_empty(2, *shape, 3, 3)
    carried = Carried(moved, turned, axial, before, after, points.new_zeros(shape, dtype=torch.bool))
    launch(_carry, shape, points, weights, *bones[:5], *carried[:5])
    return carried._replace(points=moved + _hip_shares(points, weights, bones.roots)[..., None] * bones.drop[:, None])


def _hip_shares(points: Tensor, weights: Tensor, roots: Tensor) -> Tensor:
    """Thighs carry cloth to the height of the hip joints, and the trunk does not. Where one's weight gives way to the
    other's is a rigger's choice, so a hem would land at a height of chance. This spreads it evenly up to the waist.
    """
    crotch = (roots[:, 1, 1:2] + roots[:, 3, 1:2]) / 2
    shares = ((_WAIST - points[..., 1]) / (_WAIST - crotch).clamp(min=_WAIST / 2)).clamp(0, 1)
    trunk, thighs = (
        total(weights[..., [ROLES.index(r) for r in roles]]) for roles in (TRUNK, [leg[0] for leg in LEGS])
    )
    return shares * trunk - (1 - shares) * thighs


@kernel
def _carry(
    points: Vectors,
    weights: wp.array3d[real],
    source: wp.array3d[vec3],
    target: wp.array3d[vec3],
    rotations: Matrices,
    roots: Vectors,
    misses: wp.array3d[vec3],
    moved: Vectors,
    turned: Matrices,
    axial: Matrices,
    source_origins: Vectors,
    origins: Vectors,
) -> None:
    row, i = wp.tid()
    point, near = points[row, i], wp.vec4d()
    for root in range(4):
        near[root] = wp.exp(-wp.length_sq(point - roots[row, root]) / (_ROOT_REACH * _ROOT_REACH))
    near = near / wp.max(near[0] + near[1] + near[2] + near[3], ONE)
    place, before, after, rotation, metric = vec3(), vec3(), vec3(), mat33(), mat33()
    for role in range(weights.shape[2]):
        weight = weights[row, i, role]
        if weight != ZERO:
            head, new_head = source[row, role, 0], target[row, role, 0]
            bone, new_bone = source[row, role, 1] - head, target[row, role, 1] - new_head
            axis = wp.normalize(new_bone)
            # Far past a bone's ends its stretch would be multiplied, so only the bone itself stretches.
            along = wp.clamp(wp.dot(point - head, bone) / wp.length_sq(bone), ZERO, ONE)
            growth = along * (wp.length(new_bone) - wp.length(bone))
            place += weight * (new_head + rotations[row, role] @ (point - head) + growth * axis)
            for root in range(4):
                place += weight * near[root] * misses[row, role, root]
            before += weight * (head + along * bone)
            after += weight * (new_head + along * new_bone)
            rotation += weight * rotations[row, role]
            metric += weight * wp.outer(axis, axis)
    moved[row, i] = place
    turned[row, i] = rotation
    axial[row, i] = metric
    source_origins[row, i] = before
    origins[row, i] = after


def blend_rotations(weights: Tensor, rotations: Tensor) -> Tensor:
    """(B, C, 3, 3) from (B or 1, C, R) weights and (B, R, 3, 3) rotations."""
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
