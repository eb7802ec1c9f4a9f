"""Refining an outfit's triangles to an edge length, on a curved surface through its vertices.

The faces are tessellated, the new points are lifted on to the curved surface, and the triangles are remeshed across
the old edges. The last two steps are undone wherever they would cross cloth, sink it into the body or open a seam.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, blend, norm
from lobofit.constants.mesh import Repair, Subdividing
from lobofit.errors import InputError, reading
from lobofit.mesh import topology
from lobofit.mesh.curving import CurvedMesh
from lobofit.mesh.remeshing import remesh
from lobofit.mesh.repair import weld
from lobofit.mesh.tessellation import ROW_HEIGHT, distinct_rows, segment_counts, side_lengths, tessellate
from lobofit.model.garment import Garment, Refinement
from lobofit.model.limits import LIMITS
from lobofit.prepare.body import Body
from lobofit.prepare.clearances import Clearances, near_triangles


class CoarseLayer(NamedTuple):
    garment: Garment
    length: float | None  # of the edges to make, in metres. None leaves it as it is.
    wedges: Array  # (F, 3) an id of all that a corner carries, such as its UVs. Edges stay where the ids differ.
    shading: Array  # (F, 3) an id of its normal. Edges stay sharp where those differ.


class FineLayer(NamedTuple):
    refinement: Refinement
    faces: Array  # (T, 3)
    owners: Array  # (T, 3) for each corner, a coarse face that it lies in, on its own side of any seam
    barycentrics: Array  # (T, 3, 3) its coordinates in that face


def refine(layers: Sequence[CoarseLayer], source: Body | None) -> list[FineLayer | None]:
    """Each layer's finer mesh, or None if it has no edge to cut. Layers that meet still meet."""
    is_cut = np.array([_needs_cutting(layer) for layer in layers])
    if not is_cut.any():
        return [None] * len(layers)
    points, faces = topology.concatenate_meshes((layer.garment.vertices, layer.garment.faces) for layer in layers)
    points = source.standard(points) if source else points
    face_layers = np.repeat(np.arange(len(layers)), [len(layer.garment.faces) for layer in layers])
    lengths = np.array([layer.length or np.inf for layer in layers]) / (source.size if source else 1)
    spacings = np.where(is_cut, lengths, np.inf)[face_layers]
    welded = weld(points, Repair.WELD_DISTANCE)
    mesh = CurvedMesh(points, welded[faces], face_layers, np.vstack([layer.shading for layer in layers]))

    # Faces on one edge cut it alike, and so do the two sides of two-sided cloth.
    firsts, twins = distinct_rows(np.sort(mesh.faces))
    counts = np.ones(len(mesh.edges))
    np.maximum.at(counts, mesh.edge_of, segment_counts(side_lengths(points, mesh.faces) / spacings[:, None]))
    cut = tessellate(points, mesh.faces, counts[mesh.edge_of].astype(int), spacings[firsts[twins]])
    node_points, nodes = cut.merged(mesh.faces)
    parents = cut.owners[cut.triangles[:, 0]]
    flat = blend(points, mesh.faces[cut.owners[node_points]], cut.barycentrics[node_points])
    offsets = mesh.offsets(cut.owners[node_points], cut.barycentrics[node_points])
    clearances = Clearances(mesh, flat, nodes[cut.triangles], parents, source.solid if source else None)
    bulge, is_crossed = _safe_bulge(mesh, offsets, clearances, ~is_cut[face_layers])
    positions = flat + bulge @ points

    # On a mesh of wedges, seams and creases are borders, which remeshing keeps.
    wedges = np.vstack([layer.wedges for layer in layers])
    corner_ids = distinct_rows(np.stack([faces, mesh.sectors, wedges], -1).reshape(-1, 3))[1].reshape(-1, 3)
    wedge_points, wedge_of = cut.merged(corner_ids)
    is_kept = (np.bincount(twins)[twins] > 1) | ~is_cut[face_layers] | (counts[mesh.edge_of] == 1).all(1)
    is_kept |= _has_unmarked_crease(mesh, corner_ids) | (topology.face_areas(points, mesh.faces) == 0)
    is_new = cut.barycentrics[wedge_points].max(1) < 1
    min_lengths = np.where(is_new, Subdividing.MIN_EDGE * spacings[cut.owners[wedge_points]], 0)
    is_kept = is_kept[parents] | is_crossed
    triangles = _safe_remesh(positions, nodes[wedge_points], wedge_of[cut.triangles], is_kept, min_lengths, clearances)
    triangles = wedge_points[triangles]
    triangles = triangles[cut.owners[triangles].max(1).argsort(kind="stable")]

    vertex_points, vertex_of = cut.merged(faces)
    starts = np.cumsum([0, *(len(layer.garment.vertices) for layer in layers)])

    def fine_layer(k: int) -> FineLayer:
        count = starts[k + 1] - starts[k]
        corners = triangles[face_layers[cut.owners[triangles[:, 0]]] == k]
        used, renumbered = topology.submesh(vertex_points[vertex_of[corners]])
        stencils = faces[cut.owners[used]] - starts[k]
        shares = cut.barycentrics[used]
        added = shares.max(1) < 1
        ids = np.where(added, count + added.cumsum() - 1, stencils[np.arange(len(used)), shares.argmax(1)])
        linear = topology.interpolation_matrix(stencils[added], shares[added], count)
        linear.eliminate_zeros()
        own = np.zeros(len(points), int)  # a vertex of this layer, for each welded one that it has
        own[welded[faces[face_layers == k]]] = layers[k].garment.faces
        lifts = bulge[nodes[used[added]]] @ topology.interpolation_matrix(own[:, None], 1.0, count)
        owners = cut.owners[corners] - np.searchsorted(face_layers, k)
        refinement = Refinement(float(layers[k].length or 0), linear, lifts)
        return FineLayer(refinement, ids[renumbered], owners, cut.barycentrics[corners])

    return [fine_layer(k) if is_cut[k] else None for k in range(len(layers))]


