"""Repairing automatic skin weights, which leak between a leg and the hand that hangs beside it."""

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.body import BodyParts
from lobofit.mesh import topology
from lobofit.model.roles import ARMS, LEGS, ROLES, SIDES


def without_leaks(weights: Array, faces: Array) -> Array:
    """A copy of (V, R) weights by role, with none of a leg's on an arm, and none of an arm's on a leg.

    A connected patch of limb skin is an arm if it includes an upper arm and no foot, and a leg if the reverse.
    Leaked weight goes to that side's hand or thigh.
    """
    arm_roles = np.isin(ROLES, [arm[1:] for arm in ARMS])
    leg_roles = np.isin(ROLES, LEGS)
    on_limb = weights @ (arm_roles | leg_roles) > BodyParts.MAJORITY
    edges = np.vstack([faces[:, :2], faces[:, 1:]])
    patches = topology.components(edges[on_limb[edges].all(1)], len(weights))

    def patch_includes(role: str) -> Array:
        on_role = weights @ np.isin(ROLES, [side + role for side in SIDES]) > BodyParts.MAJORITY
        return np.bincount(patches, on_role)[patches] > 0

    has_arm = patch_includes("Arm")
    has_foot = patch_includes("Foot")
    leftness = weights @ [role.startswith("Left") - role.startswith("Right") for role in ROLES]
    is_left = np.bincount(patches, leftness)[patches] > 0
    repaired = weights.copy()
    for in_limb, leaked_roles, receiver in [
        (has_arm & ~has_foot, leg_roles, "Hand"),
        (has_foot & ~has_arm, arm_roles, "UpLeg"),
    ]:
        leaking = np.flatnonzero(in_limb & (weights @ leaked_roles > 0))
        receivers = np.where(is_left[leaking], ROLES.index("Left" + receiver), ROLES.index("Right" + receiver))
        repaired[leaking, receivers] += weights[leaking] @ leaked_roles
        repaired[np.ix_(leaking, leaked_roles)] = 0
    return repaired
