"""A garment, on the avatar that it was made for."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Real

from lobofit.backend.arrays import Array
from lobofit.model.scene import Mesh, Scene
from lobofit.model.space import Placement

_RANGES = {"ease": (-0.02, 0.1, " metres"), "length": (0.25, 2, "")}


@dataclass(frozen=True, eq=False)
class Garment:
    """Triangles in the same space as its avatar. The rest is what a file needs to be written back whole."""

    vertices: Array  # (V, 3)
    faces: Array  # (F, 3)
    name: str = "garment"
    scene: Scene | None = None
    placement: Placement = field(default_factory=Placement)  # back to its file's units and axes
    kept: Array | None = None  # (V,) the file's number for each vertex, where parts of it were left out
    file_vertices: int | None = None  # and how many the file has
    notes: tuple[str, ...] = ()
    ease: float = 0.0  # metres more from the target's skin
    length: float = 1.0  # a factor on how far sleeves and hems reach
    rigid: Array | None = None  # the vertices of the parts that keep their shape

    @property
    def mesh(self) -> Mesh:
        return self.scene.mesh if self.scene and self.scene.mesh else Mesh.of(self.vertices, self.faces)


def alteration_faults(ease: object, length: object) -> Iterator[str]:
    """What is wrong with the values, each by its key."""
    for (key, (least, most, unit)), value in zip(_RANGES.items(), (ease, length), strict=True):
        if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
            yield f"{key}: {value!s:.60} is not a number between {least} and {most}{unit}"
