"""A garment, placed on the source avatar that it was made for."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Real

from lobofit.backend.arrays import Array
from lobofit.model.scene import Mesh, Scene
from lobofit.model.space import Placement

_ALTERATION_RANGES = {"ease": (-0.02, 0.1, " metres"), "length": (0.25, 2, "")}  # minimum, maximum and unit


@dataclass(frozen=True, eq=False)
class Garment:
    """A triangle mesh in the same space as its source avatar, with what is needed to write its file back in full."""

    vertices: Array  # (V, 3)
    faces: Array  # (F, 3)
    name: str = "garment"  # the path of its file, if it was loaded from one
    scene: Scene | None = None  # the polygons, UVs and materials that were read
    placement: Placement = field(default_factory=Placement)  # from metres with Y up to its file's units and axes
    kept: Array | None = None  # (V,) each vertex's index in the file, if parts of the file were left out
    file_vertices: int | None = None  # the number of vertices in the file, in that case
    notes: tuple[str, ...] = ()  # messages for the user about how it was read
    ease: float = 0.0  # metres of extra distance from the target's skin
    length: float = 1.0  # a factor on how far sleeves and hems reach
    rigid: Array | None = None  # indices of the vertices of the parts that must keep their shape
    sewn: bool | None = None  # as a layer: whether it is stitched to those under it, or None to guess

    @property
    def mesh(self) -> Mesh:
        """The file's polygons, with their UVs and materials, or else the bare triangles."""
        return self.scene.mesh if self.scene and self.scene.mesh else Mesh.of(self.vertices, self.faces)


def alteration_faults(ease: object, length: object) -> Iterator[str]:
    """Yield an error message for each of `ease` and `length` that is not a number in its range."""
    for key, value in {"ease": ease, "length": length}.items():
        minimum, maximum, unit = _ALTERATION_RANGES[key]
        if isinstance(value, bool) or not isinstance(value, Real) or not minimum <= float(value) <= maximum:
            yield f"{key}: {value!s:.60} is not a number between {minimum} and {maximum}{unit}"
