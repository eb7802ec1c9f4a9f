"""The controls that an artist sets on a garment before it is refitted."""

from dataclasses import replace
from typing import TypedDict

from lobofit.errors import InputError
from lobofit.io.indices import Pins, resolve_pins
from lobofit.io.subdivision import subdivide_layers
from lobofit.model.garment import Garment, alteration_faults


class Alterations(TypedDict, total=False):
    ease: float
    length: float
    rigid: Pins
    subdivide: float


def alter(
    garment: Garment,
    *,
    ease: float | None = None,
    length: float | None = None,
    rigid: Pins = None,
    sewn: bool | None = None,
    subdivide: float | None = None,
) -> Garment:
    """A copy of the garment with the given controls set.

    `ease` is extra gap to the skin in metres, and `length` a factor on how far sleeves and hems reach.
    `rigid` is names of parts, a file of vertex indices, or indices. `sewn` says whether it is stitched to the
    layers under it. `subdivide` refines the mesh until its edges are about that many metres long.
    """
    ease = garment.ease if ease is None else ease
    length = garment.length if length is None else length
    if faults := list(alteration_faults(ease, length)):
        raise InputError("; ".join(faults), named=True)
    rigid_vertices = garment.rigid if rigid is None else resolve_pins(rigid, garment, "rigid")
    sewn = garment.sewn if sewn is None else sewn
    garment = replace(garment, ease=float(ease), length=float(length), rigid=rigid_vertices, sewn=sewn)
    return subdivide_layers([garment], [subdivide])[0]
