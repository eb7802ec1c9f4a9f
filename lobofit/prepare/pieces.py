"""A layer's separate pieces, such as a suit's jacket and trousers, and which of them are hats, shoes or gloves."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, norm
from lobofit.mesh import topology
from lobofit.model.roles import LEGS, LOWER_LIMBS, ROLES
from lobofit.model.space import along_segments
from lobofit.prepare.body import Body
from lobofit.prepare.level import Level

_MOSTLY = 0.6  # of a piece's skin weight on the head, the feet or the hands makes it a hat, a shoe or a glove
_CLOSED = 0.6  # of the way from a wrist or ankle to the furthest skin
_BETWEEN_LEGS = 0.025  # metres from the line between the thighs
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


def hanging(points: Array, limbs: Array, pieces: Pieces, source: Body) -> Array:
    """(C,) true on the trunk and legs, for the pieces that neither pass between the legs nor go round just one."""
    hips, knees = (np.mean([source.skeleton.at(leg[k]) for leg in LEGS], 0) for k in (0, 1))
    inner = along_segments(points, hips[None], knees[None])[1][:, 0] < _BETWEEN_LEGS
    on_trunk = np.bincount(pieces.numbers, limbs[:, 0] > 0.5) > 0
    skirts = on_trunk & (np.bincount(pieces.numbers, inner) == 0)
    return skirts[pieces.numbers] & (limbs[:, [0, 3, 4]].sum(1) > 0.5)


def closed_ends(points: Array, weights: Array, source: Body) -> Array:
    """(4,) whether cloth with these (V, R) weights reaches most of the way over each hand and foot."""
    closed = []
    for limb in LOWER_LIMBS:
        roles, joint = [ROLES.index(role) for role in limb[1:]], source.skeleton.at(limb[1])
        skin = source.solid.vertices[source.weights[:, roles].sum(1) > 0.5] - joint
        tip = skin[norm(skin).argmax()] if len(skin) else np.zeros(3)
        reached = (points[weights[:, roles].sum(1) > 0.5] - joint) @ tip
        closed.append(reached.max(initial=0) > _CLOSED * (tip @ tip))
    return np.array(closed)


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
