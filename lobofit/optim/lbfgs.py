"""Preconditioned L-BFGS for a batch. Each row has its own history and step, and no value is read back."""

from collections.abc import Callable
from typing import Any

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.graphs import repeat
from lobofit.backend.kernels import ONE, ZERO, Reals, Vectors, bind, block_sum, kernel, lanes, launch, real, vec3
from lobofit.energy.objective import Objective

HISTORY = 6
_FLAT = real(1e-24)  # a step with less curvature than this teaches nothing
_SHRINK = 0.3  # of the next step, after one that went uphill
_Coefficients: Any = wp.types.vector(length=HISTORY, dtype=real)


def minimise(objective: Objective, history: "History", start: Tensor, steps: int, stride: float) -> Tensor:
    """Take `steps` trial steps from (B, V, 3), none moving a coordinate further than `stride`.

    There is no line search, which would branch on a value. A trial that goes uphill is dropped by
    `torch.where`; it still teaches the history some curvature, and the next trial is shorter.
    """
    x, (value, gradient) = start.clone(), objective(start)
    trust = torch.ones_like(value)
    history.start(gradient)

    def try_a_step() -> None:
        direction = history.direction()
        length = torch.minimum(trust, stride / direction.flatten(1).abs().amax(1))
        step = direction * -length[:, None, None]
        trial = x + step
        new_value, new_gradient = objective(trial)
        better = new_value < value
        history.add(step, new_gradient, better, new_value < 2 * value)
        torch.where(better, (2 * trust).clamp(max=1), _SHRINK * trust, out=trust)
        torch.where(better[:, None, None], trial, x, out=x)
        torch.where(better, new_value, value, out=value)

    repeat(try_a_step, steps, x)
    return x


class History:
    """The last steps s and preconditioned changes of gradient P y, in rings.

    The two-loop recursion runs on their inner products alone (Chen, Wang and Zhou, 2014), so a step reads each twice.
    P is linear, so P y is the change of P g, and needs no solve of its own. Rounds whose objectives are alike can
    share one history.
    """

    def __init__(self, precondition: Callable[[Tensor], Tensor], like: Tensor) -> None:
        (rows, count), self.precondition = like.shape[:2], precondition
        self.gradient, self.smoothed, self.change, self._direction = like.new_zeros(4, rows, count, 3)
        self.vectors = like.new_zeros(rows, 2 * HISTORY, count, 3)  # s in the first half, P y in the second
        self.latest = like.new_zeros(rows, 2 * HISTORY, 2)  # their products with the gradient, and with y
        self.products = like.new_zeros(rows, HISTORY, 2 * HISTORY)  # with each slot's y, when that was new
        self.rho, self.scale = like.new_zeros(rows, HISTORY), like.new_ones(rows)
        self.added = like.new_zeros(1, dtype=torch.int32)
        self._taken, self._near = like.new_zeros(2, rows, dtype=torch.bool)
        weights = like.new_empty(rows, 2 * HISTORY)
        known = self.latest, self.products, self.rho, self.scale, self.added
        threads = rows, 2 * HISTORY, lanes(like.device)
        self._multiply = bind(_inner_products, threads, self.vectors, self.gradient, self.change, self.latest)
        self._learn = bind(_learn, (rows,), *known, self._taken, self._near)
        self._weigh = bind(_two_loops, (rows,), *known, weights)
        self._sum = bind(_combine, (rows, count), self.vectors, weights, self.smoothed, self.scale, self._direction)

    def start(self, gradient: Tensor) -> None:
        self.gradient.copy_(gradient)
        self.smoothed.copy_(self.precondition(gradient))
        self._multiply()

    def direction(self) -> Tensor:
        """The inverse curvature times the gradient."""
        self._weigh()
        self._sum()
        return self._direction

    def add(self, step: Tensor, gradient: Tensor, taken: Tensor, near: Tensor) -> None:
        """A trial, with the rows that took it and those that stayed near enough to learn from it."""
        trial, kept = (step, gradient, self.precondition(gradient)), (self.gradient, self.smoothed, self.change)
        launch(_store, step.shape[:2], self.added, taken, *trial, *kept, self.vectors)
        self._multiply()
        self._taken.copy_(taken)
        self._near.copy_(near)
        self._learn()
        self.added += 1


