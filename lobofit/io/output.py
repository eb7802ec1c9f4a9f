"""What every writer is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.garment import Garment
from lobofit.model.scene import Mesh, Scene
from lobofit.model.space import Placement

Files = dict[str, bytes]  # by name: materials and textures, and last the file that was asked for


@dataclass(frozen=True, eq=False)
class Output:
    """One mesh, in the space of the file `name`."""

    name: str
    title: str
    mesh: Mesh
    space: Placement  # from metres with Y up
    origin: Scene  # as it was read
    skeleton: Skeleton
    weights: Callable[[], Array]  # (V, J), worked out only if the format has a skin


@dataclass(frozen=True, eq=False)
class Animation:
    """Layers of cloth and the body that wears them, in metres with Y up. Samples are numbered from 0."""

    garments: Sequence[Garment]
    cloth: Callable[[int], Sequence[Array]]  # each layer's (V, 3) vertices
    target: Avatar  # at rest
    body: Callable[[int], Avatar]  # the target, posed
    frames: range  # the frame that each sample is
    fps: float  # frames, not samples, a second
