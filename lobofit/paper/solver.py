"""The method as published: AdamW over bone-local residuals and weight residuals, coarse and then fine."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array, blend, norm
from lobofit.backend.tensors import to_host
from lobofit.batch.fit import LayerFit
from lobofit.batch.mesh import ClothMesh
from lobofit.batch.problem import Problem
from lobofit.constants.garment import OnSkin
from lobofit.constants.metrics import Paper
from lobofit.mesh.sheet import Sheet
from lobofit.model.settings import PaperSettings
from lobofit.paper.contacts import Obstacle, obstacles
from lobofit.paper.losses import PaperLevel, losses
from lobofit.rig.bones import Bones, frames, shared_bones
from lobofit.rig.lobomap import to_local, transfer


def fit_layer(settings: PaperSettings, problem: Problem) -> LayerFit:
    """This solver is not batched: it takes the rows in turn."""
    return LayerFit(torch.stack([_fit_row(settings, problem, row) for row in range(len(problem.targets))]))


def _fit_row(settings: PaperSettings, problem: Problem, row: int) -> Tensor:
    layer = problem.layer
    host = layer.host
    source = problem.source_bodies.hosts[row]
    target = problem.bodies.hosts[row]
    rest_outfit = to_host(problem.source.positions.expand_as(problem.outfit)[row])
    outfit = to_host(problem.outfit[row])
    rest = rest_outfit[host.vertex_ids]
    source_bones, bones = shared_bones(source.skeleton, target.skeleton)
    source_obstacle, obstacle = obstacles(host.inner_faces, source, rest_outfit, target, outfit)
    gaps = source_obstacle.nearest(rest).distances
    tight = to_host(problem.rest.fit_mask[0]) & (gaps < OnSkin.TIGHT)
    weights = source.solid.skin.sample(source.weights, source.solid.skin.nearest(rest))
    connected, corners, barycentrics = host.connections
    lengths = norm(rest[connected] - blend(rest_outfit, corners, barycentrics))
    anchors = blend(outfit, corners, barycentrics)

    def level_of(mesh: ClothMesh, sheet: Sheet, vertices: Array) -> PaperLevel:
        sewn = (lengths < settings.stitch) & np.isin(connected, vertices)
        stitches = np.searchsorted(vertices, connected[sewn]), anchors[sewn], lengths[sewn]
        sheet = replace(sheet, vertices=rest[vertices])
        return PaperLevel(layer, mesh, sheet, weights[vertices], gaps[vertices], tight[vertices], stitches)

    optimise = partial(_optimise, settings, bones, obstacle)

    def from_transfer(level: PaperLevel, steps: int) -> Array:
        points = level.sheet.vertices
        start = transfer(points, level.weights @ source_bones.role_to_bone(), source_bones, bones)
        return optimise(level, start, to_local(points, source_bones), steps, settings.coarse_rate, settings.bone_rays)

    fine = level_of(layer.fine, host.fine.sheet, np.arange(len(rest)))
    if settings.coarse_steps:
        coarse = level_of(layer.coarse, host.coarse.sheet, host.proxy.samples)
        x = from_transfer(coarse, settings.coarse_steps)
        x = to_host(layer.prolong(layer.tensor(rest[None]), layer.tensor(x[None]))[0][0])
        smoothed = layer.smooth_fine(layer.tensor(coarse.weights[None, host.proxy.clusters]))
        fine = replace(fine, weights=to_host(smoothed[0]))
        x = optimise(fine, x, to_local(x, bones), settings.fine_steps, settings.fine_rate, bone_rays=False)
    else:
        x = from_transfer(fine, settings.fine_steps)

    distances, normals = obstacle.nearest(x)
    pushes = (settings.last_margin - distances).clip(0) * (settings.last_margin > 0)
    return layer.tensor(x + pushes[:, None] * normals)


def _optimise(
    settings: PaperSettings,
    bones: Bones,
    obstacle: Obstacle,
    level: PaperLevel,
    x: Array,
    local: Array,
    steps: int,
    rate: float,
    bone_rays: bool,
) -> Array:
    """From (V, 3) positions whose coordinates in the target's bones are (V, bones, 3) `local`."""
    parameters, decode = _parameterise(settings, bones, level, x, local)
    optimiser = torch.optim.AdamW(parameters, lr=rate, amsgrad=True, fused=True)
    for done in range(0, steps, settings.refresh):
        gaps = obstacle.along_bone_rays(x, bones, level.weights) if bone_rays and not done else obstacle.nearest(x)
        loss = losses(level, x, gaps, settings)
        for _ in range(min(settings.refresh, steps - done)):
            optimiser.zero_grad()
            points, regularisers = decode()
            (loss(points) + regularisers).backward()
            optimiser.step()
        x = to_host(decode()[0].detach().double())
    return x


def _parameterise(
    settings: PaperSettings, bones: Bones, level: PaperLevel, x: Array, local: Array
) -> tuple[list[Tensor], Callable[[], tuple[Tensor, Tensor]]]:
    """The residuals, in float32, and a function that gives the points and the two regularisers from them."""
    spans = (frames(bones) * bones.lengths[:, None, None]).mT.reshape(-1, 3)
    arrays = x, local, level.weights @ bones.role_to_bone(), bones.heads, spans
    start, coordinates, weights, heads, axes = (level.layer.tensor(values).float() for values in arrays)
    residuals = torch.zeros_like(coordinates if settings.bone_local else start, requires_grad=True)
    weight_residuals = torch.zeros_like(weights, requires_grad=True)
    related = weights > Paper.RELATED_WEIGHT  # weight on another bone would let cloth slide at no cost in Δz

    def decode() -> tuple[Tensor, Tensor]:
        if not settings.bone_local:
            return start + residuals, residuals.new_zeros(())
        change = settings.weight_range * weight_residuals.tanh() * related
        blended = (weights + change) / (weights + change).sum(1, keepdim=True)
        points = blended @ heads + (blended[..., None] * (coordinates + residuals)).flatten(1) @ axes
        sliding = residuals[..., 2].square().sum()
        return points, settings.attachment * sliding + settings.weight_change * change.square().sum()

    return [residuals, weight_residuals], decode
