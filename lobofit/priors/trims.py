"""Giving buttons, buckles and the user's rigid parts their own shape back."""

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, TINY, ZERO, Indices, Reals, Vectors, kernel, launch, mat33, real, vec3
from lobofit.backend.tensors import norm
from lobofit.batch.layer import DeviceLayer
from lobofit.batch.mesh import sums_of
from lobofit.batch.problem import Problem
from lobofit.prepare.rigid_parts import LARGEST, radius
from lobofit.untangle.detect import LayerStack

_LIFTS = 6  # rounds in which a part that the user named is moved out of the body
_BLEND, _LEADING = 0.03, 1e3  # metres of cloth that follow such a part, and the weight of its own move
_DENTED = 1e-4  # metres


def made_rigid(problem: Problem, cloth: Tensor) -> Tensor:
    """The cloth, with each trim in its rest shape, as near as it can be to where it went."""
    layer, host = problem.layer, problem.layer.host
    placed = _placed(problem, cloth)
    if not host.rigid.any():
        return placed
    rigid = layer.tensor(host.rigid[None])
    for _ in range(_LIFTS):
        distances, normals, _ = problem.bodies.nearest(placed, rigid)
        depths = (problem.settings.margin / 2 - distances).clamp(min=0) * rigid
        launch(_lift, (len(cloth), len(host.trims)), *_trims(layer), depths, normals, placed)
    follow = layer.once("rigid", lambda: layer.diffusion(host.fine.sheet, _BLEND, np.where(host.rigid, _LEADING, 1)))
    in_trims = layer.tensor(np.isin(np.arange(cloth.shape[1]), np.concatenate([np.zeros(0, int), *host.trims])))
    return torch.where(in_trims[:, None], placed, cloth + follow((placed - cloth) * rigid[..., None]))


def kept_rigid(problem: Problem, cloth: Tensor) -> Tensor:
    """Untangling may dent a trim. Each row gets its trims' shapes back, unless that would tangle more."""
    if not problem.layer.host.trims:
        return cloth
    placed = _placed(problem, cloth)
    if not (dented := norm(placed - cloth) > _DENTED).any():
        return cloth
    stack, moved = LayerStack.of(problem), (placed != cloth).any(2) & dented.any(1, keepdim=True)
    new, old = (stack.find(stack.with_layer(x), moved).vertices.sum(1) for x in (placed, cloth))
    return torch.where(((new <= old)[:, None] & moved)[..., None], placed, cloth)


def _trims(layer: DeviceLayer) -> tuple[Tensor, Tensor, Tensor]:
    """Where each one's members start, the members, and whether each may grow."""
    trims, sheet = layer.host.trims, layer.host.fine.sheet

    def build() -> tuple[Tensor, Tensor, Tensor]:
        growing = np.array([radius(sheet, own) >= LARGEST for own in trims], bool)
        return *sums_of(trims, len(sheet), layer.device)[:2], layer.tensor(growing)

    return layer.once("trims", build)


def _placed(problem: Problem, cloth: Tensor) -> Tensor:
    placed, threads = cloth.clone(), (len(cloth), len(problem.layer.host.trims))
    launch(_place, threads, *_trims(problem.layer), problem.rest.fine.positions, placed)
    return placed


@wp.func
def _middle(x: Vectors, row: int, members: wp.array[int], first: int, end: int) -> vec3:
    middle = vec3()
    for n in range(first, end):
        middle += x[row, members[n]] / real(end - first)
    return middle


@kernel
def _place(starts: Indices, members: wp.array[int], growing: wp.array[wp.bool], rest: Vectors, x: Vectors) -> None:
    """The nearest rigid move (Kabsch, 1976), or the nearest similarity."""
    row, trim = wp.tid()
    first, end = starts[row, trim], starts[row, trim + 1]
    was, middle = _middle(rest, row, members, first, end), _middle(x, row, members, first, end)
    covariance, spread = mat33(), real(0.0)
    for n in range(first, end):
        covariance += wp.outer(x[row, members[n]] - middle, rest[row, members[n]] - was)
        spread += wp.length_sq(rest[row, members[n]] - was)
    left, _stretches, right = wp.svd3(covariance / wp.sqrt(wp.ddot(covariance, covariance) + real(1e-60)))
    rotation = left @ wp.transpose(right)
    scale = wp.where(growing[trim], wp.ddot(rotation, covariance) / spread, ONE)
    for n in range(first, end):
        x[row, members[n]] = middle + scale * (rotation @ (rest[row, members[n]] - was))


@kernel
def _lift(
    starts: Indices, members: wp.array[int], growing: wp.array[wp.bool], depths: Reals, normals: Vectors, x: Vectors
) -> None:
    """Each trim moves out by its deepest vertex. One that is pressed from all sides, like a belt, grows instead."""
    row, trim = wp.tid()
    first, end = starts[row, trim], starts[row, trim + 1]
    middle, way, deepest = _middle(x, row, members, first, end), vec3(), real(0.0)
    load, reach = real(0.0), real(0.0)
    for n in range(first, end):
        depth, normal = depths[row, members[n]], normals[row, members[n]]
        way += depth * normal
        reach += depth * wp.dot(normal, x[row, members[n]] - middle)
        load += depth
        deepest = wp.max(deepest, depth)
    way /= load + TINY
    growth = wp.where(growing[trim] and reach > ZERO, deepest * (ONE - wp.length(way)) * load / (reach + TINY), ZERO)
    for n in range(first, end):
        x[row, members[n]] = (
            x[row, members[n]] + deepest * way + wp.min(growth, real(0.2)) * (x[row, members[n]] - middle)
        )
