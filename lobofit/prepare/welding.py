"""An outfit's working copy: its layers welded where they are sewn together, and without their sunk faces."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array
from lobofit.collision.exact import self_crossings
from lobofit.constants.garment import Sewing
from lobofit.constants.tailoring import LayerOrder
from lobofit.errors import InputError
from lobofit.mesh import topology
from lobofit.mesh.extension import Extension
from lobofit.mesh.repair import WorkingCopy, working_copy
from lobofit.model.garment import Garment
from lobofit.prepare.body import Body
from lobofit.prepare.sunk import find_sunk


class WeldedOutfit(NamedTuple):
    copy: WorkingCopy  # in the source's standard space
    face_layers: Array  # (G,) the layer of each of its faces
    extension: Extension  # from its vertices to the user's
    sunk_ratios: Array  # (L,) the share of each layer's faces that is left out for being sunk
    sewn: list[bool]  # whether each layer is stitched to those under it


def weld_outfit(garments: Sequence[Garment], source: Body) -> WeldedOutfit:
    """Layers go innermost first. Those that are not sewn share no vertex, even where theirs coincide."""
    meshes = [(source.standard(garment.vertices), garment.faces) for garment in garments]
    points, faces = topology.concatenate_meshes(meshes)
    copies = [working_copy(*mesh) for mesh in meshes]
    solved = [copy.face_origins[~find_sunk(copy.vertices, copy.faces, source)] for copy in copies]
    sunk_ratios = np.array([1 - len(kept) / len(copy.faces) for kept, copy in zip(solved, copies, strict=True)])
    face_starts = np.cumsum([0, *(len(garment.faces) for garment in garments)])
    origins = np.concatenate([kept + start for kept, start in zip(solved, face_starts, strict=False)])

    def welded(at: Array) -> tuple[WorkingCopy, Array]:
        copy = working_copy(at, faces[origins])
        copy = replace(copy, vertices=points[copy.originals], face_origins=origins[copy.face_origins])
        return copy, np.searchsorted(face_starts, copy.face_origins, "right") - 1

    copy, face_layers = welded(points)
    sewn = [False]
    for layer, garment in enumerate(garments[1:], 1):
        inner = copy.faces[face_layers < layer]
        outer = copy.faces[face_layers == layer]
        if not len(outer):
            raise InputError(f"{garment.name}: every one of its faces is in a layer under it too", named=True)
        sewn.append(_are_sewn(copy.vertices, inner, outer) if garment.sewn is None else garment.sewn)

    # Welding goes by position, so it is done again with each layer that is not sewn on moved out of reach.
    shifts = LayerOrder.APART * (np.cumsum(np.logical_not(sewn)) - 1)
    apart = points + np.repeat(shifts, [len(garment.vertices) for garment in garments])[:, None]
    if shifts.any():
        copy, face_layers = welded(apart)
    return WeldedOutfit(copy, face_layers, Extension.of(copy, apart, faces), sunk_ratios, sewn)


def _are_sewn(vertices: Array, inner: Array, outer: Array) -> bool:
    """Whether two sets of faces meet vertex to vertex along a border, or share vertices, and hardly cross.

    A hem that merely lies on another garment meets it anywhere in its faces, and mostly weaves through it.
    """
    pairs = self_crossings(vertices, np.vstack([inner, outer]))
    crossing = np.unique(pairs[(pairs[:, 0] < len(inner)) & (pairs[:, 1] >= len(inner)), 1])
    shared = len(np.intersect1d(inner, outer))
    stitches = shared if shared >= LayerOrder.SHARED_VERTICES else 0
    for faces, other in [(inner, outer), (outer, inner)]:
        edges = topology.boundary_edges(topology.sides(faces))
        border = np.unique(edges)
        loops = topology.components(edges, len(vertices))[border]
        stitched = cKDTree(vertices[np.unique(other)]).query(vertices[border])[0] < Sewing.STITCH_GAP
        is_seam = np.bincount(loops, stitched - LayerOrder.SEAM_FRACTION) > 0
        stitches = max(stitches, (stitched & is_seam[loops]).sum())
    return bool(len(crossing) < LayerOrder.SEAM_CROSSING * stitches)
