"""The fast solver."""

import torch
from torch import Tensor

from lobofit.batch.problem import Problem, State
from lobofit.cloth.detail import ironed, restore_detail
from lobofit.fit.coarse import solve_coarse
from lobofit.fit.fine import solve_fine
from lobofit.fit.initialise import initialise
from lobofit.untangle.resolve import tangled_vertices, untangle, untangled


def solve(problem: Problem) -> State:
    """Fit one layer to B bodies. Positions are (B, V, 3), in metres, on the bodies' device."""
    state = initialise(problem)
    for stage in (solve_coarse, solve_fine, untangle):
        state = stage(problem, state)
    return state


def solve_roughly(problem: Problem) -> State:
    """As far as another pose needs to start from."""
    return solve_coarse(problem, initialise(problem))


def finish_draped(problem: Problem, coarse: Tensor) -> Tensor:
    """One layer's (B, V, 3), from its part of what `drape` gave. A second try irons folds that will not untangle."""
    (detailed, clearance), folded = restore_detail(problem, coarse), problem.layer.embedding @ coarse
    cloth = untangled(problem, detailed, clearance, folded)[0]
    if not problem.attempt or not (tangled := tangled_vertices(problem, cloth)).any():
        return cloth
    second = untangled(problem, ironed(problem, coarse, detailed, tangled), 0.0, folded)[0]
    return torch.where((tangled_vertices(problem, second).sum(1) < tangled.sum(1))[:, None, None], second, cloth)
