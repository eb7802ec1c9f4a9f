"""Point caches: PC2, MDD, NPZ, time-sampled USD and folders of numbered OBJ files. Frames are read on demand."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, parsing, reading
from lobofit.io.files import vet
from lobofit.io.formats import able_to, format_of
from lobofit.io.obj import Statements, obj_text
from lobofit.io.pc2 import write_pc2
from lobofit.model.limits import within_limit
from lobofit.model.scene import Frames

__all__ = ["open_frames", "read_frames", "write_pc2"]


def read_frames(path: Path, points: int, allow_outside: bool = False) -> Frames:
    """A cache whose every frame must have so many points."""
    with reading(path):
        found = open_frames(path, allow_outside, points)
        within_limit(found.count, "frames")
        if not found.count:
            raise InputError("it has no frames. Export it again.")

    def read(frame: int) -> Array:
        with parsing(path):
            values = found.read(frame)
            if len(values) != points:
                raise InputError(
                    f"frame {frame} has {len(values):,} vertices, and the mesh has {points:,}. Export both again."
                )
            if not np.isfinite(values).all():
                raise InputError(f"frame {frame} has NaN or infinite positions. Did the simulation blow up?")
            return values.astype(float)

    return replace(found, read=read)


def open_frames(path: Path, allow_outside: bool = False, points: int = 0) -> Frames:
    """Of a file with several meshes, `points` chooses the one that has so many."""
    with parsing(path):
        if path.is_dir():
            return _folder(path)
        read = format_of(vet(path, streamed=True)).read_frames
        if not read:
            formats = able_to("read_frames")
            raise InputError(f"it is not a point cache. Give {formats} or a folder of numbered OBJ files.")
        frames = read(path, allow_outside, points)
    return replace(frames, read=parsing(path)(frames.read))


def numbered_files(folder: Path) -> dict[int, Path]:
    """Evenly numbered: a gap among closer files is a lost frame."""
    found = [file for file in folder.iterdir() if file.suffix.lower() == ".obj" and not file.name.startswith(".")]
    numbered = sorted((int(digits[-1]), file) for file in found if (digits := re.findall(r"\d+", file.stem)))
    step = min((after - before for (before, _), (after, _) in pairwise(numbered) if after > before), default=1)
    for (before, one), (after, other) in pairwise(numbered):
        if after != before + step:
            cause = (
                "share a number" if after == before else f"have a gap between them, from {before + 1} to {after - 1}"
            )
            raise InputError(f"{one.name} and {other.name} {cause}. The folder needs evenly numbered files.")
    return dict(numbered)


def _folder(folder: Path) -> Frames:
    """The numbers tell how far apart the samples are. Not where they start: some tools count from 0, some from 1."""
    numbered = numbered_files(folder)
    files = list(numbered.values())

    def read(frame: int) -> Array:
        with parsing(files[frame]):
            return Statements(obj_text(files[frame])).numbers(b"v", 0, 3)

    return Frames(len(files), read, times=np.array(list(numbered), float) - min(numbered, default=0))
