"""Carrying a rig to another body with the same faces, so that a whole family has its joints in the same flesh."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.constants.autorig import SameTopology
from lobofit.mesh.repair import weld
from lobofit.mesh.topology import vertex_areas
from lobofit.model.avatar import Skeleton
from lobofit.model.space import affine, nearest_rotation


def matching_vertices(faces: Array, count: int, donor_vertices: Array, donor_faces: Array) -> Array | None:
    """(V,) the donor's vertex for each of a mesh's `count`, or None if the two do not have one topology.

    Exporters split vertices at seams, and keep the order of either the faces or the vertices. Both are tried.
    """
    if len(faces) != len(donor_faces):
        return None
    welded = weld(donor_vertices, SameTopology.WELD * np.ptp(donor_vertices, axis=0).max())
    by_corner = np.zeros(count, int)
    by_corner[faces] = donor_faces
    wanted = np.unique(np.sort(welded[donor_faces]), axis=0)
    for matches in (by_corner, np.arange(count).clip(max=len(welded) - 1)):
        if np.array_equal(np.unique(np.sort(welded[matches[faces]]), axis=0), wanted):
            return matches
    return None


def carried_skeleton(
    skeleton: Skeleton, weights: sparse.csr_array, before: Array, after: Array, faces: Array
) -> Skeleton:
    """The skeleton of a mesh with (V, J) weights, once its (V, 3) vertices have gone from `before` to `after`.

    Each joint moves by the similarity that best fits the ring of skin round it (Umeyama, 1991).
    """
    areas = vertex_areas(before, faces)
    by_joint = weights.T.tocsr()
    transforms = []
    for joint, (position, parent) in enumerate(zip(skeleton.joints, skeleton.parents, strict=True)):
        distances = norm(before - position)
        reach = np.quantile(distances, SameTopology.NEAREST_SHARE, weights=areas, method="inverted_cdf")
        own = by_joint[[joint, parent if parent >= 0 else joint]].sum(0)
        ring = areas * (own + SameTopology.OTHER_SKIN) * np.exp(-((distances / reach) ** 2))
        ring /= ring.sum()
        start = before - ring @ before
        end = after - ring @ after
        rotation = nearest_rotation((ring[:, None] * end).T @ start)
        scale = np.sqrt(ring @ norm(end) ** 2 / (ring @ norm(start) ** 2))
        moved = ring @ after + scale * rotation @ (position - ring @ before)
        transforms.append(affine(rotation @ skeleton.transforms[joint, :3, :3], moved))
    return replace(skeleton, transforms=np.array(transforms))
