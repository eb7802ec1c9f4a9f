"""Exact intersection tests on triangles, from the signs of determinants (Shewchuk, 1997). Touching counts.

A `shared_` argument has bit k set if corner k of that triangle is also a corner of the other. For a mask with one bit
set, `mask >> 1` is that corner. For one with two bits, `(7 - mask) >> 1` is the corner that is not shared.
"""

from typing import Any, TypeAlias

import warp as wp

from lobofit.backend.kernels import ONE, ZERO, real, vec3

_ORIENTATION_ERROR = real(7.8e-16)  # of a 3×3 determinant of differences, over its permanent: (7 + 56ε)ε
_SAFE_GAP_SQUARED = real(1e-20)  # the square of a relative gap that is too wide to come from rounding
_SPLITTER = real(2.0**27 + 1)  # splits a float64 into two halves of 26 bits
Expansion: Any = wp.types.vector(length=96, dtype=real)  # 24 products of three numbers, each exact as four terms
Triangle: TypeAlias = wp.mat33d  # a corner in each row


@wp.func
def _two_product(a: real, b: real) -> wp.vec2d:
    """(p, e) with p = fl(a b) and p + e = a b exactly, by Dekker's split. The compiler must fuse no multiply-add."""
    product = a * b
    big_a = _SPLITTER * a
    big_b = _SPLITTER * b
    high_a = big_a - (big_a - a)
    high_b = big_b - (big_b - b)
    low_a = a - high_a
    low_b = b - high_b
    return wp.vec2d(product, low_a * low_b - (((product - high_a * high_b) - low_a * high_b) - high_a * low_b))


