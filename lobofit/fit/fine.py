"""The fine solve: the source's detail is prolonged onto the coarse solution, and relaxed against the body."""

from collections.abc import Callable

import torch
from torch import Tensor

from lobofit.backend.tensors import norm, row_means
from lobofit.batch.problem import Problem
from lobofit.batch.skin import DistanceCache, Skin
from lobofit.constants.fit import Coarse, Fine
from lobofit.energy.contact import springs
from lobofit.energy.objective import Cost, objective
from lobofit.fit.costs import ContactScale, contact_costs, garment_preconditioner, shape_costs, shear_scales
from lobofit.fit.initialise import CoarseState
from lobofit.fit.layering import Connections, find_connections
from lobofit.optim.lbfgs import History, minimise


def solve_fine(problem: Problem, coarse: CoarseState) -> tuple[Tensor, DistanceCache]:
    """(B, V, 3) positions. Springs to the prolonged mesh keep the coarse shape, and leave the detail free."""
    layer = problem.layer
    level = problem.rest.fine
    settings = problem.settings
    start, gradients = layer.prolong(level.positions, coarse.x)
    on_spike = layer.smooth_fine(coarse.on_spike[:, layer.clusters].double()).clamp(min=0)
    anchors = springs(start, (Fine.ANCHOR + (Fine.SPIKE_ANCHOR - Fine.ANCHOR) * on_spike) * level.mesh.areas)
    scales = shear_scales(layer, layer.deformation_gradients(problem.rest.coarse.positions, coarse.x))
    scales = scales[:, layer.clusters]

    def costs(x: Tensor) -> list[Cost]:
        return [*shape_costs(level, x, gradients, settings, scales), anchors]

    rounds = min(settings.fine_rounds, Fine.WARM_ROUNDS) if coarse.warm else settings.fine_rounds
    return relax(problem, start, costs, Fine.ANCHOR, rounds, Fine.TIGHTNESS, find_connections(problem))


def relax(
    problem: Problem,
    x: Tensor,
    costs: Callable[[Tensor], list[Cost]],
    anchors: float,
    rounds: int,
    tightness: float = 0,
    inner: Connections | None = None,
) -> tuple[Tensor, DistanceCache]:
    """Minimise some costs and contact on the fine mesh, in rounds. A row stops once a round barely moves it.

    `anchors` is the stiffness of the costs' springs, for each unit of area. `tightness` scales the user's.
    """
    level = problem.rest.fine
    settings = problem.settings
    scale = ContactScale(Fine.SEPARATION, tightness)
    history = History(garment_preconditioner(problem, level, anchors, scale), x)
    active = x.new_ones((len(x), 1), dtype=torch.bool)
    known_distances = DistanceCache(x, x.new_zeros(x.shape[:2]))
    for _ in range(rounds):
        distances, normals, _ = problem.bodies.nearest(x, problem.uncaught(active))
        known_distances = DistanceCache(x, distances)
        energy = objective([*costs(x), *contact_costs(problem, level, x, Skin(distances, normals), inner, scale)], x)
        solved = minimise(energy, history, x, settings.fine_steps, Coarse.MAX_STEP)
        previous = x
        x = torch.where(active[..., None], solved, x)
        active = active & (row_means(norm(x - previous)) >= settings.tolerance)[:, None]
        if not active.any():
            break
    return x, known_distances
