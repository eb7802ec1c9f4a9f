"""Row-wise operations on a batch. Torch's own sums round differently as a batch grows, so these replace them."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.kernels import Reals, bind, block_sum, kernel, lanes, launch, real

_LARGE = 1 << 24  # bytes
FIXED_POINT = 2.0**32  # integers add to the same in any order, so scattered sums are taken in these units


def to_device(values: Any, device: torch.device) -> Tensor:
    """Floats become float64, and integers int32."""
    array = np.asarray(values)
    kind = {"f": np.float64, "b": np.bool_}.get(array.dtype.kind, np.int32)
    return torch.from_numpy(np.require(array, kind, ["C", "W"])).to(device)


def to_host(values: Tensor) -> Array:
    """A large array comes in page-locked memory, ten times as fast. Copy what is to be kept for long."""
    if values.is_cuda and values.nbytes > _LARGE:
        return torch.empty(values.shape, dtype=values.dtype, pin_memory=True, device="cpu").copy_(values).numpy()
    return values.cpu().numpy()


def total(values: Tensor, axis: int = -1) -> Tensor:
    """The sum along a short axis."""
    return reduce(torch.add, values.unbind(axis))


def dot(a: Tensor, b: Tensor) -> Tensor:
    return total(a * b)


def cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.cross(*torch.broadcast_tensors(a, b))


def norm(a: Tensor) -> Tensor:
    return dot(a, a).sqrt()


def unit(a: Tensor) -> Tensor:
    """Vectors of length one. A zero vector stays zero."""
    return a / norm(a).clamp(min=1e-30)[..., None]


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """(..., 3, 3) matrices times (..., 3) vectors."""
    return dot(matrices, vectors[..., None, :])


def centres(triangles: Tensor) -> Tensor:
    """(..., D) from (..., 3, D) values at the corners."""
    return total(triangles, -2) / 3


def blend(corners: Tensor, barycentrics: Tensor) -> Tensor:
    """(..., D) from (..., K, D) values and (..., K) weights."""
    return total(corners * barycentrics[..., None], -2)


def triangle_normals(triangles: Tensor) -> Tensor:
    a, b, c = triangles.unbind(-2)
    return unit(cross(b - a, c - a))


def rows_of(values: Tensor, rows: Tensor) -> Tensor:
    """Some rows of a batch. One row that serves them all stays as it is."""
    return values if len(values) == 1 else values[rows]


def at(values: Tensor, rows: Tensor, indices: Tensor) -> Tensor:
    """(N, ...) from (B or 1, V, ...) values, at (N,) rows and (N, ...) indices within them."""
    return values[0][indices] if len(values) == 1 else values[rows.view(-1, *[1] * (indices.dim() - 1)), indices]


def take(values: Tensor, indices: Tensor) -> Tensor:
    """Each row's own (B, ...) indices into (B or 1, V, ...) values."""
    return at(values, torch.arange(len(indices), device=indices.device), indices)


def compact(chosen: Tensor) -> tuple[Tensor, Tensor]:
    """(B, P) the indices where a (B, N) mask is true, in order and padded with 0; and which are not padding."""
    counts = chosen.sum(1)
    valid = torch.arange(int(counts.max()), device=chosen.device) < counts[:, None]
    return torch.zeros_like(valid, dtype=torch.int64).masked_scatter(valid, chosen.nonzero()[:, 1]), valid


def marked(shape: tuple[int, ...], rows: Tensor, indices: Tensor) -> Tensor:
    """A (B, V) mask that is true at (N,) rows and (N, K) indices."""
    mask = torch.zeros(shape, dtype=torch.bool, device=rows.device)
    mask.view(-1).index_fill_(0, (rows[:, None] * shape[1] + indices).flatten().long(), True)
    return mask


def scattered(shape: tuple[int, ...], rows: Tensor, indices: Tensor, values: Tensor) -> Tensor:
    """(B, V) sums of (N, K) values, at (N,) rows and (N, K) indices."""
    sums = torch.zeros(shape, dtype=torch.int64, device=rows.device)
    sums.view(-1).index_add_(0, (rows[:, None] * shape[1] + indices).flatten(), (values * FIXED_POINT).long().flatten())
    return sums.double() / FIXED_POINT


@kernel
def _row_sums(values: Reals, sums: wp.array[real]) -> None:
    row, lane = wp.tid()
    part = real(0.0)
    for k in range(lane, values.shape[1], wp.block_dim()):
        part += values[row, k]
    sums[row] = block_sum(part)


def row_sums(values: Tensor) -> Tensor:
    """(B,) from (B, N). Zeros at a row's end change nothing."""
    sums = values.new_empty(len(values))
    launch(_row_sums, (len(values), lanes(values.device)), values, sums)
    return sums


def bound_row_sums(values: Tensor) -> Callable[[], Tensor]:
    """The same, for a tensor that is filled again and again."""
    sums = values.new_empty(len(values))
    add_up = bind(_row_sums, (len(values), lanes(values.device)), values, sums)

    def summed() -> Tensor:
        add_up()
        return sums.clone()

    return summed


def row_means(values: Tensor) -> Tensor:
    return row_sums(values) / max(values.shape[1], 1)


def quantile(values: Tensor, share: float) -> Tensor:
    """(B,) from (B, N): the value that this share of a row's are no more than."""
    return values.kthvalue(1 + round(share * (values.shape[1] - 1)), 1).values
