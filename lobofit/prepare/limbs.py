"""Pose correction: removing a pose's self-penetration by the least joint rotations that leave room for cloth.

Gauss-Newton minimises, over a few joints' rotation vectors, the sum of
- the joints' stiffness (see `limb_joints`),
- a spring on each ankle that is near the floor, which keeps planted feet in place, and
- a Huber penalty on each skin sample's shortfall from its clearance (see `limb_contacts`).
Lengths are metres on a body of human size.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, apply, blend, cross, norm, unit
from lobofit.constants.pose import LimbContact, PoseCorrection
from lobofit.mesh.topology import face_normals
from lobofit.model.avatar import Avatar
from lobofit.model.motion import lowest_ankle
from lobofit.model.roles import ARMS, LEGS, ROLES
from lobofit.model.space import Placement, nearest_rotation
from lobofit.prepare.body import Body
from lobofit.prepare.floor import on_floor
from lobofit.prepare.limb_contacts import SkinSamples, find_contacts, skin_samples
from lobofit.prepare.limb_joints import FreeJoints, free_joints
from lobofit.rig.posing import posed, skin, with_role_moves


class CorrectedPose(NamedTuple):
    avatar: Avatar
    change: float  # degrees: the largest turn of a joint
    rotations: Array  # (J, 3) each free joint's turn, as a rotation vector in its own axes


def clear_limbs(rest: Body, avatar: Avatar, guide: Array | None = None) -> CorrectedPose:
    """Turn the limbs of `avatar`, which is a pose of `rest`, out of its trunk, out of each other, and out of the floor.

    `guide` is a correction's `rotations`, to start from and stay near. Without one, a limb leaves by the nearer side.
    """
    if avatar.floor is not None:
        to_set = Placement(shift=np.array([0, avatar.floor - rest.avatar.vertices[:, 1].min(), 0]))
        corrected = clear_limbs(rest, replace(avatar.moved(to_set.inverse()), floor=None), guide)
        return corrected._replace(avatar=replace(corrected.avatar.moved(to_set), floor=avatar.floor))
    size = rest.avatar.skeleton.size
    skeleton = avatar.skeleton.moved(Placement(1 / size))
    joints = free_joints(skeleton)
    joint_axes = nearest_rotation(skeleton.transforms[[skeleton.roles[role] for role in joints.roles], :3, :3])
    if guide is None:
        start = _arms_out(joints)
        iterations = PoseCorrection.ITERATIONS
    else:
        start = apply(joint_axes, guide)
        iterations = PoseCorrection.GUIDED_ITERATIONS
        joints = joints._replace(stiffness=PoseCorrection.GUIDE_STIFFNESS * joints.stiffness, neutral=start)
    planted_height = lowest_ankle(rest.avatar.skeleton) / size
    rotations = _solve(skin_samples(rest), avatar.vertices / size, joints, planted_height, start, iterations)
    if rotations.any():
        moves = joints.moves(rotations)
        moves[:, :3, 3] *= size
        avatar = posed(rest.avatar, with_role_moves(avatar.skeleton, moves))
    avatar, foot_pitch = on_floor(rest, avatar)
    change = float(np.degrees(max(norm(rotations).max(), foot_pitch)))
    return CorrectedPose(avatar, change, apply(joint_axes.mT, rotations))


def with_hands_clear(rest: Body, moves: Array) -> Array:
    """A pose with its forearms and hands lifted well clear of the body, for cloth to pass under them.

    The pose and the result are (R, 4, 4) skinning matrices, from the rest pose in standard space.
    """
    samples = skin_samples(rest)
    on_forearms = samples.weights[:, np.isin(ROLES, [arm[2:] for arm in ARMS])].sum(1)
    clearances = {
        pair: clearance + PoseCorrection.HOVER_CLEARANCE * on_forearms[samples.of_part[pair.limb]]
        for pair, clearance in samples.clearances.items()
        if pair.limb in [arm[1:] for arm in ARMS]
    }
    samples = samples._replace(clearances=clearances)
    joints = free_joints(with_role_moves(rest.skeleton, moves), arms_only=True)
    vertices = skin(rest.solid.vertices, rest.weights, moves)
    rotations = _solve(samples, vertices, joints, 0, joints.neutral, PoseCorrection.HOVER_ITERATIONS)
    return joints.moves(rotations) @ moves


def _arms_out(joints: FreeJoints) -> Array:
    """(J, 3) a first guess with both arms swung outwards, so that one deep in the trunk leaves by its own side."""
    at = joints.skeleton.at
    leftward = unit(at("LeftArm") - at("RightArm"))
    rotations = np.zeros_like(joints.centres)
    for arm, outward in zip(ARMS, (leftward, -leftward), strict=True):
        upper_arm = unit(at(arm[2]) - at(arm[1]))
        rotations[joints.roles.index(arm[1])] = PoseCorrection.ARMS_OUT * np.cross(upper_arm, outward)
    return rotations


def _solve(
    samples: SkinSamples, vertices: Array, joints: FreeJoints, planted_height: float, rotations: Array, iterations: int
) -> Array:
    """(J, 3) the rotation vectors that minimise the cost, from a first guess at them. All zero if they are negligible.

    `vertices` is the (V, 3) uncorrected pose, and `planted_height` is that of an ankle whose foot is on the floor.
    """
    start_points = blend(vertices, samples.corners, samples.barycentrics)
    start_normals = face_normals(vertices, samples.corners)
    joint_weights = samples.weights @ joints.subtrees  # (N, J) how much each sample turns with each joint
    joint_roles = [ROLES.index(role) for role in joints.roles]
    pairs = [pair for pair in samples.clearances if not pair.is_straight_hinge(joints.skeleton)]
    for _ in range(iterations):
        moves = joints.moves(rotations)
        points = skin(start_points, samples.weights, moves)
        normals = unit(skin(start_normals, samples.weights, moves * [1, 1, 1, 0]))
        centres = apply(moves[joint_roles, :3, :3], joints.centres) + moves[joint_roles, :3, 3]
        rows = []
        for pair in pairs:
            limb = samples.of_part[pair.limb]
            clearances = samples.clearances[pair]
            reach = max(clearances.max(), LimbContact.HAND_CLEARANCE)
            contacts = find_contacts(points, normals, limb, samples.of_part[pair.obstacle], reach)
            touching = limb[contacts.samples]
            # A joint at c changes a gap by (x - c) × n, as far as it turns the sample and not the obstacle.
            torques = cross(points[touching, None] - centres, contacts.normals[:, None])
            jacobian = torques * (joint_weights[touching] - joint_weights[contacts.nearest])[..., None]
            depths = clearances[contacts.samples] - contacts.gaps
            rows.append((jacobian.reshape(-1, rotations.size), depths, contacts.confidence))
        jacobian, depths, confidence = map(np.concatenate, zip(*rows, strict=True))
        hessian, gradient = _ankle_springs(joints, moves, centres, planted_height)
        hessian += joints.stiffness
        gradient += joints.stiffness @ (rotations - joints.neutral).ravel()
        step = _step(hessian, gradient, jacobian, depths, confidence * PoseCorrection.CONTACT_STIFFNESS)
        rotations = rotations + _clamped(step.reshape(-1, 3), PoseCorrection.MAX_STEP)
        rotations = _clamped(rotations, PoseCorrection.MAX_TURN)
        if np.abs(step).max() < PoseCorrection.TOLERANCE:
            break
    return rotations * (np.abs(rotations).max() > PoseCorrection.TOLERANCE)


def _ankle_springs(joints: FreeJoints, moves: Array, centres: Array, planted_height: float) -> tuple[Array, Array]:
    """The (3J, 3J) Gauss-Newton Hessian and (3J,) gradient of the springs that hold ankles near the floor in place."""
    ankles = np.array([joints.skeleton.at(leg[2]) for leg in LEGS])
    feet = [ROLES.index(leg[2]) for leg in LEGS]
    planted = np.exp(-(((ankles[:, 1] - planted_height).clip(0) / PoseCorrection.AIRBORNE_HEIGHT) ** 2))
    by_axis = [PoseCorrection.ANKLE_HORIZONTAL, PoseCorrection.ANKLE_VERTICAL, PoseCorrection.ANKLE_HORIZONTAL]
    stiffness = np.outer(planted, by_axis).ravel()
    shifts = moves[feet, :3, 3]
    levers = cross(np.eye(3)[:, None, None], (ankles + shifts)[:, None] - centres) * joints.subtrees[feet][..., None]
    jacobian = levers.transpose(1, 3, 2, 0).reshape(len(stiffness), -1)
    return jacobian.T @ (stiffness[:, None] * jacobian), jacobian.T @ (stiffness * shifts.ravel())


def _step(hessian: Array, gradient: Array, jacobian: Array, depths: Array, weights: Array) -> Array:
    """(3J,) the step s that minimises ½ sᵀHs + gᵀs + Σ w huber(max(depth - J s, 0)), summed over the contacts.

    By iteratively reweighted least squares, with each update damped by half.
    """
    step = np.zeros(len(gradient))
    for _ in range(PoseCorrection.REWEIGHTINGS):
        remaining = depths - jacobian @ step
        active = np.flatnonzero(remaining > 0)
        huber_weights = weights[active] / np.maximum(remaining[active] / PoseCorrection.HUBER_DEPTH, 1)
        weighted = jacobian[active].T * huber_weights
        solution = np.linalg.solve(hessian + weighted @ jacobian[active], weighted @ depths[active] - gradient)
        step += (solution - step) / 2
    return step


def _clamped(rotations: Array, max_angle: float) -> Array:
    return rotations * (max_angle / np.maximum(norm(rotations), max_angle))[:, None]
