"""After drape: the rest fit's wrinkles go back on the coarse cloth, without ironing out its new folds."""

from dataclasses import replace

from torch import Tensor

from lobofit.batch.problem import Problem
from lobofit.energy.contact import springs
from lobofit.energy.objective import Cost
from lobofit.energy.shape import edge_shapes, strain
from lobofit.fit.costs import shape_costs
from lobofit.fit.fine import settled

_KEEP = 4e6  # stiffness for each unit of area, towards the coarse cloth
_STRAIN, _BENDING, _SHEAR = 2e4, 0.4, 100.0  # cloth in a pose keeps its lengths before its angles
_IRONING, _IRONED, _FEATHER = 1e4, 0.07, 0.03  # in place of _KEEP; metres round a tangle, and over which that fades


def restore_detail(problem: Problem, coarse: Tensor, keep: float = _KEEP) -> tuple[Tensor, Tensor]:
    """(B, V, 3) cloth, and (B, V) how far outside the body it is at least. The problem's source is the rest fit."""
    layer, level = problem.layer, problem.rest.fine
    settings = replace(problem.settings, bending=_BENDING, shear=_SHEAR)
    cloth, maps = layer.prolong(level.positions, coarse)
    cloth = cloth + layer.embedding @ (coarse - cloth[:, layer.kept])  # prolonging rounds off sharp folds
    edges = layer.once("edges", lambda: layer.tensor(layer.host.fine.sheet.edges[None]))
    fixed = [springs(cloth, keep * level.mesh.areas), strain(edge_shapes(level.positions, edges), _STRAIN)]

    def costs(now: Tensor) -> list[Cost]:
        return [*shape_costs(level, now, maps, settings, ironing=False), *fixed]

    return settled(problem, cloth, costs, keep, settings.fine_rounds)


def ironed(problem: Problem, coarse: Tensor, cloth: Tensor, tangled: Tensor) -> Tensor:
    """The cloth, with its new folds smoothed out round some (B, V) vertices."""
    layer, longer = problem.layer, replace(problem.settings, fine_rounds=2 * problem.settings.fine_rounds)
    smooth = restore_detail(replace(problem, settings=longer), coarse, _IRONING)[0]
    feather = layer.once("feather", lambda: layer.diffusion(layer.host.fine.sheet, _FEATHER))
    shares = feather(layer.links.shortest_paths(tangled, _IRONED).double()).clamp(0, 1)
    return cloth + shares[..., None] * (smooth - cloth)
