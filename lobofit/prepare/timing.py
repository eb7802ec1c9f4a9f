"""Resampling point caches onto their clip's frames, from the start and the spacing that each file gives."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, floor

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.pose import CacheTiming
from lobofit.model.limits import within_limit
from lobofit.model.scene import Frames
from lobofit.prepare.sequence import AnimatedSource


def resample_caches(
    performance: AnimatedSource, caches: Sequence[Frames | None], offset: int | None = None
) -> tuple[AnimatedSource, list[Frames | None]]:
    """Resample the caches to one sample for each frame of the motion, from the first frame that all of them cover.

    That frame becomes the returned performance's `offset`. An `offset` that is given replaces the files' own starts.
    """
    frames_of = {layer: _sample_frames(cache, performance) for layer, cache in enumerate(caches) if cache}
    if offset is not None:
        frames_of = {layer: frames - frames[0] + offset for layer, frames in frames_of.items()}
    first = max((ceil(frames[0]) for frames in frames_of.values()), default=offset or 0)
    resampled = [_resampled(cache, frames_of[layer], first) if cache else None for layer, cache in enumerate(caches)]
    return replace(performance, offset=first), resampled


def first_number(performance: AnimatedSource, caches: Sequence[Frames | None]) -> int:
    """The shot's number for the first frame of resampled caches. `caches` are those whose files' own starts count.

    Where a cache and its motion disagree, one of them has an exporter's default of 0 or 1. So the later is the shot's.
    """
    motion = performance.motion
    starts = [motion.start + performance.offset]
    for cache in caches:
        if cache and cache.times is not None and (first := cache.numbered_from + cache.times[0]):
            span = np.ptp(cache.times)
            frames_per_unit = np.ptp(_sample_frames(cache, performance)) / span if span else 1
            starts.append(ceil(first * frames_per_unit - CacheTiming.SNAP))
    return max(starts)


def at_whole_frames(cache: Frames) -> Frames:
    """A body's cache with one sample for each frame of its own timeline."""
    if cache.times is None:
        return cache
    frames = _snapped(cache.times) if cache.count > 1 else cache.times.round()
    first = ceil(frames[0])
    resampled = _resampled(cache, frames, first)
    times = first + np.arange(resampled.count)
    return replace(cache, count=resampled.count, read=resampled.read, fps=cache.timeline_fps, times=times)


def _snapped(frames: Array) -> Array:
    return np.where(np.abs(frames - frames.round()) < CacheTiming.SNAP, frames.round(), frames)


def _sample_frames(cache: Frames, performance: AnimatedSource) -> Array:
    """(N,) the time of each of a cache's samples, in frames of the motion from its first. They may be fractional."""
    motion = performance.motion
    body_cache = performance.animated.cache
    times = cache.times
    consecutive = np.arange(cache.count)
    if times is None:
        return consecutive
    if body_cache is None:
        frames = (times / (cache.timeline_fps or motion.fps) - motion.clip.start) * motion.fps
    elif body_cache.times is None or body_cache.count < 2:
        return consecutive
    else:
        # The motion has one frame for each sample of the body's cache.
        ratio = body_cache.timeline_fps / cache.timeline_fps if body_cache.timeline_fps and cache.timeline_fps else 1
        frames = (times * ratio - body_cache.times[0]) / (body_cache.times[1] - body_cache.times[0])
    # Files with no start of their own say zero, and some timelines begin at 1001.
    if not times[0] or frames[0] >= len(motion) or frames[-1] < 0:
        frames = frames - frames[0]
    frames = _snapped(frames)
    # Exporters often leave the rate and the start at their defaults. The right number of samples outweighs those.
    unit_steps = np.allclose(np.diff(times), 1, atol=CacheTiming.SNAP)
    rate_is_doubtful = unit_steps or motion.fps != motion.clip.fps or body_cache is not None
    count_matches = len(motion) - cache.count in (0, 1)
    times_match = np.allclose(np.diff(frames), 1) and frames[0] >= 0 and frames[-1] < len(motion)
    return consecutive if rate_is_doubtful and count_matches and not times_match else frames


def _resampled(cache: Frames, frames: Array, first: int) -> Frames:
    """A cache whose samples are at `frames`, at whole frames from `first`. Linear, as in USD and mesh cache players."""
    count = max(floor(frames[-1]) - first + 1, 0)
    within_limit(count, "frames")

    def read(frame: int) -> Array:
        sample, fraction = divmod(float(np.interp(first + frame, frames, np.arange(cache.count))), 1)
        before = cache.read(int(sample))
        return before + fraction * (cache.read(int(sample) + 1) - before) if fraction else before

    return Frames(count, read)
