"""Angles, normals and deformation gradients of a batch of meshes. Positions are (B, V, 3)."""

from typing import Any, NamedTuple

import warp as wp
from torch import Tensor

from lobofit.backend.kernels import (
    TINY,
    Indices,
    Matrices,
    Quads,
    Reals,
    Triples,
    Vectors,
    kernel,
    launch,
    mat33,
    real,
    vec3,
)
from lobofit.mesh.sparse import Sparse

_Gradient: Any = wp.types.matrix(shape=(4, 3), dtype=real)


@wp.func
def dihedral(edge: vec3, left: vec3, right: vec3) -> wp.vec2d:
    """The cosine and sine of a hinge's signed angle, zero where flat. Its edge and wings start at one vertex."""
    first, second = wp.cross(edge, left), wp.cross(right, edge)
    scale = real(1.0) / wp.sqrt((wp.length_sq(first) + TINY) * (wp.length_sq(second) + TINY))
    return wp.vec2d(wp.dot(first, second) * scale, -wp.dot(first, right) * wp.length(edge) * scale)


@wp.func
def dihedral_gradient(edge: vec3, left: vec3, right: vec3) -> _Gradient:
    """A row for each vertex of a hinge. The edge's ends balance the wings' tips by the lever rule."""
    first, second, length = wp.cross(edge, left), wp.cross(right, edge), wp.length(edge)
    on_left = first * (-length / (wp.length_sq(first) + TINY))
    on_right = second * (-length / (wp.length_sq(second) + TINY))
    on_end = (on_left * wp.dot(left, edge) + on_right * wp.dot(right, edge)) * (real(-1.0) / (length * length + TINY))
    return wp.matrix_from_rows(-on_end - on_left - on_right, on_end, on_left, on_right)


@kernel
def _dihedral_angles(x: Vectors, hinges: Quads, angles: Reals) -> None:
    row, k = wp.tid()
    hinge = hinges[row, k]
    start = x[row, hinge[0]]
    angle = dihedral(x[row, hinge[1]] - start, x[row, hinge[2]] - start, x[row, hinge[3]] - start)
    angles[row, k] = wp.atan2(angle[1], angle[0])


def dihedral_angles(positions: Tensor, hinges: Tensor) -> Tensor:
    """(B, H) signed, in radians."""
    angles = positions.new_empty(len(positions), hinges.shape[-2])
    launch(_dihedral_angles, angles.shape, positions, hinges, angles)
    return angles


@kernel
def _corner_angles(x: Vectors, faces: Triples, angles: wp.array3d[real]) -> None:
    row, k, corner = wp.tid()
    face = faces[row, k]
    here = x[row, face[corner]]
    u, v = x[row, face[(corner + 1) % 3]] - here, x[row, face[(corner + 2) % 3]] - here
    angles[row, k, corner] = wp.atan2(wp.length(wp.cross(u, v)), wp.dot(u, v))


def corner_angles(positions: Tensor, faces: Tensor) -> Tensor:
    """(B, F, 3) in radians."""
    angles = positions.new_empty(len(positions), *faces.shape[-2:])
    launch(_corner_angles, angles.shape, positions, faces, angles)
    return angles


class Fans(NamedTuple):
    """The faces round each vertex."""

    faces: Tensor  # (B or 1, F, 3)
    incidence: Sparse  # (V, F)

    def normals(self, positions: Tensor) -> Tensor:
        """(B, V, 3) weighted by area."""
        normals = positions.new_empty(positions.shape)
        launch(_normals, positions.shape[:2], self.faces, *self.incidence, positions, normals)
        return normals

    def deformation(self, rest: Tensor, moved: Tensor) -> tuple[Tensor, Tensor]:
        """(B, V, 3, 3) the sum of the faces' deformation gradients times their areas, and (B, V) that of the areas.

        A face's normal goes to its new normal, so thickness is kept.
        """
        sums, areas = moved.new_empty(*moved.shape, 3), moved.new_empty(moved.shape[:2])
        launch(_deformation, areas.shape, self.faces, *self.incidence[:2], rest, moved, sums, areas)
        return sums, areas


@kernel
def _normals(
    faces: Triples, starts: Indices, around: wp.array[int], present: wp.array[real], x: Vectors, normals: Vectors
) -> None:
    row, i = wp.tid()
    summed = vec3()
    for n in range(starts[row, i], starts[row, i + 1]):
        face = faces[row, around[n]]
        summed += present[n] * wp.cross(x[row, face[1]] - x[row, face[0]], x[row, face[2]] - x[row, face[0]])
    normals[row, i] = wp.normalize(summed)


@kernel
def _deformation(
    faces: Triples, starts: Indices, around: wp.array[int], rest: Vectors, x: Vectors, sums: Matrices, areas: Reals
) -> None:
    row, i = wp.tid()
    summed, area = mat33(), real(0.0)
    for n in range(starts[row, i], starts[row, i + 1]):
        face = faces[row, around[n]]
        u, v = rest[row, face[1]] - rest[row, face[0]], rest[row, face[2]] - rest[row, face[0]]
        s, t = x[row, face[1]] - x[row, face[0]], x[row, face[2]] - x[row, face[0]]
        span = wp.cross(u, v)
        normal = wp.normalize(span)
        # The rows of the rest frame's adjugate: its inverse times twice the area.
        summed += wp.outer(s, wp.cross(v, normal)) + wp.outer(t, wp.cross(normal, u))
        summed += wp.outer(wp.normalize(wp.cross(s, t)), span)
        area += wp.length(span)
    sums[row, i] = summed
    areas[row, i] = area
