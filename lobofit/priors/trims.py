"""Buttons, buckles and the parts that the user made rigid keep their shape, by shape matching."""

from functools import cached_property

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.kernels import ONE, TINY, ZERO, Reals, Vectors, kernel, launch, mat33, real, vec3
from lobofit.backend.tensors import norm
from lobofit.batch.problem import Problem
from lobofit.constants import tuned
from lobofit.constants.garment import Parts
from lobofit.fit.prior import Prior, Stage
from lobofit.prepare.rigid_parts import radius
from lobofit.untangle.detect import LayerStack


class Trims(Prior):
    LIFTS = tuned(6, "1", "Iterations that move a part that the user named out of the body")
    MAX_GROWTH = tuned(0.2, "1", "Most that a large part grows in one of those")
    DENT = tuned(1e-4, "m", "Deviation from its shape that is worth undoing after untangling")

    @staticmethod
    def applies(problem: Problem) -> bool:
        host = problem.layer.host
        return bool(host.rigid_parts or host.named_rigid.any())

    def project(self, x: Tensor, after: Stage) -> Tensor:
        if after is Stage.FINE:
            return self._lifted(x) if self.problem.layer.host.named_rigid.any() else self._matched(x)
        return self._undented(x) if after is Stage.UNTANGLED else x

    @cached_property
    def _trims(self) -> list[Array]:
        """Each part's vertices. A shoe's heel and straps must grow with its sole, unless the user made them rigid."""
        host = self.problem.layer.host
        with_shoe = host.pieces.shod[host.proxy.clusters] & ~host.named_rigid
        return [part for part in host.rigid_parts if not with_shoe[part].any()]

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """Where each part begins in a list of all their vertices, that list, and whether each part may scale."""
        layer = self.problem.layer
        parts = self._trims
        starts = np.cumsum([0, *map(len, parts)])
        members = np.concatenate([np.zeros(0, int), *parts])
        scalable = np.array([radius(layer.host.fine.sheet, part) >= Parts.RIGID_RADIUS for part in parts], bool)
        return layer.tensor(starts), layer.tensor(members), layer.tensor(scalable)

    def _matched(self, x: Tensor) -> Tensor:
        """Each part in its rest shape, as near to `x` as that can be."""
        matched = x.clone()
        threads = len(x), len(self._trims)
        launch(_match_shapes, threads, *self._parts, self.problem.rest.fine.positions, matched)
        return matched

    def _lifted(self, x: Tensor) -> Tensor:
        """The same, with the user's parts moved out of the body, and the cloth round them following."""
        layer = self.problem.layer
        named = layer.tensor(layer.host.named_rigid[None])
        matched = self._matched(x)
        for _ in range(self.LIFTS):
            distances, normals, _ = self.problem.bodies.nearest(matched, named)
            depths = (self.problem.settings.margin / 2 - distances).clamp(min=0) * named
            launch(_lift, (len(x), len(self._trims)), *self._parts, depths, normals, matched)
        result = x + layer.spread_from_rigid((matched - x) * named[..., None])
        members = self._parts[1]
        result[:, members] = matched[:, members]
        return result

    def _undented(self, x: Tensor) -> Tensor:
        """Untangling may dent a part. Each row gets its parts' shapes back, unless that would tangle more."""
        matched = self._matched(x)
        dented = norm(matched - x) > self.DENT
        if not dented.any():
            return x
        moved = (matched != x).any(2) & dented.any(1, keepdim=True)
        stack = LayerStack.of(self.problem)
        after, before = (stack.find(stack.stacked(positions), moved).vertices.sum(1) for positions in (matched, x))
        return torch.where(((after <= before)[:, None] & moved)[..., None], matched, x)


@wp.func
def _centroid(x: Vectors, row: int, members: wp.array[int], first: int, end: int) -> vec3:
    centroid = vec3()
    for n in range(first, end):
        centroid += x[row, members[n]] / real(end - first)
    return centroid


@kernel
def _match_shapes(
    starts: wp.array[int], members: wp.array[int], scalable: wp.array[wp.bool], rest: Vectors, x: Vectors
) -> None:
    """Replace each part by the closest rigid motion of its rest shape (Kabsch, 1976), or the closest similarity."""
    row, part = wp.tid()
    first = starts[part]
    end = starts[part + 1]
    rest_centroid = _centroid(rest, row, members, first, end)
    centroid = _centroid(x, row, members, first, end)
    covariance = mat33()
    variance = real(0.0)
    for n in range(first, end):
        covariance += wp.outer(x[row, members[n]] - centroid, rest[row, members[n]] - rest_centroid)
        variance += wp.length_sq(rest[row, members[n]] - rest_centroid)
    left, _singular_values, right = wp.svd3(covariance / wp.sqrt(wp.ddot(covariance, covariance) + real(1e-60)))
    rotation = left @ wp.transpose(right)
    scale = wp.where(scalable[part], wp.ddot(rotation, covariance) / variance, ONE)
    for n in range(first, end):
        x[row, members[n]] = centroid + scale * (rotation @ (rest[row, members[n]] - rest_centroid))


@kernel
def _lift(
    starts: wp.array[int],
    members: wp.array[int],
    scalable: wp.array[wp.bool],
    depths: Reals,
    normals: Vectors,
    x: Vectors,
) -> None:
    """Translate each part out by its greatest depth. One that is pressed from all sides, like a belt, grows instead."""
    row, part = wp.tid()
    first = starts[part]
    end = starts[part + 1]
    centroid = _centroid(x, row, members, first, end)
    mean_normal = vec3()
    max_depth = real(0.0)
    total_depth = real(0.0)
    moment = real(0.0)
    for n in range(first, end):
        depth = depths[row, members[n]]
        normal = normals[row, members[n]]
        mean_normal += depth * normal
        moment += depth * wp.dot(normal, x[row, members[n]] - centroid)
        total_depth += depth
        max_depth = wp.max(max_depth, depth)
    mean_normal /= total_depth + TINY
    growth = max_depth * (ONE - wp.length(mean_normal)) * total_depth / (moment + TINY)
    growth = wp.min(wp.where(scalable[part] and moment > ZERO, growth, ZERO), real(Trims.MAX_GROWTH))
    for n in range(first, end):
        x[row, members[n]] = x[row, members[n]] + max_depth * mean_normal + growth * (x[row, members[n]] - centroid)
