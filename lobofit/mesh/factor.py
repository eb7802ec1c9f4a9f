"""Sparse LDLᵀ factorisation on the host, with solves for many right-hand sides at once."""

import numpy as np
import qdldl
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.backend.jit import kernel


@kernel("f8[:,::1](i4[::1], i4[::1], f8[::1], f8[::1], i8[::1], f8[:,::1])")
def _substitute(starts: Array, rows: Array, values: Array, diagonal: Array, order: Array, right: Array) -> Array:
    """Solve (I + L) D (I + L)ᵀ x = b for a (V, 3) right-hand side, whose columns share every read of the factor.

    L is strictly lower triangular, in compressed sparse columns, and its unknown j is the caller's `order[j]`.
    """
    count = len(order)
    x = np.empty((count, 3))
    solution = np.empty((count, 3))
    for j in range(count):
        x[j, 0], x[j, 1], x[j, 2] = right[order[j], 0], right[order[j], 1], right[order[j], 2]
    # Forward substitution. Unsigned indices spare numba's check for negative ones.
    for j in range(count):
        a, b, c = x[j, 0], x[j, 1], x[j, 2]
        for k in range(np.uint32(starts[j]), np.uint32(starts[j + 1])):
            i = np.uint32(rows[k])
            value = values[k]
            x[i, 0] -= value * a
            x[i, 1] -= value * b
            x[i, 2] -= value * c
    # Division by D, and back substitution.
    for j in range(count - 1, -1, -1):
        a, b, c = x[j, 0] / diagonal[j], x[j, 1] / diagonal[j], x[j, 2] / diagonal[j]
        for k in range(np.uint32(starts[j]), np.uint32(starts[j + 1])):
            i = np.uint32(rows[k])
            value = values[k]
            a -= value * x[i, 0]
            b -= value * x[i, 1]
            c -= value * x[i, 2]
        x[j, 0], x[j, 1], x[j, 2] = a, b, c
        solution[order[j], 0], solution[order[j], 1], solution[order[j], 2] = a, b, c
    return solution


class Factor:
    """The factorisation of a sparse, symmetric positive definite (V, V) matrix A. Calling it solves A x = b."""

    def __init__(self, matrix: sparse.sparray) -> None:
        lower, diagonal, order = qdldl.Solver(sparse.triu(matrix, format="csc"), upper=True).factors()
        starts = lower.indptr.astype(np.int32)
        rows = lower.indices.astype(np.int32)
        self._factors = starts, rows, lower.data, diagonal, order.astype(np.int64)

    def __call__(self, right: Array) -> Array:
        """The (V, ...) solution for a right-hand side of that shape, found three columns at a time."""
        if right.shape[1:] == (3,):
            return _substitute(*self._factors, np.ascontiguousarray(right))
        columns = right.reshape(len(right), -1)
        padded = np.pad(columns, [(0, 0), (0, -columns.shape[1] % 3)])
        solution = np.hstack([self(block) for block in np.hsplit(padded, padded.shape[1] // 3)])
        return solution[:, : columns.shape[1]].reshape(right.shape)
