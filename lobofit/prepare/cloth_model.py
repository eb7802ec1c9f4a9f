"""An outfit as masses, springs and hinges: its layers' coarse meshes joined into one, with their fabrics."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, dot
from lobofit.constants.cloth import Model
from lobofit.mesh import topology
from lobofit.mesh.sheet import Sheet
from lobofit.model.fabric import Fabric
from lobofit.prepare.layer import Layer
from lobofit.prepare.pieces import UNMOUNTED
from lobofit.prepare.pins import find_pins


class ClothModel(NamedTuple):
    """In SI units, on a body of human size. C counts the coarse vertices of all layers."""

    masses: Array  # (C,) kg
    friction: Array  # (C,) against the skin and the floor
    soft_pins: Array  # (C,) factors on their stiffness, or 0 for no pin
    hard_pins: Array  # (C,) a mask, as in `Pins`
    mounts: Array  # (C,) as in `Pieces`
    faces: Array  # (F, 3)
    edges: Array  # (E, 2)
    springs: Array  # (E, 2) N/m in tension, and in compression
    hinges: Array  # (H, 4)
    bending: Array  # (H,) N·m


def sheet_model(sheet: Sheet, fabric: Fabric, spacing: float) -> ClothModel:
    """With no pins. An edge of length l between faces of area A gets 4 Y A / 3 l², so even triangles have modulus Y."""
    sides = np.sort(np.vstack([np.roll(sheet.faces, k, 1)[:, :2] for k in range(3)]))
    edges, side_edges = np.unique(sides, axis=0, return_inverse=True)
    areas = np.bincount(side_edges, np.tile(topology.face_areas(sheet.vertices, sheet.faces), 3))
    vectors = np.subtract(*sheet.vertices[edges.T])
    moduli = _moduli(fabric, spacing)
    springs = (areas / dot(vectors, vectors) * moduli[:, None] * 4 / 3).T
    return ClothModel(
        masses=fabric.density * np.maximum(sheet.areas, Model.MIN_AREA * np.median(sheet.areas)),
        friction=np.full(len(sheet), fabric.friction),
        soft_pins=np.zeros(len(sheet)),
        hard_pins=np.zeros(len(sheet), bool),
        mounts=np.full(len(sheet), UNMOUNTED),
        faces=sheet.faces,
        edges=edges,
        springs=np.minimum(springs, Model.MAX_STIFFNESS * moduli),
        hinges=sheet.hinges,
        bending=np.full(len(sheet.hinges), fabric.bending),
    )


def outfit_model(layers: Sequence[Layer], outfit_size: int) -> ClothModel:
    """Layers are joined by springs where they are stitched or share vertices. Elsewhere they slide."""
    clusters = np.full(outfit_size, -1)  # the model's vertex for each of the outfit's so far
    models = []
    start = 0
    for layer in layers:
        model = _layer_model(layer)
        model = model._replace(faces=model.faces + start, edges=model.edges + start, hinges=model.hinges + start)
        shared = np.flatnonzero(clusters[layer.vertex_ids] >= 0)
        outer, inner = np.vstack([layer.stitches, np.column_stack([shared, layer.vertex_ids[shared]])]).T
        stitches = np.column_stack([start + layer.proxy.clusters[outer], clusters[inner]])
        models.append(_with_springs(model, stitches, layer))
        clusters[layer.vertex_ids] = start + layer.proxy.clusters
        start += len(model.masses)
    return ClothModel(*map(np.concatenate, zip(*models, strict=True)))


def _layer_model(layer: Layer) -> ClothModel:
    """Ties become springs, which keep seams closed, and pleats and linings in place."""
    coarse = layer.coarse
    pins = find_pins(layer)
    model = sheet_model(coarse.sheet, layer.fabric, layer.proxy.spacing)
    # At a given strain a longer edge moves its vertex further in a substep, so on a coarser mesh a pin must too.
    coarseness = (np.sqrt(coarse.sheet.areas) / (Model.PIN_LENGTH * layer.proxy.spacing)).clip(1)
    model = model._replace(soft_pins=pins.held * coarseness, hard_pins=pins.fixed, mounts=layer.pieces.mounts)
    return _with_springs(model, np.vstack([coarse.sheet.links, coarse.ties.pairs()]), layer)


def _moduli(fabric: Fabric, spacing: float) -> Array:
    """N/m in tension and in compression. A coarse edge stands for cloth that buckles, so bending bears compression."""
    return np.array([fabric.stretch, min(fabric.stretch, Model.BUCKLING * fabric.bending / spacing**2)])


def _with_springs(model: ClothModel, pairs: Array, layer: Layer) -> ClothModel:
    """With a spring between each of (K, 2) pairs of vertices that has none."""
    edges = np.vstack([model.edges, pairs])
    springs = np.vstack([model.springs, np.tile(_moduli(layer.fabric, layer.proxy.spacing), (len(pairs), 1))])
    first = np.unique(np.sort(edges), axis=0, return_index=True)[1]
    return model._replace(edges=edges[first], springs=springs[first])
