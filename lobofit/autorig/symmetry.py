"""A body's own axes, from its plane of symmetry. They turn with the mesh, so it may be saved at any angle."""

from itertools import combinations

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, blend, unit
from lobofit.constants.autorig import Mirror
from lobofit.errors import InputError
from lobofit.mesh.topology import sample_surface
from lobofit.model.space import Placement


def body_axes(vertices: Array, faces: Array, up: Array | None, facing: Array | None) -> Placement:
    """The rigid motion to the mesh from a space where it is symmetric about x = 0, and stands along Y.

    The plane contains any (3,) `up` and `facing`. The sign of Z is arbitrary, and so is Y's unless `up` is given.
    """
    points = blend(vertices, *sample_surface(vertices, faces, Mirror.SAMPLES))
    centre = points.mean(0)
    radius = np.sqrt(points.var(0).sum())
    normal, origin = _mirror_plane((points - centre) / radius, [axis for axis in (up, facing) if axis is not None])
    in_plane = np.eye(3) - np.outer(normal, normal)
    y = _long_axis((points - centre) @ in_plane) if up is None else unit(in_plane @ up)
    return Placement(1.0, np.column_stack([normal, y, np.cross(normal, y)]), centre + radius * origin)


def _mirror_plane(points: Array, within: list[Array]) -> tuple[Array, Array]:
    """The normal and a point of the plane that best reflects (N, 3) points of unit radius on to themselves.

    It roughly contains the directions `within`. A body is also nearly symmetric from front to back, and is thinnest
    that way, so each plane's mismatch is divided by the root of the points' spread across it.
    """
    tree = cKDTree(points)
    axes = np.linalg.eigh(points.T @ points)[1].T
    starts = [*axes, *(unit(a + sign * b) for a, b in combinations(axes, 2) for sign in (1, -1))]
    planes = [_refined(points[:: Mirror.PROBE_STRIDE], tree, normal) for normal in starts]
    planes = [plane for plane in planes if all(abs(plane[0] @ axis) < Mirror.GIVEN_COSINE for axis in within)]
    planes = [plane for plane in planes if plane[2] > Mirror.MIN_MATCH and (points @ plane[0]).std() > Mirror.OUTLIER]
    if not planes:
        raise InputError("it has no left and right sides that are alike")
    normal, origin, _ = min(planes, key=lambda plane: (1 - plane[2]) / np.sqrt((points @ plane[0]).std()))
    return normal, origin


def _refined(probes: Array, tree: cKDTree, normal: Array) -> tuple[Array, Array, float]:
    """A plane's normal, a point on it, and its match from 0 to 1, by ICP between (N, 3) probes and their reflections.

    For pairs (p, q) about their common mean, the best normal is the lowest eigenvector of Σ w (pqᵀ + qpᵀ).
    """
    origin = np.zeros(3)
    for _ in range(Mirror.ITERATIONS):
        reflected = probes - 2 * np.outer((probes - origin) @ normal, normal)
        distances, nearest = tree.query(reflected, distance_upper_bound=Mirror.REACH)
        if np.isinf(distances).all():
            return normal, origin, 0.0
        weights = 1 / (1 + (distances / Mirror.OUTLIER) ** 2)
        twins = tree.data[nearest.clip(max=tree.n - 1)]
        origin = weights**2 @ (probes + twins) / (2 * weights @ weights)
        moments = (weights[:, None] ** 2 * (probes - origin)).T @ (twins - origin)
        normal = np.linalg.eigh(moments + moments.T)[1][:, 0]
    return normal, origin, float(weights.mean())


def _long_axis(points: Array) -> Array:
    """The direction between the medians of the two ends of (N, 3) centred, coplanar points.

    The principal axis only starts it, since that leans towards a tail, or hands that reach forwards.
    """
    axes = np.linalg.eigh(points.T @ points)[1][:, 1:]
    flat = points @ axes
    low, high = np.quantile(flat[:, 1], [Mirror.END_SHARE, 1 - Mirror.END_SHARE])
    return axes @ unit(np.median(flat[flat[:, 1] >= high], 0) - np.median(flat[flat[:, 1] <= low], 0))