@wp.func
def _exact_orientation(a: vec3, b: vec3, c: vec3, d: vec3) -> int:
    """The exact sign of det [a 1; b 1; c 1; d 1], by Leibniz's formula: the sum of ±xᵢ yⱼ zₖ over 24 permutations.

    The sum is held as an expansion: non-overlapping floats of increasing magnitude, of which the last has its sign.
    """
    xs = wp.vec4d(a[0], b[0], c[0], d[0])
    ys = wp.vec4d(a[1], b[1], c[1], d[1])
    zs = wp.vec4d(a[2], b[2], c[2], d[2])
    expansion = Expansion()
    count = wp.int32(0)
    for term in range(256):
        i = term // 64
        j = term // 16 % 4
        k = term // 4 % 4
        piece = term % 4  # which of the product's four exact terms
        last = 6 - i - j - k
        # The Vandermonde product: 12 times the permutation's sign, or 0 if an index repeats.
        parity = (j - i) * (k - i) * (k - j) * (last - i) * (last - j) * (last - k)
        if parity != 0:
            carry = _two_product(_two_product(xs[i], ys[j])[piece // 2], zs[k])[piece % 2] * real(parity / 12)
            # Add it to the expansion by error-free sums, and drop the zeros.
            new_count = wp.int32(0)
            for n in range(count):
                summed = carry + expansion[n]
                virtual = summed - carry
                error = (carry - (summed - virtual)) + (expansion[n] - virtual)
                carry = summed
                if error != ZERO:
                    expansion[new_count] = error
                    new_count += 1
            if carry != ZERO:
                expansion[new_count] = carry
                new_count += 1
            count = new_count
    if count == 0:
        return 0
    return wp.where(expansion[count - 1] > ZERO, 1, -1)


@wp.func
def orientation(a: vec3, b: vec3, c: vec3, d: vec3) -> int:
    """The exact sign of det [a - d; b - d; c - d]: 1 or -1 by the side of the plane abc that d is on, and 0 in it.

    Floating point decides unless the determinant is within its error bound.
    """
    u = a - d
    v = b - d
    w = c - d
    determinant = wp.dot(u, wp.cross(v, w))
    p = wp.abs(v)
    q = wp.abs(w)
    permanent = wp.dot(wp.abs(u), vec3(p[1] * q[2] + p[2] * q[1], p[2] * q[0] + p[0] * q[2], p[0] * q[1] + p[1] * q[0]))
    if wp.abs(determinant) > _ORIENTATION_ERROR * permanent:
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
def _segment_intersects(p: vec3, q: vec3, triangle: Triangle) -> bool:
    """Whether the closed segment pq intersects the closed triangle."""
    sides = wp.vec2i()
    for end in range(wp.where(p[0] == p[0], 2, 0)):  # a bound that the compiler cannot unroll, and none for NaN
        sides[end] = orientation(triangle[0], triangle[1], triangle[2], wp.where(end == 0, p, q))
    if sides[0] * sides[1] > 0:
        return False
    coplanar = sides[0] == 0 and sides[1] == 0
    apex = _apex(triangle)
    lowest = wp.int32(1)
    highest = wp.int32(-1)
    side_bits = wp.int32(0)  # for tests 3 to 8: bits 0 to 5 mark a negative side, and bits 6 to 11 a positive one
    # A segment that crosses the plane must pass all three edges on the same side. For one in the plane, no line may
    # separate the two: neither the segment's (the first three tests) nor an edge's (the next six).
    for test in range(wp.where(coplanar, 9, 3)):
        edge_start = triangle[test % 3]
        edge_end = triangle[(test + 1) % 3]
        a = p
        b = q
        c = edge_start
        d = wp.where(coplanar, apex, edge_end)
        if test >= 3:
            a = edge_start
            b = edge_end
            c = wp.where(test < 6, p, q)
        side = orientation(a, b, c, d)
        if test < 3:
            lowest = wp.min(lowest, side)
            highest = wp.max(highest, side)
        else:
            side_bits += wp.where(side < 0, 1 << (test - 3), 0) + wp.where(side > 0, 1 << (test + 3), 0)
    if not coplanar:
        return lowest * highest >= 0
    inward = orientation(triangle[0], triangle[1], triangle[2], apex)
    outside = wp.where(inward > 0, side_bits, side_bits >> 6)  # the edges that p is outside of, then those for q
    return inward != 0 and lowest * highest <= 0 and (outside & (outside >> 3) & 7) == 0


@wp.func
def _bit_count(bits: int) -> int:
    """The number of bits that are set in a three-bit mask."""
    return (bits & 1) + (bits >> 1 & 1) + (bits >> 2)


@wp.func
def clearly_separated(first: Triangle, second: Triangle, shared_first: int, shared_second: int) -> bool:
    """A quick separating-axis test, which rejects most neighbouring pairs. False decides nothing.

    The axis runs between the triangles' centroids, and the gap along it must exceed any rounding error. For two
    triangles that share an edge, the test is whether they lie on opposite sides of it.
    """
    if _bit_count(shared_first) == 2:
        i = (7 - shared_first) >> 1
        j = (7 - shared_second) >> 1
        start = first[(i + 1) % 3]
        edge = first[(i + 2) % 3] - first[(i + 1) % 3]
        return wp.dot(wp.cross(edge, first[i] - start), wp.cross(edge, second[j] - start)) <= ZERO
    origin = first[shared_first >> 1]
    a = first - wp.matrix_from_rows(origin, origin, origin)
    b = second - wp.matrix_from_rows(origin, origin, origin)
    axis = wp.normalize(vec3(ONE) @ b) - wp.normalize(vec3(ONE) @ a)
    if shared_first == 0:
        axis = vec3(ONE) @ (b - a)
    below = a @ axis
    above = b @ axis
    min_gap_squared = _SAFE_GAP_SQUARED * (wp.ddot(a, a) + wp.ddot(b, b)) * wp.length_sq(axis)
    gap = wp.min(above) - wp.max(below)
    if shared_first != 0:  # the separating plane goes through the shared corner
        i = shared_first >> 1
        j = shared_second >> 1
        gap = wp.min(-wp.max(below[(i + 1) % 3], below[(i + 2) % 3]), wp.min(above[(j + 1) % 3], above[(j + 2) % 3]))
    return gap > ZERO and gap * gap > min_gap_squared


@wp.func
def triangles_intersect(first: Triangle, second: Triangle, shared_first: int, shared_second: int) -> bool:
    """Whether two triangles intersect anywhere but at the corner or along the edge that they share."""
    shared = _bit_count(shared_first)
    if clearly_separated(first, second, shared_first, shared_second):
        return False
    if shared == 2:  # only if folded flat onto each other
        return orientation(first[0], first[1], first[2], second[(7 - shared_second) >> 1]) == 0
    # Otherwise an edge of one must intersect the other. Edges that end at a shared corner do not count.
    for edge in range(wp.where(shared < 2, 6, 0)):
        owner = wp.where(edge < 3, first, second)
        other = wp.where(edge < 3, second, first)
        opposite = wp.where(edge < 3, shared_first, shared_second) == 1 << edge % 3
        if (shared == 0 or opposite) and _segment_intersects(owner[(edge + 1) % 3], owner[(edge + 2) % 3], other):
            return True
    return False
