"""The parts that keep their shape: buttons, buckles and other small separate ones, and those that the user names."""

import numpy as np

from lobofit.backend.arrays import Array, norm
from lobofit.mesh import topology
from lobofit.mesh.sheet import Sheet
from lobofit.prepare.ties import Ties

LARGEST = 0.09  # metres from its middle, of a trim that is closed. A larger rigid part grows with the body.
_LARGEST_OPEN = 0.05  # since a larger sheet is more likely a pocket
_SEAM = 0.002


def find_trims(sheet: Sheet, ties: Ties, rigid: Array) -> list[Array]:
    """Each one's vertices, given the (V,) mask of the user's own.

    A small panel whose border is a seam is cloth, and must stretch with its neighbours.
    """
    piece = topology.components(sheet.edges, len(sheet))
    sewn = ties.vertices[
        (norm(ties.offsets(sheet.vertices)) < _SEAM) & (piece[ties.vertices] != piece[ties.corners[:, 0]])
    ]
    seamed = np.bincount(piece[sheet.border], np.isin(sheet.border, sewn) - 0.75, piece.max() + 1) > 0
    largest = np.where(np.bincount(piece[sheet.border], minlength=len(seamed)), _LARGEST_OPEN, LARGEST)
    small = [own for k, own in enumerate(_members(piece)) if not seamed[k] and radius(sheet, own) < largest[k]]
    links = np.vstack([sheet.edges, sheet.links])
    named = _members(topology.components(links[rigid[links].all(1)], len(sheet))) if rigid.any() else []
    found = [own for own in small if len(own) < len(sheet) and not rigid[own].any()]
    return found + [own for own in named if len(own) > 2]


def radius(sheet: Sheet, vertices: Array) -> float:
    return float(norm(sheet.vertices[vertices] - sheet.vertices[vertices].mean(0)).max())


def _members(numbers: Array) -> list[Array]:
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])
