"""An outfit as masses, springs and hinges: its layers' coarse meshes as one, with their fabrics."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, dot
from lobofit.mesh import topology
from lobofit.mesh.sheet import Sheet
from lobofit.model.fabric import Fabric
from lobofit.prepare.garment import PreparedGarment
from lobofit.prepare.layer import Layer
from lobofit.prepare.pins import find_pins

_LEAST_AREA = 0.6  # of the median. A lighter vertex could not be held stiffly.
_MOST_SHARE = 3  # times its fabric's modulus, that a sliver's short edge may have
# A coarse edge stands for cloth that can wrinkle, so it resists compression only as bending does: this times B / l².
_BUCKLING = 22


class Cloth(NamedTuple):
    """In SI units, on a body of human size."""

    masses: Array  # (C,)
    friction: Array  # (C,)
    held: Array  # (C,) as in `Pins`
    fixed: Array
    hats: Array
    faces: Array  # (F, 3)
    edges: Array  # (E, 2)
    springs: Array  # (E, 2) N/m in tension, and in compression
    hinges: Array  # (H, 4)
    bending: Array  # (H,) N·m


def sheet_cloth(sheet: Sheet, fabric: Fabric, spacing: float) -> Cloth:
    """An edge of length l between faces of area A gets 4 Y A / 3 l², which gives even triangles the modulus Y."""
    sides = np.sort(np.vstack([np.roll(sheet.faces, k, 1)[:, :2] for k in range(3)]))
    edges, side_edges = np.unique(sides, axis=0, return_inverse=True)
    wings = np.bincount(side_edges, np.tile(topology.face_areas(sheet.vertices, sheet.faces), 3))
    spans = np.subtract(*sheet.vertices[edges.T])
    springs = (wings / dot(spans, spans) * _springs(fabric, spacing)[:, None] * 4 / 3).T
    masses = fabric.density * np.maximum(sheet.areas, _LEAST_AREA * np.median(sheet.areas))
    free = np.zeros(len(sheet), bool)
    vertices = masses, np.full(len(sheet), fabric.friction), free, free, free
    springs = np.minimum(springs, _MOST_SHARE * _springs(fabric, spacing))
    return Cloth(*vertices, sheet.faces, edges, springs, sheet.hinges, np.full(len(sheet.hinges), fabric.bending))


def outfit_cloth(garment: PreparedGarment) -> Cloth:
    """Layers are joined only where they are stitched. Elsewhere they slide."""
    owners, layers, start = np.full(len(garment.copy.vertices), -1), [], 0
    for layer in garment.layers:
        own, shared = _layer_cloth(layer), np.flatnonzero(owners[layer.vertex_ids] >= 0)
        own = own._replace(faces=own.faces + start, edges=own.edges + start, hinges=own.hinges + start)
        ours, theirs = np.vstack([layer.stitches, np.column_stack([shared, layer.vertex_ids[shared]])]).T
        layers.append(_linked(own, np.column_stack([start + layer.proxy.clusters[ours], owners[theirs]]), layer))
        owners[layer.vertex_ids] = start + layer.proxy.clusters
        start += len(own.masses)
    return Cloth(*map(np.concatenate, zip(*layers, strict=True)))


def _layer_cloth(layer: Layer) -> Cloth:
    """Ties keep seams shut, and pleats and linings in place."""
    coarse, pins = layer.coarse, find_pins(layer)
    cloth = sheet_cloth(coarse.sheet, layer.fabric, layer.proxy.spacing)._replace(**pins._asdict())
    return _linked(cloth, np.vstack([coarse.sheet.links, coarse.ties.pairs()]), layer)


def _springs(fabric: Fabric, spacing: float) -> Array:
    return np.array([fabric.stretch, min(fabric.stretch, _BUCKLING * fabric.bending / spacing**2)])


def _linked(cloth: Cloth, pairs: Array, layer: Layer) -> Cloth:
    """With a spring between each of (N, 2) pairs of vertices that has none."""
    edges = np.vstack([cloth.edges, pairs])
    springs = np.vstack([cloth.springs, np.tile(_springs(layer.fabric, layer.proxy.spacing), (len(pairs), 1))])
    first = np.unique(np.sort(edges), axis=0, return_index=True)[1]
    return cloth._replace(edges=edges[first], springs=springs[first])
