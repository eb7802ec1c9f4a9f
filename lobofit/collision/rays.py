"""Casting line segments against a batch of cloth meshes."""

import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, ZERO, Indices, Vectors, kernel, launch, real
from lobofit.collision.crossings import FaceTree


def first_hits(tree: FaceTree, origins: Tensor, rays: Tensor, among: Tensor) -> Tensor:
    """(B, N) the first face that each segment origin + t · ray meets for 0 ≤ t < 1, or -1.

    `origins` and `rays` are (B, N, 3). Only the tree's faces that are in the (F,) mask `among` count.
    """
    hits = tree.leaves.new_full(origins.shape[:2], -1)
    launch(
        _first_hits,
        hits.shape,
        tree.tree.id,
        tree.roots,
        tree.leaves,
        tree.cloth,
        tree.faces,
        among,
        origins,
        rays,
        hits,
    )
    return hits


@kernel
def _first_hits(
    tree: wp.uint64,
    roots: wp.array[int],
    leaves: wp.array[wp.vec2i],
    x: Vectors,
    faces: wp.array[wp.vec3i],
    face_mask: wp.array[wp.bool],
    origins: Vectors,
    rays: Vectors,
    hits: Indices,
) -> None:
    """Möller and Trumbore's test. A tie goes to the lowest face index, so the order of traversal does not matter."""
    row, k = wp.tid()
    origin = origins[row, k]
    ray = rays[row, k]
    nearest = real(1.0)
    if roots[row] < 0 or not wp.length_sq(ray) > ZERO:
        return
    query = wp.bvh_query_ray(tree, wp.vec3(origin), wp.vec3(ray), roots[row])
    leaf = wp.int32(0)
    while wp.bvh_query_next(query, leaf, 1.0):
        f = leaves[leaf][1]
        if leaves[leaf][0] == row and face_mask[f]:
            a = x[row, faces[f][0]]
            edge1 = x[row, faces[f][1]] - a
            edge2 = x[row, faces[f][2]] - a
            # Solve origin + t · ray = a + u · edge1 + v · edge2 by Cramer's rule.
            p = wp.cross(ray, edge2)
            q = wp.cross(origin - a, edge1)
            inverse_determinant = ONE / wp.dot(edge1, p)
            u = wp.dot(origin - a, p) * inverse_determinant
            v = wp.dot(ray, q) * inverse_determinant
            t = wp.dot(edge2, q) * inverse_determinant
            is_hit = u >= ZERO and v >= ZERO and u + v <= ONE and t >= ZERO
            if is_hit and (t < nearest or (t == nearest and f < hits[row, k])):
                nearest = t
                hits[row, k] = f
