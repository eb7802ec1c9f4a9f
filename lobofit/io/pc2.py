"""PC2, and MDD, which differs from it only in its header and byte order."""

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

_PC2 = struct.Struct("<12siiffi")  # signature, version, points, first frame, frames a sample, samples


def read_pc2(path: Path) -> Frames:
    signature, _, points, start, step, count = _PC2.unpack_from(read_start(path, streamed=True))
    if signature != b"POINTCACHE2\0":
        raise InputError("it does not begin as a PC2 file does. Export it again.")
    frames = _raw(path, _PC2.size, count, points, "<f4")
    timed = abs(start) < 1e7 and 1e-4 < step < 1e7
    return replace(frames, times=start + step * np.arange(count)) if timed else frames


def read_mdd(path: Path) -> Frames:
    count, points = struct.unpack_from(">ii", read_start(path, streamed=True))
    frames = _raw(path, 8 + 4 * count, count, points, ">f4")
    with np.errstate(invalid="ignore"):
        times = np.fromfile(path, ">f4", count, offset=8).astype(float)
    if len(times) < 2 or not np.isfinite(times).all() or not (np.diff(times) > 0).all():
        return frames
    return replace(frames, fps=(fps := key_rate(times)), times=times * fps, timeline_fps=fps)


def _raw(path: Path, start: int, count: int, points: int, dtype: str) -> Frames:
    within_limit(count, "frames")
    within_limit(points, "vertices")
    if (held := (path.stat().st_size - start) // max(12 * points, 1)) < count:
        raise InputError(f"it promises {count:,} frames and holds {max(held, 0):,}. Is the file cut off?")
    return Frames(count, lambda k: np.fromfile(path, dtype, 3 * points, offset=start + 12 * points * k).reshape(-1, 3))


def write_pc2(out: IO[bytes], count: int, points: int, frames: Iterable[Array], start: int = 0, step: int = 1) -> None:
    """The samples are frames `start`, `start + step` and so on."""
    out.write(_PC2.pack(b"POINTCACHE2\0", 1, points, start, step, count))
    for vertices in frames:
        out.write(vertices.astype("<f4").tobytes())
