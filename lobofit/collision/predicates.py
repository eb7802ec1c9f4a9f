"""Exact tests on triangles, from the signs of determinants (Shewchuk, 1997). Touching counts as meeting."""

from typing import Any, TypeAlias

import warp as wp

from lobofit.backend.kernels import ONE, ZERO, real, vec3

_ERROR = real(7.8e-16)  # of a 3×3 determinant of differences, relative to its permanent: (7 + 56ε)ε
_PLAIN = real(1e-20)  # the square of a relative gap that no rounding makes
_SPLITTER = real(2.0**27 + 1)
Expansion: Any = wp.types.vector(length=96, dtype=real)  # 24 products of three numbers, each exact in four
Triangle: TypeAlias = wp.mat33d  # a corner in each row


@wp.func
def _two_product(a: real, b: real) -> wp.vec2d:
    """The rounded product and its error, by Dekker's split. It needs a compiler that fuses no multiply-add."""
    product, big_a, big_b = a * b, _SPLITTER * a, _SPLITTER * b
    high_a, high_b = big_a - (big_a - a), big_b - (big_b - b)
    low_a, low_b = a - high_a, b - high_b
    return wp.vec2d(product, low_a * low_b - (((product - high_a * high_b) - low_a * high_b) - high_a * low_b))


