"""The costs that keep the cloth's shape, whatever its size. Each kernel adds its energy and its gradient."""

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
from lobofit.energy.objective import Cost, Sums, add
from lobofit.mesh.differential import dihedral, dihedral_gradient
from lobofit.mesh.sparse import Sparse

_SOUND_WING = real(0.1)  # height over length. A thinner wing's angle is mostly noise, and would set the mesh's step.
_SLIVER = real(100.0)  # the cotangent past which a triangle has no shape to keep
_SLACK, _TAUT = real(0.75), real(1.08)  # times its rest length: the range within which an edge is free


class Shapes(NamedTuple):
    """Edges, hinges, triangles or border corners, with what each measured at rest. A collapsed one has no weight."""

    corners: Tensor  # (B or 1, K, n)
    rest: Tensor  # (B or 1, K, ...)
    weights: Tensor  # (B or 1, K)

    def cost(self, compiled: object, weight: float, *more: object) -> Cost:
        return Cost(compiled, (*self, weight, *more), self.weights.shape[1] if weight else 0)


def hinge_shapes(rest: Tensor, hinges: Tensor) -> Shapes:
    """The cosine and sine of each dihedral angle, weighted by the edge's squared length over its wings' area."""
    shape = len(rest), hinges.shape[1]
    shapes = Shapes(hinges, rest.new_empty(*shape, 2), rest.new_empty(shape))
    launch(_measure_hinges, shape, rest, *shapes)
    return shapes


@kernel
def _measure_hinges(x: Vectors, hinges: Quads, angles: wp.array2d[wp.vec2d], weights: Reals) -> None:
    row, k = wp.tid()
    hinge = hinges[row, k]
    start = x[row, hinge[0]]
    edge, left, right = x[row, hinge[1]] - start, x[row, hinge[2]] - start, x[row, hinge[3]] - start
    heights = wp.vec2d(wp.length(wp.cross(edge, left)), wp.length(wp.cross(edge, right))) / (wp.length_sq(edge) + TINY)
    sound = wp.min(wp.min(heights) / _SOUND_WING, ONE)
    angles[row, k] = dihedral(edge, left, right)
    weights[row, k] = TWO * sound * sound / (heights[0] + heights[1] + TINY)


def bending(hinges: Shapes, weight: float) -> Cost:
    """Keep signed dihedral angles: w · 2 (1 - cos Δθ), which for a small change is w Δθ²."""
    return hinges.cost(_bending, weight, True)


def unsigned_bending(hinges: Shapes, weight: float) -> Cost:
    """Keep the size of dihedral angles, whichever way they fold: w (|θ| - |θ₀|)²."""
    return hinges.cost(_bending, weight, False)


@kernel
def _bending(
    x: Vectors, sums: Sums, hinges: Quads, rest: wp.array2d[wp.vec2d], weights: Reals, scale: real, oriented: bool
) -> None:
    row, k = wp.tid()
    weight = scale * weights[row, k]
    if weight == ZERO:
        return
    hinge, was = hinges[row, k], rest[row, k]
    start = x[row, hinge[0]]
    edge, left, right = x[row, hinge[1]] - start, x[row, hinge[2]] - start, x[row, hinge[3]] - start
    now = dihedral(edge, left, right)
    energy, slope = wp.length_sq(now - was), now[1] * was[0] - now[0] * was[1]
    if not oriented:
        change = wp.atan2(wp.abs(now[1]), now[0]) - wp.atan2(wp.abs(was[1]), was[0])
        energy = change * change
        slope = change * wp.sign(now[1])
    pulls = dihedral_gradient(edge, left, right) * (TWO * weight * slope)
    for m in range(4):
        add(sums, row, hinge[m], pulls[m], wp.where(m == 0, weight * energy, ZERO))


def triangle_shapes(rest: Tensor, faces: Tensor) -> Shapes:
    """The cotangents of each triangle's corners, weighted by its area."""
    shape = len(rest), faces.shape[1]
    shapes = Shapes(faces, rest.new_empty(*shape, 3), rest.new_empty(shape))
    launch(_measure_triangles, shape, rest, *shapes)
    return shapes


@kernel
def _measure_triangles(x: Vectors, faces: Triples, cotangents: Vectors, weights: Reals) -> None:
    row, k = wp.tid()
    a, b, c = x[row, faces[row, k][0]], x[row, faces[row, k][1]], x[row, faces[row, k][2]]
    doubled = wp.length(wp.cross(b - a, c - a))
    found = vec3(wp.dot(b - a, c - a), wp.dot(c - b, a - b), wp.dot(a - c, b - c)) / (doubled + TINY)
    cotangents[row, k] = found
    weights[row, k] = wp.where(wp.max(wp.abs(found)) < _SLIVER, doubled / TWO, ZERO)


def shear(triangles: Shapes, weight: float) -> Cost:
    """Keep triangles' angles: w (|F|² / (2 det F) - 1), for each one's deformation gradient F."""
    return triangles.cost(_shear, weight)


