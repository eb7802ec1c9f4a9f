"""Automatic skin weights leak from a leg into the hand that hangs beside it, and the other way."""

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.mesh import topology
from lobofit.model.roles import ARMS, LEGS, ROLES


def without_leaks(weights: Array, faces: Array) -> Array:
    """(V, R) weights. Limb's skin that is joined to an upper arm and to no foot is all arm, and the reverse all leg."""
    arms, legs = (np.isin(ROLES, limbs) for limbs in ([arm[1:] for arm in ARMS], LEGS))
    on_limb, edges = weights @ (arms | legs) > 0.5, np.vstack([faces[:, :2], faces[:, 1:]])
    limb = topology.components(edges[on_limb[edges].all(1)], len(weights))
    has_arm, has_foot = (
        np.bincount(limb, weights @ np.isin(ROLES, [chain[k] for chain in chains]) > 0.5)[limb] > 0
        for chains, k in [(ARMS, 1), (LEGS, 2)]
    )
    mended = weights.copy()
    for own, leaked, heirs in [
        (has_arm & ~has_foot, legs, [arm[3] for arm in ARMS]),
        (has_foot & ~has_arm, arms, [leg[0] for leg in LEGS]),
    ]:
        chosen = np.flatnonzero(own & (weights @ leaked > 0))
        left = np.bincount(limb, weights @ [role.startswith("Left") - role.startswith("Right") for role in ROLES]) > 0
        mended[chosen, np.where(left[limb[chosen]], *map(ROLES.index, heirs))] += weights[chosen] @ leaked
        mended[np.ix_(chosen, leaked)] = 0
    return mended
