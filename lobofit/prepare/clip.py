"""Pose correction that is smooth over a clip.

Corrected independently, a hand may lie on a thigh in one frame and beside it in the next. So only evenly spaced keys
are corrected independently, and each frame is held near a uniform cubic B-spline of their corrections.
A frame's result depends on the clip alone, and not on which other frames are asked for.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary, ref

import numpy as np
from cachetools import LRUCache

from lobofit.backend.arrays import Array
from lobofit.constants.pose import ClipCorrection
from lobofit.model.avatar import Avatar
from lobofit.model.motion import Motion
from lobofit.prepare.body import Body
from lobofit.prepare.limbs import CorrectedPose, clear_limbs
from lobofit.rig.posing import posed, retarget

_B_SPLINE_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6

# Each rest body's most recent keys. They die with the body, are not pickled with it, and keep no motion alive.
_KEYS_OF: WeakKeyDictionary[Body, LRUCache[tuple[ref[Motion], int], Array]] = WeakKeyDictionary()


def correct_clip_frame(rest: Body, motion: Motion, frame: float) -> CorrectedPose:
    """The body retargeted to one frame of a motion, with its self-penetration removed."""
    key, fraction = divmod(frame / motion.fps / ClipCorrection.KEY_SECONDS, 1)
    control_points = [_key_rotations(rest, motion, int(key) + k) for k in range(-1, 3)]
    guide = np.tensordot(fraction ** np.arange(4) @ _B_SPLINE_BASIS, control_points, 1)
    return clear_limbs(rest, _retargeted(rest, motion, frame), guide)


def excerpt(motion: Motion, frames: range) -> Motion:
    """A copy that holds only the poses that correcting some frames reads. Unlike a file's reader, it can be pickled."""
    first, last = (int(frame / motion.fps / ClipCorrection.KEY_SECONDS) for frame in (frames[0], frames[-1]))
    needed = {*frames, *(_key_frame(motion, key) for key in range(first - 2, last + 4))}
    poses = {frame / motion.fps: motion.clip.at(frame / motion.fps) for frame in needed}
    copy = replace(motion, clip=replace(motion.clip, at=poses.__getitem__))
    vars(copy)["floor"] = motion.floor
    return copy


def _key_frame(motion: Motion, key: int) -> float:
    """Keys beyond the clip take its first or last frame."""
    return np.clip(key * ClipCorrection.KEY_SECONDS * motion.fps, 0, len(motion) - 1)


def _key_rotations(rest: Body, motion: Motion, key: int) -> Array:
    """(J, 3) the correction at one key."""
    cache = _KEYS_OF.setdefault(rest, LRUCache(ClipCorrection.CACHED_KEYS))
    if (ref(motion), key) not in cache:
        cache[ref(motion), key] = clear_limbs(rest, _retargeted(rest, motion, _key_frame(motion, key))).rotations
    return cache[ref(motion), key]


def _retargeted(rest: Body, motion: Motion, frame: float) -> Avatar:
    return posed(rest.avatar, retarget(rest.avatar.skeleton, motion, frame))
