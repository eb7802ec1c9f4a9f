"""Better-shaped triangles on a subset of the same vertices, by edge flips and half-edge collapses."""

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, dot, norm
from lobofit.constants.mesh import Subdividing
from lobofit.mesh import topology
from lobofit.mesh.delaunay import flip_to_delaunay


def remesh(vertices: Array, faces: Array, min_lengths: Array) -> Array:
    """New faces with the same boundary. An inner vertex goes if a neighbour is nearer than its (V,) `min_lengths`."""
    half_edges = topology.sides(faces)
    min_lengths = min_lengths.copy()
    min_lengths[topology.boundary_edges(half_edges)] = 0
    faces = flip_to_delaunay(vertices, faces)
    for _ in range(Subdividing.COLLAPSE_ROUNDS):
        # Only the faces within two rings of a short edge can matter.
        lengths = norm(vertices[faces] - vertices[np.roll(faces, 1, 1)])
        near = np.zeros(len(vertices), bool)
        near[faces[lengths < min_lengths[faces]]] = True
        if not near.any():
            break
        near[faces[near[faces].any(1)]] = True
        active = near[faces].any(1)
        faces = np.vstack([faces[~active], _collapse(vertices, faces[active], min_lengths)])
    return flip_to_delaunay(vertices, faces)


def _collapse(vertices: Array, faces: Array, min_lengths: Array) -> Array:
    """Merge vertices into their nearest neighbours, where that keeps the surface manifold and turns no face over."""
    count = len(vertices)
    start, end, _ = topology.half_edge_corners(faces).T
    lengths = norm(vertices[start] - vertices[end])
    short = np.flatnonzero(lengths < min_lengths[start])
    short = short[lengths[short].argsort(kind="stable")]
    removed, firsts = np.unique(start[short], return_index=True)
    targets = np.arange(count)
    targets[removed] = end[short[firsts]]

    # The link condition: the two ends have just the two neighbours in common whose faces will go.
    links = (topology.graph(np.column_stack([start, end]), count) > 0).astype(int)
    is_valid = np.zeros(count, bool)
    is_valid[removed] = links[removed].multiply(links[targets[removed]]).sum(1) == 2
    for corner in range(3):
        before = np.roll(faces, corner, 1)
        before = before[is_valid[before[:, 0]] & (targets[before[:, :1]] != before).all(1)]
        after = np.column_stack([targets[before[:, 0]], before[:, 1:]])
        cosines = dot(topology.face_normals(vertices, before), topology.face_normals(vertices, after))
        is_valid[before[cosines < Subdividing.COLLAPSE_COSINE, 0]] = False

    # Of those within two rings of each other, only the first in a fixed pseudo-random order goes in one round.
    removed = np.flatnonzero(is_valid)
    rings = (links + sparse.eye_array(count)).tocsr()[removed]
    one, other = (rings @ rings.T).nonzero()
    priorities = removed * (5**0.5 - 1) / 2 % 1
    is_valid[removed[one[priorities[one] < priorities[other]]]] = False
    faces = np.where(is_valid[faces], targets[faces], faces)
    return faces[(faces != np.roll(faces, 1, 1)).all(1)]
