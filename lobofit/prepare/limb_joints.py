"""The unknowns of pose correction: the joints that may turn, what turning them costs, and their forward kinematics."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, unit
from lobofit.constants.pose import PoseCorrection
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ARMS, LEGS, ROLES, TRUNK
from lobofit.model.space import affine
from lobofit.rig.names import unsided

# Each joint that can be free, parents first, with the roles that turn with it.
_SUBTREES = {
    "Spine": (*TRUNK[1:], *ARMS[0], *ARMS[1]),
    **{arm[k]: arm[k:] for arm in ARMS for k in (1, 2, 3)},
    **{leg[k]: leg[k:] for leg in LEGS for k in (0, 1)},
}
# Each elbow and knee, between the joints above and below it.
_HINGES = {arm[2]: arm[1:4] for arm in ARMS} | {leg[1]: leg[:3] for leg in LEGS}


class FreeJoints(NamedTuple):
    """J joints of a posed skeleton, parents first. Each turns by a rotation vector θ, in the skeleton's space.

    Turning them costs ½ (θ - θ₀)ᵀ K (θ - θ₀).
    """

    skeleton: Skeleton
    roles: list[str]
    centres: Array  # (J, 3)
    subtrees: Array  # (R, J) true where a role turns with a joint
    stiffness: Array  # (3J, 3J) K
    neutral: Array  # (J, 3) θ₀

    def moves(self, rotations: Array) -> Array:
        """(R, 4, 4) each role's rigid motion for (J, 3) rotation vectors. Feet follow their ankles without turning."""
        moves = np.tile(np.eye(4), (len(ROLES), 1, 1))
        matrices = Rotation.from_rotvec(rotations).as_matrix()
        for subtree, rotation, centre in zip(self.subtrees.T, matrices, self.centres, strict=True):
            moves[subtree] = moves[subtree] @ affine(rotation, centre - rotation @ centre)
        for leg in LEGS:
            ankle = self.skeleton.at(leg[2])
            foot = [ROLES.index(role) for role in leg[2:]]
            moves[foot] = affine(np.eye(3), (moves[foot[0]] @ [*ankle, 1])[:3] - ankle)
        return moves


def free_joints(skeleton: Skeleton, arms_only: bool = False) -> FreeJoints:
    """The spine, shoulders, elbows, wrists, hips and knees; or with `arms_only`, just the shoulders and elbows."""
    roles = [role for role in _SUBTREES if role in skeleton.roles and (role.endswith("Arm") or not arms_only)]
    subtrees = np.array([[role in _SUBTREES[joint] for joint in roles] for role in ROLES])
    centres = np.array([skeleton.at(role) for role in roles])
    stiffness = block_diag(*(_stiffness(skeleton, role) for role in roles))
    return FreeJoints(skeleton, roles, centres, subtrees, stiffness, np.zeros_like(centres))


def _stiffness(skeleton: Skeleton, role: str) -> Array:
    """(3, 3) for one joint. A bent elbow or knee is compliant only about its hinge; a straight one is stiff."""
    anisotropy = np.eye(3)
    if role in _HINGES:
        upper, lower = unit(np.diff([skeleton.at(joint) for joint in _HINGES[role]], axis=0))
        axis = np.cross(upper, lower)
        relief = (PoseCorrection.OFF_HINGE - 1) * np.outer(axis, axis) / (axis @ axis + PoseCorrection.HINGE_SOFTENING)
        anisotropy = PoseCorrection.OFF_HINGE * anisotropy - relief
    return PoseCorrection.STIFFNESS[unsided(role)] * anisotropy
