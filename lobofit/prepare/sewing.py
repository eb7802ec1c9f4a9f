"""Dividing an outfit's layers into garments. A garment is one layer, or several that are sewn together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array
from lobofit.collision.exact import self_crossings
from lobofit.constants.garment import Sewing
from lobofit.constants.tailoring import Seams
from lobofit.errors import InputError, reading
from lobofit.mesh import topology
from lobofit.model.garment import Garment
from lobofit.prepare.body import Body
from lobofit.prepare.hidden_skin import with_hidden_skin
from lobofit.prepare.on_source import LayerOnSource
from lobofit.prepare.welding import weld_layers


@dataclass(frozen=True, eq=False)
class GarmentOnSource:
    """Layers of one source that are fitted together, as they lie there. They go innermost first."""

    layers: tuple[LayerOnSource, ...]
    sewn: tuple[bool, ...] = (False,)  # whether each is stitched to those under it
    animated: bool = False  # whether it takes the frames of a cached sequence

    @classmethod
    def of(cls, layer: Garment, source: Body) -> "GarmentOnSource":
        return cls((LayerOnSource(layer, source),))

    @cached_property
    def on_whole_source(self) -> Sequence[LayerOnSource]:
        """The layers on their source without its own copy of them, and with any skin that it lacks under them."""
        with reading(", ".join(layer.garment.name for layer in self.layers)):
            return with_hidden_skin(self.layers)

    @property
    def source(self) -> Body:
        return self.on_whole_source[0].body


def find_garments(layers: Sequence[GarmentOnSource], together: bool = False) -> list[GarmentOnSource]:
    """From each layer alone. One that is sewn joins the garment that it is sewn to, with any layers between the two.

    With `together`, neighbours that have the same source are one garment even if they are not sewn.
    """
    garments: list[GarmentOnSource] = []
    for alone in layers:
        (layer,) = alone.layers
        first = len(garments)
        while first and is_same_body(garments[first - 1].layers[0].body, layer.body):
            first -= 1
        if layer.garment.sewn and garments and first == len(garments):
            cause = "it is `sewn`, but the layer under it has another source. Give both the same, or set `sewn: false`."
            raise InputError(f"{layer.garment.name}: {cause}", named=True)
        candidates = range(first, len(garments))
        sewn_to = next((k for k in reversed(candidates) if _is_sewn(garments[k], layer)), None)
        if sewn_to is not None:
            garments[sewn_to:] = [_joined(garments[sewn_to:], layer, sewn=True)]
        elif together and candidates:
            garments[first:] = [_joined(garments[first:], layer, sewn=False)]
        else:
            garments.append(alone)
    return garments


def is_same_body(first: Body, second: Body) -> bool:
    """By their content, since a file may be loaded more than once."""
    arrays = ((body.avatar.vertices, body.avatar.faces, body.avatar.skeleton.transforms) for body in (first, second))
    return first is second or all(map(np.array_equal, *arrays))


def group_by_body(bodies: Sequence[Body | None]) -> list[list[int]]:
    """The indices of each distinct body. One that is not known goes with the first."""
    groups: dict[int, list[int]] = {}
    for index, body in enumerate(bodies):
        alike = (k for k, other in enumerate(bodies) if not body or not other or is_same_body(other, body))
        groups.setdefault(next(alike), []).append(index)
    return list(groups.values())


def _joined(inner: Sequence[GarmentOnSource], outer: LayerOnSource, sewn: bool) -> GarmentOnSource:
    layers = [layer for garment in inner for layer in garment.layers]
    return GarmentOnSource((*layers, outer), (*(flag for garment in inner for flag in garment.sewn), sewn))


def _is_sewn(inner: GarmentOnSource, outer: LayerOnSource) -> bool:
    if outer.garment.sewn is not None:
        return outer.garment.sewn
    copy, face_layers = weld_layers([*inner.layers, outer], [*inner.sewn, True])[:2]
    is_outer = face_layers == len(inner.layers)
    return _meet_at_a_seam(copy.vertices, copy.faces[~is_outer], copy.faces[is_outer], outer.body)


def _meet_at_a_seam(vertices: Array, inner: Array, outer: Array, source: Body) -> bool:
    """Whether two sets of faces meet vertex to vertex along a border, or share vertices, and hardly cross.

    A hem that merely lies on another garment meets it anywhere in its faces, and mostly weaves through it.
    Clothes that each replace a part of a game's character meet on its skin, where they were cut from it.
    """

    def off_the_skin(ids: Array) -> Array:
        return source.solid.signed_distances(vertices[ids])[0] > Seams.ON_SKIN if len(ids) else np.zeros(0, bool)

    shared = off_the_skin(np.intersect1d(inner, outer)).sum()
    stitches = shared if shared >= Seams.SHARED_VERTICES else 0
    for faces, other in [(inner, outer), (outer, inner)]:
        edges = topology.boundary_edges(topology.sides(faces))
        border = np.unique(edges)
        loops = topology.components(edges, len(vertices))[border]
        stitched = cKDTree(vertices[np.unique(other)]).query(vertices[border])[0] < Sewing.STITCH_GAP
        stitched[stitched] = off_the_skin(border[stitched])
        is_seam = np.bincount(loops, stitched - Seams.BORDER_FRACTION) > 0
        stitches = max(stitches, (stitched & is_seam[loops]).sum())
    if not stitches:
        return False
    pairs = self_crossings(vertices, np.vstack([inner, outer]))
    crossing = np.unique(pairs[(pairs[:, 0] < len(inner)) & (pairs[:, 1] >= len(inner)), 1])
    return bool(len(crossing) < Seams.CROSSINGS * stitches)
