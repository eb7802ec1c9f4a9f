"""Point caches: PC2, MDD, NPZ, USD, Alembic and folders of numbered OBJ files. Frames are read on demand."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, parsing, reading
from lobofit.io.files import check_file
from lobofit.io.formats import able_to, format_of
from lobofit.io.obj import Statements, obj_text
from lobofit.io.pc2 import write_pc2
from lobofit.model.limits import within_limit
from lobofit.model.scene import Frames

__all__ = ["has_frames", "mesh_file", "open_frames", "read_frames", "write_pc2"]


def read_frames(path: Path, points: int, allow_outside: bool = False, mesh: str = "the mesh") -> Frames:
    """A cache whose frames are checked as they are read: each must be (points, 3), as `mesh` is, and finite."""
    with reading(path):
        frames = open_frames(path, allow_outside, points)
        within_limit(frames.count, "frames")
        if not frames.count:
            raise InputError("it has no frames. Export it again.")

    def read(frame: int) -> Array:
        with parsing(path):
            values = frames.read(frame)
            if len(values) != points:
                raise InputError(
                    f"frame {frame} has {len(values):,} vertices, and {mesh} has {points:,}. Export both again."
                )
            if not np.isfinite(values).all():
                raise InputError(f"frame {frame} has NaN or infinite positions. Did the simulation blow up?")
            return values.astype(float)

    return replace(frames, read=read)


def open_frames(path: Path, allow_outside: bool = False, points: int = 0) -> Frames:
    """A cache, unchecked. In a file with several meshes, `points` selects the one with that many vertices."""
    with parsing(path):
        if path.is_dir():
            return _obj_sequence(path)
        read = format_of(check_file(path, streamed=True)).read_frames
        if not read:
            formats = able_to("read_frames")
            raise InputError(f"it is not a point cache. Give {formats} or a folder of numbered OBJ files.")
        frames = read(path, allow_outside, points)
    return replace(frames, read=parsing(path)(frames.read))


def has_frames(path: Path, allow_outside: bool = False) -> bool:
    """Whether it is a cache of more than one frame."""
    try:
        with reading(path):
            return open_frames(path, allow_outside).count > 1
    except InputError:
        return False


def mesh_file(path: Path) -> Path:
    """The file itself, or a folder's first frame."""
    with reading(path):
        return next(iter(_numbered_files(path).values()), path) if path.is_dir() else path


def _numbered_files(folder: Path) -> dict[int, Path]:
    """OBJ files by the last number in their names. The numbers must be evenly spaced: a wider gap is a lost frame."""
    files = [file for file in folder.iterdir() if file.suffix.lower() == ".obj" and not file.name.startswith(".")]
    numbered = sorted((int(digits[-1]), file) for file in files if (digits := re.findall(r"\d+", file.stem)))
    step = min((after - before for (before, _), (after, _) in pairwise(numbered) if after > before), default=1)
    for (before, file), (after, next_file) in pairwise(numbered):
        if after != before + step:
            gap = f"have a gap between them, from {before + 1} to {after - 1}"
            cause = "share a number" if after == before else gap
            raise InputError(f"{file.name} and {next_file.name} {cause}. The folder needs evenly numbered files.")
    return dict(numbered)


def _obj_sequence(folder: Path) -> Frames:
    """The files' numbers give the samples' spacing but not their start: some tools count from 0 and some from 1."""
    numbered = _numbered_files(folder)
    files = list(numbered.values())

    def read(frame: int) -> Array:
        with parsing(files[frame]):
            return Statements(obj_text(files[frame])).numbers(b"v", 0, 3)

    first = min(numbered, default=0)
    return Frames(len(files), read, times=np.array(list(numbered), float) - first, numbered_from=first)
