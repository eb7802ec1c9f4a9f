"""Energies that preserve the cloth's rest shape. Bending, shear and curvature do not depend on its scale.

Positions x and `rest` are (B, V, 3) in metres. Each formula is one element's energy, where w is the cost's weight times
the element's, and a subscript 0 marks a rest value. A cost's kernel adds both the energy and its gradient.
"""

from typing import NamedTuple

import warp as wp
from torch import Tensor

from lobofit.backend.kernels import (
    ONE,
    TINY,
    TWO,
    ZERO,
    Indices,
    Quads,
    Reals,
    Triples,
    Vectors,
    kernel,
    launch,
    real,
    vec3,
)
from lobofit.backend.tensors import dot, norm, take, unit
from lobofit.constants.numerics import Energy
from lobofit.energy.objective import Cost, Sums, add
from lobofit.mesh.differential import dihedral, dihedral_gradient
from lobofit.mesh.sparse import Sparse


class Shapes(NamedTuple):
    """The rest state of K elements: edges, hinges, triangles or boundary corners. A degenerate one has weight 0."""

    corners: Tensor  # (B or 1, K, n) vertex indices
    rest: Tensor  # (B or 1, K, ...) rest lengths, or functions of the rest angles
    weights: Tensor  # (B or 1, K)

    def cost(self, compiled: object, weight: float, *options: object) -> Cost:
        """The cost that a kernel computes over these elements. With a weight of 0 it launches nothing."""
        return Cost(compiled, (*self, weight, *options), self.weights.shape[1] if weight else 0)


def hinge_shapes(rest: Tensor, hinges: Tensor) -> Shapes:
    """The rest state of (B or 1, H, 4) hinges: (cos θ₀, sin θ₀), and the weight |e|² / (A₁ + A₂).

    e is the shared edge, and A₁ and A₂ are the wings' areas. The weight fades quadratically where a wing is thin: its
    angle is mostly noise, and its stiffness would limit the step of the whole mesh.
    """
    shape = len(rest), hinges.shape[1]
    shapes = Shapes(hinges, rest.new_empty(*shape, 2), rest.new_empty(shape))
    launch(_measure_hinges, shape, rest, *shapes)
    return shapes


@kernel
def _measure_hinges(x: Vectors, hinges: Quads, angles: wp.array2d[wp.vec2d], weights: Reals) -> None:
    row, k = wp.tid()
    hinge = hinges[row, k]
    start = x[row, hinge[0]]
    edge = x[row, hinge[1]] - start
    left = x[row, hinge[2]] - start
    right = x[row, hinge[3]] - start
    # The wings' heights, over the length of the edge.
    heights = wp.vec2d(wp.length(wp.cross(edge, left)), wp.length(wp.cross(edge, right))) / (wp.length_sq(edge) + TINY)
    fade = wp.min(wp.min(heights) / real(Energy.THIN_WING), ONE)
    angles[row, k] = dihedral(edge, left, right)
    weights[row, k] = TWO * fade * fade / (heights[0] + heights[1] + TINY)


def bending(hinges: Shapes, weight: float) -> Cost:
    """Preserve signed dihedral angles: 2 w (1 - cos(θ - θ₀)), which is w (θ - θ₀)² for a small change."""
    return hinges.cost(_bending, weight, True)


def unsigned_bending(hinges: Shapes, weight: float) -> Cost:
    """Preserve the magnitude of dihedral angles, whichever way they fold: w (|θ| - |θ₀|)²."""
    return hinges.cost(_bending, weight, False)


