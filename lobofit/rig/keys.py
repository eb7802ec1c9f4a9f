"""Evenly spaced keys of a clip. Values that are found at them, and blended by a cubic B-spline, are smooth in time."""

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.pose import ClipCorrection
from lobofit.model.motion import Motion

_B_SPLINE_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def keys_around(motion: Motion, frame: float) -> tuple[range, Array]:
    """The four keys that a frame is blended from, and their (4,) weights."""
    key, fraction = divmod(frame / motion.fps / ClipCorrection.KEY_SECONDS, 1)
    return range(int(key) - 1, int(key) + 3), fraction ** np.arange(4) @ _B_SPLINE_BASIS


def key_frame(motion: Motion, key: int) -> float:
    """Keys beyond the clip take its first or last frame."""
    return np.clip(key * ClipCorrection.KEY_SECONDS * motion.fps, 0, len(motion) - 1)
