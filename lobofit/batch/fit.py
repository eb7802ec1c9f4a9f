"""What a solve gives: a garment on B targets, still on the device."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import all_finite, to_device, to_host
from lobofit.batch.bodies import TargetBatch
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.collision.crossings import FaceTree, Pairs
from lobofit.model.settings import Settings
from lobofit.rig.bones import Bones


class CoarseOffsets(NamedTuple):
    """A layer's coarse solution, as (B, C, 3) offsets from its LoBoMap transfer, so that it can follow the bones."""

    clearance: Tensor  # to where each vertex has its source's clearance from the skin
    solution: Tensor


class WarmStart(NamedTuple):
    """The coarse solutions of the same rows in another pose."""

    layers: Sequence[CoarseOffsets]
    bones: Sequence[Bones]  # each row's, in that pose

    def row(self, row: int) -> "WarmStart":
        """A copy of one row, which does not keep the batch's tensors alive."""
        layers = [CoarseOffsets(*(values[row, None].clone() for values in layer)) for layer in self.layers]
        return WarmStart(layers, [self.bones[row]])

    @classmethod
    def concatenate(cls, starts: Sequence["WarmStart"]) -> "WarmStart":
        by_layer = zip(*(start.layers for start in starts), strict=True)
        layers = [CoarseOffsets(*map(torch.cat, zip(*rows, strict=True))) for rows in by_layer]
        return cls(layers, [bones for start in starts for bones in start.bones])


class LayerFit(NamedTuple):
    """One layer's solution."""

    positions: Tensor  # (B, V, 3)
    tangled: Tensor | None = None  # (B, V) true where it is inside the body or has a new crossing; None if nowhere
    offsets: CoarseOffsets | None = None  # from the fast solver's rest fit

    def or_less_tangled(self, other: "LayerFit") -> "LayerFit":
        """For each row, whichever of two solutions has fewer tangled vertices."""
        nowhere = torch.zeros_like(self.positions[..., 0], dtype=torch.bool)
        tangled, others = (nowhere if fit.tangled is None else fit.tangled for fit in (self, other))
        better = (all_finite(other.positions) & (others.sum(1) < tangled.sum(1)))[:, None]
        positions = torch.where(better[..., None], other.positions, self.positions)
        return LayerFit(positions, torch.where(better, others, tangled))


@dataclass(frozen=True, eq=False)
class Fit:
    source: ClothOnBody
    targets: TargetBatch
    settings: Settings
    positions: Tensor  # (B, W, 3) the welded outfit, in each target's standard space
    seconds: Array  # (B, L) each row's share of the time that each layer took
    tangled: Tensor | None = None  # (B, W) as in `LayerFit`
    speeds: Array | None = None  # (B,) of draped cloth when it was stopped, in standard metres a second
    warm_start: WarmStart | None = None  # for other poses of these targets
    draped: bool = False  # whether physics shaped it, so that it is not meant to keep its source's shape

    @property
    def tangles(self) -> Array:
        """(B,) how many vertices are tangled."""
        return np.zeros(len(self.targets), int) if self.tangled is None else to_host(self.tangled.sum(1))

    @property
    def finite(self) -> Array:
        """(B,) false for a row that diverged. No tangle is found in one, so it must not be judged by its count."""
        return to_host(all_finite(self.positions))

    @cached_property
    def vertices(self) -> Tensor:
        """(B, N, 3) the user's vertices, in each target's world space. Seams that the file splits come back closed."""
        source = self.source
        x = self.positions
        if source.followers:
            at_rest = source.bodies.to_standard(source.points[:, source.followers.vertices])
            x = torch.cat([x, source.followers(x, source.positions, at_rest)], 1)
        return self.targets.bodies.to_world(x[:, to_device(source.garment.extension.slots, source.device)])

    @cached_property
    def as_source(self) -> ClothOnBody:
        """The result as a garment made for its targets, from which to drape it or to refit it back."""
        return self.source.moved_onto(self.targets.bodies, self.positions, self.vertices)

    @cached_property
    def tree(self) -> FaceTree:
        return FaceTree(self.positions, self.source.faces)

    @cached_property
    def crossings(self) -> tuple[Pairs, Pairs]:
        """The faces that cross each other, and those that cross the body."""
        return self.tree.self_crossings(), self.tree.body_crossings(self.targets.bodies)

    @cached_property
    def signed_distances(self) -> list[Tensor]:
        """(B, V) from each layer to the body."""
        layers = (self.positions[:, rest.layer.vertex_ids] for rest in self.source.layers)
        return [self.targets.bodies.nearest(x).signed_distances for x in layers]

    @cached_property
    def in_pinch(self) -> Tensor:
        """(B, W) true for cloth that is near where the limb that wears it leaves no room."""
        mask = torch.zeros_like(self.positions[..., 0], dtype=torch.bool)
        for rest in self.source.layers if self.targets.bodies.pinching else ():
            ids = rest.layer.vertex_ids
            mask[:, ids] = self.targets.bodies.in_pinch(self.positions[:, ids], rest.parts[:, rest.layer.clusters])
        return mask

    def subset(self, rows: list[int]) -> "Fit":
        """Some rows of a rest fit, whose source they all share."""
        if rows == list(range(len(self.targets))):
            return self
        return Fit(self.source, self.targets.subset(rows), self.settings, self.positions[rows], self.seconds[rows])

    def by_garment(self) -> list["Fit"]:
        """Each of an outfit's garments where it is here, as a fit from its own source."""
        garments = self.source.garments
        positions = self.positions.split([garment.positions.shape[1] for garment in garments], 1)
        seconds = np.split(self.seconds, np.cumsum([len(garment.layers) for garment in garments]), 1)
        return [
            Fit(garment, self.targets.from_sources(garment.bodies), self.settings, x.contiguous(), times)
            for garment, x, times in zip(garments, positions, seconds, strict=False)
        ]

    def with_overhead(self, seconds: float) -> "Fit":
        """With more time shared out among the rows' innermost layers."""
        shares = self.seconds.copy()
        shares[:, 0] += seconds / len(shares)
        return replace(self, seconds=shares)

    def improved_by(self, retry: "Fit", rows: list[int], better: Array) -> "Fit":
        """With another attempt at some rows in place of this one where it is `better`. Both attempts' times count."""
        won = np.flatnonzero(better).tolist()
        replaced = [rows[k] for k in won]

        def merged(name: str) -> Any:
            values = deepcopy(getattr(self, name))
            if values is not None:
                values[replaced] = getattr(retry, name)[won]
            return values

        seconds = self.seconds.copy()
        seconds[rows] += retry.seconds
        return replace(self, seconds=seconds, **{name: merged(name) for name in ("positions", "tangled", "speeds")})
