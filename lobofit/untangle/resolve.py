"""Untangling: find every crossing, move the cloth near it by the least that separates it, and repeat."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import norm, to_host
from lobofit.batch.problem import Problem
from lobofit.batch.skin import DistanceCache
from lobofit.constants.cloth import Pinch
from lobofit.constants.untangle import Untangle
from lobofit.energy.contact import Contacts, concatenate_contacts
from lobofit.untangle.detect import LayerStack, Tangles, of_rows
from lobofit.untangle.history import Snapshot, best_by_region, last_state
from lobofit.untangle.order import contacts_in_order
from lobofit.untangle.patch import Neighbourhood
from lobofit.untangle.separate import BodyCrossings, SelfCrossings, limit_travel
from lobofit.untangle.stitches import project_stitches


class _State(NamedTuple):
    """Of the rows that are still being untangled."""

    stack: LayerStack
    start: Tensor  # (B, S, 3)
    x: Tensor  # (B, S, 3)
    fold_reference: Tensor | None  # (B, S, 3)
    tangles: Tangles
    contacts: list[list[Contacts]]  # of each of the last few rounds

    @classmethod
    def of(cls, stack: LayerStack, x: Tensor, folds: Tensor | None, outside: Tensor | None = None) -> "_State":
        """From the layer's (B, V, 3) positions, some of which may be known to be `outside` the body."""
        start = stack.stacked(x)
        tangles = stack.find(start, torch.ones_like(x[..., 0], dtype=torch.bool), outside)
        return cls(stack, start, start, folds, tangles, [])

    def of_rows(self, mask: Array) -> "_State":
        rows = np.flatnonzero(mask).tolist()
        on_device = self.stack.layer.tensor(mask)
        return _State(
            self.stack.subset(rows),
            self.start[rows],
            self.x[rows],
            None if self.fold_reference is None else self.fold_reference[rows],
            self.tangles.of_rows(on_device),
            [[of_rows(some, on_device) for some in past] for past in self.contacts],
        )


def untangle(
    problem: Problem, x: Tensor, known_distances: DistanceCache | None = None, fold_reference: Tensor | None = None
) -> tuple[Tensor, Array]:
    """The layer's (B, V, 3) positions untangled, and (B,) true for the rows that no round left clean.

    Crossing cloth is first sent back to its sides at rest. After a drape, `fold_reference` is the coarse cloth at the
    fine vertices, which has the sides of the new folds. Where neither has the right sides, some crossings are left.
    A second pass shrinks their contours.
    """
    stack = LayerStack.of(problem)
    sewn = project_stitches(problem.layer, x, problem.outfit)
    outside = None if known_distances is None else norm(sewn - x) < known_distances.lower_bound(x)
    folds = None if fold_reference is None else stack.stacked(fold_reference)
    history, left, excused = _resolve(_State.of(stack, sewn, folds, outside), by_contour=False)
    graph = problem.layer.graph
    result = torch.stack([last_state(history, row) for row in range(len(x))])
    for row in np.flatnonzero(left).tolist():
        result[row] = best_by_region(history, row, graph)

    rows = np.flatnonzero((left > 0) & (left < Untangle.MAX_CONTOUR) & ~excused).tolist()
    if rows:
        start = torch.stack([best_by_region(history, row, graph, late_penalty=1) for row in rows])
        state = _State.of(stack.subset(rows), start, None if folds is None else folds[rows])
        history, left[rows], excused = _resolve(state, by_contour=True)
        for k in np.flatnonzero((left[rows] == 0) | excused).tolist():
            result[rows[k]] = best_by_region(history, k, graph) if left[rows[k]] else last_state(history, k)
    return result, left > 0