@kernel
def _store(
    added: wp.array[int],
    taken: wp.array[wp.bool],
    step: Vectors,
    new_gradient: Vectors,
    new_smoothed: Vectors,
    gradient: Vectors,
    smoothed: Vectors,
    change: Vectors,
    vectors: wp.array3d[vec3],
) -> None:
    row, i = wp.tid()
    slot = added[0] % HISTORY
    vectors[row, slot, i] = step[row, i]
    vectors[row, HISTORY + slot, i] = new_smoothed[row, i] - smoothed[row, i]
    change[row, i] = new_gradient[row, i] - gradient[row, i]
    if taken[row]:
        gradient[row, i] = new_gradient[row, i]
        smoothed[row, i] = new_smoothed[row, i]


@kernel
def _learn(
    latest: wp.array3d[real],
    products: wp.array3d[real],
    rho: Reals,
    scale: wp.array[real],
    added: wp.array[int],
    taken: wp.array[wp.bool],
    near: wp.array[wp.bool],
) -> None:
    row = wp.tid()
    slot = added[0] % HISTORY
    for k in range(2 * HISTORY):
        products[row, slot, k] = latest[row, k, 1]
    curvature, stiffness = latest[row, slot, 1], latest[row, HISTORY + slot, 1]
    useful = curvature > _FLAT and stiffness > ZERO and near[row]
    rho[row, slot] = wp.where(useful, ONE / curvature, ZERO)
    if useful and taken[row]:
        scale[row] = curvature / stiffness


@kernel
def _inner_products(vectors: wp.array3d[vec3], gradient: Vectors, change: Vectors, latest: wp.array3d[real]) -> None:
    row, k, lane = wp.tid()
    with_gradient, with_change = vec3(), vec3()
    for i in range(lane, vectors.shape[2], wp.block_dim()):
        with_gradient += wp.cw_mul(vectors[row, k, i], gradient[row, i])
        with_change += wp.cw_mul(vectors[row, k, i], change[row, i])
    latest[row, k, 0] = block_sum(with_gradient[0] + with_gradient[1] + with_gradient[2])
    latest[row, k, 1] = block_sum(with_change[0] + with_change[1] + with_change[2])


@kernel
def _two_loops(
    latest: wp.array3d[real],
    products: wp.array3d[real],
    rho: Reals,
    scale: wp.array[real],
    added: wp.array[int],
    weights: Reals,
) -> None:
    """The weight of each vector of the history in the direction."""
    row = wp.tid()
    oldest, count = added[0], rho.shape[1]
    alphas, deltas = _Coefficients(), _Coefficients()
    for age in range(count - 1, -1, -1):
        i = (oldest + age) % count
        along = latest[row, i, 0]
        for newer in range(age + 1, count):
            along -= alphas[newer] * products[row, (oldest + newer) % count, i]
        alphas[age] = rho[row, i] * along
    for age in range(count):
        i = (oldest + age) % count
        along = latest[row, count + i, 0]
        for other in range(count):
            later, earlier = (oldest + wp.max(age, other)) % count, (oldest + wp.min(age, other)) % count
            along -= alphas[other] * products[row, later, count + earlier]
        along *= scale[row]
        for older in range(age):
            along += deltas[older] * products[row, i, (oldest + older) % count]
        deltas[age] = alphas[age] - rho[row, i] * along
        weights[row, i] = deltas[age]
        weights[row, count + i] = -scale[row] * alphas[age]


@kernel
def _combine(
    vectors: wp.array3d[vec3], weights: Reals, smoothed: Vectors, scale: wp.array[real], direction: Vectors
) -> None:
    row, i = wp.tid()
    summed = scale[row] * smoothed[row, i]
    for k in range(2 * HISTORY):
        summed += weights[row, k] * vectors[row, k, i]
    direction[row, i] = summed
