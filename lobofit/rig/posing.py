"""Linear blend skinning, and retargeting any rig's motion to any avatar.

A "move" is a (4, 4) skinning matrix: it takes points from where they were to where a joint now carries them.
"""

from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, apply
from lobofit.model import space
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.footing import UP, leg_length, level_forward
from lobofit.model.motion import Motion, lowest_ankle
from lobofit.model.roles import ARMS, LEGS, ROLES, SPINE, TRUNK
from lobofit.model.space import Placement, affine, nearest_rotation, swing

_WORLD = ""  # stands for the parent of the hips


def skin(points: Array, weights: Array, moves: Array) -> Array:
    """Linear blend skinning, x' = Σ w M x, of (V, 3) points by (V, J) weights and (J, 4, 4) skinning matrices."""
    blended = (weights @ moves.reshape(-1, 16)).reshape(-1, 4, 4)
    return apply(blended[:, :3, :3], points) + blended[:, :3, 3]


def posed(avatar: Avatar, skeleton: Skeleton) -> Avatar:
    """The avatar skinned to `skeleton`, which is a pose of its own skeleton."""
    moves = skeleton.transforms @ np.linalg.pinv(avatar.skeleton.transforms)
    posed_skeleton = replace(avatar.skeleton, transforms=skeleton.transforms, rest_size=avatar.skeleton.size)
    return replace(avatar, vertices=skin(avatar.vertices, avatar.weights, moves), skeleton=posed_skeleton)


def with_role_moves(skeleton: Skeleton, moves: Array) -> Skeleton:
    """The skeleton with each joint moved by its role's matrix, of (R, 4, 4)."""
    return replace(skeleton, transforms=moves[skeleton.owners()] @ skeleton.transforms)


def retarget(skeleton: Skeleton, motion: Motion, frame: float) -> Skeleton:
    """The skeleton in the pose that another rig has in one frame of its motion.

    The root's travel and height are scaled by the ratio of leg lengths, so the feet stay near the floor, and a foot
    that is flat in the motion is flat here. `playback.in_motion` goes on to plant the feet by their skin.
    """
    driver = motion.at(frame)
    alignment = motion.rest.standard().rotation.T @ skeleton.standard().rotation
    driver_soles = space.frame(motion.footing.normals, level_forward(motion.rest))
    soles = driver_soles @ space.frame(UP, level_forward(skeleton)).T
    feet = {leg[2]: sole for leg, sole in zip(LEGS, soles, strict=True)}
    retargeted = _copy_pose(skeleton, motion.rest, driver, {_WORLD: alignment, **feet})
    # Each rig's origin is the point under its crotch at rest, at the height of a planted ankle.
    driver_origin = _crotch(motion.rest)
    driver_origin[1] = motion.floor
    origin = _crotch(skeleton)
    origin[1] = lowest_ankle(skeleton)
    scale = leg_length(skeleton) / leg_length(motion.rest)
    return retargeted.moved(Placement(shift=origin + scale * (_crotch(driver) - driver_origin) - _crotch(retargeted)))


def match_pose(avatar: Avatar, model: Skeleton) -> Avatar:
    """The avatar with its limbs pointing as the model's do, relative to the trunk. Its trunk does not move."""
    model = model.moved(Placement(rotation=avatar.skeleton.standard().rotation.T @ model.standard().rotation))
    return posed(avatar, _copy_pose(avatar.skeleton, model, model, {_WORLD: np.eye(3)}))


def _crotch(skeleton: Skeleton) -> Array:
    return (skeleton.at("LeftUpLeg") + skeleton.at("RightUpLeg")) / 2


def _copy_pose(skeleton: Skeleton, driver_rest: Skeleton, driver: Skeleton, alignments: dict[str, Array]) -> Skeleton:
    """Pose a skeleton as another rig, the driver, by forward kinematics.

    Each bone is first turned onto the driver's rest pose, and then rotated as the driver's was from there. That first
    turn is its role's in `alignments`, or else its parent's, with a swing for a limb's long bones.
    """
    driver_rotations = driver.transforms[:, :3, :3] @ np.linalg.pinv(driver_rest.transforms[:, :3, :3])
    driver_rotations = nearest_rotation(driver_rotations)
    spine = [role for role in ("Hips", *SPINE) if role in skeleton.roles]
    driver_spine = [role for role in ("Hips", *SPINE) if role in driver_rest.roles]
    # Spines with different numbers of joints are matched at the hips and at the chest.
    spine_drivers = {
        role: driver_spine[round(k * (len(driver_spine) - 1) / max(len(spine) - 1, 1))] for k, role in enumerate(spine)
    }
    to_driver_rest = dict(alignments)
    rotations = {_WORLD: alignments[_WORLD]}
    positions: dict[str, Array] = {}
    for chain, parent in [(TRUNK, _WORLD), *((arm, spine[-1]) for arm in ARMS), *((leg, "Hips") for leg in LEGS)]:
        present = [role for role in chain if role in skeleton.roles]
        for k, role in enumerate(present):
            to_driver_rest.setdefault(role, to_driver_rest[parent])
            if role.endswith(("Arm", "Leg")):
                bone = skeleton.at(present[k + 1]) - skeleton.at(role)
                driver_bone = driver_rest.at(present[k + 1]) - driver_rest.at(role)
                to_driver_rest[role] = swing(to_driver_rest[parent] @ bone, driver_bone) @ to_driver_rest[parent]
            driver_role = spine_drivers.get(role, role)
            if driver_role in driver_rest.roles and not role.endswith("Finger"):
                rotations[role] = driver_rotations[driver_rest.roles[driver_role]] @ to_driver_rest[role]
            else:
                rotations[role] = rotations[parent]
            positions[role] = skeleton.at(role)
            if parent != _WORLD:
                positions[role] = positions[parent] + rotations[parent] @ (skeleton.at(role) - skeleton.at(parent))
            parent = role
    moves = np.zeros((len(ROLES), 4, 4))
    for role, position in positions.items():
        moves[ROLES.index(role)] = affine(rotations[role], position - rotations[role] @ skeleton.at(role))
    return with_role_moves(skeleton, moves)
