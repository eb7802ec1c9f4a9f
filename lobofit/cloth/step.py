"""The time integrator: many small substeps, with one pass over the constraints in each (Macklin et al., 2019).

It is position-based dynamics with no Lagrange multipliers. A constraint's gain is its stiffness times dt², clamped.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.kernels import bind, lanes
from lobofit.backend.tensors import dot, to_device
from lobofit.cloth import constraints
from lobofit.cloth.collide_body import BodyContacts, project_body_contacts
from lobofit.cloth.collide_self import SelfContacts, accumulate_self_contacts, apply_corrections
from lobofit.constants.cloth import Contact, Step
from lobofit.energy.shape import edge_shapes, hinge_shapes
from lobofit.mesh.colouring import by_colour
from lobofit.prepare.cloth_model import ClothModel


class Control(NamedTuple):
    """What drives the cloth from one waypoint to the next."""

    substeps: Array  # (B,) how many each row takes. One that takes none stands still.
    drag: float  # the rate, in 1/s, at which the cloth loses velocity
    friction_scales: Array  # (B,) factors on the fabric's friction
    floors: Array  # (B,) heights along `up`
    pin_targets: Tensor  # (B, len(pins), 3) by the last substep


class ClothSolver:
    """It owns the cloth's state. Kernels are bound once to its buffers, into which `step` copies its arguments."""

    def __init__(self, model: ClothModel, rest: Tensor, start: Tensor, up: Tensor, dt: float) -> None:
        """(B, C, 3) `rest` gives the lengths and angles. `up` is (B, 3), and `dt` is a substep in seconds."""
        rows, count = rest.shape[:2]
        self.dt = dt
        self.positions = start.clone()
        previous = start.clone()
        self._substeps_taken = np.zeros(rows, int)

        soft_gains = np.minimum(Step.PIN_STIFFNESS * dt**2 * model.soft_pins, Step.MAX_PIN_GAIN)
        pin_gains = np.maximum(model.hard_pins, soft_gains)
        self.pins = self._tensor(np.flatnonzero(pin_gains))
        self._hard_pins = self._tensor(np.flatnonzero(model.hard_pins[pin_gains > 0]))  # among those
        self._up = up
        self._pin_targets = start[:, self.pins]
        self._pin_velocities = torch.zeros_like(self._pin_targets)
        self._drag, self._friction_scales, self._floors = start.new_zeros(3, rows)
        self._body_contacts = BodyContacts.none(start)
        self._self_contacts = SelfContacts.none(start)
        self._active = _RowMask(rows, start.device)
        self._bending = _RowMask(rows, start.device)

        x = self.positions
        active = self._active.tensor
        vertices = rows, count
        blocks = rows, lanes(start.device)
        inverse_masses = self._tensor(1 / model.masses)
        edges = self._edges(model, rest)
        viscosity = min(Step.VISCOSITY * dt * Step.BENDING_INTERVAL, 1)
        bending = self._bending.tensor, x, inverse_masses
        self._bending_passes = [
            bind(constraints.damp_edges, blocks, *bending, *edges[:2], previous, viscosity),
            bind(constraints.project_hinges, blocks, *bending, *self._hinges(model, rest), 1 / Step.BENDING_INTERVAL),
        ]
        pins = self.pins, self._tensor(pin_gains[pin_gains > 0]), self._pin_targets, self._pin_velocities
        corrections = torch.zeros_like(start, dtype=torch.int64)
        with_cloth = inverse_masses, self._tensor(model.faces), *self._self_contacts, corrections
        with_body = self._tensor(model.friction), self._friction_scales, up, self._floors, *self._body_contacts
        self._passes = [
            bind(constraints.predict, vertices, active, x, previous, self._drag, -Step.GRAVITY * dt**2 * up),
            bind(constraints.project_pins, (rows, len(self.pins)), active, x, *pins),
            bind(constraints.project_edges, blocks, active, x, inverse_masses, *edges),
            bind(accumulate_self_contacts, vertices, active, x, previous, *with_cloth),
            bind(apply_corrections, vertices, x, corrections),
            bind(project_body_contacts, vertices, active, x, previous, *with_body),
        ]

    def step(self, control: Control, body_contacts: BodyContacts, self_contacts: SelfContacts) -> None:
        """Advance `positions` to the next waypoint, with these contacts throughout."""
        buffers = *self._body_contacts, *self._self_contacts
        for buffer, values in zip(buffers, (*body_contacts, *self_contacts), strict=True):
            buffer.copy_(values)
        self._drag.fill_(control.drag * self.dt)
        self._friction_scales.copy_(self._tensor(control.friction_scales))
        self._floors.copy_(self._floors_under_hard_pins(control))
        substeps = self._tensor(control.substeps.clip(1))[:, None, None]
        self._pin_velocities.copy_((control.pin_targets - self._pin_targets) / substeps)

        numbers = np.arange(control.substeps.max())[:, None]
        active_rows = numbers < control.substeps
        bending_rows = active_rows & ((self._substeps_taken + numbers) % Step.BENDING_INTERVAL == 0)
        for active, bending in zip(active_rows.tolist(), bending_rows.tolist(), strict=True):
            if any(bending):
                self._bending.set(bending)
                for launch in self._bending_passes:
                    launch()
            self._active.set(active)
            for launch in self._passes:
                launch()
        self._substeps_taken += control.substeps

    def _floors_under_hard_pins(self, control: Control) -> Tensor:
        """(B,) the floor is the bare body's, so it is lowered to any hard pin that is under it, as a thick sole is."""
        floors = self._tensor(control.floors)
        if not len(self._hard_pins):
            return floors
        heights = dot(control.pin_targets[:, self._hard_pins], self._up[:, None])
        return floors.minimum(heights.amin(1) - Contact.HARD_MARGIN)

    def _tensor(self, values: Array) -> Tensor:
        return to_device(values, self.positions.device)

    def _edges(self, model: ClothModel, rest: Tensor) -> tuple[Tensor, ...]:
        """Colours, edges, gains and rest lengths, as `project_edges` takes them."""
        order, colours = by_colour(model.edges)
        edges = self._tensor(model.edges[order])
        reduced_masses = 1 / (1 / model.masses)[model.edges].sum(1, keepdims=True)
        gains = np.hstack([np.minimum(model.springs * self.dt**2, reduced_masses), reduced_masses])
        return self._tensor(colours), edges, self._tensor(gains[order]), edge_shapes(rest, edges[None]).rest

    def _hinges(self, model: ClothModel, rest: Tensor) -> tuple[Tensor, ...]:
        """Colours, hinges, gains and rest angles, as `project_hinges` takes them."""
        order, colours = by_colour(model.hinges)
        shapes = hinge_shapes(rest, self._tensor(model.hinges[None, order]))
        gains = shapes.weights * self._tensor(model.bending[order] * self.dt**2 * Step.BENDING_INTERVAL)
        return self._tensor(colours), shapes.corners[0], gains, shapes.rest


class _RowMask:
    """A (B,) mask on the device, which is uploaded only when it changes."""

    def __init__(self, rows: int, device: torch.device) -> None:
        self._values = [False] * rows
        self.tensor = to_device(self._values, device)

    def set(self, values: list[bool]) -> None:
        if values != self._values:
            self._values = values
            self.tensor.copy_(to_device(values, self.tensor.device))
