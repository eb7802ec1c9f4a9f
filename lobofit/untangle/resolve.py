"""The last stage: undo every crossing by the smallest smooth move of the cloth nearby."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import norm, to_host
from lobofit.batch.problem import Problem, State
from lobofit.energy.contact import Contacts, joined
from lobofit.fit.layering import sewn_on
from lobofit.mesh.sparse import Sparse
from lobofit.priors.trims import kept_rigid
from lobofit.untangle.detect import FEW, LayerStack, Tangles, kept_rows
from lobofit.untangle.patch import Neighbourhood
from lobofit.untangle.separate import within_reach

_RADIUS, _WIDENING, _WIDEST = 0.03, 0.15, 3  # metres of the first patches; the share added each round; and the limit
_REACH = 0.04  # metres: the furthest that a contact may lead
_HELD_ROUNDS = 4  # without the last rounds' contacts, cloth would swing back
_PATIENCE, _PATIENCE_FOR_FEW = 5, 12  # rounds without progress
_FLATTEN_AT = 2  # and those after which a large pocket is smoothed away
_HANDICAP = 1.08  # a round's tangles count this much more than the one before's


class Round(NamedTuple):
    rows: list[int]
    cloth: Tensor  # (len(rows), V, 3)
    tangled: Tensor  # (len(rows), V)


class _Remaining(NamedTuple):
    """The rows that are still tangled."""

    stack: LayerStack
    start: Tensor  # (B, S, 3)
    cloth: Tensor  # (B, S, 3)
    tangles: Tangles
    held: list[list[Contacts]]  # for each of the last rounds

    def of_rows(self, kept: Tensor) -> "_Remaining":
        rows, held = kept.nonzero()[:, 0], [[kept_rows(some, kept) for some in past] for past in self.held]
        return _Remaining(self.stack.select(rows), self.start[rows], self.cloth[rows], self.tangles.of_rows(kept), held)


def untangle(problem: Problem, state: State) -> State:
    assert state.fine is not None
    fine, tangles = untangled(problem, state.fine, state.clearance)
    return replace(state, fine=fine, clearance=0.0, tangles=tangles)


def untangled(
    problem: Problem, fine: Tensor, clearance: Tensor | float, folded: Tensor | None = None
) -> tuple[Tensor, Array]:
    """The cloth, and each row's fewest tangled vertices. Rows leave the batch as they come clean, or stop improving."""
    layer, stack, rounds = problem.layer, LayerStack.of(problem, folded), problem.settings.untangle_rounds
    result = sewn_on(layer, fine, problem.dressed).clone()
    start, clear = stack.with_layer(result), norm(result - fine) < clearance
    work = _Remaining(stack, start, start, stack.find(start, torch.ones_like(clear), clear), [])
    rows, left, history = np.arange(len(start)), np.full((rounds + 1, len(start)), stack.count), list[Round]()
    sewn = len(layer.host.stitches) > 0  # stitches undo part of each push
    for attempt in range(rounds + 1):
        history.append(Round(rows.tolist(), work.cloth[:, : stack.count], work.tangles.vertices))
        result[work.stack.rows] = history[-1].cloth
        now = left[attempt, rows] = to_host(work.tangles.vertices.sum(1))
        stalled = attempt - left[: attempt + 1, rows].argmin(0)
        going = (now > 0) & (stalled < np.where((now < FEW) | sewn, _PATIENCE_FOR_FEW, _PATIENCE)) & (attempt < rounds)
        for row in rows[~going & (now > 0)]:
            result[row] = best_by_region(history, row, layer.links)
        if not going.any():
            break
        work, rows = work if going.all() else work.of_rows(layer.tensor(going)), rows[going]
        work = _round(work, _RADIUS * min(1 + _WIDENING * attempt, _WIDEST), stalled[going])
    return kept_rigid(problem, result), left.min(0)


def tangled_vertices(problem: Problem, cloth: Tensor) -> Tensor:
    """(B, V) true where the layer is buried, or crosses what it did not on its source."""
    stack = LayerStack.of(problem)
    return stack.find(stack.with_layer(cloth), torch.ones_like(cloth[..., 0], dtype=torch.bool)).vertices


def _round(work: _Remaining, radius: float, stalled: Array) -> _Remaining:
    """`stalled` is each row's rounds since its best."""
    (stack, start, cloth, tangles, held), layer = work, work.stack.layer
    own, near = cloth[:, : stack.count], layer.links.shortest_paths(tangles.vertices, radius)
    around = Neighbourhood.of(stack, own, near, radius)
    outward = around.patch.put(torch.zeros_like(own), around.outward)
    found = stack.ways_out(cloth, tangles, outward, radius / 3 * layer.host.fine.sheet.scale, layer.tensor(stalled))
    held = [*held, joined([within_reach(contacts, start, _REACH) for contacts in found])][-_HELD_ROUNDS:]
    if (stalled == _FLATTEN_AT).any():
        knotted = stack.pockets(cloth, tangles)
        flattened = layer.tensor(stalled == _FLATTEN_AT) & (knotted.sum(1) > FEW)
        around = around.drawn_flat(layer.links.shortest_paths(knotted & flattened[:, None], radius / 2))
        held = [[some.where(~flattened[some.rows]) for some in past] for past in held]
    pushed = around.patch.put(own, around.pushed(cloth, joined([some for past in held for some in past])))
    sewn = sewn_on(layer, pushed, stack.dressed)
    cloth = stack.with_layer(sewn)
    return _Remaining(stack, start, cloth, stack.find(cloth, near | (sewn != pushed).any(2)), held)


def best_by_region(history: list[Round], row: int, links: Sparse) -> Tensor:
    """Where a tangle will not come out, as between limbs that overlap, more pushing only ruins the cloth.

    So each region that moved keeps its own best round, and a later round must earn its place.
    """
    states = torch.stack([past.cloth[past.rows.index(row)] for past in history])
    tangled = torch.stack([past.tangled[past.rows.index(row)] for past in history])
    region = links.components(links.grown((states != states[0]).any(2).any(0)[None]))[0]
    left = torch.zeros_like(tangled, dtype=torch.int64).index_add_(1, region, tangled.long())
    handicaps = states.new_tensor([_HANDICAP**k for k in range(len(states))])
    return states[(left * handicaps[:, None]).argmin(0)[region], torch.arange(len(region), device=region.device)]
