"""A batch of cloth in motion, by many small steps of one pass each (Macklin et al., 2019)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.kernels import bind, lanes
from lobofit.backend.tensors import to_device
from lobofit.batch.mesh import fans_of
from lobofit.cloth import constraints as impulses
from lobofit.cloth.collide_body import SkinPlanes, touch
from lobofit.cloth.collide_self import Folds
from lobofit.cloth.model import Cloth
from lobofit.energy.shape import edge_shapes, hinge_shapes
from lobofit.mesh.colouring import by_colour

GRAVITY = 9.81
SOUND = 34.56  # metres a second. A step lets tension cross one edge, which caps how stiff the cloth can be.
_SOFT_EVERY = 4  # steps between those in which bending and damping act
_GRIP, _MOST_GRIP = (
    1.8e5,
    0.5,
)  # a pin's stiffness for each unit of mass, and the most of its miss that a step takes out
_VISCOSITY = 100.0  # the rate, a second, at which neighbours lose their relative velocity


class Simulation:
    """Tensors change in place. Its driver sets each row's `going`, `drag`, `grips`, `floors` and `planes`."""

    def __init__(self, cloth: Cloth, rest: Tensor, start: Tensor, up: Tensor, step: float) -> None:
        """`rest` gives the (B, C, 3) cloth its lengths and angles. `up` is (B, 3), and `step` is in seconds."""
        (rows, count), self.step, self._steps = rest.shape[:2], step, 0
        self.positions, before = start.clone(), start.clone()
        self.going = start.new_ones(rows, dtype=torch.bool)
        self.drag = start.new_zeros(rows)  # the share of its velocity that the cloth loses in a step
        self.grips, self.floors = start.new_ones(rows), start.new_full((rows,), -np.inf)
        self.planes = SkinPlanes.none(start)
        grips = np.maximum(cloth.fixed, min(_GRIP * step**2, _MOST_GRIP) * cloth.held)
        self.pins = self._tensor(np.flatnonzero(grips))
        self._anchors, self._paces = start[:, self.pins], torch.zeros_like(start[:, self.pins])

        x, inverse_masses = (self.going, self.positions), self._tensor(1 / cloth.masses)
        each, blocks = (rows, count), (rows, lanes(rest.device))
        springs, hinges = self._springs(cloth, rest), self._hinges(cloth, rest)
        pins = self.pins, self._tensor(grips[grips > 0]), self._anchors, self._paces
        contact = self._tensor(cloth.friction), self.grips, up, self.floors, *self.planes
        fans = fans_of(cloth.faces, count, rest.device)
        self._folds = Folds(*x, before, rest, fans, inverse_masses) if len(cloth.faces) else None
        self._soft: list[Callable[[], None]] = [
            bind(
                impulses.damp, blocks, *x, inverse_masses, *springs[:2], before, min(_VISCOSITY * step * _SOFT_EVERY, 1)
            ),
            bind(impulses.bend, blocks, *x, inverse_masses, *hinges, 1 / _SOFT_EVERY),
        ]
        self._hard: list[Callable[[], None]] = [
            bind(impulses.coast, each, *x, before, self.drag, -GRAVITY * step**2 * up),
            bind(impulses.hold, self._anchors.shape[:2], *x, *pins),
            bind(impulses.stretch, blocks, *x, inverse_masses, *springs),
            *([self._folds.part] if self._folds else []),
            bind(touch, each, *x, before, *contact),
        ]

    def advance(self, steps: int, anchors: Tensor | None = None) -> None:
        """Meanwhile the pins' anchors go to new (B, len(pins), 3) places."""
        self._paces.copy_(((self._anchors if anchors is None else anchors) - self._anchors) / steps)
        if self._folds:
            self._folds.find()
        for _ in range(steps):
            for impulse in self._hard if self._steps % _SOFT_EVERY else self._soft + self._hard:
                impulse()
            self._steps += 1

    def _tensor(self, values: Array) -> Tensor:
        return to_device(values, self.positions.device)

    def _springs(self, cloth: Cloth, rest: Tensor) -> tuple[Tensor, ...]:
        order, colours = by_colour(cloth.edges)
        edges, full = self._tensor(cloth.edges[order]), 1 / (1 / cloth.masses)[cloth.edges].sum(1, keepdims=True)
        gains = np.hstack([np.minimum(cloth.springs * self.step**2, full), full])
        return self._tensor(colours), edges, self._tensor(gains[order]), edge_shapes(rest, edges[None]).rest

    def _hinges(self, cloth: Cloth, rest: Tensor) -> tuple[Tensor, ...]:
        order, colours = by_colour(cloth.hinges)
        shapes = hinge_shapes(rest, self._tensor(cloth.hinges[None, order]))
        gains = shapes.weights * self._tensor(cloth.bending[order] * self.step**2 * _SOFT_EVERY)
        return self._tensor(colours), shapes.corners[0], gains, shapes.rest
