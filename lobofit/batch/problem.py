"""What is given when one layer is solved on B targets."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from lobofit.batch.bodies import BodyBatch, TargetBatch
from lobofit.batch.cloth_on_body import ClothOnBody, RestLayer
from lobofit.batch.layer import DeviceLayer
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


def stage_weights(settings: FastSettings, **weights: float) -> FastSettings:
    """The settings with a stage's own values for some weights, each scaled as the user has scaled its default."""
    defaults = FastSettings()
    scaled: dict[str, Any] = {
        name: weight * (getattr(settings, name) / getattr(defaults, name)) for name, weight in weights.items()
    }
    return replace(settings, **scaled)