@kernel
def _shear(x: Vectors, sums: Sums, faces: Triples, rest: Vectors, weights: Reals, scale: real) -> None:
    row, k = wp.tid()
    weight = scale * weights[row, k]
    if weight == ZERO:
        return
    face, cotangents = faces[row, k], rest[row, k]
    u, v = x[row, face[1]] - x[row, face[0]], x[row, face[2]] - x[row, face[0]]
    uu, uv, vv = wp.dot(u, u), wp.dot(u, v), wp.dot(v, v)
    a, b, c = cotangents[0] + cotangents[2], -cotangents[0], cotangents[0] + cotangents[1]
    stretch, inverse = a * uu + TWO * b * uv + c * vv, ONE / wp.sqrt(wp.max(uu * vv - uv * uv, TINY))
    shrink = stretch * inverse * inverse / TWO
    on_u = weight * inverse * ((a - shrink * vv) * u + (b + shrink * uv) * v)
    on_v = weight * inverse * ((b + shrink * uv) * u + (c - shrink * uu) * v)
    add(sums, row, face[0], -on_u - on_v, weight * (stretch * inverse / TWO - ONE))
    add(sums, row, face[1], on_u, ZERO)
    add(sums, row, face[2], on_v, ZERO)


def border_shapes(rest: Tensor, corners: Tensor) -> Shapes:
    """The cosine of the turn at each vertex of a hem, cuff or neckline."""
    corners = corners.expand(len(rest), -1, -1)
    before, here, after = take(rest, corners).unbind(2)
    return Shapes(corners, dot(unit(here - before), unit(after - here)), (corners[..., 0] != corners[..., 1]).double())


def curvature(border: Shapes, weight: float) -> Cost:
    """Keep borders' turns: w (cos φ - cos φ₀)²."""
    return border.cost(_curvature, weight)


@kernel
def _curvature(x: Vectors, sums: Sums, corners: Triples, rest: Reals, weights: Reals, scale: real) -> None:
    row, k = wp.tid()
    weight, corner = scale * weights[row, k], corners[row, k]
    u, v = x[row, corner[1]] - x[row, corner[0]], x[row, corner[2]] - x[row, corner[1]]
    uu, vv = wp.dot(u, u) + TINY, wp.dot(v, v) + TINY
    inverse = ONE / wp.sqrt(uu * vv)
    cosine = wp.dot(u, v) * inverse
    change = cosine - rest[row, k]
    on_u = TWO * weight * change * (inverse * v - cosine / uu * u)
    on_v = TWO * weight * change * (inverse * u - cosine / vv * v)
    add(sums, row, corner[0], -on_u, weight * change * change)
    add(sums, row, corner[1], on_u - on_v, ZERO)
    add(sums, row, corner[2], on_v, ZERO)


def detail(matrix: Sparse, targets: Tensor, weights: Tensor) -> Cost:
    """Keep (B, K, 3) Laplacian coordinates, offsets of ties or border edges: w |A x - target|²."""
    return Cost(_detail, (*matrix, targets, weights), targets.shape[1])


@kernel
def _detail(
    x: Vectors,
    sums: Sums,
    starts: Indices,
    columns: wp.array[int],
    values: wp.array[real],
    targets: Vectors,
    weights: Reals,
) -> None:
    row, k = wp.tid()
    first, end, weight = starts[row, k], starts[row, k + 1], weights[row, k]
    if first == end:
        return
    error = -targets[row, k]
    for n in range(first, end):
        error += values[n] * x[row, columns[n]]
    energy = weight * wp.length_sq(error)
    for n in range(first, end):
        add(sums, row, columns[n], TWO * weight * values[n] * error, wp.where(n == first, energy, ZERO))


def edge_shapes(rest: Tensor, edges: Tensor) -> Shapes:
    """The length of each of (1, E, 2) edges, weighted by its square."""
    lengths = norm(rest[:, edges[0, :, 0]] - rest[:, edges[0, :, 1]])
    return Shapes(edges, lengths, lengths**2)


def strain(edges: Shapes, weight: float) -> Cost:
    """Keep edges' lengths within a range: w (s - the nearest allowed s)², for s = length / rest length."""
    return edges.cost(_strain, weight)


@kernel
def _strain(x: Vectors, sums: Sums, edges: wp.array2d[wp.vec2i], rest: Reals, weights: Reals, scale: real) -> None:
    row, k = wp.tid()
    edge, weight = edges[row, k], scale * weights[row, k]
    span = x[row, edge[0]] - x[row, edge[1]]
    ratio = wp.length(span) / (rest[row, k] + TINY)
    excess = ratio - wp.clamp(ratio, _SLACK, _TAUT)
    if excess != ZERO and weight != ZERO:
        pull = wp.normalize(span) * (TWO * weight * excess / rest[row, k])
        add(sums, row, edge[0], pull, weight * excess * excess)
        add(sums, row, edge[1], -pull, ZERO)
