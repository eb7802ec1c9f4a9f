"""The fine stage: the source's detail goes back on, and settles against the body."""

from dataclasses import replace

import torch

from lobofit.batch.problem import Problem, State
from lobofit.energy.contact import springs
from lobofit.energy.objective import objective
from lobofit.optim.lbfgs import History, minimise
from lobofit.stages.contacts import Skin
from lobofit.stages.costs import STRIDE, constraints, garment_preconditioner, shape_costs, softness
from lobofit.stages.layering import following
from lobofit.stages.trims import made_rigid
from lobofit.tensors import norm, row_means

# Stiffness for each unit of area. It keeps the coarse shape at lengths above 5 cm, or 1.5 cm where that is propped up.
_KEEP, _KEEP_PROPPED = 1e5, 1.5e7
_SEPARATION, _TIGHTNESS = 3, 6  # times the coarse stage's, since a fine mesh can follow finer shapes


def solve_fine(problem: Problem, state: State) -> State:
    layer, level, settings, under = problem.layer, problem.rest.fine, problem.settings, following(problem)
    cloth, maps = layer.prolong(level.positions, state.coarse)
    propping = layer.smooth_fine(state.propped[:, layer.owners].double()).clamp(min=0)
    keep = springs(cloth, (_KEEP + (_KEEP_PROPPED - _KEEP) * propping) * level.mesh.areas)
    soft = softness(layer, layer.local_maps(problem.rest.coarse.positions, state.coarse))[:, layer.owners]
    going = cloth.new_ones((len(cloth), 1), dtype=torch.bool)
    history = History(garment_preconditioner(problem, level, _KEEP, _SEPARATION, _TIGHTNESS), cloth)
    asked, distances = cloth, torch.zeros_like(propping)  # where the body was last asked about, and its answer
    for _ in range(min(settings.fine_rounds, 1) if problem.guess else settings.fine_rounds):
        skin = Skin(*problem.bodies.nearest(cloth, going)[:2])
        asked, distances = cloth, skin.signed_distances
        costs = [
            *shape_costs(level, cloth, maps, settings, False, soft),
            keep,
            *constraints(problem, level, cloth, skin, under, _SEPARATION, _TIGHTNESS),
        ]
        solved = minimise(objective(costs, cloth), history, cloth, settings.fine_steps, STRIDE)
        before, cloth = cloth, torch.where(going[..., None], solved, cloth)
        going = going & (row_means(norm(cloth - before)) >= settings.tolerance)[:, None]
        if not going.any():
            break
    cloth = made_rigid(problem, cloth)
    return replace(state, fine=cloth, clearance=distances - norm(cloth - asked))
