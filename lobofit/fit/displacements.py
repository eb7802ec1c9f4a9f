"""Displacements that are smooth in space, and not merely along a mesh.

So a lining, a pocket and both sides of a doubled hem move together, and a sleeve does not pass through the trunk.
"""

import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, ZERO, Reals, Vectors, kernel, launch, real, vec3
from lobofit.backend.tensors import compact, take
from lobofit.constants.fit import Stacking


def bumps(x: Tensor, normals: Tensor, peaks: Tensor, centres: Tensor, axes: Tensor, reach: float) -> Tensor:
    """(B, V, 3) for points with normals: displacements that come near (B, K) `peaks` along (B, K, 3) `axes`."""
    chosen, valid = compact(peaks > 0)
    displacements = x.new_empty(x.shape)
    sites = take(peaks, chosen) * valid, take(centres, chosen), take(axes, chosen)
    launch(_blend_bumps, x.shape[:2], x, normals, *sites, reach, displacements)
    return displacements


@kernel
def _blend_bumps(
    x: Vectors,
    normals: Vectors,
    peaks: Reals,
    centres: Vectors,
    axes: Vectors,
    least_reach: real,
    displacements: Vectors,
) -> None:
    """Each peak p makes a bump h = p (1 - d² / R²)². They are averaged with weights h⁸, so the highest nearly decides.

    A bump fades out on cloth that faces another way than its axis, such as a sleeve beside the trunk.
    """
    row, i = wp.tid()
    summed = vec3()
    total = real(0.0)
    for k in range(peaks.shape[1]):
        reach = least_reach + real(Stacking.REACH_GROWTH) * peaks[row, k]
        nearness = ONE - wp.length_sq(x[row, i] - centres[row, k]) / (reach * reach)
        if nearness > ZERO:
            facing = wp.clamp(real(0.5) + wp.dot(normals[row, i], axes[row, k]), ZERO, ONE)
            height = peaks[row, k] * nearness * nearness * facing
            squared = height * height
            weight = squared * squared * squared * squared
            summed += weight * height * axes[row, k]
            total += weight
    displacements[row, i] = wp.where(total > ZERO, summed / total, vec3())


def blurred(displacements: Tensor, x: Tensor, samples: Tensor, radius: float) -> Tensor:
    """(B, V, 3) means of the displacements of some evenly spaced (C,) `samples` of the points `x`, within a radius."""
    means = x.new_empty(x.shape)
    launch(_blur, x.shape[:2], x, x[:, samples], displacements[:, samples], radius, means)
    return means


@kernel
def _blur(x: Vectors, samples: Vectors, values: Vectors, radius: real, means: Vectors) -> None:
    """With weights (1 - d² / R²)²."""
    row, i = wp.tid()
    summed = vec3()
    total = real(0.0)
    for k in range(samples.shape[1]):
        nearness = ONE - wp.length_sq(x[row, i] - samples[row, k]) / (radius * radius)
        if nearness > ZERO:
            summed += nearness * nearness * values[row, k]
            total += nearness * nearness
    means[row, i] = wp.where(total > ZERO, summed / total, vec3())
