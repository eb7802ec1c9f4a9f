"""Taut cloth spans a hollow, as between the breasts or the buttocks, or along the spine.

The cloth round the trunk is sampled on a cylindrical grid, whose rings are level on the source. A ring under tension is
convex. So where the fit has left one further behind a chord than it was on the source, it is lifted to that chord.
No chord spans vertices that the user listed as the fit region, since those are to keep their gap.
"""

from typing import NamedTuple

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.kernels import ONE, TINY, ZERO, Flags, Reals, Vectors, kernel, launch, real, vec3
from lobofit.backend.tensors import unit
from lobofit.batch.problem import Problem
from lobofit.collision.surface import Surface
from lobofit.constants import tuned
from lobofit.constants.body import BodyParts
from lobofit.constants.garment import OnSkin
from lobofit.fit.lobomap import Transferred
from lobofit.fit.prior import Prior, Stage
from lobofit.mesh.sparse import Sparse
from lobofit.mesh.topology import interpolation_matrix
from lobofit.prepare.body import Body
from lobofit.prepare.layer import Layer
from lobofit.rig.bones import LEG_PARTS, TRUNK_PART, role_to_part


class Hollows(Prior):
    BOTTOM = tuned(-0.15, "m", "Height of the lowest ring above the hips")
    STEP = tuned(0.015, "m", "Distance between rings")
    RINGS = tuned(40, "1", "Rings, which reach the armpits")
    SECTORS = tuned(64, "1", "Samples on each ring")
    SPAN = tuned(12, "sectors", "Furthest that a chord reaches to each side")
    ITERATIONS = tuned(3, "1", "Lifts, each of which is smoothed and so falls short")
    SLACK = tuned(0.002, "m", "Depth behind a chord that is left alone")
    FOLLOWED = tuned((0.005, 0.01), "m", "Depths on the source between which cloth starts to follow a hollow")
    CLINGING = tuned((0.008, 0.016), "m", "Gaps to the source's skin between which it stops counting so")
    REACH = tuned(0.04, "m", "Distance outside the sampled sheet within which others, such as pockets, go with it")

    _up: Tensor | None = None  # (B, C, 3) the trunk's axis at each vertex. A drape places nothing, and so has none.

    @staticmethod
    def applies(problem: Problem) -> bool:
        host = problem.layer.host
        return bool(((host.weights @ role_to_part())[:, TRUNK_PART] > BodyParts.MAJORITY).any())

    def place(self, transferred: Transferred) -> Transferred:
        self._up = transferred.rotations[..., 1]
        return transferred

    def project(self, x: Tensor, after: Stage) -> Tensor:
        if after is not Stage.FINE or self._up is None:
            return x
        layer = self.problem.layer
        rest = self.problem.rest.coarse
        grid = _grid(layer.host, self.problem.source.garment.source)
        if grid is None:
            return x
        sampling, spreading = (Sparse.of(matrix, layer.device) for matrix in grid[:2])
        covered = layer.tensor(grid.covered[None])
        source = sampling @ rest.positions
        gaps = sampling @ rest.signed_distances
        up = unit(sampling @ self._up)

        followed = gaps.new_zeros(gaps.shape)
        launch(_followed, followed.shape, covered, source, gaps, followed)
        if layer.host.region == "indices":
            listed = grid.sampling @ (layer.host.proxy.restriction @ layer.host.fit.astype(float)) > 0
            followed = followed.maximum(layer.tensor(listed[None].astype(float)))
        for _ in range(self.ITERATIONS):
            points = sampling @ x[:, layer.samples]
            lifts = torch.zeros_like(points)
            launch(_lifts, points.shape[:2], covered, source, gaps, followed, points, up, lifts)
            if not lifts.any():
                break
            x = x + layer.smooth_fine(spreading @ lifts)
        return x


class _Grid(NamedTuple):
    """G samples, ring by ring."""

    sampling: Array  # (G, C) sparse: from the coarse vertices to the innermost sheet at each sample
    spreading: Array  # (V, G) sparse: from the samples to the fine vertices
    covered: Array  # (G,) false where there is no cloth