@wp.func
def _exact_orientation(a: vec3, b: vec3, c: vec3, d: vec3) -> int:
    """The sign of det [a 1; b 1; c 1; d 1], summed with no rounding as parts that do not overlap."""
    xs, ys, zs = wp.vec4d(a[0], b[0], c[0], d[0]), wp.vec4d(a[1], b[1], c[1], d[1]), wp.vec4d(a[2], b[2], c[2], d[2])
    parts = Expansion()
    count = wp.int32(0)
    for term in range(256):
        i, j, k, piece = term // 64, term // 16 % 4, term // 4 % 4, term % 4
        last = 6 - i - j - k
        parity = (j - i) * (k - i) * (k - j) * (last - i) * (last - j) * (last - k)
        if parity != 0:
            carry = _two_product(_two_product(xs[i], ys[j])[piece // 2], zs[k])[piece % 2] * real(parity / 12)
            kept = wp.int32(0)
            for n in range(count):
                summed = carry + parts[n]
                virtual = summed - carry
                error = (carry - (summed - virtual)) + (parts[n] - virtual)
                carry = summed
                if error != ZERO:
                    parts[kept] = error
                    kept += 1
            if carry != ZERO:
                parts[kept] = carry
                kept += 1
            count = kept
    if count == 0:
        return 0
    return wp.where(parts[count - 1] > ZERO, 1, -1)


@wp.func
def orientation(a: vec3, b: vec3, c: vec3, d: vec3) -> int:
    """1 or -1 by the side of the plane abc that d is on, and 0 exactly in it."""
    u, v, w = a - d, b - d, c - d
    determinant = wp.dot(u, wp.cross(v, w))
    p, q = wp.abs(v), wp.abs(w)
    permanent = wp.dot(wp.abs(u), vec3(p[1] * q[2] + p[2] * q[1], p[2] * q[0] + p[0] * q[2], p[0] * q[1] + p[1] * q[0]))
    if wp.abs(determinant) > _ERROR * permanent:
        return wp.where(determinant > ZERO, 1, -1)
    if not permanent > ZERO:
        return 0
    return _exact_orientation(a, b, c, d)


@wp.func
def _apex(triangle: Triangle) -> vec3:
    """A point off the triangle's plane. With it, `orientation` tells the sides of a line within that plane."""
    apex = triangle[0]
    apex[int(wp.argmax(wp.abs(wp.cross(triangle[1] - apex, triangle[2] - apex))))] += real(1.0)
    return apex


@wp.func
def _segment_meets(p: vec3, q: vec3, triangle: Triangle) -> bool:
    sides = wp.vec2i()
    for end in range(wp.where(p[0] == p[0], 2, 0)):  # a bound that the compiler cannot unroll, and none for NaN
        sides[end] = orientation(triangle[0], triangle[1], triangle[2], wp.where(end == 0, p, q))
    if sides[0] * sides[1] > 0:
        return False
    coplanar = sides[0] == 0 and sides[1] == 0
    apex = _apex(triangle)
    lowest, highest, outside = wp.int32(1), wp.int32(-1), wp.int32(0)
    # Through the plane, the line must pass all three edges on one side. Within it, nothing may separate the two:
    # neither the segment's own line (the first three tests) nor an edge's (the next six).
    for test in range(wp.where(coplanar, 9, 3)):
        start, end_ = triangle[test % 3], triangle[(test + 1) % 3]
        a, b, c, d = p, q, start, wp.where(coplanar, apex, end_)
        if test >= 3:
            a = start
            b = end_
            c = wp.where(test < 6, p, q)
        side = orientation(a, b, c, d)
        if test < 3:
            lowest = wp.min(lowest, side)
            highest = wp.max(highest, side)
        else:
            outside += wp.where(side < 0, 1 << (test - 3), 0) + wp.where(side > 0, 1 << (test + 3), 0)
    if not coplanar:
        return lowest * highest >= 0
    inward = orientation(triangle[0], triangle[1], triangle[2], apex)
    beyond = wp.where(inward > 0, outside, outside >> 6)
    return inward != 0 and lowest * highest <= 0 and (beyond & (beyond >> 3) & 7) == 0


@wp.func
def _count(bits: int) -> int:
    return (bits & 1) + (bits >> 1 & 1) + (bits >> 2)


@wp.func
def plainly_apart(first: Triangle, second: Triangle, shared_first: int, shared_second: int) -> bool:
    """Settles most neighbours quickly: whether a plane between their middles parts them beyond all rounding.

    Of two with an edge in common, whether they lie on opposite sides of it.
    """
    if _count(shared_first) == 2:
        own, other = (7 - shared_first) >> 1, (7 - shared_second) >> 1
        start, edge = first[(own + 1) % 3], first[(own + 2) % 3] - first[(own + 1) % 3]
        return wp.dot(wp.cross(edge, first[own] - start), wp.cross(edge, second[other] - start)) <= ZERO
    origin = first[shared_first >> 1]
    ours, theirs = (
        first - wp.matrix_from_rows(origin, origin, origin),
        second - wp.matrix_from_rows(origin, origin, origin),
    )
    axis = wp.normalize(vec3(ONE) @ theirs) - wp.normalize(vec3(ONE) @ ours)
    if shared_first == 0:
        axis = vec3(ONE) @ (theirs - ours)
    below, above = ours @ axis, theirs @ axis
    clear = _PLAIN * (wp.ddot(ours, ours) + wp.ddot(theirs, theirs)) * wp.length_sq(axis)
    gap = wp.min(above) - wp.max(below)
    if shared_first != 0:  # the plane goes through the shared corner
        own = shared_first >> 1
        other = shared_second >> 1
        gap = wp.min(
            -wp.max(below[(own + 1) % 3], below[(own + 2) % 3]), wp.min(above[(other + 1) % 3], above[(other + 2) % 3])
        )
    return gap > ZERO and gap * gap > clear


@wp.func
def triangles_meet(first: Triangle, second: Triangle, shared_first: int, shared_second: int) -> bool:
    """Whether two triangles meet anywhere but at the corners that they share, which are given as three bits each."""
    shared = _count(shared_first)
    if plainly_apart(first, second, shared_first, shared_second):
        return False
    if shared == 2:  # only if folded flat onto each other
        return orientation(first[0], first[1], first[2], second[(7 - shared_second) >> 1]) == 0
    # Otherwise an edge of one meets the other. Those that end at a shared corner do not count.
    for edge in range(wp.where(shared < 2, 6, 0)):
        ours, theirs = wp.where(edge < 3, first, second), wp.where(edge < 3, second, first)
        opposite = wp.where(edge < 3, shared_first, shared_second) == 1 << edge % 3
        if (shared == 0 or opposite) and _segment_meets(ours[(edge + 1) % 3], ours[(edge + 2) % 3], theirs):
            return True
    return False
