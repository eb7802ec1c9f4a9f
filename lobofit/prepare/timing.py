"""Which frames of its clip a cache's samples are, from the start and the spacing that its file gives."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, floor

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.model.limits import within_limit
from lobofit.model.scene import Frames
from lobofit.prepare.sequence import Performance

_SNAP = 0.02  # frames: files round their times


def on_clip(
    performance: Performance, caches: Sequence[Frames | None], offset: int | None = None
) -> tuple[Performance, list[Frames | None]]:
    """The caches with a sample on each frame of the motion, from the first that all have: the performance's `offset`.

    An `offset` that is given takes the place of the files' own starts.
    """
    places = {k: _frames_of(cache, performance) for k, cache in enumerate(caches) if cache}
    if offset is not None:
        places = {k: frames - frames[0] + offset for k, frames in places.items()}
    first = max((ceil(frames[0]) for frames in places.values()), default=offset or 0)
    return replace(performance, offset=first), [
        cache and _resampled(cache, places[k], first) for k, cache in enumerate(caches)
    ]


def _frames_of(cache: Frames, performance: Performance) -> Array:
    """(N,) rising, counted from the motion's first frame."""
    motion, body, times, in_turn = performance.motion, performance.meshes, cache.times, np.arange(cache.count)
    if times is None or (body and (body.times is None or body.count < 2)):
        return in_turn
    if body and body.times is not None:
        ratio = body.timeline_fps / cache.timeline_fps if body.timeline_fps and cache.timeline_fps else 1
        frames = (times * ratio - body.times[0]) / (body.times[1] - body.times[0])
    else:
        frames = (times / (cache.timeline_fps or motion.fps) - motion.clip.start) * motion.fps
    # Files with no start of their own say zero, and some timelines begin at 1001.
    if not times[0] or frames[0] >= len(motion) or frames[-1] < 0:
        frames = frames - frames[0]
    frames = np.where(np.abs(frames - frames.round()) < _SNAP, frames.round(), frames)
    # Exporters often leave the rate and the start at their defaults. The right number of samples outweighs them.
    dense = np.allclose(np.diff(times), 1, atol=_SNAP) or motion.fps != motion.clip.fps or bool(body)
    fits = np.allclose(np.diff(frames), 1) and frames[0] >= 0 and frames[-1] < len(motion)
    return in_turn if dense and len(motion) - cache.count in (0, 1) and not fits else frames


def _resampled(cache: Frames, frames: Array, first: int) -> Frames:
    """Blended linearly between samples, as USD and mesh cache players do."""
    within_limit(count := max(floor(frames[-1]) - first + 1, 0), "frames")

    def read(frame: int) -> Array:
        sample, share = divmod(float(np.interp(first + frame, frames, np.arange(cache.count))), 1)
        before = cache.read(int(sample))
        return before + share * (cache.read(int(sample) + 1) - before) if share else before

    return Frames(count, read)
