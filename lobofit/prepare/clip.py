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
from lobofit.model.motion import Motion
from lobofit.prepare.body import Body
from lobofit.prepare.limbs import CorrectedPose, clear_limbs
from lobofit.rig.keys import key_frame, keys_around
from lobofit.rig.playback import in_motion

# Each rest body's most recent keys. They die with the body, are not pickled with it, and keep no motion alive.
_KEYS_OF: WeakKeyDictionary[Body, LRUCache[tuple[ref[Motion], int], Array]] = WeakKeyDictionary()


def correct_clip_frame(rest: Body, motion: Motion, frame: float) -> CorrectedPose:
    """The body retargeted to one frame of a motion, with its self-penetration removed."""
    keys, weights = keys_around(motion, frame)
    guide = np.tensordot(weights, [_key_rotations(rest, motion, key) for key in keys], 1)
    return clear_limbs(rest, in_motion(rest.avatar, motion, frame), guide)


def excerpt(motion: Motion, frames: range) -> Motion:
    """A copy that holds only the poses that correcting some frames reads. Unlike a file's reader, it can be pickled."""
    needed: set[float] = {*frames}
    for _ in range(2):  # a frame's correction reads keys, and planting their feet reads the keys around those
        needed |= {key_frame(motion, key) for frame in needed for key in keys_around(motion, frame)[0]}
    poses = {frame / motion.fps: motion.clip.at(frame / motion.fps) for frame in needed}
    copy = replace(motion, clip=replace(motion.clip, at=poses.__getitem__, points=None))
    vars(copy)["footing"] = motion.footing
    return copy


def _key_rotations(rest: Body, motion: Motion, key: int) -> Array:
    """(J, 3) the correction at one key."""
    cache = _KEYS_OF.setdefault(rest, LRUCache(ClipCorrection.CACHED_KEYS))
    if (ref(motion), key) not in cache:
        pose = in_motion(rest.avatar, motion, key_frame(motion, key))
        cache[ref(motion), key] = clear_limbs(rest, pose).rotations
    return cache[ref(motion), key]
