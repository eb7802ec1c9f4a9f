"""Sparse matrices on a device: one for the whole batch, or one for each row."""

from typing import NamedTuple

import numpy as np
import torch
import warp as wp
from scipy import sparse
from torch import Tensor

from lobofit.backend.kernels import Flags, Indices, Reals, barrier, block_sum, kernel, lanes, launch, real
from lobofit.backend.tensors import take, to_device


class Sparse(NamedTuple):
    """Compressed sparse rows."""

    starts: Tensor  # (B or 1, K + 1)
    columns: Tensor  # (N,)
    values: Tensor  # (N,)

    @classmethod
    def of(cls, matrix: sparse.sparray, device: torch.device) -> "Sparse":
        matrix = sparse.csr_array(matrix, dtype=np.float64)
        return cls(*(to_device(part, device) for part in (matrix.indptr[None], matrix.indices, matrix.data)))

    def __matmul__(self, dense: Tensor) -> Tensor:
        """(B, K, ...) from (B, V, ...)."""
        channels = dense.flatten(2) if dense.dim() > 2 else dense[..., None]
        product = dense.new_empty(len(dense), self.starts.shape[1] - 1, channels.shape[2])
        launch(_multiply, product.shape, *self, channels, product)
        return product.view(*product.shape[:2], *dense.shape[2:])

    def restricted(self, kept: Tensor, valid: Tensor, slots: Tensor) -> "Sparse":
        """A submatrix of a shared matrix for each row of a batch.

        `kept` and `valid` are its (B, P) rows, as from `compact`. `slots` is each column's (B, V) new number, or -1.
        """
        firsts = take(self.starts, kept)
        counts = torch.nn.functional.pad((take(self.starts, kept + 1) - firsts) * valid, (0, 1))
        starts = (counts.flatten().cumsum(0).view_as(counts) - counts).int()
        columns = self.columns.new_empty(int(starts[-1, -1]))
        part = Sparse(starts, columns, self.values.new_empty(len(columns)))
        launch(_restrict, kept.shape, firsts, self.columns, self.values, slots, *part)
        return part

    def grown(self, chosen: Tensor) -> Tensor:
        """A (B, V) mask, with every vertex that it links to."""
        return chosen | (self @ chosen.double() > 0)

    def shortest_paths(self, sources: Tensor, limit: float) -> Tensor:
        """(B, V) true within `limit` of a row's sources, along the links whose lengths this matrix holds."""
        distances = (~sources).double() * limit
        self._relax(distances, torch.ones_like(sources), 1.0)
        return distances < limit

    def components(self, among: Tensor) -> Tensor:
        """(B, V) the lowest vertex that each is linked to, through vertices of a (B, V) mask alone."""
        labels = torch.arange(among.shape[1], device=among.device).double().repeat(len(among), 1)
        self._relax(labels, among, 0.0)
        return labels.long()

    def _relax(self, values: Tensor, among: Tensor, scale: float) -> None:
        launch(_bellman_ford, (len(values), lanes(values.device)), *self, among, scale, values)


@kernel
def _multiply(
    starts: Indices, columns: wp.array[int], values: wp.array[real], dense: wp.array3d[real], product: wp.array3d[real]
) -> None:
    row, i, channel = wp.tid()
    summed = real(0.0)
    for n in range(starts[row, i], starts[row, i + 1]):
        summed += values[n] * dense[row, columns[n], channel]
    product[row, i, channel] = summed


@kernel
def _restrict(
    firsts: Indices,
    columns: wp.array[int],
    values: wp.array[real],
    slots: Indices,
    starts: Indices,
    new_columns: wp.array[int],
    new_values: wp.array[real],
) -> None:
    """An entry whose column is dropped stays, as a zero."""
    row, i = wp.tid()
    for n in range(starts[row, i], starts[row, i + 1]):
        old = firsts[row, i] + n - starts[row, i]
        slot = slots[row, columns[old]]
        new_columns[n] = wp.max(slot, 0)
        new_values[n] = wp.where(slot < 0, real(0.0), values[old])


@kernel
def _bellman_ford(
    starts: Indices, columns: wp.array[int], lengths: wp.array[real], among: Flags, scale: real, values: Reals
) -> None:
    """Lower each value to a neighbour's plus the link's length, until none falls. Any order gives the same end."""
    row, lane = wp.tid()
    falling = real(1.0)
    while falling > real(0.0):
        fell = real(0.0)
        for i in range(lane, values.shape[1], wp.block_dim()):
            if among[row, i]:
                lowest = values[row, i]
                for n in range(starts[row, i], starts[row, i + 1]):
                    if among[row, columns[n]]:
                        lowest = wp.min(lowest, values[row, columns[n]] + scale * lengths[n])
                if lowest < values[row, i]:
                    values[row, i] = lowest
                    fell = real(1.0)
        barrier()
        falling = block_sum(fell)
