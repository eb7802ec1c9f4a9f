"""The vertices that hold a garment up while it drapes."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.body import BodyParts
from lobofit.constants.garment import OnSkin, Pinning
from lobofit.prepare.layer import Layer
from lobofit.rig.bones import TRUNK_PART, role_to_part


class Pins(NamedTuple):
    """(C,) masks over the coarse mesh."""

    held: Array  # soft pins: springs to the skinned rest position
    fixed: Array  # hard pins: stiff pieces, boots' feet, and the user's own pins, which may be too few to be springs


def find_pins(layer: Layer) -> Pins:
    """Unless the user chose pins, each piece hangs from its highest cloth that lies on the trunk.

    That is its shoulders or its waistband. A piece with nothing on the trunk, like a stocking, hangs from its own top.
    """
    sheet = layer.coarse.sheet
    stiff = layer.pieces.stiff | layer.pieces.shod
    if layer.pinned is not None:
        chosen = np.isin(np.arange(len(sheet)), layer.proxy.clusters[layer.pinned])
        return Pins(chosen, chosen | stiff)
    gaps = layer.coarse.signed_distances
    depths = -sheet.vertices[:, 1]
    trunk_weights = (layer.weights @ role_to_part())[:, TRUNK_PART]
    on_trunk = layer.on_own_skin[layer.proxy.samples] & (trunk_weights > BodyParts.MAJORITY)
    held = np.zeros(len(sheet), bool)
    for label in np.unique(layer.pieces.labels):
        piece = np.flatnonzero(layer.pieces.labels == label)
        close = piece[gaps[piece] < max(gaps[piece].min(), 0) + OnSkin.TIGHT]
        candidates = close[on_trunk[close]] if on_trunk[close].any() else close
        candidates = candidates[depths[candidates].argsort(kind="stable")]
        in_band = depths[candidates] < depths[candidates[0]] + Pinning.BAND_DEPTH
        held[candidates] = in_band | (sheet.areas[candidates].cumsum() < Pinning.MIN_AREA)
    return Pins(held, stiff)
