"""The arguments and the result that the writers of all formats share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.garment import Garment
from lobofit.model.scene import Mesh, Morphs, Scene
from lobofit.model.space import Placement

Files = dict[str, bytes]  # contents by file name: any material and texture files, and then the file that was asked for


@dataclass(frozen=True, eq=False)
class Output:
    """One mesh to be written. It and the skeleton are already in the units and axes of the output file."""

    name: str  # the output file's name
    title: str  # the mesh's name within the file
    mesh: Mesh
    space: Placement  # from metres with Y up to the file's units and axes
    origin: Scene  # the garment's file as it was read
    skeleton: Skeleton  # the target's
    weights: Callable[[], Array]  # computes the (V, J) skin weights, so that only formats with skins pay for them
    morphs: Callable[[], Morphs] = dict  # computes the morph targets, likewise


@dataclass(frozen=True, eq=False)
class Animation:
    """A sequence to be written: layers of cloth on a moving body, in metres with Y up. Samples are numbered from 0."""

    garments: Sequence[Garment]  # innermost first
    cloth: Callable[[int], Sequence[Array]]  # maps a sample to each layer's (V, 3) vertices
    target: Avatar  # in its rest pose
    body: Callable[[int], Avatar]  # maps a sample to the posed target
    frames: range  # the frame number of each sample
    fps: float  # frames per second. There are fewer samples per second if `frames` has a step.

    def meshes(self) -> dict[str, Mesh]:
        """`Garment`, the outermost layer; those under it, from `Layer0`, the innermost; and `Body`."""
        *inner, outermost = self.garments
        layers = {f"Layer{k}": garment.mesh for k, garment in enumerate(inner)}
        return {"Garment": outermost.mesh, **layers, "Body": Mesh.of(self.target.vertices, self.target.faces)}

    def positions(self, sample: int) -> list[Array]:
        """The (V, 3) vertices of each of `meshes`."""
        *inner, outermost = self.cloth(sample)
        return [outermost, *inner, self.body(sample).vertices]
