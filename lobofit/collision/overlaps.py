"""Where two triangles hide each other, seen along a direction."""

from typing import NamedTuple

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, ZERO, Flags, Vectors, kernel, launch, mat33, vec3

_CANDIDATES = 15  # three corners of each triangle, and nine pairs of edges


class Overlaps(NamedTuple):
    """The corners of each pair's overlap. If the first triangle is above the second at all, the two do not cross."""

    found: Tensor  # (N, 15) which candidates are corners
    in_first: Tensor  # (N, 15, 3) barycentric coordinates
    in_second: Tensor


def overlaps(first: Tensor, second: Tensor, directions: Tensor) -> Overlaps:
    """For (N, 3, 3) pairs of triangles and (N, 3) directions."""
    shape = len(first), _CANDIDATES
    found = Overlaps(first.new_empty(shape, dtype=torch.bool), *first.new_empty(2, *shape, 3))
    launch(_overlaps, shape, first, second, directions, *found)
    return found


@wp.func
def _within(point: vec3, triangle: mat33, direction: vec3) -> vec3:
    a, b, c = triangle[0] - point, triangle[1] - point, triangle[2] - point
    parts = wp.matrix_from_rows(wp.cross(b, c), wp.cross(c, a), wp.cross(a, b)) @ direction
    return parts / (parts[0] + parts[1] + parts[2])


@wp.func
def _corner(index: int) -> vec3:
    weights = vec3()
    weights[index % 3] = ONE
    return weights


@kernel
def _overlaps(
    firsts: wp.array[mat33],
    seconds: wp.array[mat33],
    directions: wp.array[vec3],
    found: Flags,
    in_first: Vectors,
    in_second: Vectors,
) -> None:
    pair, candidate = wp.tid()
    first, second, direction = firsts[pair], seconds[pair], directions[pair]
    i, j = candidate // 3 - 2, candidate % 3
    ours, theirs = _corner(j), _corner(j)
    if candidate < 3:
        theirs = _within(first[j], second, direction)
    elif candidate < 6:
        ours = _within(second[j], first, direction)
    else:
        u, v, apart = first[(i + 1) % 3] - first[i], second[(j + 1) % 3] - second[j], second[j] - first[i]
        turn = wp.dot(wp.cross(u, v), direction)
        ours = wp.lerp(_corner(i), _corner(i + 1), wp.dot(wp.cross(apart, v), direction) / turn)
        theirs = wp.lerp(_corner(j), _corner(j + 1), wp.dot(wp.cross(apart, u), direction) / turn)
    # Parallel edges give no finite answer.
    inside = wp.isfinite(ours + theirs) and wp.min(ours) >= ZERO and wp.min(theirs) >= ZERO
    found[pair, candidate] = inside
    in_first[pair, candidate] = wp.where(inside, ours, vec3())
    in_second[pair, candidate] = wp.where(inside, theirs, vec3())
