"""Mending a clip's poses, so that the mend moves smoothly from frame to frame.

Mended alone, a hand may lie on a thigh in one frame and beside it in the next. So only key moments are mended alone,
and each frame stays near a cubic B-spline of their turns. It depends on the clip alone, and on no other row.
"""

from functools import lru_cache

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Avatar
from lobofit.model.motion import Motion
from lobofit.prepare.body import Body
from lobofit.prepare.limbs import Mended, clear_limbs
from lobofit.rig.posing import posed, retarget

KEY_SECONDS = 0.1  # from one key moment to the next
_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def clear_clip(rest: Body, motion: Motion, frame: float) -> Mended:
    key, share = divmod(frame / motion.fps / KEY_SECONDS, 1)
    turns = [_key_rotations(rest, motion, int(key) + k) for k in range(-1, 3)]
    return clear_limbs(rest, _in_frame(rest, motion, frame), np.tensordot(share ** np.arange(4) @ _SPLINE, turns, 1))


@lru_cache(16)
def _key_rotations(rest: Body, motion: Motion, key: int) -> Array:
    frame = np.clip(key * KEY_SECONDS * motion.fps, 0, len(motion) - 1)
    return clear_limbs(rest, _in_frame(rest, motion, frame)).rotations


def _in_frame(rest: Body, motion: Motion, frame: float) -> Avatar:
    return posed(rest.avatar, retarget(rest.avatar.skeleton, motion, frame))
