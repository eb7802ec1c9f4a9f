"""Finding the skin that cloth hides, by ray casting, so that a dressed character can be exported without it."""

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, norm
from lobofit.collision.surface import Surface
from lobofit.constants.body import Coverage
from lobofit.mesh.topology import face_normals


def covered(vertices: Array, faces: Array, head: Array, cloth: Surface, opaque: Array) -> Array:
    """(F,) true for the body's faces from which no ray escapes the cloth and the body, nor from any skin near them.

    In standard space. `opaque` is (F,), true for the faces that stop a ray. `head` is (V,), true on the head.
    Eyes and teeth are hidden by the body alone, and come into view as they move. So a face on the head is covered
    only if its normal also hits cloth before it hits the body.
    """
    points, point_faces = _sample_triangles(vertices[faces])
    body = Surface(vertices, faces[opaque] if opaque.any() else faces)
    occluded = cloth.nearest(points).distances < Coverage.REACH
    for direction in _fibonacci_sphere(Coverage.RAYS):
        active = np.flatnonzero(occluded)
        origins = points[active] + Coverage.RAY_OFFSET * direction
        directions = np.tile(direction, (len(active), 1))
        misses_cloth = cloth.cast(origins, directions).faces < 0
        occluded[active[misses_cloth]] = body.cast(origins[misses_cloth], directions[misses_cloth]).faces >= 0

    hidden = occluded.copy()
    on_head = np.flatnonzero(occluded & head[faces[point_faces]].any(1))
    normals = face_normals(vertices, faces)[point_faces[on_head]]
    origins = points[on_head] + Coverage.RAY_OFFSET * normals
    cloth_hits = cloth.cast(origins, normals)
    body_hits = body.cast(origins, normals)
    hidden[on_head] = (cloth_hits.faces >= 0) & ((body_hits.faces < 0) | (cloth_hits.distances < body_hits.distances))
    if not occluded.all():
        hidden[hidden] = cKDTree(points[~occluded]).query(points[hidden])[0] > Coverage.MARGIN
    return np.bincount(point_faces, ~hidden, len(faces)) == 0


def _sample_triangles(triangles: Array) -> tuple[Array, Array]:
    """(N, 3) points on a barycentric grid in each of (F, 3, 3) triangles, one at least; and (N,) their triangles."""
    longest_edges = norm(triangles - np.roll(triangles, 1, axis=1)).max(1)
    divisions = np.ceil(longest_edges / Coverage.SAMPLE_SPACING).clip(1, Coverage.MAX_DIVISIONS).astype(int)
    points = []
    point_faces = []
    for count in np.unique(divisions):
        grid = np.array([(i, j, count - 1 - i - j) for i in range(count) for j in range(count - i)])
        faces = np.flatnonzero(divisions == count)
        points.append(((grid + 1 / 3) / count @ triangles[faces]).reshape(-1, 3))
        point_faces.append(faces.repeat(len(grid)))
    return np.vstack(points), np.concatenate(point_faces)


def _fibonacci_sphere(count: int) -> Array:
    """(count, 3) unit vectors, spread evenly over the sphere."""
    golden_fraction = (5**0.5 - 1) / 2
    angles = 2 * np.pi * golden_fraction * np.arange(count)
    heights = 1 - (2 * np.arange(count) + 1) / count
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), heights, radii * np.sin(angles)])
