"""Taking garments off a source avatar whose own mesh includes them, as a clothed character's does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, norm, unit
from lobofit.collision.surface import Surface
from lobofit.constants.loading import WornGarment
from lobofit.mesh import topology
from lobofit.mesh.repair import weld
from lobofit.model.garment import Garment
from lobofit.prepare.body import Body
from lobofit.prepare.nearest_bones import nearest_on_bones


def coincident(points: Array, others: Array) -> Array:
    """(N,) whether each of (N, 3) points is also one of (M, 3) others. Both are in standard space."""
    return np.isfinite(cKDTree(others).query(points, distance_upper_bound=WornGarment.SAME_POINT)[0])


def undressed(source: Body, garments: Sequence[Garment]) -> Body:
    """The source without its copy of these garments, or what it wears over them. If it has no copy, `source` itself.

    A garment that was picked from the source's own file is taken off face by face. Any other must be whole shells with
    skin beneath them, since skin-tight cloth may be a copy of the skin itself.
    """
    vertices = source.solid.vertices
    faces = source.solid.faces
    points, cloth_faces = topology.concatenate_meshes(
        (source.standard(garment.vertices), garment.faces) for garment in garments
    )
    is_copy = coincident(vertices, points)[faces].all(1)
    if not is_copy.any():
        return source
    picked = np.concatenate([_picked(garment) for garment in garments])
    removed = is_copy & coincident(vertices, points[picked])[faces].any(1)
    welded = weld(vertices, 0)[faces]
    shells = topology.shells(welded[~removed], len(vertices))[welded[:, 0]]
    areas = topology.face_areas(vertices, faces) * ~removed
    cloth = Surface(points, cloth_faces)
    copied = np.bincount(shells, areas * is_copy) > WornGarment.COPIED_SHARE * np.bincount(shells, areas)
    if not removed.any() and not copied.any():
        return source
    centroids = vertices[faces].mean(1)
    inwards = nearest_on_bones(centroids, source.skeleton)[0] - centroids
    over_cloth = np.bincount(shells, areas * _blocked(centroids, inwards, cloth))
    covering = over_cloth > WornGarment.OVERLAP_SHARE * np.bincount(shells, areas)
    removed_as_shells = np.zeros_like(removed)
    for shell in np.flatnonzero(copied | covering):
        members = shells == shell
        if (~members).any():
            is_outer = _blocked(centroids[members], inwards[members], Surface(vertices, faces[~members]))
            removed_as_shells[members] = np.average(is_outer, weights=areas[members]) > WornGarment.OUTER_SHARE
    removed |= removed_as_shells
    if removed.all() or not removed.any():
        return source
    kept, bare_faces = topology.submesh(faces[~removed])
    avatar = source.avatar
    return Body(replace(avatar, vertices=avatar.vertices[kept], faces=bare_faces, weights=avatar.weights[kept]))


def _picked(garment: Garment) -> Array:
    """(V,) the garment's `Scene.picked`, or all false."""
    picked = garment.scene.picked if garment.scene else None
    return (
        picked if picked is not None and len(picked) == len(garment.vertices) else np.zeros(len(garment.vertices), bool)
    )


def _blocked(origins: Array, offsets: Array, surface: Surface) -> Array:
    """(N,) whether the surface crosses each segment from (N, 3) origins along (N, 3) offsets, clear of its start."""
    directions = unit(offsets)
    hits = surface.cast(origins + WornGarment.MIN_GAP * directions, directions)
    return (hits.faces >= 0) & (hits.distances < norm(offsets) - WornGarment.MIN_GAP)