def _needs_cutting(layer: CoarseLayer) -> bool:
    """Whether it has an edge to cut. Raises an `InputError` if the result would be too large to read back."""
    garment, length = layer[:2]
    if length is None:
        return False
    edges = topology.edges(topology.sides(garment.faces))
    spacing = max(length, 1e-30)
    on_edges = (segment_counts(norm(np.subtract(*garment.vertices[edges.T])) / spacing) - 1).sum()
    in_faces = topology.face_areas(garment.vertices, garment.faces).sum() / (ROW_HEIGHT * spacing**2)
    count = len(garment.vertices) + on_edges + in_faces
    with reading(garment.name):
        if on_edges and count > LIMITS["vertices"]:
            raise InputError(
                f"`subdivide: {length:g}` would give it about {count:,.0f} vertices, and the limit is "
                f"{LIMITS['vertices']:,}. Give a longer edge, in metres, such as 0.007."
            )
        if length < Subdividing.MIN_LENGTH:
            raise InputError(
                f"`subdivide: {length:g}` is under {Subdividing.MIN_LENGTH:g} metres, so its new vertices would be "
                "welded. Give a longer edge, such as 0.007."
            )
    return bool(on_edges)


def _has_unmarked_crease(mesh: CurvedMesh, corner_ids: Array) -> Array:
    """(F,) true at a crease that is too short to part the wedges at either of its ends."""
    sides = np.sort(np.stack([np.roll(corner_ids, -1, 1), np.roll(corner_ids, -2, 1)], -1).reshape(-1, 2))
    edge_of = distinct_rows(sides)[1].reshape(-1, 3)
    is_shared = np.bincount(edge_of.ravel())[edge_of] > 1
    return np.any(is_shared & ~mesh.is_smooth[mesh.edge_of], axis=1)


def _safe_bulge(
    mesh: CurvedMesh, offsets: sparse.csr_array, clearances: Clearances, is_flat: Array
) -> tuple[sparse.csr_array, Array]:
    """(N, V) from positions to the nodes' offsets, and (T,) the triangles that were seen to cross anything.

    The edges of a faulty face lose half of their curve, and then all. So at worst it is the flat face that it was.
    """
    controls = mesh.controls @ mesh.vertices
    scales = np.ones(len(mesh.edges))
    scales[mesh.edge_of[is_flat]] = 0
    is_crossed = np.zeros(len(clearances.triangles), bool)
    moved = np.arange(len(clearances.flat))
    while len(moved):
        faults, crossed = clearances.faults(clearances.flat + offsets @ (scales.repeat(2)[:, None] * controls), moved)
        is_crossed[crossed] = True
        drops = np.zeros_like(scales)
        drops[mesh.edge_of[clearances.parents[faults]]] = 0.5
        drops = np.minimum(drops, scales)
        scales -= drops
        moved = np.flatnonzero(offsets @ drops.repeat(2))
    return (offsets @ sparse.diags_array(scales.repeat(2)) @ mesh.controls).tocsr(), is_crossed


def _safe_remesh(
    positions: Array, nodes: Array, triangles: Array, is_kept: Array, min_lengths: Array, clearances: Clearances
) -> Array:
    """Remesh (T, 3) triangles of wedges, whose `nodes` index `positions`, except where that makes a crossing."""
    is_held = np.zeros(len(positions), bool)
    checked = triangles
    for _ in range(Subdividing.REMESH_ATTEMPTS):
        is_free = ~is_kept & ~is_held[nodes[triangles]].any(1)
        if not is_free.any():
            break
        result = np.vstack([triangles[~is_free], remesh(positions[nodes], triangles[is_free], min_lengths)])
        is_changed = ~np.isin(_keys(result), _keys(triangles))
        near = near_triangles(positions, nodes[result], is_changed & ~np.isin(_keys(result), _keys(checked)))
        pairs, on_body = clearances.crossed(positions, nodes[result[near]])
        faults = np.union1d(near[pairs], near[on_body])
        faults = faults[is_changed[faults]]
        if not len(faults):
            return result
        is_held[nodes[result[faults]]] = True
        checked = np.delete(result, faults, 0)
    return triangles


def _keys(triangles: Array) -> Array:
    """(T,) values that are equal for triangles with the same corners."""
    return np.ascontiguousarray(np.sort(triangles), np.int64).view("V24").ravel()
