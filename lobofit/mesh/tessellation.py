"""Cutting each triangle of a mesh into nearly equilateral ones, so that neighbours agree on the edge between them."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay

from lobofit.backend.arrays import Array, norm
from lobofit.constants.mesh import Subdividing
from lobofit.mesh import topology

ROW_HEIGHT = 3**0.5 / 2  # of an equilateral triangle, over its edge


class Tessellation(NamedTuple):
    """P points and T triangles. A point on an edge or a corner is listed once for each face that has it."""

    owners: Array  # (P,) the face that each point is in
    barycentrics: Array  # (P, 3) its coordinates there
    triangles: Array  # (T, 3) indices of points, wound as their face is

    def merged(self, corner_ids: Array) -> tuple[Array, Array]:
        """Merge the points that have the same coordinates between corners with the same (F, 3) ids.

        Returns the first point of each of N nodes, and (P,) each point's node.
        """
        ids = np.where(self.barycentrics > 0, corner_ids[self.owners], -1)
        order = np.lexsort((self.barycentrics, ids))
        keys = [np.take_along_axis(values, order, 1) for values in (ids, self.barycentrics)]
        return distinct_rows(np.hstack(keys))


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The index of the first of each distinct row of an (N, K) array, ascending, and (N,) each row's place in them."""
    packed = np.ascontiguousarray(rows + 0.0).view(f"V{8 * rows.shape[1]}").ravel()  # adding 0.0 turns -0.0 into 0.0
    _, firsts, inverse = np.unique(packed, return_index=True, return_inverse=True)
    return np.unique(firsts), firsts.argsort().argsort()[inverse]


def side_lengths(vertices: Array, faces: Array) -> Array:
    """(F, 3) the length of the side opposite each corner."""
    return norm(vertices[np.roll(faces, -1, 1)] - vertices[np.roll(faces, -2, 1)])


def segment_counts(lengths: Array) -> Array:
    """The n ≥ 1, as floats, for which length / n is nearest to 1 by ratio: n (n - 1) < length² ≤ n (n + 1)."""
    return np.ceil(np.hypot(lengths, 0.5) - 0.5).clip(1)


def tessellate(vertices: Array, faces: Array, counts: Array, spacings: Array) -> Tessellation:
    """Cut the side opposite each corner into (F, 3) `counts` equal parts, and fill in at (F,) `spacings`.

    Faces of about the same shape share a pattern. It does not depend on the order of a face's corners, so the two
    sides of two-sided cloth are cut alike.
    """
    lengths = side_lengths(vertices, faces) / spacings[:, None]
    order = np.lexsort((faces, lengths))  # the apex, which is opposite the longest side, comes last
    short, middle, base = np.take_along_axis(lengths, order, 1).T
    base = base.clip(Subdividing.MIN_HEIGHT)
    along = ((base**2 + middle**2 - short**2) / (2 * base)).clip(0, base)
    height = np.sqrt((middle**2 - along**2).clip(Subdividing.MIN_HEIGHT**2))
    ordered_counts = np.take_along_axis(counts, order, 1)
    is_mirrored = (order[:, 1] - order[:, 0]) % 3 != 1
    kinds = distinct_rows(np.column_stack([ordered_counts, np.round(height / Subdividing.HEIGHT_STEP)]))[1]

    parts = []
    start = 0
    for members in np.split(kinds.argsort(kind="stable"), np.bincount(kinds).cumsum()[:-1]):
        corners = np.array([[0, 0], [base[members].mean(), 0], [along[members].mean(), height[members].mean()]])
        points, pattern = _pattern(corners, ordered_counts[members[0]])
        barycentrics = points[:, order[members].argsort(1)].swapaxes(0, 1)
        triangles = np.where(is_mirrored[members, None, None], pattern[:, ::-1], pattern)
        triangles += start + len(points) * np.arange(len(members))[:, None, None]
        parts.append((members.repeat(len(points)), barycentrics.reshape(-1, 3), triangles.reshape(-1, 3)))
        start += len(points) * len(members)
    return Tessellation(*map(np.concatenate, zip(*parts, strict=True)))


def _pattern(corners: Array, counts: Array) -> tuple[Array, Array]:
    """(P, 3) barycentric points about 1 apart in a triangle of (3, 2) corners, and their Delaunay triangles."""
    eye = np.eye(3)
    sides = [
        (np.outer(np.arange(count, 0, -1), eye[k - 2]) + np.outer(np.arange(count), eye[k - 1])) / count
        for k, count in enumerate(counts)
    ]
    points = np.vstack([*sides, _rows(corners)])
    is_inner = (points > 0).all(1)
    for _ in range(Subdividing.RELAXATIONS if is_inner.any() else 0):
        neighbours = topology.half_edge_corners(_delaunay(points, corners))
        sums = np.column_stack([np.bincount(neighbours[:, 0], values) for values in points[neighbours[:, 1]].T])
        points[is_inner] = (sums / sums.sum(1, keepdims=True))[is_inner]
    return points, _delaunay(points, corners)


def _rows(corners: Array) -> Array:
    """(N, 3) barycentric points on rows along the base, which are clear of the three sides."""
    base = corners[1, 0]
    height = corners[2, 1]
    row_count = round(height / ROW_HEIGHT)
    rows = [np.zeros((0, 3))]
    for up in np.arange(1, row_count) / max(row_count, 1):
        across = np.linspace(0, 1 - up, round(base * (1 - up)) + 1)[1:-1]
        rows.append(np.column_stack([1 - up - across, across, np.full_like(across, up)]))
    points = np.vstack(rows)
    altitudes = base * height / side_lengths(corners, np.arange(3)[None])
    return points[(points * altitudes > Subdividing.SIDE_CLEARANCE).all(1)]


def _delaunay(points: Array, corners: Array) -> Array:
    """Anticlockwise triangles, without the flat ones that rounding makes of three points on one side."""
    triangles = Delaunay(points @ corners).simplices.astype(np.int64)
    return triangles[points[triangles].any(1).all(1)]
