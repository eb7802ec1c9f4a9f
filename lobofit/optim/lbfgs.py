"""Preconditioned L-BFGS for a batch. Each row has its own history and step length. Nothing is copied to the host."""

from collections.abc import Callable
from typing import Any

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.graphs import repeat
from lobofit.backend.kernels import ONE, ZERO, Reals, Vectors, bind, block_sum, kernel, lanes, launch, real, vec3
from lobofit.constants.numerics import Lbfgs
from lobofit.energy.objective import Objective

_Coefficients: Any = wp.types.vector(length=Lbfgs.HISTORY, dtype=real)


def minimise(objective: Objective, history: "History", start: Tensor, steps: int, stride: float) -> Tensor:
    """The (B, V, 3) positions after `steps` trial steps from `start`, none moving a coordinate over `stride` metres.

    A trial is x - t H g, for the gradient g, the history's inverse Hessian H and a step length t ≤ 1. There is no line
    search, which would branch on a value. A trial that does not lower the energy is rejected by `torch.where`. It
    still adds its curvature pair to the history, and the next trial is shorter.
    """
    x = start.clone()
    energy, gradient = objective(start)
    max_length = torch.ones_like(energy)
    history.start(gradient)

    def trial_step() -> None:
        direction = history.direction()
        length = torch.minimum(max_length, stride / direction.flatten(1).abs().amax(1))
        step = direction * -length[:, None, None]
        trial = x + step
        trial_energy, trial_gradient = objective(trial)
        accepted = trial_energy < energy
        history.add(step, trial_gradient, accepted, trial_energy < Lbfgs.MAX_ENERGY_RATIO * energy)
        longer = (Lbfgs.STEP_GROWTH * max_length).clamp(max=1)
        torch.where(accepted, longer, Lbfgs.STEP_SHRINK * max_length, out=max_length)
        torch.where(accepted[:, None, None], trial, x, out=x)
        torch.where(accepted, trial_energy, energy, out=energy)

    repeat(trial_step, steps, x)
    return x


class History:
    """The inverse Hessian approximation, from the last m steps s and gradient changes y, in ring buffers.

    It starts from a multiple of the preconditioner P. The two-loop recursion runs on inner products alone (Chen, Wang
    and Zhou, 2014), so a step reads each stored vector only twice. P is linear, so P y is the change of P g, and needs
    no solve of its own. Successive minimisations of similar objectives can share one history.
    """

    def __init__(self, precondition: Callable[[Tensor], Tensor], like: Tensor) -> None:
        """`precondition` applies P to gradients, which have the shape (B, V, 3) and the device of `like`."""
        rows, count = like.shape[:2]
        m = Lbfgs.HISTORY
        self.precondition = precondition
        # g and P g at the current point, the newest y, and H g.
        self.gradient, self.preconditioned, self.change, self._direction = like.new_zeros(4, rows, count, 3)
        self.basis = like.new_zeros(rows, 2 * m, count, 3)  # s in the first half, P y in the second
        self.dots = like.new_zeros(rows, 2 * m, 2)  # the basis's inner products with g, and with the newest y
        self.gram = like.new_zeros(rows, m, 2 * m)  # its inner products with each slot's y, when that was newest
        self.rho = like.new_zeros(rows, m)  # 1 / s·y, or 0 for a slot that is empty or ignored
        self.gamma = like.new_ones(rows)  # the multiple of P: s·y / y·Py of the last accepted pair
        self.added = like.new_zeros(1, dtype=torch.int32)  # pairs so far. Modulo m, it is the slot to write next.
        self._accepted, self._reliable = like.new_zeros(2, rows, dtype=torch.bool)
        weights = like.new_empty(rows, 2 * m)
        scalars = self.dots, self.gram, self.rho, self.gamma, self.added
        threads = rows, 2 * m, lanes(like.device)
        self._update_dots = bind(_inner_products, threads, self.basis, self.gradient, self.change, self.dots)
        self._update_curvature = bind(_update_curvature, (rows,), *scalars, self._accepted, self._reliable)
        self._two_loops = bind(_two_loops, (rows,), *scalars, weights)
        self._combine = bind(
            _combine, (rows, count), self.basis, weights, self.preconditioned, self.gamma, self._direction
        )

    def start(self, gradient: Tensor) -> None:
        """Set the (B, V, 3) gradient at the starting point. Pairs from earlier minimisations remain."""
        self.gradient.copy_(gradient)
        self.preconditioned.copy_(self.precondition(gradient))
        self._update_dots()

    def direction(self) -> Tensor:
        """(B, V, 3) H g, the negative of the quasi-Newton step. The next call overwrites it."""
        self._two_loops()
        self._combine()
        return self._direction

    def add(self, step: Tensor, gradient: Tensor, accepted: Tensor, reliable: Tensor) -> None:
        """Replace the oldest pair with that of a (B, V, 3) trial step, given the gradient at its end.

        Of the (B,) masks, `accepted` marks the rows that moved to the trial, and `reliable` those whose energy there
        was low enough for the pair to be used.
        """
        launch(
            _store_pair,
            step.shape[:2],
            self.added,
            accepted,
            step,
            gradient,
            self.precondition(gradient),
            self.gradient,
            self.preconditioned,
            self.change,
            self.basis,
        )
        self._update_dots()
        self._accepted.copy_(accepted)
        self._reliable.copy_(reliable)
        self._update_curvature()
        self.added += 1


