"""The cloth's own forces. Each kernel moves (B, C, 3) positions in place, in the rows that are going.

A vertex's velocity is its move since the last step, so to move it is to give it an impulse. A gain is a stiffness
times the squared step, but never more than would bring its element to rest in that step, so no step can blow up.
Elements go colour by colour, and a block of threads takes each row.
"""

from typing import TypeAlias

import warp as wp

from lobofit.backend.kernels import ONE, TINY, ZERO, Reals, Vectors, barrier, kernel, real, vec3
from lobofit.mesh.differential import dihedral, dihedral_gradient

Going: TypeAlias = wp.array[wp.bool]
Values: TypeAlias = wp.array[real]
Colours: TypeAlias = wp.array[int]
_SHORTEST, _LONGEST = real(0.6), real(1.2)  # times an edge's rest length, past which it has the full gain
_FOLD = real(0.5)  # radians from a hinge's rest angle, past which it has too: the fine mesh could not follow
_FIRMEST = real(0.5)  # of what would straighten one hinge, since a dozen of them act on each vertex
_GIVE = real(0.004)  # metres from its anchor past which a pin pulls no harder, so that a thigh can push it aside


@kernel
def coast(going: Going, x: Vectors, before: Vectors, drag: Values, fall: wp.array[vec3]) -> None:
    """Inertia, less the share that the air takes, and gravity."""
    row, i = wp.tid()
    if going[row]:
        now = x[row, i]
        moved = now + (ONE - drag[row]) * (now - before[row, i]) + fall[row]
        before[row, i] = now
        x[row, i] = moved


@kernel
def hold(going: Going, x: Vectors, pins: wp.array[int], grips: Values, anchors: Vectors, paces: Vectors) -> None:
    """Anchors move on by their paces, and draw their vertices after them. A grip of one is exact."""
    row, k = wp.tid()
    if going[row]:
        anchors[row, k] = anchors[row, k] + paces[row, k]
        miss = anchors[row, k] - x[row, pins[k]]
        share = wp.where(grips[k] < ONE, grips[k] * wp.min(ONE, _GIVE / (wp.length(miss) + TINY)), ONE)
        x[row, pins[k]] = x[row, pins[k]] + share * miss


@kernel
def stretch(
    going: Going,
    x: Vectors,
    inverse_masses: Values,
    colours: Colours,
    edges: wp.array[wp.vec2i],
    gains: wp.array[vec3],
    lengths: Reals,
) -> None:
    """Springs, each with a gain for tension, one for compression, and the full one."""
    row, lane = wp.tid()
    if going[row]:
        for colour in range(colours.shape[0] - 1):
            for k in range(colours[colour] + lane, colours[colour + 1], wp.block_dim()):
                a, b, gain, rest = edges[k][0], edges[k][1], gains[k], lengths[row, k]
                first, second = x[row, a], x[row, b]
                length = wp.sqrt(wp.length_sq(first - second) + TINY)
                elastic = wp.min(wp.max(length, _SHORTEST * rest), _LONGEST * rest)
                pull = gain[0] * wp.max(elastic - rest, ZERO) + gain[1] * wp.min(elastic - rest, ZERO)
                impulse = (first - second) * ((pull + gain[2] * (length - elastic)) / length)
                x[row, a] = first - inverse_masses[a] * impulse
                x[row, b] = second + inverse_masses[b] * impulse
            barrier()


@kernel
def bend(
    going: Going,
    x: Vectors,
    inverse_masses: Values,
    colours: Colours,
    hinges: wp.array[wp.vec4i],
    gains: Reals,
    angles: wp.array2d[wp.vec2d],
    share: real,
) -> None:
    """Hinges, by the sine of their turn from rest. They act in a `share` of the steps, and then for the others too."""
    row, lane = wp.tid()
    if going[row]:
        for colour in range(colours.shape[0] - 1):
            for k in range(colours[colour] + lane, colours[colour + 1], wp.block_dim()):
                hinge, was, start = hinges[k], angles[row, k], x[row, hinges[k][0]]
                edge, left, right = x[row, hinge[1]] - start, x[row, hinge[2]] - start, x[row, hinge[3]] - start
                now, slopes, softness = dihedral(edge, left, right), dihedral_gradient(edge, left, right), real(0.0)
                sine = now[1] * was[0] - now[0] * was[1]
                turn = wp.where(wp.dot(now, was) < ZERO, wp.sign(sine), sine)
                for m in range(4):
                    softness += inverse_masses[hinge[m]] * wp.length_sq(slopes[m])
                full = wp.where(gains[row, k] > ZERO, _FIRMEST * share / (softness + TINY), ZERO)
                elastic = wp.clamp(turn, -_FOLD, _FOLD)
                impulse = wp.min(gains[row, k], full) * elastic + full * (turn - elastic)
                for m in range(4):
                    x[row, hinge[m]] = x[row, hinge[m]] - slopes[m] * (inverse_masses[hinge[m]] * impulse)
            barrier()


@kernel
def damp(
    going: Going,
    x: Vectors,
    inverse_masses: Values,
    colours: Colours,
    edges: wp.array[wp.vec2i],
    before: Vectors,
    share: real,
) -> None:
    """Neighbours lose a `share` of their relative velocity. That stills ripples, and leaves a swing."""
    row, lane = wp.tid()
    if going[row]:
        for colour in range(colours.shape[0] - 1):
            for k in range(colours[colour] + lane, colours[colour + 1], wp.block_dim()):
                a, b = edges[k][0], edges[k][1]
                relative = x[row, a] - before[row, a] - x[row, b] + before[row, b]
                impulse = relative * (share / (inverse_masses[a] + inverse_masses[b]))
                before[row, a] = before[row, a] + inverse_masses[a] * impulse
                before[row, b] = before[row, b] - inverse_masses[b] * impulse
            barrier()


@wp.func
def rubbed(normal: vec3, push: real, slide: vec3, friction: real) -> vec3:
    """A contact's push, with as much of the slide across it taken back as Coulomb's law allows."""
    across = slide - normal * wp.dot(slide, normal)
    return push * normal - across * wp.min(ONE, friction * push / (wp.length(across) + TINY))
