"""Solvers for sparse symmetric positive definite systems. A CPU factors them, and a GPU has methods of its own."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lobofit.backend import devices
from lobofit.backend.arrays import Array
from lobofit.mesh.factor import Factor
from lobofit.mesh.sparse import Sparse
from lobofit.optim.conjugate_gradients import conjugate_gradients
from lobofit.optim.substructuring import substructured

Solve = Callable[[Tensor], Tensor]  # from (B, V, ...) right-hand sides to solutions of the same shape


def shared_solve(matrix: sparse.sparray, points: Array, device: torch.device) -> Solve:
    """A direct solver of A x = b, for one (V, V) matrix A that all rows share.

    `points` are the (V, 3) positions of the unknowns, by which a GPU partitions them.
    """
    if not devices.on_host(device):
        return substructured(sparse.csr_array(matrix), points, device)
    factor = Factor(matrix)

    def solve(right: Tensor) -> Tensor:
        rows = [torch.from_numpy(factor(row)) for row in right.numpy()]
        return rows[0][None] if len(rows) == 1 else torch.stack(rows)

    return solve


def per_row_solve(matrix: Sparse, diagonal: Tensor, free: Tensor, tolerance: float) -> Solve:
    """A solver of (A + diag(d)) x = b, where each row has its own (B, V) diagonal d and may have its own A.

    An unknown is fixed at zero where the (B, V) mask `free` is false, or d is not finite. A CPU solves directly, and a
    GPU iterates until the relative residual is `tolerance`.
    """
    diagonal, free = torch.broadcast_tensors(diagonal, free)
    free = free & diagonal.isfinite()
    if not devices.on_host(diagonal.device):
        return conjugate_gradients(matrix, diagonal, free, tolerance)
    count = free.shape[1]
    factors = []
    for row, starts in enumerate(matrix.starts.expand(len(free), -1).numpy()):
        unknowns = np.flatnonzero(free[row].numpy())
        if not len(unknowns):
            continue
        entries = slice(starts[0], starts[-1])
        csr = matrix.values.numpy()[entries], matrix.columns.numpy()[entries], starts - starts[0]
        system = sparse.csr_array(csr, shape=(count, count))
        if len(unknowns) < count:
            system = system[unknowns][:, unknowns]
        factors.append((row, unknowns, Factor(system + sparse.diags_array(diagonal[row].numpy()[unknowns]))))

    def solve(right: Tensor) -> Tensor:
        solution = np.zeros(right.shape)
        for row, unknowns, factor in factors:
            solution[row, unknowns] = factor(right[row].numpy().take(unknowns, 0))
        return torch.from_numpy(solution)

    return solve
