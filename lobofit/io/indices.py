"""Choosing some of a garment's vertices, for its fit region, its pins or its rigid parts."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, parsing, reading
from lobofit.io.files import decode, read_bytes
from lobofit.io.scenes import named
from lobofit.model.fabric import NUMBER
from lobofit.model.garment import Garment
from lobofit.model.settings import FIT_EXCEPT, FIT_REGIONS, INDEX_SUFFIXES

# A region's name, a file of vertex indices, the indices themselves, or None to choose from the garment.
Fit = str | Path | Sequence[int] | Array | None
# Names of parts, a file of vertex indices, the indices themselves, or None to choose from the garment.
Pins = Fit | Sequence[str]


def read_indices(fit: str, garment: Garment) -> Array:
    """The vertices that a file lists, from 0; after `except:`, all the others."""
    path, count = Path(fit.removeprefix(FIT_EXCEPT)), garment.file_vertices or len(garment.vertices)
    with parsing(path):
        if not path.is_file():
            raise InputError(f"`fit` is neither a file nor one of {', '.join(FIT_REGIONS)}.")
        words = re.findall(r"[^\s,;\[\]]+", re.sub(r"#[^\r\n]*", "", decode(read_bytes(path))))
        chosen = np.zeros(count, bool)
        for word in words:
            if not (re.fullmatch(NUMBER, word) and float(word).is_integer() and 0 <= float(word) < count):
                raise InputError(f"{word} is not one of {garment.name}'s {count:,} vertices, which count from 0.")
            chosen[int(float(word))] = True
    chosen ^= fit.startswith(FIT_EXCEPT)
    return np.flatnonzero(chosen if garment.kept is None else chosen[garment.kept])


def resolve_fit(fit: Fit, garment: Garment) -> str | Array | None:
    """A region's name, checked indices, or None."""
    if fit is None or (isinstance(fit, str) and fit in FIT_REGIONS):
        return fit
    if isinstance(fit, str | Path):
        return read_indices(str(fit), garment)
    return _checked(fit, garment, "fit")


def resolve_pins(pins: Pins, garment: Garment, key: str = "pinned") -> Array | None:
    """Checked indices, or None."""
    if pins is None:
        return None
    if isinstance(pins, str | Path) and os.path.isfile(str(pins).removeprefix(FIT_EXCEPT)):
        return read_indices(str(pins), garment)
    if isinstance(pins, Path) or (isinstance(pins, str) and pins.lower().endswith(INDEX_SUFFIXES)):
        raise InputError(f"{pins}: no such file, for `{key}`. Check the path.", named=True)
    if (given := np.atleast_1d(np.asarray(list(pins) if isinstance(pins, set) else pins))).dtype.kind != "U":
        return _checked(given, garment, key)
    with reading(garment.name):
        polygons = named(garment.mesh, given.tolist(), key)
    return np.unique(garment.mesh.corners[np.repeat(polygons, garment.mesh.sizes)])


def _checked(given: Sequence[int] | Array, garment: Garment, key: str) -> Array:
    is_mask, count = np.asarray(given).dtype == bool, len(garment.vertices)
    if is_mask and len(given) != count:
        raise InputError(f"{garment.name}: `{key}` is a mask of {len(given):,}, for {count:,} vertices.", True)
    indices = np.flatnonzero(given) if is_mask else np.asarray(given, int)
    if ((indices < 0) | (indices >= count)).any():
        raise InputError(f"{garment.name}: `{key}` has indices outside its {count:,} vertices.", True)
    return indices
