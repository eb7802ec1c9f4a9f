"""Putting garments that were fitted alone in the order given, where they cross or lie the wrong way round.

Each presses in the loose cloth that pokes through it, and is then lifted over what still does. Both displacements are
smooth in space, and not merely along a mesh. So a lining, a pocket and both sides of a doubled hem move together.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, ZERO, Reals, Vectors, kernel, launch, real, vec3
from lobofit.backend.tensors import at, blend, centres, compact, dot, norm, take, triangle_normals, unit
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.collision.crossings import FaceTree
from lobofit.collision.overlaps import overlaps
from lobofit.collision.rays import first_hits
from lobofit.constants.fit import Stacking


def in_order(outfit: ClothOnBody, bodies: BodyBatch, x: Tensor) -> Tensor:
    """The outfit's (B, W, 3) positions, with each garment outside those before it."""
    outward = _outward(outfit, bodies, x)
    samples = torch.empty_like(x[0, :, 0], dtype=torch.int64)  # (W,) the coarse vertex that stands for each
    soft = torch.empty_like(samples, dtype=torch.bool)
    for rest in outfit.layers:
        layer = rest.layer
        pieces = layer.host.pieces
        samples[layer.vertex_ids] = layer.vertex_ids[layer.samples[layer.clusters]].long()
        soft[layer.vertex_ids] = layer.tensor(~(pieces.stiff | pieces.footwear)[layer.host.proxy.clusters])

    def spread(depths: Tensor, vertices: slice) -> Tensor:
        peaks = torch.zeros_like(depths).scatter_reduce_(1, samples.expand_as(depths), depths, "amax")
        return _bumps(peaks[:, vertices], x[:, vertices], outward[:, vertices])

    x = x.clone()
    starts = np.cumsum([garment.positions.shape[1] for garment in outfit.garments]).tolist()
    for start, end in pairwise(starts):
        faces = outfit.faces[outfit.faces[:, 0] < end]
        inner = slice(start)
        outer = slice(start, end)
        depths = _Overlay(FaceTree(x, faces), outward, outer).depths()
        presses = spread((depths - Stacking.CLEARANCE).clamp(min=0) * soft, inner)
        gaps = bodies.nearest(x[:, inner], norm(presses) > 0).signed_distances
        slack = Stacking.PRESSED_SHARE * (gaps - Stacking.CLEARANCE).clamp(min=0) * soft[inner]
        x[:, inner] -= unit(presses) * norm(presses).minimum(slack)[..., None]
        for _ in range(Stacking.ROUNDS):
            lifts = _Overlay(FaceTree(x, faces), outward, outer).depths()
            hits = bodies.cast(x, outward, lifts > 0)
            lifts = torch.where(hits.faces >= 0, lifts.minimum(Stacking.ROOM_SHARE * hits.distances), lifts)
            lifts = lifts * (lifts > Stacking.TOLERANCE)
            if not lifts[:, outer].any():
                break
            x[:, outer] += spread(lifts, outer)
    return x


def _outward(outfit: ClothOnBody, bodies: BodyBatch, x: Tensor) -> Tensor:
    """(B, W, 3) smooth directions away from the limb that wears each vertex: between its skin's normal and its own."""
    outward = torch.zeros_like(x)
    for rest in outfit.layers:
        layer = rest.layer
        points = x[:, layer.vertex_ids]
        _, normals, faces = bodies.nearest(points)
        own_limb = bodies.wears(faces, rest.parts[:, layer.clusters])
        votes = normals * own_limb[..., None] + rest.fine.outward_normals(points)
        outward[:, layer.vertex_ids] = unit(layer.smooth_for_stacking(votes))
    return outward


