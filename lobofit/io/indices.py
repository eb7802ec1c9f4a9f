"""Selecting a garment's vertices, for its fit region, its pins or its rigid parts."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, parsing, reading
from lobofit.io.files import decode, read_bytes
from lobofit.io.scenes import select_polygons
from lobofit.model.fabric import NUMBER
from lobofit.model.garment import Garment
from lobofit.model.settings import FIT_EXCEPT, FIT_REGIONS, INDEX_SUFFIXES

# A region's name, a file of vertex indices, the indices themselves, or None to choose from the garment.
Fit = str | Path | Sequence[int] | Array | None
# Names of parts, a file of vertex indices, the indices themselves, or None to choose from the garment.
Pins = Fit | Sequence[str]


def read_indices(fit: str, garment: Garment) -> Array:
    """The garment's vertices that the file `fit` lists, or with the prefix `except:`, all the others.

    The file counts from 0 over the garment's whole file, including any parts that were left out.
    """
    path = Path(fit.removeprefix(FIT_EXCEPT))
    count = garment.file_vertices or garment.coarse_count
    with parsing(path):
        if not path.is_file():
            raise InputError(f"`fit` is neither a file nor one of {', '.join(FIT_REGIONS)}.")
        words = re.findall(r"[^\s,;\[\]]+", re.sub(r"#[^\r\n]*", "", decode(read_bytes(path))))
        mask = np.zeros(count, bool)
        for word in words:
            if not (re.fullmatch(NUMBER, word) and float(word).is_integer() and 0 <= float(word) < count):
                raise InputError(f"{word} is not one of {garment.name}'s {count:,} vertices, which count from 0.")
            mask[int(float(word))] = True
    mask ^= fit.startswith(FIT_EXCEPT)
    return _with_new_vertices(np.flatnonzero(mask if garment.kept is None else mask[garment.kept]), garment)


def _with_new_vertices(indices: Array, garment: Garment) -> Array:
    """Some of a garment's own vertices, and those that subdivision has put between them."""
    for refinement in garment.refinements:
        indices = refinement.selection(indices)
    return indices


def resolve_fit(fit: Fit, garment: Garment) -> str | Array | None:
    """A fit region's name, or its vertices' indices checked against the garment. None stays None."""
    if fit is None or (isinstance(fit, str) and fit in FIT_REGIONS):
        return fit
    if isinstance(fit, str | Path):
        return read_indices(str(fit), garment)
    return _checked_indices(fit, garment, "fit")


def resolve_pins(pins: Pins, garment: Garment, key: str = "pinned") -> Array | None:
    """Vertex indices checked against the garment. None stays None. `key` is the setting to name in an error."""
    if pins is None:
        return None
    if isinstance(pins, str | Path) and os.path.isfile(str(pins).removeprefix(FIT_EXCEPT)):
        return read_indices(str(pins), garment)
    if isinstance(pins, Path) or (isinstance(pins, str) and pins.lower().endswith(INDEX_SUFFIXES)):
        raise InputError(f"{pins}: no such file, for `{key}`. Check the path.", named=True)
    selection = np.atleast_1d(np.asarray(list(pins) if isinstance(pins, set) else pins))
    if selection.dtype.kind != "U":
        return _checked_indices(selection, garment, key)
    with reading(garment.name):
        polygons = select_polygons(garment.mesh, selection.tolist(), key)
    return np.unique(garment.mesh.corners[np.repeat(polygons, garment.mesh.sizes)])


def _checked_indices(selection: Sequence[int] | Array, garment: Garment, key: str) -> Array:
    is_mask = np.asarray(selection).dtype == bool
    count = len(garment.vertices)
    if is_mask and len(selection) not in (count, garment.coarse_count):
        raise InputError(
            f"{garment.name}: `{key}` is a mask of {len(selection):,}, for {count:,} vertices.", named=True
        )
    indices = np.flatnonzero(selection) if is_mask else np.asarray(selection, int)
    if ((indices < 0) | (indices >= count)).any():
        raise InputError(f"{garment.name}: `{key}` has indices outside its {count:,} vertices.", named=True)
    is_coarse = len(selection) == garment.coarse_count if is_mask else (indices < garment.coarse_count).all()
    return _with_new_vertices(indices, garment) if is_coarse else indices
