"""Skin weights for an estimated skeleton: bone heat, told how stout each part is."""

import numpy as np
from scipy import sparse

from lobofit.autorig.confidence import trunk_length
from lobofit.autorig.voxels import Voxels
from lobofit.backend.arrays import Array
from lobofit.constants.autorig import Skinning
from lobofit.constants.body import BoneHeat
from lobofit.mesh import topology
from lobofit.mesh.repair import working_copy
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import HUMAN_TRUNK, ROLES, SPINE
from lobofit.rig.bones import Joints
from lobofit.rig.skinning import heat_weights


def joint_radii(voxels: Voxels, joints: Joints) -> Array:
    """(R,) the body's radius at each role's joint, in cells. The crown takes the radius of the head's middle."""
    centres = joints | {"HeadTop": (joints["Head"] + joints["HeadTop"]) / 2}
    radii = voxels.depth_at(np.array([centres[role] for role in ROLES]))
    radii[np.isin(ROLES, ["Hips", *SPINE])] *= Skinning.TRUNK_WIDTH
    return radii.clip(Skinning.MIN_RADIUS * trunk_length(joints))


def skin_weights(vertices: Array, faces: Array, skeleton: Skeleton, radii: Array) -> sparse.csr_array:
    """(V, R) weights. The crown only marks the head's end, so its skin goes to the head."""
    solve = heat_weights if len(vertices) <= Skinning.MAX_VERTICES else _clustered_heat_weights
    owners = [ROLES.index("Head" if role == "HeadTop" else role) for role in ROLES]
    return solve(vertices, faces, skeleton, radii) @ sparse.eye_array(len(ROLES)).tocsr()[owners]


def _clustered_heat_weights(vertices: Array, faces: Array, skeleton: Skeleton, radii: Array) -> sparse.csr_array:
    """Weights for a scan, by vertex clustering. A cluster is connected, so a hand is not merged with its thigh."""
    copy = working_copy(vertices / skeleton.size, faces, orient=False)
    cells = np.floor(copy.vertices / (Skinning.CLUSTER * HUMAN_TRUNK))
    edges = topology.half_edge_corners(copy.faces)[:, :2]
    clusters = topology.components(edges[(cells[edges[:, 0]] == cells[edges[:, 1]]).all(1)], len(cells))
    centres = (
        np.column_stack([np.bincount(clusters, axis) for axis in copy.vertices.T]) / np.bincount(clusters)[:, None]
    )
    weights = heat_weights(centres * skeleton.size, clusters[copy.faces], skeleton, radii)[clusters]
    neighbours = topology.graph(edges, len(cells))
    average = sparse.diags_array(1 / neighbours.sum(1)) @ neighbours
    for _ in range(Skinning.SMOOTHING_PASSES):
        weights = average @ weights
    return sparse.csr_array(weights * (weights >= BoneHeat.MIN_WEIGHT))[copy.index]
