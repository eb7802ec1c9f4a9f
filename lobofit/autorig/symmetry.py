"""A body's own axes, from its plane of symmetry. They turn with the mesh, so it may be saved at any angle."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, blend, unit
from lobofit.constants.autorig import Mirror
from lobofit.errors import InputError
from lobofit.mesh.topology import sample_surface
from lobofit.model.space import Placement


class _Plane(NamedTuple):
    normal: Array  # (3,)
    origin: Array  # (3,) a point on it
    match: float = 0.0  # from 0 to 1, how well it reflects the surface on to itself


def body_axes(vertices: Array, faces: Array, up: Array | None, facing: Array | None) -> Placement:
    """The rigid motion to the mesh from a space where it is symmetric about x = 0, and stands along Y.

    The plane contains any (3,) `up` and `facing`. The sign of Z is arbitrary, and so is Y's unless `up` is given.
    """
    points = blend(vertices, *sample_surface(vertices, faces, Mirror.SAMPLES))
    centre = points.mean(0)
    radius = np.sqrt(points.var(0).sum())
    normal, origin, _ = _mirror_plane((points - centre) / radius, [axis for axis in (up, facing) if axis is not None])
    in_plane = np.eye(3) - np.outer(normal, normal)
    y = _long_axis((points - centre) @ in_plane) if up is None else unit(in_plane @ up)
    return Placement(1.0, np.column_stack([normal, y, np.cross(normal, y)]), centre + radius * origin)


def _mirror_plane(points: Array, within: list[Array]) -> _Plane:
    """The plane that best reflects (N, 3) points of unit radius on to themselves.

    It roughly contains the directions `within`. A body is also nearly symmetric from front to back, and is thinnest
    that way, so each plane's mismatch is divided by the root of the points' spread across it.
    """
    tree = cKDTree(points)
    axes = np.linalg.eigh(points.T @ points)[1].T
    starts = [*axes, *(unit(a + sign * b) for a, b in combinations(axes, 2) for sign in (1, -1))]
    probes = points[:: Mirror.PROBE_STRIDE]
    planes = [_refined(probes, tree, _Plane(normal, np.zeros(3)), Mirror.ITERATIONS) for normal in starts]
    allowed = [
        (plane, (points @ plane.normal).std())
        for plane in planes
        if all(abs(plane.normal @ axis) < Mirror.GIVEN_COSINE for axis in within)
    ]
    if allowed := [(plane, spread) for plane, spread in allowed if spread > Mirror.OUTLIER]:
        best, _ = min(allowed, key=lambda found: (1 - found[0].match) / np.sqrt(found[1]))
        best = _refined(probes, tree, best, Mirror.FINAL_ITERATIONS)
        if best.match > Mirror.MIN_MATCH:
            return best
    raise InputError("it has no left and right sides that are alike")


def _refined(probes: Array, tree: cKDTree, plane: _Plane, iterations: int) -> _Plane:
    """The plane after ICP between (N, 3) probes and their reflections.

    For pairs (p, q) about their common mean, the best normal is the lowest eigenvector of Σ w (pqᵀ + qpᵀ).
    """
    for _ in range(iterations):
        reflected = probes - 2 * np.outer((probes - plane.origin) @ plane.normal, plane.normal)
        distances, nearest = tree.query(reflected, distance_upper_bound=Mirror.REACH)
        matches = 1 / (1 + (distances / Mirror.OUTLIER) ** 2)
        if not matches.any():
            break
        twins = tree.data[nearest.clip(max=tree.n - 1)]
        origin = np.average((probes + twins) / 2, 0, matches**2)
        moments = (matches[:, None] ** 2 * (probes - origin)).T @ (twins - origin)
        plane = _Plane(np.linalg.eigh(moments + moments.T)[1][:, 0], origin, float(matches.mean()))
    return plane


def _long_axis(points: Array) -> Array:
    """The direction between the medians of the two ends of (N, 3) centred, coplanar points.

    The principal axis only starts it, since that leans towards a tail, or hands that reach forwards.
    """
    axes = np.linalg.eigh(points.T @ points)[1][:, 1:]
    flat = points @ axes
    low, high = np.quantile(flat[:, 1], [Mirror.END_SHARE, 1 - Mirror.END_SHARE])
    return axes @ unit(np.median(flat[flat[:, 1] >= high], 0) - np.median(flat[flat[:, 1] <= low], 0))
