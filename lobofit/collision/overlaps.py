"""The polygon in which two triangles overlap, when they are projected along a direction."""

from typing import NamedTuple

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, ZERO, Flags, Vectors, kernel, launch, mat33, vec3

_CANDIDATES = 15  # three corners of each triangle, and nine pairs of edges


class Overlaps(NamedTuple):
    """The corners of each pair's overlap polygon, as a point on either triangle.

    The height between the triangles is linear over the polygon. So if the first is above the second at every corner,
    the two do not cross.
    """

    is_corner: Tensor  # (N, 15) which candidates are corners of the polygon
    in_first: Tensor  # (N, 15, 3) barycentric coordinates in the first triangle, or zeros if it is no corner
    in_second: Tensor  # (N, 15, 3) the same in the second


def overlaps(first: Tensor, second: Tensor, directions: Tensor) -> Overlaps:
    """Overlap the (N, 3, 3) triangles `first` and `second` in pairs, each projected along one of (N, 3) directions."""
    shape = len(first), _CANDIDATES
    is_corner = first.new_empty(shape, dtype=torch.bool)
    in_first, in_second = first.new_empty(2, *shape, 3)
    launch(_overlaps, shape, first, second, directions, is_corner, in_first, in_second)
    return Overlaps(is_corner, in_first, in_second)


@wp.func
def _projected_barycentrics(point: vec3, triangle: mat33, direction: vec3) -> vec3:
    """The barycentric coordinates at which the line through `point` along `direction` meets the triangle's plane."""
    a = triangle[0] - point
    b = triangle[1] - point
    c = triangle[2] - point
    areas = wp.matrix_from_rows(wp.cross(b, c), wp.cross(c, a), wp.cross(a, b)) @ direction
    return areas / (areas[0] + areas[1] + areas[2])


@wp.func
def _corner(index: int) -> vec3:
    """The barycentric coordinates of the corner `index` modulo 3."""
    weights = vec3()
    weights[index % 3] = ONE
    return weights


@kernel
def _overlaps(
    firsts: wp.array[mat33],
    seconds: wp.array[mat33],
    directions: wp.array[vec3],
    is_corner: Flags,
    in_first: Vectors,
    in_second: Vectors,
) -> None:
    """Candidates 0 to 2 are the first's corners, 3 to 5 the second's, and the rest where their edges i and j cross."""
    pair, candidate = wp.tid()
    first = firsts[pair]
    second = seconds[pair]
    direction = directions[pair]
    i = candidate // 3 - 2
    j = candidate % 3
    on_first = _corner(j)
    on_second = _corner(j)
    if candidate < 3:
        on_second = _projected_barycentrics(first[j], second, direction)
    elif candidate < 6:
        on_first = _projected_barycentrics(second[j], first, direction)
    else:
        u = first[(i + 1) % 3] - first[i]
        v = second[(j + 1) % 3] - second[j]
        offset = second[j] - first[i]
        determinant = wp.dot(wp.cross(u, v), direction)
        on_first = wp.lerp(_corner(i), _corner(i + 1), wp.dot(wp.cross(offset, v), direction) / determinant)
        on_second = wp.lerp(_corner(j), _corner(j + 1), wp.dot(wp.cross(offset, u), direction) / determinant)
    # Parallel edges give no finite answer.
    inside = wp.isfinite(on_first + on_second) and wp.min(on_first) >= ZERO and wp.min(on_second) >= ZERO
    is_corner[pair, candidate] = inside
    in_first[pair, candidate] = wp.where(inside, on_first, vec3())
    in_second[pair, candidate] = wp.where(inside, on_second, vec3())
