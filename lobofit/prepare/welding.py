"""A garment's working copy: its layers welded where they are sewn together, and without their sunk faces."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.tailoring import Seams
from lobofit.errors import InputError
from lobofit.mesh import topology
from lobofit.mesh.extension import Extension
from lobofit.mesh.repair import WorkingCopy, working_copy
from lobofit.prepare.on_source import LayerOnSource


class WeldedLayers(NamedTuple):
    copy: WorkingCopy  # in the source's standard space
    face_layers: Array  # (G,) the layer of each of its faces
    extension: Extension  # from its vertices to the user's


def weld_layers(layers: Sequence[LayerOnSource], sewn: Sequence[bool], in_outfit: bool = False) -> WeldedLayers:
    """Layers go innermost first. One that is not `sewn` to those under it shares no vertex with them."""
    points, faces = topology.concatenate_meshes((layer.points, layer.garment.faces) for layer in layers)
    face_starts = np.cumsum([0, *(len(layer.garment.faces) for layer in layers)])
    # Welding goes by position, so each layer that is not sewn on is moved out of reach.
    shifts = Seams.APART * (np.cumsum(np.logical_not(sewn)) - 1)
    apart = points + np.repeat(shifts, [len(layer.points) for layer in layers])[:, None]
    copy = layers[0].copy
    if len(layers) > 1 or layers[0].left_out(in_outfit).any():
        solved = [layer.copy.face_origins[~layer.left_out(in_outfit)] for layer in layers]
        origins = np.concatenate([kept + start for kept, start in zip(solved, face_starts, strict=False)])
        copy = working_copy(apart, faces[origins])
        copy = replace(copy, vertices=points[copy.originals], face_origins=origins[copy.face_origins])
    face_layers = np.searchsorted(face_starts, copy.face_origins, "right") - 1
    for index in np.setdiff1d(range(len(layers)), face_layers):
        raise InputError(f"{layers[index].garment.name}: every one of its faces is in a layer under it too", named=True)
    return WeldedLayers(copy, face_layers, Extension.of(copy, apart, faces))
