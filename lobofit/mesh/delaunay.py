"""Edge flips towards the Delaunay triangulation, which depends on the vertices alone and has the fewest slivers."""

import numpy as np

from lobofit.backend.arrays import Array, cross, dot, norm, unit
from lobofit.constants.mesh import EdgeFlips
from lobofit.mesh.topology import half_edge_corners


def flip_to_delaunay(vertices: Array, faces: Array) -> Array:
    """(F, 3) new faces for (V, 3) vertices, after flipping the edges whose two opposite angles sum to more than π.

    A flip replaces the faces abc and bad with adc and bcd. It needs an edge between exactly two consistently oriented
    faces, so boundaries stay. It is skipped if the edge cd exists already, or if the new faces would fold over.
    """
    faces = faces.copy()
    count = len(vertices)
    angles = _opposite_angles(vertices, faces).ravel()
    for _ in range(EdgeFlips.MAX_ROUNDS if len(faces) else 0):
        # The manifold edges that are not Delaunay, each as a half-edge and its twin.
        half_edges = half_edge_corners(faces)
        keys = np.sort(half_edges[:, :2]) @ [count, 1]
        order = np.argsort(keys, kind="stable")
        edge_keys, starts, face_counts = np.unique(keys[order], return_index=True, return_counts=True)
        half, twin = (order[starts[face_counts == 2] + k] for k in (0, 1))
        excess = angles[half] + angles[twin] - np.pi
        half, twin, excess = (values[excess > EdgeFlips.MIN_EXCESS] for values in (half, twin, excess))

        # Those that can be flipped: one for each new edge, with the greatest excess first.
        a, b, c = half_edges[half].T
        d = half_edges[twin, 2]
        xa, xb, xc, xd = vertices[[a, b, c, d]]
        new_keys = np.minimum(c, d) * count + np.maximum(c, d)
        is_new = edge_keys[np.searchsorted(edge_keys, new_keys).clip(max=len(edge_keys) - 1)] != new_keys
        unfolded = dot(unit(cross(xd - xa, xc - xa)), unit(cross(xc - xb, xd - xb))) > EdgeFlips.FOLD_COSINE
        flips = np.flatnonzero((half_edges[twin, 0] == b) & (c != d) & is_new & unfolded)
        flips = flips[np.unique(new_keys[flips], return_index=True)[1]]
        flips = flips[np.argsort(-excess[flips], kind="stable")]

        # A face takes part in one flip a round, so a flip is made only if it ranks first at both of its faces.
        face_pairs = np.column_stack([half, twin])[flips] % len(faces)
        ranks = np.arange(len(flips))[:, None]
        best_rank = np.full(len(faces), len(flips))
        np.minimum.at(best_rank, face_pairs, ranks)
        independent = (best_rank[face_pairs] == ranks).all(1)
        if not independent.any():
            break
        changed = face_pairs[independent]
        faces[changed.T] = np.stack([[a, d, c], [b, c, d]]).transpose(0, 2, 1)[:, flips[independent]]
        angles.reshape(3, -1)[:, changed.ravel()] = _opposite_angles(vertices, faces[changed.ravel()])
    return faces


def _opposite_angles(vertices: Array, faces: Array) -> Array:
    """(3, F) the angle opposite each half-edge in radians, in the order of `half_edge_corners`."""
    corners = vertices[faces.T]
    u = corners[[0, 2, 1]] - corners[[2, 1, 0]]
    v = corners[[1, 0, 2]] - corners[[2, 1, 0]]
    return np.arctan2(norm(cross(u, v)), dot(u, v))
