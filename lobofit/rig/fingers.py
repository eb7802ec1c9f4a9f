"""A hand's fingers, found by the skeleton's shape, and how one hand's bones carry a glove to another's."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.space import Placement, along_segments, frame, swing

DIGITS, JOINTS = 5, 3
_FEWEST = 3  # fingers
_MARKER = 0.5  # of the reach of the joint before it, under which a finger's last joint only marks its tip
_GIRTH = 0.4, 3.0  # the range of one finger's girth over another's


class Hand(NamedTuple):
    bones: Array  # (1 + 3 F, 2, 3) heads and tails: the palm's, and then each finger's from the thumb on
    radii: Array  # (1 + 3 F,) of the skin round each; the palm's is half its thickness
    across: Array  # (3,) from the first finger's knuckle to the last's
    owners: Array  # (J,) the bone that each joint moves with, or -1


def find_hand(avatar: Avatar, space: Placement, side: str) -> Hand | None:
    """In `space`. There is none where the rig has no separate fingers."""
    skeleton, vertices, leading = avatar.skeleton.moved(space), space(avatar.vertices), avatar.weights.argmax(1)
    wrist, owners = skeleton.at(side + "Hand"), np.full(len(skeleton.names), -1)
    reaches = np.zeros(len(owners))
    np.maximum.at(reaches, leading, norm(vertices - skeleton.joints[leading]))
    chains = _chains(skeleton, skeleton.roles[side + "Hand"], reaches)
    if not _FEWEST <= len(chains) <= DIGITS:
        return None
    thumb = min(chains, key=lambda chain: norm(skeleton.joints[chain[0]] - wrist))
    chains.sort(key=lambda chain: (chain is not thumb, norm(skeleton.joints[chain[0]] - skeleton.joints[thumb[1]])))
    knuckles = skeleton.joints[[chain[0] for chain in chains[1:]]]
    owners[[skeleton.roles[side + "Hand"] in skeleton.lineage(joint) for joint in range(len(owners))]] = 0
    bones = [np.array([wrist, knuckles.mean(0)])]
    for chain in chains:
        owners[chain] = len(bones) + np.arange(len(chain))
        owners[skeleton.parents == chain[-1]] = owners[chain[-1]]
        points, last = (
            skeleton.joints[chain],
            vertices[owners[leading] == owners[chain[-1]]] - skeleton.joints[chain[-1]],
        )
        along = last @ (axis := unit(last.mean(0)))
        # The bone ends in the middle of the tip's round, so that rays from it reach all of that.
        tip = points[-1] + axis * max(along.max() - norm(last - along[:, None] * axis).mean(), along.max() / 3)
        points = np.vstack([points[:-1], np.linspace(points[-1], tip, JOINTS + 2 - len(chain))])
        bones += list(np.stack([points[:-1], points[1:]], 1))
    across, found = knuckles[-1] - knuckles[0], np.array(bones)
    palm = (vertices[owners[leading] == 0] - wrist) @ unit(np.cross(across, knuckles.mean(0) - wrist))
    radii = [np.abs(palm - palm.mean()).mean() if len(palm) else norm(across) / 4]
    for chain, own in zip(chains, found[1:].reshape(-1, JOINTS, 2, 3), strict=True):
        radii += [along_segments(vertices[np.isin(leading, chain[1:])], own[:, 0], own[:, 1])[1].min(1).mean()] * JOINTS
    return Hand(found, np.array(radii), across, owners)


def _chains(skeleton: Skeleton, hand: int, reaches: Array) -> list[list[int]]:
    """Each finger's last joints, given how far each joint's skin reaches from it.

    That leaves out bones in the palm, and markers at the tips, even those that have caught a little skin.
    """
    lines = [skeleton.lineage(joint) for joint in map(int, np.flatnonzero(reaches))]
    lines = [[joint for joint in line[: line.index(hand)] if reaches[joint]] for line in lines if hand in line]
    inner = {joint for line in lines for joint in line[1:]}
    lines = [line for line in lines if len(line) > 1 and line[0] not in inner]
    markers = [len(line) > JOINTS and reaches[line[0]] < _MARKER * reaches[line[1]] for line in lines]
    return [line[int(marker) :][:JOINTS][::-1] for line, marker in zip(lines, markers, strict=True)]


def hand_maps(source: Hand, target: Hand) -> Array:
    """(1 + 3 F, 3, 3) each bone's turn, times its growth across its length."""
    old, new = (unit(hand.bones[:, 1] - hand.bones[:, 0]) for hand in (source, target))
    before, after, girths = frame(old[0], source.across), frame(new[0], target.across), target.radii / source.radii
    maps = [after * [norm(target.across) / norm(source.across), girths[0].clip(*_GIRTH), 1] @ before.T]
    rotation = palm = after @ before.T
    for k in range(1, len(old)):
        rotation = palm if k % JOINTS == 1 else rotation
        rotation, along = swing(rotation @ old[k], new[k]) @ rotation, np.outer(old[k], old[k]) / dot(old[k], old[k])
        maps.append(rotation @ (along + girths[k].clip(*_GIRTH) * (np.eye(3) - along)))
    return np.array(maps)