@kernel
def _store_pair(
    added: wp.array[int],
    accepted: wp.array[wp.bool],
    step: Vectors,
    new_gradient: Vectors,
    new_preconditioned: Vectors,
    gradient: Vectors,
    preconditioned: Vectors,
    change: Vectors,
    basis: wp.array3d[vec3],
) -> None:
    """Write s, y and P y. Where the trial was accepted, its gradient becomes the current one."""
    row, i = wp.tid()
    slot = added[0] % Lbfgs.HISTORY
    basis[row, slot, i] = step[row, i]
    basis[row, Lbfgs.HISTORY + slot, i] = new_preconditioned[row, i] - preconditioned[row, i]
    change[row, i] = new_gradient[row, i] - gradient[row, i]
    if accepted[row]:
        gradient[row, i] = new_gradient[row, i]
        preconditioned[row, i] = new_preconditioned[row, i]


@kernel
def _update_curvature(
    dots: wp.array3d[real],
    gram: wp.array3d[real],
    rho: Reals,
    gamma: wp.array[real],
    added: wp.array[int],
    accepted: wp.array[wp.bool],
    reliable: wp.array[wp.bool],
) -> None:
    """Record the new pair's inner products. Only positive curvature is used, which keeps H positive definite."""
    row = wp.tid()
    slot = added[0] % Lbfgs.HISTORY
    for k in range(2 * Lbfgs.HISTORY):
        gram[row, slot, k] = dots[row, k, 1]
    s_dot_y = dots[row, slot, 1]
    y_dot_py = dots[row, Lbfgs.HISTORY + slot, 1]
    usable = s_dot_y > real(Lbfgs.MIN_CURVATURE) and y_dot_py > ZERO and reliable[row]
    rho[row, slot] = wp.where(usable, ONE / s_dot_y, ZERO)
    if usable and accepted[row]:
        gamma[row] = s_dot_y / y_dot_py


@kernel
def _inner_products(basis: wp.array3d[vec3], gradient: Vectors, change: Vectors, dots: wp.array3d[real]) -> None:
    """The inner products of basis vector k with g and with y, in one block for each row and k."""
    row, k, lane = wp.tid()
    with_gradient = vec3()
    with_change = vec3()
    for i in range(lane, basis.shape[2], wp.block_dim()):
        with_gradient += wp.cw_mul(basis[row, k, i], gradient[row, i])
        with_change += wp.cw_mul(basis[row, k, i], change[row, i])
    dots[row, k, 0] = block_sum(with_gradient[0] + with_gradient[1] + with_gradient[2])
    dots[row, k, 1] = block_sum(with_change[0] + with_change[1] + with_change[2])


@kernel
def _two_loops(
    dots: wp.array3d[real],
    gram: wp.array3d[real],
    rho: Reals,
    gamma: wp.array[real],
    added: wp.array[int],
    weights: Reals,
) -> None:
    """The two-loop recursion, which gives the weights in H g = gamma P g + Σ (deltaᵢ sᵢ - gamma alphaᵢ P yᵢ).

    From the newest pair to the oldest: alphaᵢ = rhoᵢ sᵢ·q, where q is g less the newer pairs' alpha y.
    Then from the oldest: deltaᵢ = alphaᵢ - rhoᵢ yᵢ·r, where r is gamma P q plus the older pairs' delta s.
    """
    row = wp.tid()
    oldest = added[0]
    count = rho.shape[1]
    alphas = _Coefficients()
    deltas = _Coefficients()
    for rank in range(count - 1, -1, -1):
        i = (oldest + rank) % count
        product = dots[row, i, 0]
        for newer in range(rank + 1, count):
            product -= alphas[newer] * gram[row, (oldest + newer) % count, i]
        alphas[rank] = rho[row, i] * product
    for rank in range(count):
        i = (oldest + rank) % count
        product = dots[row, count + i, 0]
        for other in range(count):
            # P is symmetric, and yᵢ·Pyⱼ was stored with the later of the two pairs.
            later = (oldest + wp.max(rank, other)) % count
            earlier = (oldest + wp.min(rank, other)) % count
            product -= alphas[other] * gram[row, later, count + earlier]
        product *= gamma[row]
        for older in range(rank):
            product += deltas[older] * gram[row, i, (oldest + older) % count]
        deltas[rank] = alphas[rank] - rho[row, i] * product
        weights[row, i] = deltas[rank]
        weights[row, count + i] = -gamma[row] * alphas[rank]


@kernel
def _combine(
    basis: wp.array3d[vec3], weights: Reals, preconditioned: Vectors, gamma: wp.array[real], direction: Vectors
) -> None:
    """H g, as gamma P g plus the weighted sum of the basis."""
    row, i = wp.tid()
    summed = gamma[row] * preconditioned[row, i]
    for k in range(2 * Lbfgs.HISTORY):
        summed += weights[row, k] * basis[row, k, i]
    direction[row, i] = summed
