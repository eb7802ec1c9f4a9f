"""A body as voxels, in which holes are closed, overlapping shells are one, and thin sheets are gone."""

from dataclasses import dataclass
from functools import cached_property

import igl
import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from lobofit.backend.arrays import Array, blend
from lobofit.constants.autorig import Grid
from lobofit.errors import InputError
from lobofit.mesh.topology import sample_surface
from lobofit.model.space import Placement


@dataclass(frozen=True, eq=False)
class Voxels:
    """A grid whose middle plane across X is the body's plane of symmetry. A point in it is given by its indices."""

    depth: Array  # (X, Y, Z) cells from each voxel to the outside, or 0 there
    to_mesh: Placement  # from indices to the mesh's coordinates

    @property
    def middle(self) -> int:
        """The X index of the plane of symmetry."""
        return len(self.depth) // 2

    @cached_property
    def points(self) -> Array:
        """(N, 3) the voxels that are inside."""
        return np.argwhere(self.depth > 0)

    @cached_property
    def floor(self) -> int:
        return int(self.points[:, 1].min())

    @cached_property
    def height(self) -> int:
        return int(np.ptp(self.points[:, 1])) + 1

    def depth_at(self, points: Array) -> Array:
        """(N,) the depth at (N, 3) points, interpolated."""
        return ndimage.map_coordinates(self.depth, points.T, order=1)

    def turned(self, axis: int) -> "Voxels":
        """After half a turn about the Y (1) or Z (2) axis."""
        signs = np.where(np.arange(3) == axis, 1, -1)
        corner = self.to_mesh((signs < 0) * np.subtract(self.depth.shape, 1))
        to_mesh = Placement(self.to_mesh.scale, self.to_mesh.rotation * signs, corner)
        return Voxels(np.flip(self.depth, tuple(np.flatnonzero(signs < 0))), to_mesh)


def voxelise(vertices: Array, faces: Array, axes: Placement) -> Voxels:
    """The largest piece of the volume within (F, 3) outward faces. `axes` is from the grid's axes to the mesh's."""
    local = axes.inverse()(vertices)
    samples = blend(local, *sample_surface(local, faces, Grid.SAMPLES))
    low, high = np.quantile(samples, [Grid.STRAY_SHARE, 1 - Grid.STRAY_SHARE], axis=0)
    high[0] = max(high[0], -low[0])
    low[0] = -high[0]
    cell = max((high - low).max() / Grid.CELLS, np.cbrt(np.prod(high - low) / Grid.MAX_CELLS))
    blocks = 2 * np.round((high - low) / (2 * cell * Grid.BLOCK) + 1).astype(int) + 1  # odd, and with a border
    corner = (low + high) / 2 - cell * (Grid.BLOCK * blocks - 1) / 2
    inside = _largest_piece(_winds_round((local - corner) / cell, faces, (samples - corner) / cell, blocks))
    # The distance is to the centre of an empty voxel, and the surface is half a cell nearer.
    depth = (ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1, 1:-1] - 0.5).clip(0)
    return Voxels(depth, Placement(cell, axes.rotation, axes(corner)))


def _winds_round(vertices: Array, faces: Array, samples: Array, blocks: Array) -> Array:
    """(X, Y, Z) true where the generalised winding number (Jacobson et al., 2013) is over ½.

    It is taken once for each block, and for each voxel only near holes and the surface's (N, 3) samples.
    """
    tree = igl.FastWindingNumberBVH()
    tree.init(np.ascontiguousarray(vertices), np.ascontiguousarray(faces, np.int64))

    def winding(points: ArrayLike) -> Array:
        return tree.winding_number(np.ascontiguousarray(points, float), Grid.WINDING_ACCURACY)

    coarse = winding(Grid.BLOCK * np.indices(tuple(blocks)).reshape(3, -1).T + Grid.BLOCK // 2).reshape(blocks)
    is_mixed = np.abs(coarse - 0.5) < Grid.UNCERTAIN
    is_mixed[tuple((np.rint(samples).astype(int) // Grid.BLOCK).clip(0, blocks - 1).T)] = True
    block = np.ones((Grid.BLOCK,) * 3, bool)
    inside = np.kron(coarse > 0.5, block)
    mixed = np.kron(is_mixed, block)
    inside[mixed] = winding(np.argwhere(mixed)) > 0.5
    return inside


def _largest_piece(inside: Array) -> Array:
    """The (X, Y, Z) voxels of the largest group of shells that nearly touch, with its cavities filled."""
    pieces = ndimage.label(ndimage.maximum_filter(inside, 2 * Grid.GAP + 1))[0] * inside
    sizes = np.bincount(pieces[inside], minlength=1)
    if sizes.sum() < Grid.MIN_VOXELS:
        raise InputError("it encloses too little volume, as a sheet or a frame does")
    if sizes.max() < Grid.MIN_SHARE * sizes.sum():
        raise InputError("it is in separate pieces, of which none is most of it")
    spaces = ndimage.label(pieces != sizes.argmax())[0]
    return spaces != spaces[0, 0, 0]
