"""The kernels of one substep. Each changes (B, C, 3) positions in place, in the active rows.

Velocity is implicit, as in Verlet integration: (x - previous) / dt. So to move a vertex is to give it an impulse. An
element's gain is its stiffness times dt², capped at the gain that would satisfy it in one pass, so no substep can blow
up. Edges and hinges are solved by coloured Gauss-Seidel, with one block of threads for each row.
"""

from typing import TypeAlias

import warp as wp

from lobofit.backend.kernels import ONE, TINY, ZERO, Reals, Vectors, barrier, kernel, real, vec3
from lobofit.constants.cloth import Step
from lobofit.mesh.differential import dihedral, dihedral_gradient

Active: TypeAlias = wp.array[wp.bool]  # (B,)
Scalars: TypeAlias = wp.array[real]
Colours: TypeAlias = wp.array[int]  # where each colour's elements begin, and where the last colour's end


@kernel
def predict(active: Active, x: Vectors, previous: Vectors, drag: Scalars, gravity: wp.array[vec3]) -> None:
    """x + (1 - drag) (x - previous) + g dt². `drag` and `gravity` are each row's, for one substep."""
    row, i = wp.tid()
    if active[row]:
        current = x[row, i]
        predicted = current + (ONE - drag[row]) * (current - previous[row, i]) + gravity[row]
        previous[row, i] = current
        x[row, i] = predicted


@kernel
def project_pins(
    active: Active, x: Vectors, pins: wp.array[int], gains: Scalars, targets: Vectors, velocities: Vectors
) -> None:
    """Advance the pins' targets by one substep, and project pinned vertices towards them. A gain of 1 is exact."""
    row, k = wp.tid()
    if active[row]:
        targets[row, k] = targets[row, k] + velocities[row, k]
        error = targets[row, k] - x[row, pins[k]]
        gain = wp.where(gains[k] < ONE, gains[k] * wp.min(ONE, real(Step.PIN_YIELD) / (wp.length(error) + TINY)), ONE)
        x[row, pins[k]] = x[row, pins[k]] + gain * error


@kernel
def project_edges(
    active: Active,
    x: Vectors,
    inverse_masses: Scalars,
    colours: Colours,
    edges: wp.array[wp.vec2i],
    gains: wp.array[vec3],
    rest_lengths: Reals,
) -> None:
    """Project the distance constraints C = l - l₀. The gains are for tension, compression, and past the limits."""
    row, lane = wp.tid()
    if active[row]:
        for colour in range(colours.shape[0] - 1):
            for k in range(colours[colour] + lane, colours[colour + 1], wp.block_dim()):
                a = edges[k][0]
                b = edges[k][1]
                gain = gains[k]
                rest = rest_lengths[row, k]
                first = x[row, a]
                second = x[row, b]
                length = wp.sqrt(wp.length_sq(first - second) + TINY)
                limited = wp.min(wp.max(length, real(Step.MIN_LENGTH) * rest), real(Step.MAX_LENGTH) * rest)
                elastic = gain[0] * wp.max(limited - rest, ZERO) + gain[1] * wp.min(limited - rest, ZERO)
                impulse = (first - second) * ((elastic + gain[2] * (length - limited)) / length)
                x[row, a] = first - inverse_masses[a] * impulse
                x[row, b] = second + inverse_masses[b] * impulse
            barrier()


@kernel
def project_hinges(
    active: Active,
    x: Vectors,
    inverse_masses: Scalars,
    colours: Colours,
    hinges: wp.array[wp.vec4i],
    gains: Reals,
    rest_angles: wp.array2d[wp.vec2d],
    substep_share: real,
) -> None:
    """Project the dihedral constraints C = sin(θ - θ₀), held at ±1 past a right angle.

    `substep_share` is the share of substeps in which this runs. Angles are a cosine and a sine.
    """
    row, lane = wp.tid()
    if active[row]:
        for colour in range(colours.shape[0] - 1):
            for k in range(colours[colour] + lane, colours[colour + 1], wp.block_dim()):
                hinge = hinges[k]
                rest = rest_angles[row, k]
                origin = x[row, hinge[0]]
                edge = x[row, hinge[1]] - origin
                left = x[row, hinge[2]] - origin
                right = x[row, hinge[3]] - origin
                angle = dihedral(edge, left, right)
                gradient = dihedral_gradient(edge, left, right)
                sine = angle[1] * rest[0] - angle[0] * rest[1]
                error = wp.where(wp.dot(angle, rest) < ZERO, wp.sign(sine), sine)
                generalised_inverse_mass = real(0.0)
                for m in range(4):
                    generalised_inverse_mass += inverse_masses[hinge[m]] * wp.length_sq(gradient[m])
                full_gain = real(Step.HINGE_RELAXATION) * substep_share / (generalised_inverse_mass + TINY)
                full_gain = wp.where(gains[row, k] > ZERO, full_gain, ZERO)
                limited = wp.clamp(error, -real(Step.FOLD_LIMIT), real(Step.FOLD_LIMIT))
                impulse = wp.min(gains[row, k], full_gain) * limited + full_gain * (error - limited)
                for m in range(4):
                    x[row, hinge[m]] = x[row, hinge[m]] - gradient[m] * (inverse_masses[hinge[m]] * impulse)
            barrier()


@kernel
def damp_edges(
    active: Active,
    x: Vectors,
    inverse_masses: Scalars,
    colours: Colours,
    edges: wp.array[wp.vec2i],
    previous: Vectors,
    share: real,
) -> None:
    """Remove a `share` of the relative velocity of each edge's ends. That stills ripples, and leaves a swing."""
    row, lane = wp.tid()
    if active[row]:
        for colour in range(colours.shape[0] - 1):
            for k in range(colours[colour] + lane, colours[colour + 1], wp.block_dim()):
                a = edges[k][0]
                b = edges[k][1]
                relative = x[row, a] - previous[row, a] - x[row, b] + previous[row, b]
                impulse = relative * (share / (inverse_masses[a] + inverse_masses[b]))
                previous[row, a] = previous[row, a] + inverse_masses[a] * impulse
                previous[row, b] = previous[row, b] - inverse_masses[b] * impulse
            barrier()


@wp.func
def coulomb_friction(normal: vec3, depth: real, slip: vec3, friction: real) -> vec3:
    """A contact's correction: `depth` along the normal, less the tangential `slip`, up to friction times depth."""
    tangential = slip - normal * wp.dot(slip, normal)
    return depth * normal - tangential * wp.min(ONE, friction * depth / (wp.length(tangential) + TINY))
