"""A garment, placed on the source avatar that it was made for."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Avatar
from lobofit.model.scene import Mesh, Scene
from lobofit.model.space import Placement

_ALTERATION_RANGES = {"ease": (-0.02, 0.1, " metres"), "length": (0.25, 2, "")}  # minimum, maximum and unit
_MAX_SUBDIVIDE = 0.5  # metres. Anything more was meant in other units.


@dataclass(frozen=True, eq=False)
class Refinement:
    """The linear maps from V vertices to the N that subdivision adds after them."""

    length: float  # of the edges that were asked for, in metres
    shares: sparse.csr_array  # (N, V) barycentric coordinates in the flat faces
    bulge: sparse.csr_array  # (N, V) gives the offsets from those faces to the curved surface. Its rows sum to zero.

    def linear(self, values: Array) -> Array:
        """(V + N, ...) from (V, ...) values such as colours, which never leave their range."""
        return np.concatenate([values, self.shares @ values])

    def curved(self, points: Array) -> Array:
        """(V + N, 3) from (V, 3) positions, or offsets of them."""
        return np.vstack([points, self.shares @ points + self.bulge @ points])

    def selection(self, indices: Array) -> Array:
        """Some of the V vertices, and the new ones that lie between those alone."""
        return np.flatnonzero(self.linear(~np.isin(np.arange(self.shares.shape[1]), indices)) == 0)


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
    source: Avatar | None = field(default=None, repr=False)  # the one that it was loaded on
    refinements: tuple[Refinement, ...] = ()  # the subdivisions that added its last vertices, in order

    @property
    def coarse_count(self) -> int:
        """The number of its vertices before any subdivision."""
        return self.refinements[0].shares.shape[1] if self.refinements else len(self.vertices)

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


def subdivision_faults(length: object) -> Iterator[str]:
    """Yield an error message unless `length` is None, or a value for `subdivide`."""
    if length is not None and not (isinstance(length, Real) and 0 < float(length) <= _MAX_SUBDIVIDE):
        yield f"subdivide: {length!s:.60} is not an edge's length above 0 and up to {_MAX_SUBDIVIDE} metres"
