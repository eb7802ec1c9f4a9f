"""Symmetric positive definite solves, each in a version for a CPU and one for a GPU. Both are exact, or nearly."""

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

Solve = Callable[[Tensor], Tensor]  # (B, V, ...) to the same


def shared_solve(matrix: sparse.sparray, points: Array, device: torch.device) -> Solve:
    """One matrix for every row. `points` are the places of its (V, 3) unknowns."""
    if not devices.on_host(device):
        return substructured(sparse.csr_array(matrix), points, device)
    factor = Factor(matrix)

    def solve(right: Tensor) -> Tensor:
        rows = [torch.from_numpy(factor(row)) for row in right.numpy()]
        return rows[0][None] if len(rows) == 1 else torch.stack(rows)

    return solve


def own_solve(matrix: Sparse, diagonal: Tensor, free: Tensor, tolerance: float) -> Solve:
    """A matrix plus each row's own (B, V) diagonal. Unknowns that are not `free` are held at zero."""
    diagonal, free = torch.broadcast_tensors(diagonal, free)
    free = free & diagonal.isfinite()
    if not devices.on_host(diagonal.device):
        return conjugate_gradients(matrix, diagonal, free, tolerance)
    factors = []
    for row, starts in enumerate(matrix.starts.expand(len(free), -1).numpy()):
        if len(some := np.flatnonzero(free[row].numpy())):
            entries = slice(starts[0], starts[-1])
            parts = matrix.values.numpy()[entries], matrix.columns.numpy()[entries], starts - starts[0]
            own = sparse.csr_array(parts, shape=(free.shape[1],) * 2)
            own = own if len(some) == own.shape[0] else own[some][:, some]
            factors.append((row, some, Factor(own + sparse.diags_array(diagonal[row].numpy()[some]))))

    def solve(right: Tensor) -> Tensor:
        solved = np.zeros(right.shape)
        for row, some, factor in factors:
            solved[row, some] = factor(right[row].numpy().take(some, 0))
        return torch.from_numpy(solved)

    return solve
