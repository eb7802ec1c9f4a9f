"""A layer's separate pieces, such as a suit's jacket and trousers, and which of them are hats, shoes or gloves."""

from typing import NamedTuple

import numpy as np

from lobofit.arrays import Array
from lobofit.mesh import topology
from lobofit.model.roles import ROLES
from lobofit.prepare.level import Level

_MOSTLY = 0.6  # of a piece's skin weight on the head, the feet or the hands makes it a hat, a shoe or a glove
_SEWN = 0.1  # of a panel's border that must be sewn to another, for the two to be one piece
_SMALL = 0.1  # square metres, under which a piece is carried by another that it touches


class Pieces(NamedTuple):
    """(C,) each, over the coarse mesh."""

    numbers: Array
    hats: Array
    shoes: Array
    gloves: Array

    @property
    def stiff(self) -> Array:
        return self.hats | self.shoes | self.gloves


def find_pieces(fine: Level, kept: Array, areas: Array, weights: Array) -> Pieces:
    """From the coarse mesh's (C,) fine vertices and areas, and its (C, R) weights."""
    numbers = _numbered(fine)[kept]
    ends = ("Head", "HeadTop"), ("Foot", "Toe"), ("Hand", "Finger")
    shares = (weights[:, [role.endswith(end) for role in ROLES]].sum(1) for end in ends)
    return Pieces(numbers, *(np.bincount(numbers, areas * (share - _MOSTLY))[numbers] > 0 for share in shares))


def _numbered(fine: Level) -> Array:
    """(V,) numbers. Panels join by their seams, and a pocket or button what it lies on; but not trousers a jacket."""
    sheet = fine.sheet
    panel = topology.components(sheet.edges, len(sheet))
    count = panel.max() + 1
    seams, stitches = np.unique(panel[fine.seams.pairs()], axis=0, return_counts=True)
    seams = seams[stitches >= _SEWN * np.bincount(panel[sheet.border], minlength=count)[seams[:, 0]]]
    piece = topology.components(seams, count)[panel]
    small, touching = np.bincount(piece, sheet.areas) < _SMALL, piece[sheet.links]
    touching = np.vstack([touching, touching[:, ::-1]])
    among_small = topology.components(touching[small[touching].all(1)], len(small))
    # A group of small pieces joins only one large one, so a belt does not make two into one.
    onto = touching[small[touching[:, 0]] & ~small[touching[:, 1]]]
    onto = onto[np.unique(among_small[onto[:, 0]], return_index=True)[1]]
    return topology.components(among_small[onto], len(small))[among_small[piece]]
