"""Jacobi-preconditioned conjugate gradients, for rows that each have their own matrix. One block solves each."""

from collections.abc import Callable

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import (
    ONE,
    ZERO,
    Flags,
    Indices,
    Reals,
    barrier,
    block_sum,
    kernel,
    lanes,
    launch,
    real,
    vec3,
)
from lobofit.mesh.sparse import Sparse

_MOST_ITERATIONS = 1000


def conjugate_gradients(matrix: Sparse, diagonal: Tensor, free: Tensor, tolerance: float) -> Callable[[Tensor], Tensor]:
    """`tolerance` is the residual to reach, relative to the right-hand side."""
    scales = diagonal.new_empty(diagonal.shape)
    launch(_jacobi, scales.shape, *matrix, diagonal, free, scales)

    def solve(right: Tensor) -> Tensor:
        channels = right.reshape(*right.shape[:2], -1)
        width = channels.shape[2]
        residuals = (
            torch.nn.functional.pad(channels, (0, -width % 3)).unflatten(2, (-1, 3)).transpose(1, 2).contiguous()
        )
        solved, *scratch = right.new_zeros(3, *residuals.shape)
        threads = *residuals.shape[:2], lanes(right.device)
        launch(_iterate, threads, *matrix, diagonal, scales, tolerance**2, residuals, *scratch, solved)
        return solved.transpose(1, 2).flatten(2)[..., :width].reshape(right.shape)

    return solve


@kernel
def _jacobi(
    starts: Indices, columns: wp.array[int], values: wp.array[real], diagonal: Reals, free: Flags, scales: Reals
) -> None:
    """One over each diagonal entry, or zero for an unknown that is held."""
    row, i = wp.tid()
    entry = diagonal[row, i]
    for n in range(starts[row, i], starts[row, i + 1]):
        entry += wp.where(columns[n] == i, values[n], ZERO)
    scales[row, i] = wp.where(free[row, i], ONE / entry, ZERO)


@kernel
def _iterate(
    starts: Indices,
    columns: wp.array[int],
    values: wp.array[real],
    diagonal: Reals,
    scales: Reals,
    tolerance: real,
    residuals: wp.array3d[vec3],
    directions: wp.array3d[vec3],
    images: wp.array3d[vec3],
    solved: wp.array3d[vec3],
) -> None:
    row, group, lane = wp.tid()
    r, p, q, x = residuals[row, group], directions[row, group], images[row, group], solved[row, group]
    count, part = scales.shape[1], real(0.0)
    for i in range(lane, count, wp.block_dim()):
        if scales[row, i] != ZERO:
            part += scales[row, i] * wp.length_sq(r[i])
    size = block_sum(part)
    enough, momentum = tolerance * size, real(0.0)
    for _ in range(_MOST_ITERATIONS):
        if not size > enough:
            break
        for i in range(lane, count, wp.block_dim()):
            if scales[row, i] != ZERO:
                p[i] = scales[row, i] * r[i] + momentum * p[i]
        barrier()
        part = real(0.0)
        for i in range(lane, count, wp.block_dim()):
            if scales[row, i] != ZERO:
                image = diagonal[row, i] * p[i]
                for n in range(starts[row, i], starts[row, i + 1]):
                    image += values[n] * p[columns[n]]
                q[i] = image
                part += wp.dot(image, p[i])
        step = size / block_sum(part)
        part = real(0.0)
        for i in range(lane, count, wp.block_dim()):
            if scales[row, i] != ZERO:
                x[i] = x[i] + step * p[i]
                r[i] = r[i] - step * q[i]
                part += scales[row, i] * wp.length_sq(r[i])
        new_size = block_sum(part)
        momentum = new_size / size
        size = new_size
