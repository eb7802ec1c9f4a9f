"""Sparse Cholesky solves for many columns at once."""

import numpy as np
import qdldl
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.backend.jit import kernel


@kernel("f8[:,::1](i4[::1], i4[::1], f8[::1], f8[::1], i8[::1], f8[:,::1])")
def _substitute(starts: Array, rows: Array, values: Array, diagonal: Array, order: Array, right: Array) -> Array:
    """Solve for three columns, which share every read of the factor."""
    count = len(order)
    x, solved = np.empty((count, 3)), np.empty((count, 3))
    for j in range(count):
        x[j, 0], x[j, 1], x[j, 2] = right[order[j], 0], right[order[j], 1], right[order[j], 2]
    for j in range(count):
        a, b, c = x[j, 0], x[j, 1], x[j, 2]
        for k in range(np.uint32(starts[j]), np.uint32(starts[j + 1])):
            i, value = np.uint32(rows[k]), values[k]
            x[i, 0] -= value * a
            x[i, 1] -= value * b
            x[i, 2] -= value * c
    for j in range(count - 1, -1, -1):
        a, b, c = x[j, 0] / diagonal[j], x[j, 1] / diagonal[j], x[j, 2] / diagonal[j]
        for k in range(np.uint32(starts[j]), np.uint32(starts[j + 1])):
            i, value = np.uint32(rows[k]), values[k]
            a, b, c = a - value * x[i, 0], b - value * x[i, 1], c - value * x[i, 2]
        x[j, 0], x[j, 1], x[j, 2] = a, b, c
        solved[order[j], 0], solved[order[j], 1], solved[order[j], 2] = a, b, c
    return solved


class Factor:
    """The inverse of a sparse, symmetric, positive definite matrix."""

    def __init__(self, matrix: sparse.sparray) -> None:
        lower, diagonal, order = qdldl.Solver(sparse.triu(matrix, format="csc"), upper=True).factors()
        starts, rows = lower.indptr.astype(np.int32), lower.indices.astype(np.int32)
        self._parts = starts, rows, lower.data, diagonal, order.astype(np.int64)

    def __call__(self, right: Array) -> Array:
        if right.shape[1:] == (3,):
            return _substitute(*self._parts, np.ascontiguousarray(right))
        columns = right.reshape(len(right), -1)
        padded = np.pad(columns, [(0, 0), (0, -columns.shape[1] % 3)])
        solved = np.hstack([self(block) for block in np.hsplit(padded, padded.shape[1] // 3)])
        return solved[:, : columns.shape[1]].reshape(right.shape)
