"""The elastic energies of a real sheet, which unlike those of `shape` depend on its size.

Positions x are (B, V, 3) in metres, and a subscript 0 marks a rest value.
"""

import warp as wp

from lobofit.backend.kernels import ONE, TINY, TWO, ZERO, Quads, Reals, Triples, Vectors, kernel, real
from lobofit.constants.numerics import Energy
from lobofit.energy.objective import Cost, Sums, add
from lobofit.energy.shape import Shapes
from lobofit.mesh.differential import dihedral, dihedral_gradient


def membrane(triangles: Shapes, compression: float, tension: float) -> Cost:
    """A₀ Σ Y (s - 1)² / 2 over the singular values s of F, with one modulus Y for s < 1 and another for s > 1.

    With equal moduli that is the corotational Y A₀ |F - R|² / 2. It needs no SVD: (s₁ ± s₂)² = |F|² ± 2 A / A₀.
    """
    return triangles.cost(_membrane, compression, tension)


@kernel
def _membrane(
    x: Vectors, sums: Sums, faces: Triples, rest: Vectors, areas: Reals, compression: real, tension: real
) -> None:
    row, k = wp.tid()
    area = areas[row, k]
    if area == ZERO:
        return
    face = faces[row, k]
    cotangents = rest[row, k]
    u = x[row, face[1]] - x[row, face[0]]
    v = x[row, face[2]] - x[row, face[0]]
    uu = wp.dot(u, u)
    uv = wp.dot(u, v)
    vv = wp.dot(v, v)
    # [a b; b c] is the inverse of the first fundamental form at rest, times 2 A₀.
    a = cotangents[0] + cotangents[2]
    b = -cotangents[0]
    c = cotangents[0] + cotangents[1]
    double_area = wp.sqrt(wp.max(uu * vv - uv * uv, TINY))
    squared_norm = (a * uu + TWO * b * uv + c * vv) / (TWO * area)
    total = wp.sqrt(squared_norm + double_area / area)
    difference = wp.sqrt(wp.max(squared_norm - double_area / area, real(Energy.MIN_ANISOTROPY)))
    major = (total + difference) / TWO - ONE  # the principal strains
    minor = (total - difference) / TWO - ONE
    major_stress = major * wp.where(major > ZERO, tension, compression)
    minor_stress = minor * wp.where(minor > ZERO, tension, compression)
    mean = (major_stress + minor_stress) / total
    deviation = (major_stress - minor_stress) / difference
    stretching = (mean + deviation) / real(4.0)  # ∂ψ/∂|F|²
    inflation = (deviation - mean) / (real(4.0) * double_area)  # -∂ψ/∂(det F), over 4 A
    grad_u = (stretching * a - inflation * vv) * u + (stretching * b + inflation * uv) * v
    grad_v = (stretching * b + inflation * uv) * u + (stretching * c - inflation * uu) * v
    add(sums, row, face[0], -grad_u - grad_v, area * (major * major_stress + minor * minor_stress) / TWO)
    add(sums, row, face[1], grad_u, ZERO)
    add(sums, row, face[2], grad_v, ZERO)


def flexure(hinges: Shapes, rigidity: float, stiffening: float) -> Cost:
    """Bending, B w q (1 + s q) for q = 1 - cos(θ - θ₀), which is B w (θ - θ₀)² / 2 for a small change.

    The `stiffening` s spreads a fold over several hinges, where the mesh is too coarse for its radius.
    """
    return hinges.cost(_flexure, rigidity, stiffening)


@kernel
def _flexure(
    x: Vectors, sums: Sums, hinges: Quads, rest: wp.array2d[wp.vec2d], weights: Reals, rigidity: real, stiffening: real
) -> None:
    row, k = wp.tid()
    weight = rigidity * weights[row, k]
    if weight == ZERO:
        return
    hinge = hinges[row, k]
    rest_angle = rest[row, k]  # as (cos, sin)
    start = x[row, hinge[0]]
    edge = x[row, hinge[1]] - start
    left = x[row, hinge[2]] - start
    right = x[row, hinge[3]] - start
    angle = dihedral(edge, left, right)
    versine = wp.length_sq(angle - rest_angle) / TWO
    sine = angle[1] * rest_angle[0] - angle[0] * rest_angle[1]
    gradients = dihedral_gradient(edge, left, right) * (weight * sine * (ONE + TWO * stiffening * versine))
    energy = weight * versine * (ONE + stiffening * versine)
    for m in range(4):
        add(sums, row, hinge[m], gradients[m], wp.where(m == 0, energy, ZERO))