def _resolve(state: _State, by_contour: bool) -> tuple[list[Snapshot], Array, Array]:
    """Every round's state, each row's fewest tangles, and whether some round left it none but in a pinch.

    A row leaves when it is clean, or has stopped improving.
    """
    size = state.stack.layer_size
    rounds = state.stack.settings.untangle_rounds
    rows = np.arange(len(state.x))
    counts = np.full((rounds + 1, len(rows)), size)
    excused = np.zeros(len(rows), bool)
    history: list[Snapshot] = []
    stitched = len(state.stack.layer.host.stitches) > 0  # stitches undo part of each round
    for number in range(rounds + 1):
        history.append(Snapshot(rows.tolist(), state.x[:, :size], _severity(state.tangles)))
        count, only_pinched = _tangle_counts(state)
        counts[number, rows] = count
        excused[rows] |= only_pinched
        stalled = number - counts[: number + 1, rows].argmin(0)
        patience = np.where((count < Untangle.FEW) | stitched, Untangle.PATIENCE_FOR_FEW, Untangle.PATIENCE)
        patience = np.where(only_pinched, Pinch.PATIENCE, patience)
        active = (count > 0) & (stalled < patience) & (number < rounds)
        if not active.any():
            break
        if not active.all():
            state = state.of_rows(active)
            rows = rows[active]
        radius = Untangle.RADIUS * min(1 + Untangle.RADIUS_GROWTH * number, Untangle.MAX_RADIUS)
        state = _round(state, radius, stalled[active], by_contour)
    return history, counts.min(0), excused


def _tangle_counts(state: _State) -> tuple[Array, Array]:
    """(B,) tangled vertices, and whether all faults are in a pinch.

    Crossings that have only slid count for none, once they are no more than the source's.
    """
    tangles = state.tangles
    counts, faults, pinched = to_host(torch.stack([tangles.vertices, tangles.faults, tangles.pinched]).sum(2))
    only_slid = (counts > 0) & (faults + pinched == 0)
    if only_slid.any():
        only_slid &= ~to_host(state.stack.crosses_more_than_source(state.x))
    return np.where(only_slid, 0, counts), (faults == 0) & (pinched > 0)


def _severity(tangles: Tangles) -> Tensor:
    return torch.where(tangles.faults, Untangle.FAULT_WEIGHT, tangles.vertices.long())


def _round(state: _State, radius: float, stalled: Array, by_contour: bool) -> _State:
    """Solve the patches within `radius` of the tangles. `stalled` is each row's rounds since its fewest."""
    stack = state.stack
    layer = stack.layer
    x = state.x[:, : stack.layer_size]
    near = stack.uncaught(layer.graph.within_distance(state.tangles.vertices, radius))
    neighbourhood = Neighbourhood.of(stack, x, near, radius)

    outward = neighbourhood.patch.scatter(torch.zeros_like(x), neighbourhood.outward)
    pooling = radius / 3 * layer.host.fine.sheet.scale
    with_cloth = _contour_contacts(state, stalled) if by_contour else _self_contacts(state, outward, pooling)
    new = [*_body_contacts(state, outward, pooling, layer.tensor(stalled)), *with_cloth]
    new = concatenate_contacts([limit_travel(some, state.start, _reaches(state, some)) for some in new])
    contacts = [*state.contacts, new][-Untangle.CONTACT_ROUNDS :]

    if not by_contour and (stalled == Untangle.FLATTEN_AT).any():
        pockets = _pockets(state)
        flatten = layer.tensor(stalled == Untangle.FLATTEN_AT) & (pockets.sum(1) > Untangle.FEW)
        neighbourhood = neighbourhood.flattened(layer.graph.within_distance(pockets & flatten[:, None], radius / 2))
        contacts = [[some.where(~flatten[some.rows]) for some in past] for past in contacts]

    in_force = concatenate_contacts([some for past in contacts for some in past])
    strain_scales = None if state.fold_reference is None else layer.tensor(Untangle.STRAIN_FADE**stalled)
    solved = neighbourhood.solve(state.x, in_force, strain_scales)
    solved = neighbourhood.patch.scatter(x, solved)
    sewn = project_stitches(layer, solved, stack.outfit)
    stacked = stack.stacked(sewn)
    return state._replace(x=stacked, tangles=stack.find(stacked, near | (sewn != solved).any(2)), contacts=contacts)


