"""One layer on its way to B targets: what is fixed, and what moves. Each row is in its own target's standard space."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.cloth_on_body import Rest, RestLayer
from lobofit.batch.layer import DeviceLayer
from lobofit.model.settings import FastSettings


class Guess(NamedTuple):
    """A solution as (B, C, 3) offsets from the carried points, so that it can follow the bones into another pose."""

    seat: Tensor
    coarse: Tensor


@dataclass(frozen=True, eq=False)
class Problem:
    outfit: Rest
    number: int  # of the layer
    dressed: Tensor  # (B, W, 3) the outfit, with the layers under this one finished
    sources: BodyBatch
    bodies: BodyBatch
    bones: Any  # a `BoneMap` of tensors
    settings: FastSettings
    ease: Tensor  # (B, 1) how much further from the skin the layer is to be than on its source
    attempt: int = 0  # how many tries before this one left tangles
    tangled_hats: Array | bool = False  # (B,) whether the first left any in a hat
    guess: Guess | None = None  # from the same pairs in another pose
    since_guess: Tensor | None = None  # (B, R, 3, 3) how each role has turned since then

    @property
    def rest(self) -> RestLayer:
        return self.outfit.layers[self.number]

    @property
    def layer(self) -> DeviceLayer:
        return self.rest.layer


class Carried(NamedTuple):
    """The coarse mesh as the bones alone would have it."""

    points: Tensor  # (B, C, 3)
    rotations: Tensor  # (B, C, 3, 3)
    axial: Tensor  # (B, C, 3, 3) measures a move along the bones: the paper's penalty on Δz, for each vertex
    source_origins: Tensor  # (B, C, 3) each vertex's point on its bones
    origins: Tensor  # and on the target's
    placed: Tensor  # (B, C) true where a point is already where it belongs, and is held in every direction

    def placing(self, chosen: Tensor, points: Tensor) -> "Carried":
        """With some (B or 1, C) vertices placed at (B, C, 3) points."""
        axial = torch.where(chosen[..., None, None], torch.eye(3, dtype=points.dtype, device=points.device), self.axial)
        points = torch.where(chosen[..., None], points, self.points)
        return self._replace(points=points, axial=axial, placed=self.placed | chosen)


@dataclass(frozen=True, eq=False)
class State:
    carried: Carried
    seat: Tensor  # (B, C, 3) from the carried points to where the cloth is as clear of the skin as it was
    coarse: Tensor  # (B, C, 3)
    propped: Tensor  # (B, C) true where the cloth is held up, as on a spike
    fine: Tensor | None = None  # (B, V, 3), from the fine stage on
    clearance: Tensor | float = 0.0  # (B, V) each fine vertex is at least so far outside the body, if above zero
    tangles: Array | int = 0  # (B,) how many vertices the last stage left tangled

    @property
    def guess(self) -> Guess:
        return Guess(self.seat, self.coarse - self.carried.points)
