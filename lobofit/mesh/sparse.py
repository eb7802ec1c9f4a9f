"""Sparse matrices on a device, and graph searches on them. A batch shares one matrix, or has one for each row."""

from typing import NamedTuple

import numpy as np
import torch
import warp as wp
from scipy import sparse
from torch import Tensor

from lobofit.backend.kernels import Flags, Indices, Reals, barrier, block_sum, kernel, lanes, launch, real
from lobofit.backend.tensors import take, to_device


class Sparse(NamedTuple):
    """(K, V) matrices in compressed sparse row (CSR) form. Those of a batch lie end to end in the same arrays."""

    starts: Tensor  # (B or 1, K + 1) offsets into `columns` and `values`
    columns: Tensor  # (N,)
    values: Tensor  # (N,)

    @classmethod
    def of(cls, matrix: sparse.sparray, device: torch.device) -> "Sparse":
        """Upload a SciPy matrix, to be shared by every row of a batch."""
        matrix = sparse.csr_array(matrix, dtype=np.float64)
        return cls(*(to_device(part, device) for part in (matrix.indptr[None], matrix.indices, matrix.data)))

    def __matmul__(self, dense: Tensor) -> Tensor:
        """The (B, K, ...) product with (B, V, ...) values."""
        channels = dense.flatten(2) if dense.dim() > 2 else dense[..., None]
        product = dense.new_empty(len(dense), self.starts.shape[1] - 1, channels.shape[2])
        launch(_multiply, product.shape, *self, channels, product)
        return product.view(*product.shape[:2], *dense.shape[2:])

    def restricted(self, kept: Tensor, valid: Tensor, slots: Tensor) -> "Sparse":
        """Extract a different submatrix of a shared matrix for each row of a batch.

        `kept` is the (B, P) indices of the matrix rows to extract, and `valid` is false on their padding, as from
        `compact`. `slots` is the (B, V) new index of each column, or -1 to drop it.
        """
        old_starts = take(self.starts, kept)
        counts = torch.nn.functional.pad((take(self.starts, kept + 1) - old_starts) * valid, (0, 1))
        starts = (counts.flatten().cumsum(0).view_as(counts) - counts).int()
        columns = self.columns.new_empty(int(starts[-1, -1]))
        submatrix = Sparse(starts, columns, self.values.new_empty(len(columns)))
        launch(_restrict, kept.shape, old_starts, self.columns, self.values, slots, *submatrix)
        return submatrix

    def dilate(self, chosen: Tensor) -> Tensor:
        """Dilate a (B, V) vertex mask by one ring of this graph, whose weights must be positive."""
        return chosen | (self @ chosen.double() > 0)

    def within_distance(self, sources: Tensor, limit: float) -> Tensor:
        """(B, V) true where the graph distance to a (B, V) mask of sources is below `limit`. Weights are lengths."""
        distances = (~sources).double() * limit
        self._relax(distances, torch.ones_like(sources), 1.0)
        return distances < limit

    def components(self, among: Tensor) -> Tensor:
        """(B, V) labels of the connected components of the subgraph that a (B, V) mask induces.

        A label is the lowest vertex index in its component. A vertex outside the mask is labelled with its own index.
        """
        labels = torch.arange(among.shape[1], device=among.device).double().repeat(len(among), 1)
        self._relax(labels, among, 0.0)
        return labels.long()

    def _relax(self, values: Tensor, active: Tensor, scale: float) -> None:
        launch(_bellman_ford, (len(values), lanes(values.device)), *self, active, scale, values)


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
    old_starts: Indices,
    columns: wp.array[int],
    values: wp.array[real],
    slots: Indices,
    starts: Indices,
    new_columns: wp.array[int],
    new_values: wp.array[real],
) -> None:
    """Copy and renumber the entries of one matrix row. An entry whose column is dropped stays, as a zero."""
    row, i = wp.tid()
    for n in range(starts[row, i], starts[row, i + 1]):
        source = old_starts[row, i] + n - starts[row, i]
        slot = slots[row, columns[source]]
        new_columns[n] = wp.max(slot, 0)
        new_values[n] = wp.where(slot < 0, real(0.0), values[source])


@kernel
def _bellman_ford(
    starts: Indices, columns: wp.array[int], lengths: wp.array[real], active: Flags, scale: real, values: Reals
) -> None:
    """Relax dᵢ ← min(dᵢ, dⱼ + scale · lengthᵢⱼ) over the edges between active vertices, until nothing changes.

    One block works on each row. The fixed point does not depend on the order of the updates.
    """
    row, lane = wp.tid()
    changes = real(1.0)
    while changes > real(0.0):
        lane_changed = real(0.0)
        for i in range(lane, values.shape[1], wp.block_dim()):
            if active[row, i]:
                lowest = values[row, i]
                for n in range(starts[row, i], starts[row, i + 1]):
                    if active[row, columns[n]]:
                        lowest = wp.min(lowest, values[row, columns[n]] + scale * lengths[n])
                if lowest < values[row, i]:
                    values[row, i] = lowest
                    lane_changed = real(1.0)
        barrier()
        changes = block_sum(lane_changed)
