"""Skin weights for a body that came without any, and the inverse of skinning."""

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, apply, dot, unit
from lobofit.mesh.repair import working_copy
from lobofit.mesh.sheet import Sheet
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import CHAINS
from lobofit.model.space import along_segments


def heat_weights(vertices: Array, faces: Array, skeleton: Skeleton) -> sparse.csr_array:
    """(V, J) by bone heat (Baran and Popović, 2007): each vertex takes its nearest bone, and that spreads."""
    joints, heads, tails = [], [], []
    for chain in ([skeleton.roles[role] for role in chain if role in skeleton.roles] for chain in CHAINS):
        points = skeleton.joints[chain]
        joints += chain
        heads += list(points)
        tails += [*points[1:], points[-1] + 0.1 * skeleton.size * unit(points[-1] - points[-2])]
    copy = working_copy(vertices / skeleton.size, faces, orient=False)
    skin, starts, ends = Sheet.of(copy.vertices, copy.faces), *(np.array(a) / skeleton.size for a in (heads, tails))
    fractions, distances = along_segments(skin.vertices, starts, ends)
    away = skin.vertices[:, None] - starts - fractions.clip(0, 1)[..., None] * (ends - starts)
    # A bone in front of the skin is another limb's.
    distances = np.where(dot(away, skin.normals[:, None]) > 0, distances, 3 * distances) + 1e-3
    weights = skin.diffusion(1.0, 4 / distances.min(1) ** 2)(np.eye(len(joints))[distances.argmin(1)])[copy.index]
    weights[weights < 0.01] = 0
    return (
        sparse.csr_array(weights / weights.sum(1, keepdims=True))
        @ sparse.eye_array(len(skeleton.names)).tocsr()[joints]
    )


def unskin(points: Array, weights: Array, moves: Array) -> Array:
    """The (V, 3) points that linear blend skinning by (V, J) weights and (J, 4, 4) moves takes to these."""
    blended = (weights @ moves.reshape(-1, 16)).reshape(-1, 4, 4)
    return apply(np.linalg.pinv(blended[:, :3, :3]), points - blended[:, :3, 3])
