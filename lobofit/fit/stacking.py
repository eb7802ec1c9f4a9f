"""Putting garments that were fitted alone in the order given, where they cross or lie the wrong way round.

In each round a garment presses in the loose cloth that pokes through it, and is then lifted over what still does.
The few crossings that remain are left to untangling.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.tensors import at, blend, centres, dot, norm, take, triangle_normals, unit
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.collision.crossings import FaceTree
from lobofit.collision.overlaps import overlaps
from lobofit.collision.rays import first_hits
from lobofit.constants.fit import Stacking
from lobofit.constants.garment import OnSkin
from lobofit.fit.displacements import blurred, bumps


def in_order(outfit: ClothOnBody, bodies: BodyBatch, x: Tensor) -> Tensor:
    """The outfit's (B, W, 3) positions, with each garment outside those before it."""
    cloth = _Cloth.of(outfit, bodies, x)
    x = x.clone()
    starts = np.cumsum([garment.positions.shape[1] for garment in outfit.garments]).tolist()
    for start, end in pairwise(starts):
        overlay = _Overlay(cloth, bodies, outfit.faces[outfit.faces[:, 0] < end], slice(0, start), slice(start, end))
        active = torch.ones_like(x[:, :1, 0], dtype=torch.bool)
        for number in range(Stacking.ROUNDS):
            clearance = Stacking.CLEARANCE * Stacking.FADE**number
            depths = overlay.depths(x, clearance) * active
            if (depths > clearance).any():
                x[:, overlay.inner] -= overlay.presses(x, (depths - clearance).clamp(min=0))
                depths = overlay.depths(x, clearance) * active
            depths = depths * (depths > Stacking.TOLERANCE * clearance)
            active = (depths > 0).any(1, keepdim=True)
            if not active.any():
                break
            x[:, overlay.outer] += overlay.lifts(x, depths)
    return x


@dataclass(frozen=True, eq=False)
class _Cloth:
    """What is known of each of the outfit's vertices."""

    outward: Tensor  # (B, W, 3) smooth directions away from the limb that wears it
    parts: Tensor  # (B, W, 6) the body parts that may wear it
    samples: Tensor  # (W,) the coarse vertex that stands for it
    soft: Tensor  # (W,) false for stiff pieces and footwear, which are not pressed

    @classmethod
    def of(cls, outfit: ClothOnBody, bodies: BodyBatch, x: Tensor) -> "_Cloth":
        outward = torch.empty_like(x)
        parts = x.new_empty((*x.shape[:2], 6))
        samples = torch.empty_like(x[0, :, 0], dtype=torch.int64)
        soft = torch.empty_like(samples, dtype=torch.bool)
        for rest in outfit.layers:
            layer = rest.layer
            ids = layer.vertex_ids
            pieces = layer.host.pieces
            parts[:, ids] = rest.parts[:, layer.clusters]
            _, normals, faces = bodies.nearest(x[:, ids])
            votes = normals * bodies.wears(faces, parts[:, ids])[..., None] + rest.fine.outward_normals(x[:, ids])
            outward[:, ids] = unit(layer.smooth_for_stacking(votes))
            samples[ids] = ids[layer.samples[layer.clusters]].long()
            soft[ids] = layer.tensor(~(pieces.stiff | pieces.footwear)[layer.host.proxy.clusters])
        return cls(outward, parts, samples, soft)


