"""Cloth that encloses a hand. A finger is thinner than a coarse edge, so it needs a finer scale and its own bones."""

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.collision.surface import Hits
from lobofit.constants.body import Fingers
from lobofit.constants.garment import Parts, Sewing
from lobofit.mesh.sheet import Sheet
from lobofit.model.roles import ARMS, ROLES
from lobofit.prepare.body import Body
from lobofit.prepare.ties import Ties


def finger_scales(weights: Array, enclosed: Array) -> Array | None:
    """(V,) `Sheet.scales`, from (V, R) skin weights and `find_enclosed`'s flags. None if no hand is enclosed."""
    roles = [ROLES.index(role) for side, arm in enumerate(ARMS) if enclosed[side] for role in arm[-2:]]
    return 1 + (Parts.FINGER_SCALE - 1) * weights[:, roles].sum(1) if roles else None


def finger_weights(nearest: Hits, enclosed: Array, source: Body) -> dict[int, Array]:
    """By side, for each enclosed hand that has finger bones: the (V, bones) shares of the hand's skin weight."""
    by_side = {}
    for side in np.flatnonzero(enclosed[: len(ARMS)]).tolist():
        if hand := source.hands[side]:
            joint_to_bone = sparse.csr_array(hand.owners[:, None] == np.arange(len(hand.bones)), dtype=float)
            shares = source.solid.skin.sample((source.avatar.weights @ joint_to_bone).toarray(), nearest)
            shares[:, 0] += 1e-6  # the palm's, so that no row sums to zero
            by_side[side] = shares / shares.sum(1, keepdims=True)
    return by_side


def within_fingers(ties: Ties, sheet: Sheet, fingers: dict[int, Array]) -> Ties:
    """The ties that go neither through a finger nor from one finger to the next."""
    if sheet.scales is None:
        return ties
    reach = np.where(sheet.scales < 1, Sewing.TIE_REACH * sheet.scales, np.inf)
    keep = norm(ties.offsets(sheet.vertices)) < reach[ties.vertices]
    for shares in fingers.values():
        digits = (shares.argmax(1) + Fingers.JOINTS - 1) // Fingers.JOINTS  # 0 for the palm
        keep &= np.equal(*digits[ties.pairs().T])
    return ties.where(keep)
