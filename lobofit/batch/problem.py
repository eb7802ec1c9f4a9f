"""What is given when one layer is solved on B targets."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lobofit.batch.bodies import BodyBatch, TargetBatch
from lobofit.batch.cloth_on_body import ClothOnBody, RestLayer
from lobofit.batch.layer import DeviceLayer
from lobofit.constants.cloth import Pinch
from lobofit.model.settings import FastSettings


@dataclass(frozen=True, eq=False)
class Problem:
    source: ClothOnBody
    targets: TargetBatch
    index: int  # of the layer, from the innermost
    outfit: Tensor  # (B, W, 3) on the targets, with the layers under this one finished
    settings: FastSettings
    ease: Tensor  # (B, 1) standard metres to add to the source's gap to the skin
    attempt: int = 0  # how many attempts on these rows have left them tangled
    tangled: Tensor | None = None  # (B, V) the vertices that the first of those left tangled
    caught: Tensor | None = None  # (B, V) cloth that a pinch holds, so that it passes through skin and other cloth

    @property
    def rest(self) -> RestLayer:
        """The undeformed state to preserve: the garment on its source avatar, or after a drape the rest fit."""
        return self.source.layers[self.index]

    @property
    def layer(self) -> DeviceLayer:
        return self.rest.layer

    @property
    def bodies(self) -> BodyBatch:
        return self.targets.bodies

    @cached_property
    def source_bodies(self) -> BodyBatch:
        return self.source.bodies_for(len(self.targets))

    @property
    def bone_map(self) -> Any:
        """A `BoneMap` whose fields are tensors."""
        return self.targets.bone_map

    def with_caught(self, x: Tensor) -> "Problem":
        """With the cloth caught round the coarse vertices that a pinch has left inside the body, at (B, V, 3) `x`."""
        if not self.bodies.pinching:
            return self
        layer = self.layer
        in_pinch = self.bodies.in_pinch(x, self.rest.parts[:, layer.clusters])
        depths = -self.bodies.nearest(x[:, layer.samples], in_pinch[:, layer.samples]).signed_distances
        buried = torch.zeros_like(in_pinch)
        buried[:, layer.samples] = depths > Pinch.DEEP
        return replace(self, caught=layer.graph.within_distance(buried, Pinch.SPREAD) & in_pinch)

    def uncaught(self, mask: Tensor) -> Tensor:
        """A (B, V) or (B, 1) mask, less the caught vertices."""
        return mask if self.caught is None else mask & ~self.caught


def stage_weights(settings: FastSettings, **weights: float) -> FastSettings:
    """The settings with a stage's own values for some weights, each scaled as the user has scaled its default."""
    defaults = FastSettings()
    scaled: dict[str, Any] = {
        name: weight * (getattr(settings, name) / getattr(defaults, name)) for name, weight in weights.items()
    }
    return replace(settings, **scaled)
