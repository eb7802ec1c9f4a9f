"""Skin weights for a body that came without any, and the inverse of linear blend skinning."""

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, apply, dot, unit
from lobofit.constants.body import BoneHeat
from lobofit.mesh.repair import working_copy
from lobofit.mesh.sheet import Sheet
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import CHAINS
from lobofit.model.space import along_segments


def heat_weights(vertices: Array, faces: Array, skeleton: Skeleton) -> sparse.csr_array:
    """(V, J) weights by bone heat (Baran and Popović, 2007), on the joints that have roles.

    Solves (L + MH) w = MH p, where p marks each vertex's nearest bone, at a distance d, and H = diag(c / d²).
    """
    joints = []
    segments = []
    for roles in CHAINS:
        chain = [skeleton.roles[role] for role in roles if role in skeleton.roles]
        points = skeleton.joints[chain]
        end = points[-1] + BoneHeat.END_BONE * skeleton.size * unit(points[-1] - points[-2])
        joints += chain
        segments.append([points, np.vstack([points[1:], end])])
    heads, tails = np.concatenate(segments, axis=1) / skeleton.size
    welded = working_copy(vertices / skeleton.size, faces, orient=False)
    skin = Sheet.of(welded.vertices, welded.faces)
    fractions, distances = along_segments(skin.vertices, heads, tails)
    from_bones = skin.vertices[:, None] - heads - fractions.clip(0, 1)[..., None] * (tails - heads)
    # A bone in front of the skin belongs to another limb.
    behind_skin = dot(from_bones, skin.normals[:, None]) > 0
    distances = np.where(behind_skin, distances, BoneHeat.FRONT_PENALTY * distances) + BoneHeat.SOFTENING
    diffuse = skin.diffusion(1.0, BoneHeat.HEAT / distances.min(1) ** 2)
    weights = diffuse(np.eye(len(joints))[distances.argmin(1)])[welded.index]
    weights[weights < BoneHeat.MIN_WEIGHT] = 0
    to_all_joints = sparse.eye_array(len(skeleton.names)).tocsr()[joints]
    return sparse.csr_array(weights / weights.sum(1, keepdims=True)) @ to_all_joints


def unskin(points: Array, weights: Array, moves: Array) -> Array:
    """The (V, 3) points that linear blend skinning, by (V, J) weights and (J, 4, 4) matrices, takes to `points`."""
    blended = (weights @ moves.reshape(-1, 16)).reshape(-1, 4, 4)
    return apply(np.linalg.pinv(blended[:, :3, :3]), points - blended[:, :3, 3])
