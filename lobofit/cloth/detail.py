"""After a drape: the rest fit's wrinkles go back on the coarse cloth, without smoothing its new folds away."""

from dataclasses import replace
from math import ceil

from torch import Tensor

from lobofit.batch.cloth_on_body import RestLayer
from lobofit.batch.problem import Problem, stage_weights
from lobofit.batch.skin import DistanceCache
from lobofit.constants.cloth import Detail
from lobofit.energy.contact import springs
from lobofit.energy.objective import Cost
from lobofit.energy.shape import edge_shapes, strain
from lobofit.fit.costs import shape_costs
from lobofit.fit.fine import relax
from lobofit.model.settings import Settings


def prolonged(rest: RestLayer, coarse: Tensor) -> tuple[Tensor, Tensor]:
    """(B, V, 3) fine positions through the (B, C, 3) draped ones, and their (B, V, 3, 3) deformation gradients."""
    layer = rest.layer
    x, gradients = layer.prolong(rest.fine.positions, coarse)
    return x + layer.embedding @ (coarse - x[:, layer.samples]), gradients  # blending rounds off sharp folds


def restore_detail(problem: Problem, coarse: Tensor, smooth: bool = False) -> tuple[Tensor, DistanceCache]:
    """(B, V, 3) fine positions from the (B, C, 3) draped ones. The problem's source is the rest fit.

    With `smooth` they are held only loosely to the coarse cloth, so that bending takes its new folds out.
    """
    layer = problem.layer
    level = problem.rest.fine
    settings = stage_weights(problem.settings, bending=Detail.BENDING, shear=Detail.SHEAR)
    anchor = Detail.UNFOLD_ANCHOR if smooth else Detail.ANCHOR
    rounds = settings.fine_rounds * (Detail.UNFOLD_ROUNDS if smooth else 1)
    start, gradients = prolonged(problem.rest, coarse)
    edges = edge_shapes(level.positions, layer.tensor(layer.host.fine.sheet.edges[None]))
    fixed_costs = [springs(start, anchor * level.mesh.areas), strain(edges, Detail.STRAIN, Detail.STRAIN_LIMITS)]

    def costs(x: Tensor) -> list[Cost]:
        return [*shape_costs(level, x, gradients, settings), *fixed_costs]

    return relax(problem, start, costs, anchor, rounds)


def for_frames(settings: Settings) -> Settings:
    """With fewer steps on the fine mesh, on which a simulation would otherwise spend a third of its time."""
    steps = ceil(Detail.FRAME_STEPS * settings.fast.fine_steps)
    return replace(settings, fast=replace(settings.fast, fine_steps=steps))


def blend_near(problem: Problem, x: Tensor, other: Tensor, mask: Tensor) -> Tensor:
    """(B, V, 3) `x`, fading into `other` near the vertices of a (B, V) mask."""
    layer = problem.layer
    shares = layer.feather(layer.graph.within_distance(mask, Detail.UNFOLD_RADIUS).double()).clamp(0, 1)
    return x + shares[..., None] * (other - x)
