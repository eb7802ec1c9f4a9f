"""A list of costs as one function that gives each row's energy and gradient."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import bind, real, vec3
from lobofit.backend.tensors import FIXED_POINT, bound_row_sums

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
# Each vertex's gradient and share of the energy, in fixed point, so that threads may add to them in any order.
Sums: TypeAlias = wp.array2d[wp.vec4l]
_UNITS = real(FIXED_POINT)
_MOST = real(1e7)  # that one element adds. A collapsed triangle's energy has no bound, and must not wrap round.


class Cost(NamedTuple):
    """A kernel that takes the cloth, the sums and its data."""

    kernel: Any
    data: tuple[Any, ...]
    elements: int  # in each row
    listed: bool = False  # true where the elements of all rows are in one list


@wp.func
def add(sums: Sums, row: int, vertex: int, gradient: vec3, energy: real) -> None:
    """An energy that is too large, or NaN, becomes the most, so that a step which gives it is refused."""
    values = wp.vec4d(gradient[0], gradient[1], gradient[2], wp.where(energy < _MOST, energy, _MOST))
    wp.atomic_add(sums, row, vertex, wp.vec4l(values * _UNITS))


def objective(costs: Sequence[Cost], like: Tensor) -> Objective:
    """From (B, V, 3) cloth to (B,) energies and their (B, V, 3) gradients."""
    cloth, sums = like.new_empty(like.shape), like.new_empty((*like.shape[:2], 4), dtype=torch.int64)
    launches = [
        bind(cost.kernel, (cost.elements,) if cost.listed else (len(like), cost.elements), cloth, sums, *cost.data)
        for cost in costs
    ]
    values = like.new_empty(sums.shape)
    unit, energies = like.new_full((), 1 / FIXED_POINT), bound_row_sums(values[..., 3])

    def evaluate(positions: Tensor) -> tuple[Tensor, Tensor]:
        cloth.copy_(positions)
        sums.zero_()
        for launch in launches:
            launch()
        torch.mul(sums, unit, out=values)
        return energies(), values[..., :3].clone(memory_format=torch.contiguous_format)

    return evaluate