@kernel
def _bending(
    x: Vectors, sums: Sums, hinges: Quads, rest: wp.array2d[wp.vec2d], weights: Reals, scale: real, oriented: bool
) -> None:
    row, k = wp.tid()
    weight = scale * weights[row, k]
    if weight == ZERO:
        return
    hinge = hinges[row, k]
    rest_angle = rest[row, k]  # as (cos, sin)
    start = x[row, hinge[0]]
    edge = x[row, hinge[1]] - start
    left = x[row, hinge[2]] - start
    right = x[row, hinge[3]] - start
    angle = dihedral(edge, left, right)
    energy = wp.length_sq(angle - rest_angle)
    slope = angle[1] * rest_angle[0] - angle[0] * rest_angle[1]  # half of d(energy)/dθ
    if not oriented:
        change = wp.atan2(wp.abs(angle[1]), angle[0]) - wp.atan2(wp.abs(rest_angle[1]), rest_angle[0])
        energy = change * change
        slope = change * wp.sign(angle[1])
    gradients = dihedral_gradient(edge, left, right) * (TWO * weight * slope)
    for m in range(4):
        add(sums, row, hinge[m], gradients[m], wp.where(m == 0, weight * energy, ZERO))


def triangle_shapes(rest: Tensor, faces: Tensor) -> Shapes:
    """The rest state of (B or 1, F, 3) faces: the cotangents of the three angles, and the area in m² as the weight."""
    shape = len(rest), faces.shape[1]
    shapes = Shapes(faces, rest.new_empty(*shape, 3), rest.new_empty(shape))
    launch(_measure_triangles, shape, rest, *shapes)
    return shapes


@kernel
def _measure_triangles(x: Vectors, faces: Triples, cotangents: Vectors, weights: Reals) -> None:
    row, k = wp.tid()
    a = x[row, faces[row, k][0]]
    b = x[row, faces[row, k][1]]
    c = x[row, faces[row, k][2]]
    double_area = wp.length(wp.cross(b - a, c - a))
    cot = vec3(wp.dot(b - a, c - a), wp.dot(c - b, a - b), wp.dot(a - c, b - c)) / (double_area + TINY)
    cotangents[row, k] = cot
    weights[row, k] = wp.where(wp.max(wp.abs(cot)) < real(Energy.SLIVER_COTANGENT), double_area / TWO, ZERO)


def shear(triangles: Shapes, weight: float) -> Cost:
    """Preserve triangles' angles, by the conformal (MIPS) energy w (|F|² / (2 det F) - 1).

    F is the triangle's in-plane deformation gradient, and |F| its Frobenius norm. A similarity costs nothing.
    """
    return triangles.cost(_shear, weight)


@kernel
def _shear(x: Vectors, sums: Sums, faces: Triples, rest: Vectors, weights: Reals, scale: real) -> None:
    row, k = wp.tid()
    weight = scale * weights[row, k]
    if weight == ZERO:
        return
    face = faces[row, k]
    cotangents = rest[row, k]
    u = x[row, face[1]] - x[row, face[0]]
    v = x[row, face[2]] - x[row, face[0]]
    uu = wp.dot(u, u)
    uv = wp.dot(u, v)
    vv = wp.dot(v, v)
    # [a b; b c] is the inverse of the first fundamental form at rest, times twice the rest area A₀.
    a = cotangents[0] + cotangents[2]
    b = -cotangents[0]
    c = cotangents[0] + cotangents[1]
    dirichlet = a * uu + TWO * b * uv + c * vv  # 2A₀ |F|²
    inverse_area = ONE / wp.sqrt(wp.max(uu * vv - uv * uv, TINY))  # 1 / 2A, where A = A₀ det F
    area_term = dirichlet * inverse_area * inverse_area / TWO
    grad_u = weight * inverse_area * ((a - area_term * vv) * u + (b + area_term * uv) * v)
    grad_v = weight * inverse_area * ((b + area_term * uv) * u + (c - area_term * uu) * v)
    add(sums, row, face[0], -grad_u - grad_v, weight * (dirichlet * inverse_area / TWO - ONE))
    add(sums, row, face[1], grad_u, ZERO)
    add(sums, row, face[2], grad_v, ZERO)


