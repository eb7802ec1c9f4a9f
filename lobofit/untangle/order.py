"""Crossings of garments that were fitted alone. No rest state gives their sides, but the order of the layers does."""

import numpy as np
from torch import Tensor

from lobofit.collision.crossings import Pairs
from lobofit.energy.contact import Contacts
from lobofit.untangle.detect import LayerStack
from lobofit.untangle.separate import SelfCrossings


def contacts_in_order(
    stack: LayerStack, x: Tensor, pairs: Pairs, outward: Tensor, radius: float
) -> tuple[Pairs, list[Contacts]]:
    """Of the pairs that cross at (B, S, 3) positions: those that have sides at rest, and contacts for the others."""
    if not stack.source.garments:
        return pairs, []
    outfit = stack.source.garment
    numbers = outfit.garment_numbers
    other_faces = int(np.count_nonzero(numbers[outfit.face_layers] < numbers[stack.index]))
    inner_faces = pairs.second - len(stack.layer.fine.faces)
    with_others = (inner_faces >= 0) & (inner_faces < other_faces)
    if not with_others.any():
        return pairs, []
    crossings = SelfCrossings(x, x, stack.faces, pairs.where(with_others))
    return pairs.where(~with_others), [crossings.by_order(outward, radius, stack.settings.thickness)]
