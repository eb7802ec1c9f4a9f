"""PC2 and MDD point caches, which differ only in their headers and byte order."""

import struct
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io.files import read_start
from lobofit.model.limits import within_limit
from lobofit.model.motion import key_rate
from lobofit.model.scene import Frames

_PC2_HEADER = struct.Struct("<12siiffi")  # signature, version, points, first frame, frames per sample, samples
_MIN_STEP = 1e-4  # frames; a header outside these bounds has no usable timing
_MAX_FRAME = 1e7


def read_pc2(path: Path) -> Frames:
    signature, _, points, start, step, count = _PC2_HEADER.unpack_from(read_start(path, streamed=True))
    if signature != b"POINTCACHE2\0":
        raise InputError("it does not begin as a PC2 file does. Export it again.")
    frames = _samples(path, _PC2_HEADER.size, count, points, "<f4")
    timed = abs(start) < _MAX_FRAME and _MIN_STEP < step < _MAX_FRAME
    return replace(frames, times=start + step * np.arange(count)) if timed else frames


def read_mdd(path: Path) -> Frames:
    count, points = struct.unpack_from(">ii", read_start(path, streamed=True))
    frames = _samples(path, 8 + 4 * count, count, points, ">f4")
    with np.errstate(invalid="ignore"):
        times = np.fromfile(path, ">f4", count, offset=8).astype(float)
    if len(times) < 2 or not np.isfinite(times).all() or not (np.diff(times) > 0).all():
        return frames
    fps = key_rate(times)
    return replace(frames, fps=fps, times=times * fps, timeline_fps=fps)


def _samples(path: Path, start: int, count: int, points: int, dtype: str) -> Frames:
    """`count` consecutive (points, 3) arrays of 4-byte floats, from the byte offset `start`."""
    within_limit(count, "frames")
    within_limit(points, "vertices")
    frame_size = 12 * points
    stored = (path.stat().st_size - start) // max(frame_size, 1)
    if stored < count:
        raise InputError(f"it promises {count:,} frames and holds {max(stored, 0):,}. Is the file cut off?")
    return Frames(count, lambda k: np.fromfile(path, dtype, 3 * points, offset=start + frame_size * k).reshape(-1, 3))


def write_pc2(out: IO[bytes], count: int, points: int, frames: Iterable[Array], start: int = 0, step: int = 1) -> None:
    """Write `count` (points, 3) samples, which lie at frames `start`, `start + step` and so on."""
    out.write(_PC2_HEADER.pack(b"POINTCACHE2\0", 1, points, start, step, count))
    for vertices in frames:
        out.write(vertices.astype("<f4").tobytes())
