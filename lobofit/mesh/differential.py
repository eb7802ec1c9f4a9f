"""Angles, normals and deformation gradients of a batch of meshes. Positions are (B, V, 3), in metres."""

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
    """(cos θ, sin θ) of a hinge's signed dihedral angle, with θ = 0 where it is flat.

    For the hinge's vertices x₀ to x₃, edge = x₁ - x₀, left = x₂ - x₀ and right = x₃ - x₀. With the wings' unit normals
    n₁ ∥ edge × left and n₂ ∥ right × edge, cos θ = n₁·n₂ and sin θ = (n₁ × n₂)·edge / |edge|.
    """
    left_normal = wp.cross(edge, left)
    right_normal = wp.cross(right, edge)
    scale = real(1.0) / wp.sqrt((wp.length_sq(left_normal) + TINY) * (wp.length_sq(right_normal) + TINY))
    return wp.vec2d(wp.dot(left_normal, right_normal) * scale, -wp.dot(left_normal, right) * wp.length(edge) * scale)


@wp.func
def dihedral_gradient(edge: vec3, left: vec3, right: vec3) -> _Gradient:
    """(4, 3) ∂θ/∂x₀ to ∂θ/∂x₃ in radians a metre, for the angle and arguments of `dihedral`.

    At a wing's tip it is -n / h, for the wing's unit normal n and height h. The edge's ends balance the tips by the
    lever rule, which leaves no net force or torque.
    """
    left_normal = wp.cross(edge, left)
    right_normal = wp.cross(right, edge)
    length = wp.length(edge)
    grad_left = left_normal * (-length / (wp.length_sq(left_normal) + TINY))
    grad_right = right_normal * (-length / (wp.length_sq(right_normal) + TINY))
    moment = grad_left * wp.dot(left, edge) + grad_right * wp.dot(right, edge)
    grad_end = moment * (real(-1.0) / (length * length + TINY))
    return wp.matrix_from_rows(-grad_end - grad_left - grad_right, grad_end, grad_left, grad_right)


@kernel
def _dihedral_angles(x: Vectors, hinges: Quads, angles: Reals) -> None:
    row, k = wp.tid()
    hinge = hinges[row, k]
    start = x[row, hinge[0]]
    angle = dihedral(x[row, hinge[1]] - start, x[row, hinge[2]] - start, x[row, hinge[3]] - start)
    angles[row, k] = wp.atan2(angle[1], angle[0])


def dihedral_angles(positions: Tensor, hinges: Tensor) -> Tensor:
    """(B, H) signed dihedral angles of (B or 1, H, 4) hinges, in radians from -π to π. A flat hinge has 0."""
    angles = positions.new_empty(len(positions), hinges.shape[-2])
    launch(_dihedral_angles, angles.shape, positions, hinges, angles)
    return angles


@kernel
def _corner_angles(x: Vectors, faces: Triples, angles: wp.array3d[real]) -> None:
    row, k, corner = wp.tid()
    face = faces[row, k]
    apex = x[row, face[corner]]
    u = x[row, face[(corner + 1) % 3]] - apex
    v = x[row, face[(corner + 2) % 3]] - apex
    angles[row, k, corner] = wp.atan2(wp.length(wp.cross(u, v)), wp.dot(u, v))


def corner_angles(positions: Tensor, faces: Tensor) -> Tensor:
    """(B, F, 3) interior angles of (B or 1, F, 3) faces in radians: atan2(|u × v|, u·v) for a corner's two edges."""
    angles = positions.new_empty(len(positions), *faces.shape[-2:])
    launch(_corner_angles, angles.shape, positions, faces, angles)
    return angles


class VertexFaces(NamedTuple):
    """The one-ring of faces around each vertex."""

    faces: Tensor  # (B or 1, F, 3)
    incidence: Sparse  # (V, F) vertex-face incidence

    def normals(self, positions: Tensor) -> Tensor:
        """(B, V, 3) area-weighted unit vertex normals."""
        normals = positions.new_empty(positions.shape)
        launch(_normals, positions.shape[:2], self.faces, *self.incidence, positions, normals)
        return normals

    def deformation(self, rest: Tensor, moved: Tensor) -> tuple[Tensor, Tensor]:
        """Σ 2A F as (B, V, 3, 3) and Σ 2A as (B, V), over each one-ring. Their ratio is the area-weighted mean of F.

        A is a face's rest area, and F = [s t n'] [u v n]⁻¹ its deformation gradient, for its edges and unit normal
        u, v, n at rest and s, t, n' when moved. Mapping n to n' preserves thickness.
        """
        sums = moved.new_empty(*moved.shape, 3)
        areas = moved.new_empty(moved.shape[:2])
        starts, ring, _ = self.incidence
        launch(_deformation, areas.shape, self.faces, starts, ring, rest, moved, sums, areas)
        return sums, areas


@kernel
def _normals(
    faces: Triples, starts: Indices, ring: wp.array[int], weights: wp.array[real], x: Vectors, normals: Vectors
) -> None:
    row, i = wp.tid()
    summed = vec3()
    for n in range(starts[row, i], starts[row, i + 1]):
        face = faces[row, ring[n]]
        summed += weights[n] * wp.cross(x[row, face[1]] - x[row, face[0]], x[row, face[2]] - x[row, face[0]])
    normals[row, i] = wp.normalize(summed)


@kernel
def _deformation(
    faces: Triples, starts: Indices, ring: wp.array[int], rest: Vectors, x: Vectors, sums: Matrices, areas: Reals
) -> None:
    row, i = wp.tid()
    summed = mat33()
    area = real(0.0)
    for n in range(starts[row, i], starts[row, i + 1]):
        face = faces[row, ring[n]]
        u = rest[row, face[1]] - rest[row, face[0]]
        v = rest[row, face[2]] - rest[row, face[0]]
        s = x[row, face[1]] - x[row, face[0]]
        t = x[row, face[2]] - x[row, face[0]]
        area_vector = wp.cross(u, v)
        normal = wp.normalize(area_vector)
        # v × n, n × u and u × v are the rows of the adjugate of [u v n], which is 2A times its inverse.
        summed += wp.outer(s, wp.cross(v, normal)) + wp.outer(t, wp.cross(normal, u))
        summed += wp.outer(wp.normalize(wp.cross(s, t)), area_vector)
        area += wp.length(area_vector)
    sums[row, i] = summed
    areas[row, i] = area