@dataclass(frozen=True, eq=False)
class _Overlay:
    """One garment and those under it. Positions x are the whole outfit's."""

    cloth: _Cloth
    bodies: BodyBatch
    faces: Tensor  # (F, 3) of both
    inner: slice  # of the vertices
    outer: slice

    def presses(self, x: Tensor, depths: Tensor) -> Tensor:
        """(B, I, 3) what to take from the inner vertices' positions. No face gives up all of its gap to the skin."""
        moves = self._bumps(x, depths * self.cloth.soft, self.inner, Stacking.REACH)
        moving = norm(moves) > 0
        faces = self.faces[self.faces[:, 0] < self.outer.start].long()
        gaps = self.bodies.nearest(x[:, self.inner], moving).signed_distances
        middles = self.bodies.nearest(centres(x[:, faces]), moving[:, faces].any(2)).signed_distances
        gaps.scatter_reduce_(1, faces.flatten().expand(len(x), -1), middles.repeat_interleave(3, 1), "amin")
        slack = (gaps - Stacking.SKIN_GAP).clamp(min=0) * self.cloth.soft[self.inner]
        # Cloth near a place that has no slack stops with it, or a waistband's two sides would be crushed together.
        excess = torch.zeros_like(depths)
        excess[:, self.inner] = (norm(moves) - Stacking.PRESSED_SHARE * slack).clamp(min=0)
        lengths = (norm(moves) - norm(self._bumps(x, excess, self.inner, Stacking.THICKNESS))).clamp(min=0)
        return unit(moves) * lengths.minimum(slack)[..., None]

    def lifts(self, x: Tensor, depths: Tensor) -> Tensor:
        """(B, O, 3) what to add to the outer vertices' positions. None goes past the middle of a crease of the body."""
        samples = self.cloth.samples[self.outer] - self.outer.start
        moves = self._bumps(x, depths, self.outer, Stacking.REACH)
        moves = blurred(moves, x[:, self.outer], samples.unique(), Stacking.BLUR)
        moving = norm(moves) > 0
        ahead = self.bodies.cast(x[:, self.outer], unit(moves), moving)
        gaps = self.bodies.nearest(x[:, self.outer], moving).signed_distances
        room = torch.where(ahead.faces >= 0, (ahead.distances - gaps).clamp(min=0) / 2, torch.inf)
        return unit(moves) * norm(moves).minimum(room)[..., None]

    def _bumps(self, x: Tensor, depths: Tensor, vertices: slice, reach: float) -> Tensor:
        """Each coarse vertex makes one bump, for the deepest of its cluster."""
        peaks = torch.zeros_like(depths).scatter_reduce_(1, self.cloth.samples.expand_as(depths), depths, "amax")
        return bumps(x[:, vertices], self.cloth.outward[:, vertices], peaks, x, self.cloth.outward, reach)

    def depths(self, x: Tensor, clearance: float) -> Tensor:
        """(B, W) how far the garments must move apart at each vertex, to be in order and have a clearance."""
        tree = FaceTree(x, self.faces)
        is_outer = self.faces[:, 0] >= self.outer.start
        depths = torch.zeros_like(x[..., 0])
        for vertices, sign, among in [(self.outer, 1, ~is_outer), (self.inner, -1, is_outer)]:
            depths[:, vertices] = self._ray_depths(tree, vertices, sign, among, clearance)
        pairs = tree.self_crossings()
        pairs = pairs.where(~is_outer[pairs.first] & is_outer[pairs.second])
        if len(pairs.rows):
            corners = self.faces[pairs.faces]
            inner_corners = (pairs.rows[:, None] * x.shape[1] + corners[:, 0]).long().flatten()
            overlap = self._overlap_depths(x, pairs.rows, corners, clearance)
            depths.view(-1).scatter_reduce_(0, inner_corners, overlap.repeat_interleave(3), "amax")
        return depths

    def _ray_depths(self, tree: FaceTree, vertices: slice, sign: int, among: Tensor, clearance: float) -> Tensor:
        """(B, N) how far some vertices must go outwards, or inwards, to clear the next of some faces.

        A ray that grazes the cloth goes far to gain little height, so the difference in gaps to the skin bounds it.
        """
        cloth = self.cloth
        points = tree.cloth[:, vertices]
        directions = sign * cloth.outward[:, vertices]
        origins = points - clearance * directions
        hits = first_hits(tree, origins, Stacking.MAX_DEPTH * directions, among)
        corners = self.faces[hits]
        triangles = take(tree.cloth, corners)
        normals = triangle_normals(triangles)
        depths = dot(triangles[:, :, 0] - origins, normals) / dot(directions, normals)
        found = (hits >= 0) & (depths > 0)
        found &= sign * dot(directions, unit(centres(take(cloth.outward, corners)))) > Stacking.SAME_SIDE_COSINE
        found &= dot(cloth.parts[:, vertices], centres(take(cloth.parts, corners))) > OnSkin.SAME_LIMB
        depths = torch.where(found, depths, 0).clamp(max=Stacking.MAX_DEPTH)
        ends = origins + depths[..., None] * directions
        own_gaps, other_gaps = (self.bodies.nearest(some, found).signed_distances for some in (points, ends))
        return depths.minimum(Stacking.SLANT * (sign * (other_gaps - own_gaps)).clamp(min=0) + clearance)

    def _overlap_depths(self, x: Tensor, rows: Tensor, corners: Tensor, clearance: float) -> Tensor:
        """(K,) for the (K, 2, 3) corners of an inner face and an outer one that cross, as two edges may alone."""
        inner, outer = at(x, rows, corners).unbind(1)
        under, directions = unit(centres(at(self.cloth.outward, rows, corners))).unbind(1)
        valid, in_inner, in_outer = overlaps(inner, outer, directions)
        heights = dot(blend(inner[:, None], in_inner) - blend(outer[:, None], in_outer), directions[:, None])
        depths = ((heights * valid).amax(1) + clearance).clamp(max=Stacking.MAX_OVERLAP)
        same_limb = dot(*centres(at(self.cloth.parts, rows, corners)).unbind(1)) > OnSkin.SAME_LIMB
        return depths * (same_limb & (dot(under, directions) > -Stacking.SAME_SIDE_COSINE))
