"""Short rays against a batch's cloth."""

import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, ZERO, Indices, Vectors, kernel, launch, real
from lobofit.collision.crossings import FaceTree


def first_hits(tree: FaceTree, origins: Tensor, rays: Tensor, among: Tensor) -> Tensor:
    """(B, N) the first face, of those in an (F,) mask, that each of (B, N, 3) rays meets within its length; or -1."""
    hits = tree.leaves.new_full(origins.shape[:2], -1)
    cloth = tree.tree.id, tree.roots, tree.leaves, tree.cloth, tree.faces, among
    launch(_first_hits, hits.shape, *cloth, origins, rays, hits)
    return hits


@kernel
def _first_hits(
    tree: wp.uint64,
    roots: wp.array[int],
    leaves: wp.array[wp.vec2i],
    x: Vectors,
    faces: wp.array[wp.vec3i],
    among: wp.array[wp.bool],
    origins: Vectors,
    rays: Vectors,
    hits: Indices,
) -> None:
    """Möller and Trumbore's test. Of faces equally near the lowest wins, so the tree's order does not show."""
    row, k = wp.tid()
    origin, ray, nearest = origins[row, k], rays[row, k], real(1.0)
    if roots[row] < 0 or not wp.length_sq(ray) > ZERO:
        return
    query, leaf = wp.bvh_query_ray(tree, wp.vec3(origin), wp.vec3(ray), roots[row]), wp.int32(0)
    while wp.bvh_query_next(query, leaf, 1.0):
        f = leaves[leaf][1]
        if leaves[leaf][0] == row and among[f]:
            a = x[row, faces[f][0]]
            u, v = x[row, faces[f][1]] - a, x[row, faces[f][2]] - a
            p, q = wp.cross(ray, v), wp.cross(origin - a, u)
            scale = ONE / wp.dot(u, p)
            s, t, along = wp.dot(origin - a, p) * scale, wp.dot(ray, q) * scale, wp.dot(v, q) * scale
            within = s >= ZERO and t >= ZERO and s + t <= ONE and along >= ZERO
            if within and (along < nearest or (along == nearest and f < hits[row, k])):
                nearest = along
                hits[row, k] = f
