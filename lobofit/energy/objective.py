"""Summing a list of costs into one objective, which gives each row's energy and gradient."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import bind, real, vec3
from lobofit.backend.tensors import FIXED_POINT, bound_row_sums
from lobofit.constants.numerics import Energy

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]  # (B, V, 3) positions to (B,) energies and (B, V, 3) gradients
# (B, V) accumulators of a vertex's gradient and its share of the energy, in fixed point so that order does not matter.
Sums: TypeAlias = wp.array2d[wp.vec4l]


class Cost(NamedTuple):
    """An energy term: `kernel(positions, sums, *data)` runs one thread for each element, and calls `add`."""

    kernel: Any
    data: tuple[Any, ...]
    elements: int  # in each row, or in all rows together if `listed`
    listed: bool = False  # whether the elements of all rows are in one flat list


@wp.func
def add(sums: Sums, row: int, vertex: int, gradient: vec3, energy: real) -> None:
    """Atomically add a gradient and an energy to a vertex's accumulator.

    A collapsed triangle's energy is unbounded, and must not overflow. So an energy that is too large, or NaN, is
    replaced with the cap, and the optimiser rejects the step.
    """
    cap = real(Energy.MAX_PER_ELEMENT)
    values = wp.vec4d(gradient[0], gradient[1], gradient[2], wp.where(energy < cap, energy, cap))
    wp.atomic_add(sums, row, vertex, wp.vec4l(values * real(FIXED_POINT)))


def objective(costs: Sequence[Cost], like: Tensor) -> Objective:
    """The sum of `costs`, for positions with the shape (B, V, 3) and the device of `like`.

    Buffers and launches are prepared once, so an evaluation can be recorded in a CUDA graph.
    """
    x = like.new_empty(like.shape)
    sums = like.new_empty((*like.shape[:2], 4), dtype=torch.int64)
    launches = [
        bind(cost.kernel, (cost.elements,) if cost.listed else (len(like), cost.elements), x, sums, *cost.data)
        for cost in costs
    ]
    values = like.new_empty(sums.shape)
    resolution = like.new_full((), 1 / FIXED_POINT)
    energies = bound_row_sums(values[..., 3])

    def evaluate(positions: Tensor) -> tuple[Tensor, Tensor]:
        x.copy_(positions)
        sums.zero_()
        for launch in launches:
            launch()
        torch.mul(sums, resolution, out=values)
        return energies(), values[..., :3].clone(memory_format=torch.contiguous_format)

    return evaluate
