"""Tensor operations on a batch of B rows, whose results do not depend on the batch.

Torch's own reductions round differently as a batch grows, so the sums here replace them.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.kernels import Reals, bind, block_sum, kernel, lanes, launch, real
from lobofit.constants.numerics import Gpu

FIXED_POINT = 2.0**32  # scale of the int64 accumulators of scattered sums: integer addition is associative


def to_device(values: Any, device: torch.device) -> Tensor:
    """Convert an array to a tensor of float64, int32 or bool. On a CPU the two may share memory."""
    array = np.asarray(values)
    dtype = {"f": np.float64, "b": np.bool_}.get(array.dtype.kind, np.int32)
    return torch.from_numpy(np.require(array, dtype, ["C", "W"])).to(device)


def to_host(values: Tensor) -> Array:
    """Convert a tensor to an array.

    A large one leaves a GPU through page-locked memory, which is ten times as fast. Copy it to hold it for long.
    """
    if values.is_cuda and values.nbytes > Gpu.PINNED_COPY_BYTES:
        return torch.empty(values.shape, dtype=values.dtype, pin_memory=True, device="cpu").copy_(values).numpy()
    return values.cpu().numpy()


def total(values: Tensor, axis: int = -1) -> Tensor:
    """Sum along a short axis, in index order."""
    return reduce(torch.add, values.unbind(axis))


def dot(a: Tensor, b: Tensor) -> Tensor:
    """(...,) dot products of (..., D) vectors."""
    return total(a * b)


def cross(a: Tensor, b: Tensor) -> Tensor:
    """Cross products of (..., 3) vectors, with broadcasting."""
    return torch.linalg.cross(*torch.broadcast_tensors(a, b))


def norm(a: Tensor) -> Tensor:
    """(...,) Euclidean lengths of (..., D) vectors."""
    return dot(a, a).sqrt()


def unit(a: Tensor) -> Tensor:
    """Normalise (..., D) vectors. A zero vector stays zero."""
    return a / norm(a).clamp(min=1e-30)[..., None]


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """(..., 3) products of (..., 3, 3) matrices with (..., 3) vectors."""
    return dot(matrices, vectors[..., None, :])


def centres(triangles: Tensor) -> Tensor:
    """(..., D) means of (..., 3, D) values at triangles' corners."""
    return total(triangles, -2) / 3


def blend(corners: Tensor, barycentrics: Tensor) -> Tensor:
    """(..., D) weighted sums of (..., K, D) corner values, with (..., K) weights."""
    return total(corners * barycentrics[..., None], -2)


def triangle_normals(triangles: Tensor) -> Tensor:
    """(..., 3) unit normals of (..., 3, 3) triangles, by the right-hand rule."""
    a, b, c = triangles.unbind(-2)
    return unit(cross(b - a, c - a))


def rows_of(values: Tensor, rows: Tensor) -> Tensor:
    """Select rows of (B or 1, ...) values. A single row, which the whole batch shares, is returned as it is."""
    return values if len(values) == 1 else values[rows]


def at(values: Tensor, rows: Tensor, indices: Tensor) -> Tensor:
    """Gather values[rows[n], indices[n, ...]] from (B or 1, V, ...) values, for (N,) rows and (N, ...) indices."""
    return values[0][indices] if len(values) == 1 else values[rows.view(-1, *[1] * (indices.dim() - 1)), indices]


def take(values: Tensor, indices: Tensor) -> Tensor:
    """Gather values[b, indices[b, ...]] from (B or 1, V, ...) values, for (B, ...) indices."""
    return at(values, torch.arange(len(indices), device=indices.device), indices)


def compact(chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Stream compaction of each row of a (B, N) mask.

    Returns the (B, P) indices of its true entries, ascending and padded with 0, and a (B, P) mask, false on padding.
    """
    counts = chosen.sum(1)
    valid = torch.arange(int(counts.max()), device=chosen.device) < counts[:, None]
    return torch.zeros_like(valid, dtype=torch.int64).masked_scatter(valid, chosen.nonzero()[:, 1]), valid


def scatter_mask(shape: tuple[int, ...], rows: Tensor, indices: Tensor) -> Tensor:
    """A mask of `shape` (B, V) that is true at [rows[n], indices[n, k]], for (N,) rows and (N, K) indices."""
    mask = torch.zeros(shape, dtype=torch.bool, device=rows.device)
    mask.view(-1).index_fill_(0, (rows[:, None] * shape[1] + indices).flatten().long(), True)
    return mask


def scatter_add(shape: tuple[int, ...], rows: Tensor, indices: Tensor, values: Tensor) -> Tensor:
    """Scatter-add (N, K) values at [rows[n], indices[n, k]] into zeros of `shape` (B, V).

    The sums are in fixed point: each value is truncated to a multiple of 2⁻³², and a sum must stay within ±2³¹.
    """
    sums = torch.zeros(shape, dtype=torch.int64, device=rows.device)
    sums.view(-1).index_add_(0, (rows[:, None] * shape[1] + indices).flatten(), (values * FIXED_POINT).long().flatten())
    return sums.double() / FIXED_POINT


@kernel
def _row_sums(values: Reals, sums: wp.array[real]) -> None:
    row, lane = wp.tid()
    partial = real(0.0)
    for k in range(lane, values.shape[1], wp.block_dim()):
        partial += values[row, k]
    sums[row] = block_sum(partial)


def row_sums(values: Tensor) -> Tensor:
    """(B,) sums of (B, N) values. Padding a row's end with zeros does not change its rounding."""
    sums = values.new_empty(len(values))
    launch(_row_sums, (len(values), lanes(values.device)), values, sums)
    return sums


def bound_row_sums(values: Tensor) -> Callable[[], Tensor]:
    """A function that gives `row_sums` of the current contents of `values`, with its launch prepared once."""
    sums = values.new_empty(len(values))
    launch_sums = bind(_row_sums, (len(values), lanes(values.device)), values, sums)

    def current_sums() -> Tensor:
        launch_sums()
        return sums.clone()

    return current_sums


def row_means(values: Tensor) -> Tensor:
    """(B,) means of (B, N) values, or zeros if N is 0."""
    return row_sums(values) / max(values.shape[1], 1)


def all_finite(values: Tensor) -> Tensor:
    """(B,) true for the rows of (B, ...) values that have no NaN or infinity."""
    return values.isfinite().flatten(1).all(1)


def quantile(values: Tensor, share: float) -> Tensor:
    """(B,) quantiles of (B, N) values, for `share` in [0, 1]: the nearest order statistic, not interpolated."""
    return values.kthvalue(1 + round(share * (values.shape[1] - 1)), 1).values
