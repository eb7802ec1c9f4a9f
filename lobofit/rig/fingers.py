"""Finding a hand's finger bones by the skeleton's shape, and the linear maps that carry a glove between two hands."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.constants.body import Fingers
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.space import Placement, along_segments, frame, swing

_PALM = 0  # its number among a hand's bones


class Hand(NamedTuple):
    """A hand with F fingers has 1 + 3F bones: the palm, then three for each finger from the thumb on."""

    bones: Array  # (1 + 3F, 2, 3) heads and tails
    radii: Array  # (1 + 3F,) of the skin round each bone; the palm's is half its thickness
    knuckle_line: Array  # (3,) from the index finger's knuckle to the last finger's
    owners: Array  # (J,) the bone that each of the skeleton's joints moves with, or -1


def find_hand(avatar: Avatar, space: Placement, side: str) -> Hand | None:
    """The Left or Right hand, in `space`. None if the rig has no separate fingers."""
    skeleton = avatar.skeleton.moved(space)
    vertices = space(avatar.vertices)
    joints = skeleton.joints
    wrist_joint = skeleton.roles[side + "Hand"]
    wrist = joints[wrist_joint]
    # SciPy's argmax sorts a sparse matrix in place, and the avatar's arrays may be shared or read-only.
    dominant_joint = avatar.weights.copy().argmax(1)
    skin_reach = np.zeros(len(joints))
    np.maximum.at(skin_reach, dominant_joint, norm(vertices - joints[dominant_joint]))
    fingers = _finger_chains(skeleton, wrist_joint, skin_reach)
    if not Fingers.MIN_COUNT <= len(fingers) <= Fingers.MAX_COUNT:
        return None
    thumb = min(fingers, key=lambda finger: norm(joints[finger[0]] - wrist))
    fingers.sort(key=lambda finger: (finger is not thumb, norm(joints[finger[0]] - joints[thumb[1]])))
    knuckles = joints[[finger[0] for finger in fingers[1:]]]
    knuckle_line = knuckles[-1] - knuckles[0]

    owners = np.array([_PALM if wrist_joint in skeleton.lineage(joint) else -1 for joint in range(len(joints))])
    bones = [np.array([wrist, knuckles.mean(0)])]
    finger_radii = []
    for finger in fingers:
        last = finger[-1]
        owners[finger] = len(bones) + np.arange(len(finger))
        owners[skeleton.parents == last] = owners[last]
        finger_bones = _finger_bones(joints[finger], vertices[owners[dominant_joint] == owners[last]])
        bones += list(finger_bones)
        skin = vertices[np.isin(dominant_joint, finger[1:])]
        distances = along_segments(skin, finger_bones[:, 0], finger_bones[:, 1])[1]
        finger_radii += [distances.min(1).mean()] * Fingers.JOINTS
    palm_normal = unit(np.cross(knuckle_line, knuckles.mean(0) - wrist))
    heights = (vertices[owners[dominant_joint] == _PALM] - wrist) @ palm_normal
    palm_radius = np.abs(heights - heights.mean()).mean() if len(heights) else norm(knuckle_line) / 4
    return Hand(np.array(bones), np.array([palm_radius, *finger_radii]), knuckle_line, owners)


def _finger_chains(skeleton: Skeleton, wrist: int, skin_reach: Array) -> list[list[int]]:
    """Each finger's last two or three skinned joints, from the knuckle outwards.

    `skin_reach` is (J,), how far each joint's skin extends from it. This leaves out the bones in the palm, and the
    markers at the tips, even those that have caught a little skin.
    """
    lineages = [skeleton.lineage(int(joint)) for joint in np.flatnonzero(skin_reach)]
    chains = [[j for j in lineage[: lineage.index(wrist)] if skin_reach[j]] for lineage in lineages if wrist in lineage]
    ancestors = {joint for chain in chains for joint in chain[1:]}
    fingers = []
    for chain in chains:
        if len(chain) > 1 and chain[0] not in ancestors:
            if len(chain) > Fingers.JOINTS and skin_reach[chain[0]] < Fingers.MARKER_REACH * skin_reach[chain[1]]:
                chain = chain[1:]
            fingers.append(chain[: Fingers.JOINTS][::-1])
    return fingers


def _finger_bones(joints: Array, tip_skin: Array) -> Array:
    """(3, 2, 3) a finger's bones, from its joints and the (N, 3) skin of the last. With two, the last bone is halved.

    The finger ends at the centre of its rounded tip, so that rays from the bone reach all of the tip.
    """
    offsets = tip_skin - joints[-1]
    axis = unit(offsets.mean(0))
    along = offsets @ axis
    radius = norm(offsets - along[:, None] * axis).mean()
    tip = joints[-1] + axis * max(along.max() - radius, along.max() / 3)
    points = np.vstack([joints[:-1], np.linspace(joints[-1], tip, Fingers.JOINTS + 2 - len(joints))])
    return np.stack([points[:-1], points[1:]], 1)


def hand_maps(source: Hand, target: Hand) -> Array:
    """(1 + 3F, 3, 3) for each bone: scale across its axis by the ratio of girths, then rotate onto the target's."""
    source_axes = unit(source.bones[:, 1] - source.bones[:, 0])
    target_axes = unit(target.bones[:, 1] - target.bones[:, 0])
    source_palm = frame(source_axes[_PALM], source.knuckle_line)
    target_palm = frame(target_axes[_PALM], target.knuckle_line)
    girths = (target.radii / source.radii).clip(*Fingers.GIRTH_RATIOS)
    palm_width = norm(target.knuckle_line) / norm(source.knuckle_line)
    maps = [target_palm * [palm_width, girths[_PALM], 1] @ source_palm.T]
    for knuckle in range(1, len(girths), Fingers.JOINTS):
        rotation = target_palm @ source_palm.T
        for bone in range(knuckle, knuckle + Fingers.JOINTS):
            axis = source_axes[bone]
            rotation = swing(rotation @ axis, target_axes[bone]) @ rotation
            axial = np.outer(axis, axis) / dot(axis, axis)
            maps.append(rotation @ (axial + girths[bone] * (np.eye(3) - axial)))
    return np.array(maps)