def border_shapes(rest: Tensor, corners: Tensor) -> Shapes:
    """The rest state of (B or 1, C, 3) boundary corners, along hems, cuffs and necklines: cos φ₀ of the turning angle.

    The weight is 1, or 0 for a corner that repeats its first vertex.
    """
    corners = corners.expand(len(rest), -1, -1)
    previous, vertex, following = take(rest, corners).unbind(2)
    cosines = dot(unit(vertex - previous), unit(following - vertex))
    return Shapes(corners, cosines, (corners[..., 0] != corners[..., 1]).double())


def curvature(border: Shapes, weight: float) -> Cost:
    """Preserve the turning angle φ between consecutive boundary edges: w (cos φ - cos φ₀)²."""
    return border.cost(_curvature, weight)


@kernel
def _curvature(x: Vectors, sums: Sums, corners: Triples, rest: Reals, weights: Reals, scale: real) -> None:
    row, k = wp.tid()
    weight = scale * weights[row, k]
    corner = corners[row, k]
    u = x[row, corner[1]] - x[row, corner[0]]
    v = x[row, corner[2]] - x[row, corner[1]]
    uu = wp.dot(u, u) + TINY
    vv = wp.dot(v, v) + TINY
    inverse_lengths = ONE / wp.sqrt(uu * vv)
    cosine = wp.dot(u, v) * inverse_lengths
    change = cosine - rest[row, k]
    grad_u = TWO * weight * change * (inverse_lengths * v - cosine / uu * u)
    grad_v = TWO * weight * change * (inverse_lengths * u - cosine / vv * v)
    add(sums, row, corner[0], -grad_u, weight * change * change)
    add(sums, row, corner[1], grad_u - grad_v, ZERO)
    add(sums, row, corner[2], grad_v, ZERO)


def least_squares(matrix: Sparse, targets: Tensor, weights: Tensor) -> Cost:
    """Linear least squares, w |(A x)ₖ - targetₖ|², for a (K, V) matrix A, (B, K, 3) targets and (B, K) weights.

    It preserves Laplacian coordinates, the offsets of ties, or boundary edges, according to A.
    """
    return Cost(_least_squares, (*matrix, targets, weights), targets.shape[1])


@kernel
def _least_squares(
    x: Vectors,
    sums: Sums,
    starts: Indices,
    columns: wp.array[int],
    values: wp.array[real],
    targets: Vectors,
    weights: Reals,
) -> None:
    row, k = wp.tid()
    first = starts[row, k]
    end = starts[row, k + 1]
    weight = weights[row, k]
    if first == end:
        return
    residual = -targets[row, k]
    for n in range(first, end):
        residual += values[n] * x[row, columns[n]]
    energy = weight * wp.length_sq(residual)
    for n in range(first, end):
        add(sums, row, columns[n], TWO * weight * values[n] * residual, wp.where(n == first, energy, ZERO))


def edge_shapes(rest: Tensor, edges: Tensor) -> Shapes:
    """The rest state of (B or 1, E, 2) edges: the length in metres, and its square as the weight."""
    start, end = take(rest, edges.expand(len(rest), -1, -1)).unbind(2)
    lengths = norm(start - end)
    return Shapes(edges, lengths, lengths**2)


def strain(edges: Shapes, weight: float, limits: tuple[float, float]) -> Cost:
    """Soft strain limiting: w (s - clamp(s, *limits))², for an edge's stretch s = l / l₀."""
    return edges.cost(_strain, weight, *limits)


@kernel
def _strain(
    x: Vectors, sums: Sums, edges: wp.array2d[wp.vec2i], rest: Reals, weights: Reals, scale: real, low: real, high: real
) -> None:
    row, k = wp.tid()
    edge = edges[row, k]
    weight = scale * weights[row, k]
    span = x[row, edge[0]] - x[row, edge[1]]
    stretch = wp.length(span) / (rest[row, k] + TINY)
    excess = stretch - wp.clamp(stretch, low, high)
    if excess != ZERO and weight != ZERO:
        gradient = wp.normalize(span) * (TWO * weight * excess / rest[row, k])
        add(sums, row, edge[0], gradient, weight * excess * excess)
        add(sums, row, edge[1], -gradient, ZERO)
