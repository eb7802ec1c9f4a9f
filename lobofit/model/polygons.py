"""Triangulation of polygons, convex or not. A polygon of n corners always gives n - 2 triangles."""

from collections import deque

import numpy as np

from lobofit.backend.arrays import Array, cross, dot

_MAX_FAN_CORNERS = 16  # a larger fan crowds so many slivers on one vertex that all later steps are slow
_INVERTED_AREA = -1e-9  # a triangle's signed area, over its polygon's, below which it is inverted


def triangulate(vertices: Array, corners: Array, sizes: Array) -> Array:
    """(F, 3) triangles, as corner numbers within their polygons. The arguments are the fields of a `Mesh`.

    A polygon becomes a fan about its first corner, unless that would invert a triangle or the polygon is very large.
    """
    counts = (sizes - 2).clip(0)
    polygon_of = np.repeat(np.arange(len(sizes)), counts)
    first_triangle = counts.cumsum() - counts
    first_corner = sizes.cumsum() - sizes
    fan_index = np.arange(len(polygon_of)) - first_triangle[polygon_of]
    triangles = np.column_stack([np.zeros_like(fan_index), fan_index + 1, fan_index + 2])
    if not (sizes > 3).any():
        return triangles
    a, b, c = vertices[corners[triangles + first_corner[polygon_of, None]].T]
    area_vectors = cross(b - a, c - a)
    normals = np.column_stack([np.bincount(polygon_of, component, len(sizes)) for component in area_vectors.T])
    inverted = dot(area_vectors, normals[polygon_of]) < _INVERTED_AREA * dot(normals, normals)[polygon_of]
    concave = np.bincount(polygon_of, inverted, len(sizes)) > 0
    # Split such a quad along its other diagonal, which passes through its reflex corner.
    quads = first_triangle[concave & (sizes == 4)]
    triangles[quads] = [1, 2, 3]
    triangles[quads + 1] = [1, 3, 0]
    for k in np.flatnonzero((concave & (sizes > 4)) | (sizes > _MAX_FAN_CORNERS)):
        outline = vertices[corners[first_corner[k] : first_corner[k] + sizes[k]]]
        triangles[first_triangle[k] : first_triangle[k] + counts[k]] = _clip_ears(_project(outline, normals[k]))
    return triangles


def _project(outline: Array, normal: Array) -> Array:
    """Project an (n, 3) outline along the axis nearest to its normal, as (n,) complex points that run anticlockwise."""
    axis = int(np.abs(normal).argmax())
    x, y = (outline - outline[0])[:, [(axis + 1) % 3, (axis + 2) % 3]].T
    return x + 1j * y * np.sign(normal[axis])


def _orient(a: Array, b: Array, c: Array) -> Array:
    """Twice the signed area of a triangle of complex points: positive if c is to the left of the line from a to b."""
    return (np.conj(b - a) * (c - a)).imag


def _clip_ears(points: Array) -> list[tuple[int, int, int]]:
    """Triangulate an anticlockwise outline of (n,) complex points by ear clipping, in O(n²).

    A clipped ear's neighbours go to the back of the queue, so that no corner gets many triangles.
    """
    count = len(points)
    before = [(k - 1) % count for k in range(count)]  # the remaining outline, as a doubly linked list
    after = [(k + 1) % count for k in range(count)]
    reflex = _orient(points[before], points, points[after]) <= 0

    def is_ear(k: int) -> bool:
        a, b, c = points[[before[k], k, after[k]]]
        others = points[reflex]
        inside = others[(_orient(a, b, others) >= 0) & (_orient(b, c, others) >= 0) & (_orient(c, a, others) >= 0)]
        return not ((inside != a) & (inside != b) & (inside != c)).any()

    versions = [0] * count  # raised when a corner is queued again, which makes its earlier entries stale
    queue = deque((k, 0) for k in range(count))
    triangles: list[tuple[int, int, int]] = []
    apex = 0  # a corner that is still in the outline
    while queue and len(triangles) < count - 3:
        k, version = queue.popleft()
        if version != versions[k] or reflex[k] or not is_ear(k):
            continue
        apex = after[k]
        triangles.append((before[k], k, apex))
        after[before[k]] = apex
        before[apex] = before[k]
        for neighbour in (before[k], apex):
            reflex[neighbour] = _orient(points[before[neighbour]], points[neighbour], points[after[neighbour]]) <= 0
            versions[neighbour] += 1
            queue.append((neighbour, versions[neighbour]))
    # Make a fan of the remainder: one triangle, or more if the outline intersects itself and has run out of ears.
    k = after[apex]
    while len(triangles) < count - 2:
        triangles.append((apex, k, after[k]))
        k = after[k]
    return triangles