@dataclass(frozen=True, eq=False)
class _Overlay:
    """One garment and those under it."""

    tree: FaceTree
    outward: Tensor  # (B, W, 3)
    outer: slice  # its vertices. Those before them are the inner garments'.

    def depths(self) -> Tensor:
        """(B, W) how far each vertex must move, for it and its faces to be in order: out if it is outer, or else in."""
        x = self.tree.cloth
        faces = self.tree.faces
        is_outer = faces[:, 0] >= self.outer.start
        depths = torch.zeros_like(x[..., 0])

        def at_least(rows: Tensor, corners: Tensor, values: Tensor) -> None:
            slots = (rows[:, None] * x.shape[1] + corners).long()
            depths.view(-1).scatter_reduce_(0, slots.flatten(), values[:, None].expand_as(slots).flatten(), "amax")

        for vertices, sign, among in [(self.outer, 1, ~is_outer), (slice(0, self.outer.start), -1, is_outer)]:
            lengths, hits = self._depths(vertices, sign, among)
            rows, found = lengths.nonzero().unbind(1)
            corners = torch.cat([vertices.start + found[:, None], faces[hits[rows, found]]], 1)
            at_least(rows, corners, lengths[rows, found])
        pairs = self.tree.self_crossings()
        pairs = pairs.where(~is_outer[pairs.first] & is_outer[pairs.second])
        if len(pairs.rows):
            corners = faces[pairs.faces]
            at_least(pairs.rows, corners.flatten(1), self._overlap_depths(pairs.rows, corners))
        return depths

    def _depths(self, vertices: slice, sign: int, among: Tensor) -> tuple[Tensor, Tensor]:
        """(B, N) how far some vertices must go outwards, or inwards, to clear the next of some faces; and that face."""
        x = self.tree.cloth
        directions = sign * self.outward[:, vertices]
        origins = x[:, vertices] - Stacking.CLEARANCE * directions
        hits = first_hits(self.tree, origins, Stacking.MAX_DEPTH * directions, among)
        corners = self.tree.faces[hits]
        triangles = take(x, corners)
        normals = triangle_normals(triangles)
        depths = dot(triangles[:, :, 0] - origins, normals) / dot(directions, normals)
        same_limb = sign * dot(directions, unit(centres(take(self.outward, corners)))) > Stacking.SAME_LIMB_COSINE
        return torch.where((hits >= 0) & same_limb & (depths > 0), depths.clamp(max=Stacking.MAX_DEPTH), 0), hits

    def _overlap_depths(self, rows: Tensor, corners: Tensor) -> Tensor:
        """(K,) for the (K, 2, 3) corners of an inner face and an outer one that cross, as two edges may alone."""
        inner, outer = at(self.tree.cloth, rows, corners).unbind(1)
        under, directions = unit(centres(at(self.outward, rows, corners))).unbind(1)
        valid, in_inner, in_outer = overlaps(inner, outer, directions)
        heights = dot(blend(inner[:, None], in_inner) - blend(outer[:, None], in_outer), directions[:, None])
        depths = ((heights * valid).amax(1) + Stacking.CLEARANCE).clamp(max=Stacking.MAX_DEPTH)
        return depths * (dot(under, directions) > Stacking.SAME_LIMB_COSINE)


def _bumps(peaks: Tensor, x: Tensor, directions: Tensor) -> Tensor:
    """(B, V, 3) smooth displacements that come near the (B, V) `peaks` along the directions."""
    chosen, valid = compact(peaks > 0)
    displacements = x.new_empty(x.shape)
    bumps = take(peaks, chosen) * valid, take(x, chosen), take(directions, chosen)
    launch(_blend_bumps, peaks.shape, x, directions, *bumps, displacements)
    return displacements


@kernel
def _blend_bumps(
    x: Vectors, directions: Vectors, peaks: Reals, centres: Vectors, axes: Vectors, displacements: Vectors
) -> None:
    """Each peak p makes a bump h = p (1 - d² / R²)². They are averaged with weights h⁸, so the highest nearly decides.

    A bump fades out on cloth that faces another way than its axis, such as a sleeve beside the trunk.
    """
    row, i = wp.tid()
    summed = vec3()
    total = real(0.0)
    for k in range(peaks.shape[1]):
        reach = real(Stacking.REACH) + real(Stacking.REACH_GROWTH) * peaks[row, k]
        nearness = ONE - wp.length_sq(x[row, i] - centres[row, k]) / (reach * reach)
        if nearness > ZERO:
            facing = wp.clamp(real(0.5) + wp.dot(directions[row, i], axes[row, k]), ZERO, ONE)
            height = peaks[row, k] * nearness * nearness * facing
            squared = height * height
            weight = squared * squared * squared * squared
            summed += weight * height * axes[row, k]
            total += weight
    displacements[row, i] = wp.where(total > ZERO, summed / total, vec3())
