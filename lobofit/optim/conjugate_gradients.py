"""Jacobi-preconditioned conjugate gradients, for a batch in which each row has its own matrix."""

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
from lobofit.constants.numerics import ConjugateGradients
from lobofit.mesh.sparse import Sparse


def conjugate_gradients(matrix: Sparse, diagonal: Tensor, free: Tensor, tolerance: float) -> Callable[[Tensor], Tensor]:
    """A solver of (A + diag(d)) x = b for (B, V, ...) right-hand sides, with x = 0 where (B, V) `free` is false.

    It starts from x = 0, and stops when rᵀ P r ≤ tolerance² bᵀ P b, for the residual r and Jacobi preconditioner P.
    """
    jacobi = diagonal.new_empty(diagonal.shape)
    launch(_inverse_diagonal, jacobi.shape, *matrix, diagonal, free, jacobi)

    def solve(right: Tensor) -> Tensor:
        channels = right.reshape(*right.shape[:2], -1)
        width = channels.shape[2]
        padded = torch.nn.functional.pad(channels, (0, -width % 3))
        residuals = padded.unflatten(2, (-1, 3)).transpose(1, 2).contiguous()  # (B, groups of three channels, V, 3)
        solution, directions, products = right.new_zeros(3, *residuals.shape)
        threads = *residuals.shape[:2], lanes(right.device)
        launch(_iterate, threads, *matrix, diagonal, jacobi, tolerance**2, residuals, directions, products, solution)
        return solution.transpose(1, 2).flatten(2)[..., :width].reshape(right.shape)

    return solve


@kernel
def _inverse_diagonal(
    starts: Indices, columns: wp.array[int], values: wp.array[real], diagonal: Reals, free: Flags, jacobi: Reals
) -> None:
    """The Jacobi preconditioner: 1 / (Aᵢᵢ + dᵢ), or 0 for a fixed unknown."""
    row, i = wp.tid()
    entry = diagonal[row, i]
    for n in range(starts[row, i], starts[row, i + 1]):
        entry += wp.where(columns[n] == i, values[n], ZERO)
    jacobi[row, i] = wp.where(free[row, i], ONE / entry, ZERO)


@kernel
def _iterate(
    starts: Indices,
    columns: wp.array[int],
    values: wp.array[real],
    diagonal: Reals,
    jacobi: Reals,
    tolerance_squared: real,
    residuals: wp.array3d[vec3],
    directions: wp.array3d[vec3],
    products: wp.array3d[vec3],
    solution: wp.array3d[vec3],
) -> None:
    """The whole iteration, in one block for each row and group of three channels, which share their step sizes."""
    row, group, lane = wp.tid()
    r = residuals[row, group]
    p = directions[row, group]
    q = products[row, group]  # (A + diag(d)) p
    x = solution[row, group]
    count = jacobi.shape[1]
    partial = real(0.0)
    for i in range(lane, count, wp.block_dim()):
        if jacobi[row, i] != ZERO:
            partial += jacobi[row, i] * wp.length_sq(r[i])
    rho = block_sum(partial)  # rᵀ P r
    threshold = tolerance_squared * rho
    beta = real(0.0)
    for _ in range(ConjugateGradients.MAX_ITERATIONS):
        if not rho > threshold:
            break
        for i in range(lane, count, wp.block_dim()):
            if jacobi[row, i] != ZERO:
                p[i] = jacobi[row, i] * r[i] + beta * p[i]
        barrier()
        partial = real(0.0)
        for i in range(lane, count, wp.block_dim()):
            if jacobi[row, i] != ZERO:
                product = diagonal[row, i] * p[i]
                for n in range(starts[row, i], starts[row, i + 1]):
                    product += values[n] * p[columns[n]]
                q[i] = product
                partial += wp.dot(product, p[i])
        alpha = rho / block_sum(partial)
        partial = real(0.0)
        for i in range(lane, count, wp.block_dim()):
            if jacobi[row, i] != ZERO:
                x[i] = x[i] + alpha * p[i]
                r[i] = r[i] - alpha * q[i]
                partial += jacobi[row, i] * wp.length_sq(r[i])
        new_rho = block_sum(partial)
        beta = new_rho / rho
        rho = new_rho
