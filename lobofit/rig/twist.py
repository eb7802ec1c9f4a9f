"""Sharing a hand's roll along its forearm.

Where two joints share skin equally and differ by a roll θ, linear blend skinning shrinks it to cos(θ/2) of its radius.
So each joint that moves the forearm's skin takes a share of the roll: how far along the forearm that skin lies. That
drives a rig's twist joints, whatever their names, and gives a forearm without any about half. No joint changes place.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, unit
from lobofit.constants.pose import Twist
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.roles import ARMS, ROLES
from lobofit.model.space import affine, along_segments, nearest_rotation


def with_shared_twist(avatar: Avatar, pose: Skeleton) -> Skeleton:
    """A pose of the avatar in which each body part moves rigidly, with each forearm's roll spread over its joints."""
    rest = avatar.skeleton
    owners = rest.owners()
    moves = pose.transforms @ np.linalg.pinv(rest.transforms)
    for _, upper_arm, forearm, hand, finger in ARMS:
        turns = nearest_rotation(moves[[rest.roles[role] for role in (upper_arm, forearm, hand)], :3, :3])
        axis = unit(rest.at(hand) - rest.at(forearm))
        at_elbow = _roll(turns[0].T @ turns[1], axis)
        unrolled = turns[1] @ Rotation.from_rotvec(-at_elbow * axis).as_matrix()
        roll = _roll(unrolled.T @ turns[2], axis)
        joints = np.flatnonzero(owners == ROLES.index(forearm))
        shares = _shares(avatar, joints, rest.at(forearm), rest.at(hand))
        kept = _limited(roll, Twist.MAX_STEP / np.diff(np.sort([0, *shares, 1])).max())
        moves[joints] @= _rolls(shares * kept - at_elbow, axis, rest.at(hand))
        of_hand = np.isin(owners, [ROLES.index(hand), ROLES.index(finger)])
        moves[of_hand] @= _rolls(np.array([kept - roll]), axis, rest.at(hand))
    return replace(pose, transforms=moves @ rest.transforms)


def _roll(rotation: Array, axis: Array) -> float:
    """The twist about a unit axis, from -π to π, in the swing-twist decomposition of a (3, 3) rotation."""
    *vector, scalar = Rotation.from_matrix(rotation).as_quat(canonical=True)
    return float(2 * np.arctan2(axis @ vector, scalar))


def _shares(avatar: Avatar, joints: Array, elbow: Array, wrist: Array) -> Array:
    """(N,) where each joint's skin is centred, from 0 at the elbow to 1 at the wrist.

    That is the middle of the range that its weights reach, since a mean would depend on where the mesh is finer.
    A joint with no skin counts as the nearest to the middle that has some.
    """
    weights = avatar.weights[:, joints].toarray()
    along = along_segments(avatar.vertices, elbow[None], wrist[None])[0][:, 0].clip(0, 1)
    shares = np.full(len(joints), np.nan)
    for k in np.flatnonzero(weights.max(0) > Twist.MIN_WEIGHT):
        reached = along[weights[:, k] > weights[:, k].max() / 2]
        shares[k] = (reached.min() + reached.max()) / 2
    middle = min(shares[np.isfinite(shares)], key=lambda share: abs(share - 0.5), default=0.5)
    return np.nan_to_num(shares, nan=middle)


def _limited(roll: float, limit: float) -> float:
    """The roll, clamped. It returns to zero at half a turn, where its sign changes, so that it never jumps."""
    limit = min(limit, Twist.MAX_ROLL)
    return float(np.sign(roll) * np.interp(abs(roll), [0, limit, Twist.MAX_ROLL + 1e-9, np.pi], [0, limit, limit, 0]))


def _rolls(angles: Array, axis: Array, centre: Array) -> Array:
    """(N, 4, 4) rotations by (N,) angles about the line through `centre`."""
    rotations = Rotation.from_rotvec(np.outer(angles, axis)).as_matrix()
    return affine(rotations, centre - rotations @ centre)
