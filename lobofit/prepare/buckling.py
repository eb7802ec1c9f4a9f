"""Which layers can wrinkle on their own meshes, and the springs that hold each while it does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, norm
from lobofit.constants.cloth import Wrinkles
from lobofit.mesh.topology import face_areas
from lobofit.model.fabric import Fabric
from lobofit.prepare.layer import Layer
from lobofit.prepare.pins import find_pins


class Elasticity(NamedTuple):
    """In N/m, on a body of human size."""

    compression: float  # the membrane's moduli
    tension: float
    anchors: Array  # (V,) each vertex's spring to the smooth cloth
    ties: Array  # (T,) each tie's


def edge_length(layer: Layer) -> float | None:
    """The mean length of the edges of its cloth, weighted by area, in standard metres. None if it is all stiff."""
    sheet = layer.fine.sheet
    faces = sheet.faces[~layer.pieces.stiff[layer.proxy.clusters][sheet.faces].any(1)]
    if not len(faces):
        return None
    lengths = norm(sheet.vertices[faces] - sheet.vertices[np.roll(faces, 1, 1)]).mean(1)
    return float(np.average(lengths, weights=face_areas(sheet.vertices, faces)))


def is_fine_enough(layer: Layer) -> bool:
    length = edge_length(layer)
    return length is not None and length <= Wrinkles.MAX_EDGE


def coarseness_notes(layer: Layer, size: float) -> tuple[str, ...]:
    """What to tell a user who asked for wrinkles, if its mesh is too coarse for them. `size` is the source's."""
    length = edge_length(layer)
    if length is None or length <= Wrinkles.MAX_EDGE:
        return ()
    advice = f"Set `subdivide: {Wrinkles.GOOD_EDGE * size:.2g}`"
    return (f"its edges, about {1e3 * length * size:.0f} mm long, are too coarse to wrinkle. {advice}",)


def sheet_stiffness(fabric: Fabric) -> tuple[float, float, float]:
    """A fabric's moduli in compression and in tension, in N/m, and its spring to the smooth cloth, in N/m³.

    Limp cloth keeps to that cloth's shape and ripples about it. Stiff cloth finds a shape of its own.
    """
    rigidity = fabric.bending / Fabric().bending
    compression = min(fabric.stretch, Wrinkles.MAX_COMPRESSION * rigidity**Wrinkles.COMPRESSION_POWER)
    tension = min(fabric.stretch, max(Wrinkles.MAX_TENSION, compression))
    return compression, tension, float(np.clip(Wrinkles.ANCHOR * rigidity**Wrinkles.ANCHOR_POWER, *Wrinkles.ANCHORS))


def elasticities(layers: Sequence[Layer]) -> list[Elasticity]:
    """Each layer's. Stiff pieces, rigid parts, the user's pins and the seams between layers stay where they are."""
    stitched = [np.concatenate([layer.vertex_ids[layer.stitches[:, 0]], layer.stitches[:, 1]]) for layer in layers]
    shared = [np.intersect1d(layer.vertex_ids, layer.inner_faces) for layer in layers]
    on_seams = np.concatenate(stitched + shared)
    found = []
    for layer in layers:
        pins = find_pins(layer)
        clusters = layer.proxy.clusters
        fixed = pins.fixed[clusters] | layer.named_rigid | np.isin(layer.vertex_ids, on_seams)
        compression, tension, anchor = sheet_stiffness(layer.fabric)
        anchors = np.select([fixed, pins.held[clusters]], [Wrinkles.FIXED_ANCHOR, Wrinkles.PIN_ANCHOR], anchor)
        ties = compression * np.where(layer.fine.between_borders, Wrinkles.SEAMS, Wrinkles.TIES)
        found.append(Elasticity(compression, tension, anchors * layer.fine.sheet.areas, ties))
    return found
