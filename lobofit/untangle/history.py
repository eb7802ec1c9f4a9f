"""The states that untangling went through, and the one that stands for a row."""

from typing import NamedTuple

import torch
from torch import Tensor

from lobofit.constants.untangle import Untangle
from lobofit.mesh.sparse import Sparse


class Snapshot(NamedTuple):
    """The rows that began a round, and their state then."""

    rows: list[int]
    x: Tensor  # (len(rows), V, 3)
    tangled: Tensor  # (len(rows), V) how badly


def last_state(history: list[Snapshot], row: int) -> Tensor:
    """(V, 3) the row as it left the batch."""
    return next(past.x[past.rows.index(row)] for past in reversed(history) if row in past.rows)


def best_by_region(
    history: list[Snapshot], row: int, graph: Sparse, late_penalty: float = Untangle.LATE_PENALTY
) -> Tensor:
    """(V, 3) for a row that stays tangled: each connected region that moved, as it was in its own best round.

    Where a tangle cannot come out, as between limbs that overlap, more rounds only spoil the cloth. So a later round
    must have clearly fewer tangles to be chosen.
    """
    states = torch.stack([past.x[past.rows.index(row)] for past in history if row in past.rows])
    tangled = torch.stack([past.tangled[past.rows.index(row)] for past in history if row in past.rows])
    moved = (states != states[0]).any(2).any(0)
    regions = graph.components(graph.dilate(moved[None]))[0]
    counts = torch.zeros_like(tangled).index_add_(1, regions, tangled)
    penalties = states.new_tensor([late_penalty**number for number in range(len(states))])
    best = (counts * penalties[:, None]).argmin(0)
    return states[best[regions], torch.arange(len(regions), device=regions.device)]
