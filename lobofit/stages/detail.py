"""After drape: the rest fit's wrinkles go back on the coarse cloth, without ironing out its new folds."""

from dataclasses import replace

from torch import Tensor

from lobofit.batch.problem import Problem
from lobofit.energy.contact import springs
from lobofit.energy.objective import objective
from lobofit.energy.shape import edge_shapes, strain
from lobofit.optim.lbfgs import History, minimise
from lobofit.stages.contacts import Skin
from lobofit.stages.costs import STRIDE, constraints, garment_preconditioner, shape_costs
from lobofit.stages.trims import made_rigid
from lobofit.tensors import norm

_KEEP = 4e6  # stiffness for each unit of area, towards the coarse cloth
_STRAIN, _BENDING, _SHEAR = 2e4, 0.4, 100.0  # cloth in a pose keeps its lengths before its angles
_IRONING, _IRONED, _FEATHER = 1e4, 0.07, 0.03  # in place of _KEEP; metres round a tangle, and over which that fades
_SEPARATION = 3  # as in the fine stage


def restore_detail(problem: Problem, coarse: Tensor, keep: float = _KEEP) -> tuple[Tensor, Tensor]:
    """(B, V, 3) cloth, and (B, V) how far outside the body it is at least. The problem's source is the rest fit."""
    layer, level = problem.layer, problem.rest.fine
    settings = replace(problem.settings, bending=_BENDING, shear=_SHEAR)
    cloth, maps = layer.prolong(level.positions, coarse)
    cloth = cloth + layer.embedding @ (coarse - cloth[:, layer.kept])  # prolonging rounds off sharp folds
    edges = layer.once("edges", lambda: layer.tensor(layer.host.fine.sheet.edges[None]))
    fixed = [springs(cloth, keep * level.mesh.areas), strain(edge_shapes(level.positions, edges), _STRAIN)]
    history = History(garment_preconditioner(problem, level, keep, _SEPARATION, 0), cloth)
    asked, distances = cloth, cloth.new_zeros(cloth.shape[:2])
    for _ in range(settings.fine_rounds):
        skin = Skin(*problem.bodies.nearest(cloth)[:2])
        asked, distances = cloth, skin.signed_distances
        costs = [
            *shape_costs(level, cloth, maps, settings, ironing=False),
            *fixed,
            *constraints(problem, level, cloth, skin, None, _SEPARATION, 0),
        ]
        cloth = minimise(objective(costs, cloth), history, cloth, settings.fine_steps, STRIDE)
    cloth = made_rigid(problem, cloth)
    return cloth, distances - norm(cloth - asked)


def ironed(problem: Problem, coarse: Tensor, cloth: Tensor, tangled: Tensor) -> Tensor:
    """The cloth, with its new folds smoothed out round some (B, V) vertices."""
    layer, longer = problem.layer, replace(problem.settings, fine_rounds=2 * problem.settings.fine_rounds)
    smooth = restore_detail(replace(problem, settings=longer), coarse, _IRONING)[0]
    feather = layer.once("feather", lambda: layer.diffusion(layer.host.fine.sheet, _FEATHER))
    shares = feather(layer.links.shortest_paths(tangled, _IRONED).double()).clamp(0, 1)
    return cloth + shares[..., None] * (smooth - cloth)
