"""The fine stage: the source's detail goes back on, and settles against the body."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from lobofit.backend.tensors import norm, row_means
from lobofit.batch.problem import Problem, State
from lobofit.batch.skin import Skin
from lobofit.energy.contact import springs
from lobofit.energy.objective import Cost, objective
from lobofit.fit.costs import STRIDE, constraints, garment_preconditioner, shape_costs, softness
from lobofit.fit.layering import Following, following
from lobofit.optim.lbfgs import History, minimise
from lobofit.priors.trims import made_rigid

# Stiffness for each unit of area. It keeps the coarse shape at lengths above 5 cm, or 1.5 cm where that is propped up.
_KEEP, _KEEP_PROPPED = 2.5e5, 2.5e7
_SEPARATION, _TIGHTNESS = 3, 6  # times the coarse stage's, since a fine mesh can follow finer shapes


def solve_fine(problem: Problem, state: State) -> State:
    layer, level, settings = problem.layer, problem.rest.fine, problem.settings
    start, maps = layer.prolong(level.positions, state.coarse)
    propping = layer.smooth_fine(state.propped[:, layer.owners].double()).clamp(min=0)
    keep = springs(start, (_KEEP + (_KEEP_PROPPED - _KEEP) * propping) * level.mesh.areas)
    soft = softness(layer, layer.local_maps(problem.rest.coarse.positions, state.coarse))[:, layer.owners]

    def costs(cloth: Tensor) -> list[Cost]:
        return [*shape_costs(level, cloth, maps, settings, False, soft), keep]

    rounds = min(settings.fine_rounds, 1) if problem.guess else settings.fine_rounds
    fine, clearance = settled(problem, start, costs, _KEEP, rounds, _TIGHTNESS, following(problem))
    return replace(state, fine=fine, clearance=clearance)


def settled(
    problem: Problem,
    cloth: Tensor,
    costs: Callable[[Tensor], list[Cost]],
    anchored: float,
    rounds: int,
    tight: float = 0,
    under: Following | None = None,
) -> tuple[Tensor, Tensor]:
    """(B, V, 3) cloth under contact and some other costs, and (B, V) how far outside the body it is at least.

    `anchored` is those costs' stiffness for each unit of area. A row stops once a round barely moves it.
    """
    level, settings = problem.rest.fine, problem.settings
    going = cloth.new_ones((len(cloth), 1), dtype=torch.bool)
    history = History(garment_preconditioner(problem, level, anchored, _SEPARATION, tight), cloth)
    asked, distances = cloth, cloth.new_zeros(cloth.shape[:2])  # where the body was last asked about, and its answer
    for _ in range(rounds):
        skin = Skin(*problem.bodies.nearest(cloth, going)[:2])
        asked, distances = cloth, skin.signed_distances
        every = [*costs(cloth), *constraints(problem, level, cloth, skin, under, _SEPARATION, tight)]
        solved = minimise(objective(every, cloth), history, cloth, settings.fine_steps, STRIDE)
        before, cloth = cloth, torch.where(going[..., None], solved, cloth)
        going = going & (row_means(norm(cloth - before)) >= settings.tolerance)[:, None]
        if not going.any():
            break
    cloth = made_rigid(problem, cloth)
    return cloth, distances - norm(cloth - asked)
