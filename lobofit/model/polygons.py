"""Polygons as triangles that cover them once. One of n corners always gives n - 2."""

from collections import deque

import numpy as np

from lobofit.backend.arrays import Array, cross, dot

_LARGEST_FAN = 16  # corners; a larger fan crowds so many slivers on one vertex that all later steps are slow


def triangulate(vertices: Array, corners: Array, sizes: Array) -> Array:
    """(F, 3) each triangle's corners, counted within its polygon. A fan is kept wherever it covers its polygon."""
    counts = (sizes - 2).clip(0)
    polygons, firsts, starts = (
        np.repeat(np.arange(len(sizes)), counts),
        counts.cumsum() - counts,
        sizes.cumsum() - sizes,
    )
    step = np.arange(len(polygons)) - firsts[polygons]
    triangles = np.column_stack([0 * step, step + 1, step + 2])
    if not (sizes > 3).any():
        return triangles
    a, b, c = vertices[corners[triangles + starts[polygons, None]].T]
    areas = cross(b - a, c - a)
    normals = np.column_stack([np.bincount(polygons, column, len(sizes)) for column in areas.T])
    backwards = dot(areas, normals[polygons]) < -1e-9 * dot(normals, normals)[polygons]
    concave = np.bincount(polygons, backwards, len(sizes)) > 0
    # A quad's other diagonal passes through its reflex corner.
    quads = firsts[concave & (sizes == 4)]
    triangles[quads], triangles[quads + 1] = [1, 2, 3], [1, 3, 0]
    for k in np.flatnonzero((concave & (sizes > 4)) | (sizes > _LARGEST_FAN)):
        outline = vertices[corners[starts[k] : starts[k] + sizes[k]]]
        triangles[firsts[k] : firsts[k] + counts[k]] = _clip_ears(_flat(outline, normals[k]))
    return triangles


def _flat(outline: Array, normal: Array) -> Array:
    """As complex numbers, seen along the axis nearest its normal, so that it runs anticlockwise."""
    axis = int(np.abs(normal).argmax())
    x, y = (outline - outline[0])[:, [(axis + 1) % 3, (axis + 2) % 3]].T
    return x + 1j * y * np.sign(normal[axis])


def _clip_ears(points: Array) -> list[tuple[int, int, int]]:
    """Ear clipping, in O(n²). A clipped ear's neighbours wait their turn, so no corner gets many triangles."""
    count = len(points)
    before, after = [(k - 1) % count for k in range(count)], [(k + 1) % count for k in range(count)]

    def left(a: Array, b: Array, c: Array) -> Array:
        return (np.conj(b - a) * (c - a)).imag

    reflex = left(points[before], points, points[after]) <= 0

    def is_ear(k: int) -> bool:
        a, b, c = points[[before[k], k, after[k]]]
        others = points[reflex]
        inside = others[(left(a, b, others) >= 0) & (left(b, c, others) >= 0) & (left(c, a, others) >= 0)]
        return not ((inside != a) & (inside != b) & (inside != c)).any()

    waiting, turns, last = deque((k, 0) for k in range(count)), [0] * count, 0
    triangles: list[tuple[int, int, int]] = []
    while waiting and len(triangles) < count - 3:
        k, turn = waiting.popleft()
        if turn != turns[k] or reflex[k] or not is_ear(k):
            continue
        triangles.append((before[k], k, last := after[k]))
        after[before[k]], before[last] = last, before[k]
        for neighbour in (before[k], last):
            reflex[neighbour] = left(points[before[neighbour]], points[neighbour], points[after[neighbour]]) <= 0
            turns[neighbour] += 1
            waiting.append((neighbour, turns[neighbour]))
    k = after[last]
    while len(triangles) < count - 2:  # the last one, or all that is left of an outline that crosses itself
        triangles.append((last, k, k := after[k]))
    return triangles
