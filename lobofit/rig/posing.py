"""Posing any avatar by any rig's motion."""

from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, apply, norm
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.motion import Motion, lowest_ankle
from lobofit.model.roles import ARMS, LEGS, ROLES, SPINE, TRUNK
from lobofit.model.space import Placement, affine, nearest_rotation, swing


def _crotch(skeleton: Skeleton) -> Array:
    return (skeleton.at("LeftUpLeg") + skeleton.at("RightUpLeg")) / 2


def _leg_length(skeleton: Skeleton) -> float:
    return float(norm(np.diff([skeleton.at(role) for role in LEGS[0][:3]], axis=0)).sum())


def skin(points: Array, weights: Array, moves: Array) -> Array:
    """Linear blend skinning by (J, 4, 4) moves."""
    blended = (weights @ moves.reshape(-1, 16)).reshape(-1, 4, 4)
    return apply(blended[:, :3, :3], points) + blended[:, :3, 3]


def posed(avatar: Avatar, skeleton: Skeleton) -> Avatar:
    """The avatar with its own joints moved."""
    moves = skeleton.transforms @ np.linalg.pinv(avatar.skeleton.transforms)
    moved = replace(avatar.skeleton, transforms=skeleton.transforms, rest_size=avatar.skeleton.size)
    return replace(avatar, vertices=skin(avatar.vertices, avatar.weights, moves), skeleton=moved)


def further_posed(rest: Avatar, avatar: Avatar, moves: Array) -> Avatar:
    """A pose of `rest`, with its roles moved on by (len(ROLES), 4, 4) moves."""
    skeleton = avatar.skeleton
    return posed(rest, replace(skeleton, transforms=moves[skeleton.owners()] @ skeleton.transforms))


def retarget(skeleton: Skeleton, motion: Motion, frame: float) -> Skeleton:
    """Another rig's pose on this one. Its travel and height scale with the legs, so the feet stay near the floor."""
    now, scale = motion.at(frame), _leg_length(skeleton) / _leg_length(motion.rest)
    upright = motion.rest.standard().rotation.T @ skeleton.standard().rotation
    copied = _copy_pose(skeleton, motion.rest, now, upright)
    # Planting the lower foot in each frame would jolt the body at every change of foot.
    old, new = _crotch(motion.rest), _crotch(skeleton)
    old[1], new[1] = motion.floor, lowest_ankle(skeleton)
    return copied.moved(Placement(shift=new + scale * (_crotch(now) - old) - _crotch(copied)))


def match_pose(avatar: Avatar, model: Skeleton) -> Avatar:
    """The avatar with its limbs pointing as the model's do. Its trunk stays where it is."""
    model = model.moved(Placement(rotation=avatar.skeleton.standard().rotation.T @ model.standard().rotation))
    return posed(avatar, _copy_pose(avatar.skeleton, model, model, np.eye(3)))


def _copy_pose(skeleton: Skeleton, rest: Skeleton, now: Skeleton, upright: Array) -> Skeleton:
    """First swing the limbs into the other rig's rest pose, then turn each bone as that rig's turned."""
    turned = nearest_rotation(now.transforms[:, :3, :3] @ np.linalg.pinv(rest.transforms[:, :3, :3]))
    trunk = [role for role in TRUNK if role in skeleton.roles]
    own, other = ([role for role in ("Hips", *SPINE) if role in rig.roles] for rig in (skeleton, rest))
    # Spines of different lengths meet at the hips and at the chest.
    drivers = {role: other[round(k * (len(other) - 1) / max(len(own) - 1, 1))] for k, role in enumerate(own)}
    rotations, aligned, places = {"": upright}, {"": upright}, {}
    for chain, parent in [(trunk, ""), *((arm, own[-1]) for arm in ARMS), *((leg, "Hips") for leg in LEGS)]:
        present = [role for role in chain if role in skeleton.roles]
        for role, child in zip(present, [*present[1:], ""], strict=True):
            aligned[role] = aligned[parent]
            if role.endswith(("Arm", "Leg")):
                bone, model = (rig.at(child) - rig.at(role) for rig in (skeleton, rest))
                aligned[role] = swing(aligned[parent] @ bone, model) @ aligned[parent]
            driver = drivers.get(role, role)
            follows = driver not in rest.roles or role.endswith("Finger")
            rotations[role] = rotations[parent] if follows else turned[rest.roles[driver]] @ aligned[role]
            places[role] = skeleton.at(role)
            if parent:
                places[role] = places[parent] + rotations[parent] @ (skeleton.at(role) - skeleton.at(parent))
            parent = role
    moves = {role: affine(rotations[role], places[role] - rotations[role] @ skeleton.at(role)) for role in places}
    transforms = np.array([moves[ROLES[owner]] for owner in skeleton.owners()]) @ skeleton.transforms
    return replace(skeleton, transforms=transforms)
