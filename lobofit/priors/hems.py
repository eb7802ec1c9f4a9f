"""Skirts and coat tails hang from the widest of the hips without tucking back under it, and inside the arms."""

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, TINY, TWO, ZERO, Flags, Reals, Vectors, kernel, launch, real, vec3
from lobofit.batch.problem import Problem
from lobofit.energy.contact import Planes
from lobofit.model.roles import LEGS, ROLES
from lobofit.rig.envelope import FAR, LEVELS, SECTORS, STEP, TOP

_SPAN = 0.24  # metres from where a skirt is all on one leg to where it is all on the other
_SLACK = real(0.015)  # metres by which the envelope's coarse cells may overstate a body
_OVER_ARM = real(0.06)  # metres past the source's arm, from which cloth lies over it, as a cloak does


def across_legs(problem: Problem, weights: Tensor) -> Tensor:
    """The weights, with a skirt shared between the legs over its whole width. Its halves would cross if legs closed."""
    layer, (left, right) = problem.layer, ([ROLES.index(role) for role in leg] for leg in LEGS)
    shares = layer.tensor((0.5 + layer.host.coarse.sheet.vertices[:, :1] / _SPAN).clip(0, 1))
    both, shared = weights[..., left] + weights[..., right], weights.clone()
    shared[..., left], shared[..., right] = both * shares, both * (1 - shares)
    return torch.where(layer.hanging[..., None], shared, weights)


def hem_stops(problem: Problem, cloth: Tensor, arms: bool = True) -> Planes:
    """Planes, of unit weight, that keep hanging cloth within the envelope, as far as it was on the source.

    Its outer side is rough, and only brings cloth to the right side of the `arms`. Contact keeps it there.
    """
    envelopes = problem.sources.envelopes, problem.bodies.envelopes
    stops = Planes(cloth.new_zeros(cloth.shape), *cloth.new_zeros(2, *cloth.shape[:2]))
    launch(
        _stops, cloth.shape[:2], problem.layer.hanging, problem.rest.coarse.positions, cloth, *envelopes, arms, *stops
    )
    return stops


@wp.func
def _radius(envelopes: wp.array4d[real], row: int, side: int, point: vec3) -> real:
    level = wp.clamp((real(TOP) - point[1]) / real(STEP), ZERO, real(LEVELS - 1))
    sector = (wp.atan2(point[0], point[2]) / (TWO * real(wp.pi)) + ONE) * real(SECTORS)
    i, j = wp.min(int(level), LEVELS - 2), int(sector)
    radii = envelopes[row, side]
    left = wp.lerp(radii[i, j % SECTORS], radii[i + 1, j % SECTORS], level - real(i))
    right = wp.lerp(radii[i, (j + 1) % SECTORS], radii[i + 1, (j + 1) % SECTORS], level - real(i))
    return wp.lerp(left, right, sector - real(j))


@kernel
def _stops(
    hanging: Flags,
    rest: Vectors,
    x: Vectors,
    sources: wp.array4d[real],
    targets: wp.array4d[real],
    arms: bool,
    normals: Vectors,
    offsets: Reals,
    weights: Reals,
) -> None:
    row, i = wp.tid()
    was, point = rest[row, i], x[row, i]
    if hanging[row, i] and point[1] < real(TOP) and was[1] < real(TOP):
        before, level = wp.length(vec3(was[0], ZERO, was[2])), vec3(point[0], ZERO, point[2] + TINY)
        least = _radius(targets, row, 0, point) + wp.min(before - _radius(sources, row, 0, was), ZERO) - _SLACK
        most, beyond = _radius(targets, row, 1, point), before - _radius(sources, row, 1, was)
        most = wp.where(beyond > _OVER_ARM or not arms, real(FAR), most + wp.max(beyond, ZERO))
        nearer_hips = wp.length(level) < (least + most) / TWO
        normals[row, i] = wp.normalize(level) * wp.where(nearer_hips, ONE, -ONE)
        offsets[row, i] = wp.where(nearer_hips, least, -most)
        weights[row, i] = ONE
