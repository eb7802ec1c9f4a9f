"""What holds a garment up, and which of it is too stiff to drape."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.garment import OnSkin
from lobofit.prepare.layer import Layer
from lobofit.rig.bones import parts

_BAND = 0.05  # metres down from the top of a piece
_LEAST_HELD = 0.015  # square metres, for which that band grows if it must
_ON_TRUNK = 0.5  # of a vertex's weight


class Pins(NamedTuple):
    """(C,) masks over the coarse mesh."""

    held: Array  # drawn to the skin that it lay on
    fixed: Array  # follows its bones exactly: shoes, hats, gloves, and the user's own pins, which may be few
    hats: Array


def find_pins(layer: Layer) -> Pins:
    """Each piece hangs from the highest of it that lies on the trunk.

    That is its shoulders or its waistband. A piece with nothing there, like a stocking, hangs from its own top.
    """
    sheet, distances = layer.coarse.sheet, layer.coarse.signed_distances
    piece, hats, stiff = layer.pieces.numbers, layer.pieces.hats, layer.pieces.stiff
    limbs, depths = layer.weights @ parts(), -sheet.vertices[:, 1]
    if layer.pinned is not None:
        chosen = np.isin(np.arange(len(sheet)), layer.proxy.clusters[layer.pinned])
        return Pins(chosen, chosen | stiff, hats)
    on_trunk, held = layer.worn[layer.proxy.samples] & (limbs[:, 0] > _ON_TRUNK), np.zeros(len(sheet), bool)
    for own in (np.flatnonzero(piece == number) for number in np.unique(piece)):
        lying = own[distances[own] < max(distances[own].min(), 0) + OnSkin.TIGHT]
        able = lying[on_trunk[lying]] if on_trunk[lying].any() else lying
        able = able[depths[able].argsort(kind="stable")]
        held[able] = (depths[able] < depths[able[0]] + _BAND) | (sheet.areas[able].cumsum() < _LEAST_HELD)
    return Pins(held, stiff, hats)