def _grid(layer: Layer, source: Body) -> _Grid | None:
    coarse = layer.coarse.sheet
    on_trunk = (layer.weights @ role_to_part())[:, [TRUNK_PART, *LEG_PARTS]].sum(1) > BodyParts.MAJORITY
    faces = coarse.faces[on_trunk[coarse.faces].all(1)]
    trunk = source.solid.vertices[source.parts[:, TRUNK_PART] > BodyParts.MAJORITY]
    if not len(faces) or not len(trunk):
        return None
    centre = np.array([0, 0, np.quantile(trunk[:, 2], [0.05, 0.95]).mean()])
    rings, sectors = np.divmod(np.arange(Hollows.RINGS * Hollows.SECTORS), Hollows.SECTORS)
    angles = sectors * 2 * np.pi / Hollows.SECTORS
    origins = centre + np.outer(Hollows.BOTTOM + Hollows.STEP * rings, [0, 1, 0])
    surface = Surface(coarse.vertices, faces)
    hits = surface.cast(origins, np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)]))
    sampling = interpolation_matrix(faces[hits.faces], surface.barycentrics(hits), len(coarse))

    x, y, z = (layer.fine.sheet.vertices - centre).T
    ring, up = np.divmod((y - Hollows.BOTTOM) / Hollows.STEP, 1)
    sector, along = np.divmod(np.arctan2(x, z) * Hollows.SECTORS / (2 * np.pi), 1)
    corner_rings = ring.astype(int)[:, None] + [0, 0, 1, 1]
    corners = corner_rings.clip(0, Hollows.RINGS - 1) * Hollows.SECTORS
    corners += (sector.astype(int)[:, None] + [0, 1, 0, 1]) % Hollows.SECTORS
    shares = np.column_stack([(1 - up) * (1 - along), (1 - up) * along, up * (1 - along), up * along]) + 1e-9
    shares *= (hits.faces[corners] >= 0) & (corner_rings >= 0) & (corner_rings < Hollows.RINGS)
    shares *= np.hypot(x, z)[:, None] < hits.distances[corners] + Hollows.REACH
    shares *= on_trunk[layer.proxy.clusters, None] / shares.sum(1, keepdims=True).clip(1e-9)
    return _Grid(sampling, interpolation_matrix(corners, shares, len(origins)), hits.faces >= 0)


@wp.func
def _round(sample: int, sectors: int) -> int:
    """The sample that is so many sectors further round the same ring."""
    first = (sample // Hollows.SECTORS) * Hollows.SECTORS
    return first + (sample + sectors + Hollows.SECTORS) % Hollows.SECTORS


@wp.func
def _span(covered: Flags, sample: int, direction: int) -> int:
    """How many sectors the cloth goes on for in one direction, up to SPAN."""
    span = int(0)  # noqa: RUF046, UP018
    while span < Hollows.SPAN and covered[0, _round(sample, direction * (span + 1))]:
        span += 1
    return span


@wp.func
def _outward(start: vec3, end: vec3, up: vec3) -> vec3:
    return wp.normalize(wp.cross(end - start, up))


@wp.func
def _towards(point: vec3, start: vec3, end: vec3, outward: vec3) -> vec3:
    """A step towards a chord that gains 1 in the outward direction. It goes no further up or down than that."""
    vertical = wp.normalize(wp.cross(end - start, outward))
    return outward + vertical * wp.clamp(wp.dot(start - point, vertical) / wp.dot(start - point, outward), -ONE, ONE)


@wp.func
def _ramp(value: real, start: real, end: real) -> real:
    return wp.clamp((value - start) / (end - start), ZERO, ONE)


_MIN_FOLLOWED, _MAX_FOLLOWED = Hollows.FOLLOWED
_MIN_CLINGING, _MAX_CLINGING = Hollows.CLINGING


@kernel
def _followed(covered: Flags, source: Vectors, gaps: Reals, followed: Reals) -> None:
    """Towards 1 where the source's cloth lies well behind a chord, and close to the skin there."""
    row, i = wp.tid()
    if not covered[0, i]:
        return
    depth = real(0.0)
    for span in range(1, wp.min(_span(covered, i, -1), _span(covered, i, 1)) + 1):
        start = source[row, _round(i, -span)]
        end = source[row, _round(i, span)]
        depth = wp.max(depth, wp.dot(start - source[row, i], _outward(start, end, vec3(ZERO, ONE, ZERO))))
    clinging = ONE - _ramp(gaps[row, i], real(_MIN_CLINGING), real(_MAX_CLINGING))
    followed[row, i] = clinging * _ramp(depth, real(_MIN_FOLLOWED), real(_MAX_FOLLOWED))


@kernel
def _lifts(
    covered: Flags, source: Vectors, gaps: Reals, followed: Reals, x: Vectors, up: Vectors, lifts: Vectors
) -> None:
    """The longest move to any chord, less the source's depth behind it.

    A chord counts if both its ends were tight on the source, and as far as no cloth under it followed a hollow there.
    """
    row, i = wp.tid()
    if not covered[0, i]:
        return
    longest = real(0.0)
    after = _span(covered, i, 1)
    followed_before = followed[row, i]
    for back in range(1, _span(covered, i, -1) + 1):
        a = _round(i, -back)
        followed_before = wp.max(followed_before, followed[row, a])
        followed_under = followed_before
        for on in range(1, after + 1):
            b = _round(i, on)
            followed_under = wp.max(followed_under, followed[row, b])
            outward = _outward(x[row, a], x[row, b], up[row, i])
            depth = wp.dot(x[row, a] - x[row, i], outward) - real(Hollows.SLACK)
            if depth > longest and wp.max(gaps[row, a], gaps[row, b]) < real(OnSkin.TIGHT):
                source_outward = _outward(source[row, a], source[row, b], vec3(ZERO, ONE, ZERO))
                source_depth = wp.max(wp.dot(source[row, a] - source[row, i], source_outward), ZERO)
                growth = wp.length(x[row, b] - x[row, a]) / (wp.length(source[row, b] - source[row, a]) + TINY)
                lift = (ONE - followed_under) * (depth - growth * source_depth)
                if lift > longest:
                    longest = lift
                    lifts[row, i] = lift * _towards(x[row, i], x[row, a], x[row, b], outward)