def _reaches(state: _State, contacts: Contacts) -> Tensor | float:
    """How far contacts may move the cloth. Far out of a pinch it would jump back whenever that catches it again."""
    stack = state.stack
    if not stack.bodies.pinching:
        return Untangle.REACH
    pinched = stack.at_vertices(state.tangles.in_pinch, contacts.rows, contacts.corners)
    return torch.where(pinched, Pinch.REACH, torch.full_like(contacts.offsets, Untangle.REACH))


def _body_contacts(state: _State, outward: Tensor, radius: float, stalled: Tensor) -> list[Contacts]:
    """Off the body along its normals. A small tangle that has stalled gets a wider margin, and at times a search."""
    stack = state.stack
    pairs = state.tangles.with_body
    if not len(pairs.rows):
        return []
    small = torch.bincount(pairs.rows, minlength=len(state.x)) < 2 * Untangle.FEW
    stalled = (stalled * small)[pairs.rows]
    crossings = BodyCrossings(state.x, stack.faces, stack.bodies, pairs)
    directions = crossings.pooled_normals(outward, stack.parts, radius)
    phase = stalled % Untangle.SEARCH_PERIOD
    searching = (phase >= Untangle.SEARCH_AT[0]) & (phase <= Untangle.SEARCH_AT[1])
    if searching.any():
        directions[searching] = replace(crossings, pairs=pairs.where(searching)).shortest_directions(outward, radius)
    margins = stack.settings.thickness * (1 + stalled).clamp(max=Untangle.MAX_MARGIN).double()
    return [crossings.contacts(directions, margins[:, None])]


def _self_contacts(state: _State, outward: Tensor, radius: float) -> list[Contacts]:
    """Each pair goes back to its sides at rest; or in the draped coarse cloth, if only a new fold can explain it."""
    pairs, contacts = contacts_in_order(state.stack, state.x, state.tangles.with_cloth, outward, radius)
    if not len(pairs.rows):
        return contacts
    margin = state.stack.settings.thickness
    crossings = SelfCrossings(state.x, state.stack.rest, state.stack.faces, pairs)
    adjacent = crossings.adjacent_at_rest
    fold_distance = np.inf if state.fold_reference is None else Untangle.FOLD_DISTANCE
    in_fold = ~adjacent & (crossings.rest_distances > fold_distance)
    if adjacent.any():
        contacts.append(replace(crossings, pairs=pairs.where(adjacent)).by_separating_axis(margin))
    if (~adjacent & ~in_fold).any():
        contacts.append(replace(crossings, pairs=pairs.where(~adjacent & ~in_fold)).by_rest_sides(radius, margin))
    if state.fold_reference is not None and in_fold.any():
        folds = replace(crossings, pairs=pairs.where(in_fold), rest=state.fold_reference)
        contacts.append(folds.by_rest_sides(radius, margin))
    return contacts


def _contour_contacts(state: _State, stalled: Array) -> list[Contacts]:
    """A whole contour moves one way. At times in a stall its parts move apart, in case it is several contours."""
    pairs = state.tangles.with_cloth
    if not len(pairs.rows):
        return []
    crossings = SelfCrossings(state.x, state.stack.rest, state.stack.faces, pairs)
    margin = Untangle.CONTOUR_MARGIN * state.stack.settings.thickness
    radii = state.stack.layer.tensor(np.take(Untangle.CONTOUR_RADII, stalled, mode="wrap"))
    return [crossings.by_shortest_contour(radii, margin)]


def _pockets(state: _State) -> Tensor:
    """(B, V) true where parts of this layer cross that are far apart at rest."""
    stack = state.stack
    pairs = state.tangles.with_cloth
    crossings = SelfCrossings(state.x, stack.rest, stack.faces, pairs)
    far = (crossings.rest_distances > Untangle.POCKET_DISTANCE) & (crossings.corners < stack.layer_size).all(1)
    return stack.corners_of(pairs.where(far), state.tangles.vertices.shape)
