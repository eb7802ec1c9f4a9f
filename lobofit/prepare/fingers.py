"""Cloth on fingers, which needs a finer scale than any other, and the fingers' own bones."""

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.collision.surface import Hits
from lobofit.constants.garment import Sewing
from lobofit.mesh.sheet import Sheet
from lobofit.model.roles import ARMS, ROLES
from lobofit.prepare.body import Body
from lobofit.prepare.ties import Ties
from lobofit.rig.fingers import JOINTS

_SCALE = 0.3  # times the coarse mesh's spacing, and every radius along the cloth


def glove_scales(weights: Array, closed: Array) -> Array | None:
    """(V,) from the (V, R) weights of the nearest skin, and which hands the layer goes right over."""
    roles = [ROLES.index(role) for arm, gloved in zip(ARMS, closed, strict=False) if gloved for role in arm[-2:]]
    return 1 + (_SCALE - 1) * weights[:, roles].sum(1) if roles else None


def finger_shares(nearest: Hits, closed: Array, source: Body) -> dict[int, Array]:
    """For each gloved hand with finger bones, (V, bones) shares of the hand's weight."""
    found, skin = {}, source.solid.skin
    for side in map(int, np.flatnonzero(closed[:2])):
        if hand := source.hands[side]:
            owning = sparse.csr_array(hand.owners[:, None] == np.arange(len(hand.bones)), dtype=float)
            shares = skin.sample((source.avatar.weights @ owning).toarray(), nearest)
            shares[:, 0] += 1e-6
            found[side] = shares / shares.sum(1, keepdims=True)
    return found


def within_fingers(ties: Ties, sheet: Sheet, fingers: dict[int, Array]) -> Ties:
    """Without the ties that go through a finger, or from one to the next."""
    if sheet.scales is None:
        return ties
    kept = (
        norm(ties.offsets(sheet.vertices))
        < np.where(sheet.scales < 1, Sewing.TIE_REACH * sheet.scales, np.inf)[ties.vertices]
    )
    for shares in fingers.values():
        kept &= np.equal(*((shares.argmax(1) + JOINTS - 1) // JOINTS)[ties.pairs().T])
    return ties.where(kept)
