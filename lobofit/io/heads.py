"""Finding a head that is not skinned to its body's skeleton, such as a face on a skeleton of its own."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.constants.body import Skull
from lobofit.io.scenes import mesh_of
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.scene import Scene
from lobofit.rig.hair import encloses_skull


class Head(NamedTuple):
    polygons: Array  # (P,) true for the scene's polygons that make the head
    weights: sparse.csr_array  # (V, J) the scene's skin weights, with the head's on the body's joints


def separate_head(scene: Scene, is_prop: Array, body: Avatar) -> Head | None:
    """The props that enclose the skull, if the body's own meshes do not. `is_prop` is (P,), for the scene's polygons.

    A prop that reaches below the hips is another character in the same place, and no head.
    """
    if not is_prop.any() or scene.weights is None:
        return None
    mesh = mesh_of(scene)
    to_standard = body.skeleton.standard()
    vertices = to_standard(body.placement.inverse()(mesh.vertices))
    skeleton = body.skeleton.moved(to_standard)
    polygon_of = mesh.fans[1]
    if encloses_skull(vertices, mesh.faces[~is_prop[polygon_of]], skeleton):
        return None
    polygons = np.zeros(len(is_prop), bool)
    for members in mesh.groups.values():
        faces = mesh.faces[np.isin(polygon_of, members)]
        if is_prop[members].all() and encloses_skull(vertices, faces, skeleton) and vertices[faces, 1].min() > 0:
            polygons[members] = True
    if not polygons.any():
        return None
    weights = scene.weights.tocoo()
    on_head = np.isin(weights.row, mesh.faces[polygons[polygon_of]])
    joints = np.where(on_head, _body_joints(skeleton)[weights.col], weights.col)
    return Head(polygons, sparse.csr_array((weights.data, (weights.row, joints)), weights.shape))


def _body_joints(skeleton: Skeleton) -> Array:
    """(J,) the body's joint that stands in for each: the one that it or an ancestor coincides with, or the head's."""
    own = np.array(list(skeleton.roles.values()))
    distances = norm(skeleton.joints[:, None] - skeleton.joints[own])
    twins = {int(j): own[distances[j].argmin()] for j in np.flatnonzero(distances.min(1) < Skull.SAME_JOINT)}
    head = skeleton.roles.get("Head", skeleton.roles["Neck"])
    lineages = map(skeleton.lineage, range(len(distances)))
    return np.array([next((twins[joint] for joint in lineage if joint in twins), head) for lineage in lineages])
