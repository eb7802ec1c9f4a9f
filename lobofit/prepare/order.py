"""Putting an outfit's layers in the order given, where they intersect on their source or lie the wrong way round.

Before any refit, each layer is lifted out over those under it, along the skin's normals smoothed over the cloth.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.collision.exact import crossings
from lobofit.collision.surface import Surface
from lobofit.constants.tailoring import LayerOrder
from lobofit.mesh import topology
from lobofit.mesh.repair import WorkingCopy
from lobofit.mesh.sheet import Sheet
from lobofit.prepare.body import Body

_OUTWARDS = 1
_INWARDS = -1


def in_order(copy: WorkingCopy, face_layers: Array, sewn: list[bool], source: Body) -> WorkingCopy:
    """The outfit with its layers in order. One that is `sewn` to those under it stays as it was made.

    `face_layers` is (F,), each face's layer, with zero the innermost.
    """
    vertices = copy.vertices
    for layer in range(1, len(sewn)):
        if not sewn[layer]:
            vertices = _lifted(vertices, copy.faces[face_layers < layer], copy.faces[face_layers == layer], source)
    return replace(copy, vertices=vertices)


def _lifted(vertices: Array, inner: Array, outer: Array, source: Body) -> Array:
    """(V, 3) the vertices, with those of the `outer` faces moved out until they clear the `inner` faces."""
    outward = np.zeros_like(vertices)
    for faces in (inner, outer):
        used, local_faces = topology.submesh(faces)
        skin_normals = source.solid.signed_distances(vertices[used])[1]
        outward[used] = unit(Sheet.of(vertices[used], local_faces).diffusion(LayerOrder.RADIUS)(skin_normals))
    inner_ids = np.unique(inner)
    outer_ids = np.unique(outer)
    inner_surface = Surface(vertices, inner)
    # Cloth in the fold of a ruffle has the inner layer on both sides, and is where it should be.
    inner_above = _depths(inner_surface, vertices, outward, outer_ids, _OUTWARDS) > 0
    inner_below = _depths(inner_surface, vertices, outward, outer_ids, _INWARDS) > 0
    intersecting = outer[crossings(vertices, outer, vertices, inner)[:, 0]]
    misplaced = np.union1d(outer_ids[inner_above & ~inner_below], intersecting)
    if not len(misplaced):
        return vertices

    distances = cKDTree(vertices[misplaced]).query(vertices, distance_upper_bound=LayerOrder.MAX_DEPTH)[0]
    nearby = distances < LayerOrder.MAX_DEPTH
    near_outer = outer_ids[nearby[outer_ids]]
    near_inner = inner_ids[nearby[inner_ids]]
    near_faces = outer[nearby[outer].any(1)]
    vertices = vertices.copy()
    for _ in range(LayerOrder.ITERATIONS):
        # An outer vertex needs a lift if it is under the inner layer, or on a face that an inner vertex has poked
        # through, or on a face that still intersects.
        lifts = np.zeros(len(vertices))
        lifts[near_outer] = _depths(inner_surface, vertices, outward, near_outer, _OUTWARDS)
        outer_surface = Surface(vertices, near_faces)
        depths = _depths(outer_surface, vertices, outward, near_inner, _INWARDS)
        poking = near_inner[depths > 0]
        hits = outer_surface.cast(vertices[poking], -outward[poking], LayerOrder.MAX_DEPTH)
        np.maximum.at(lifts, near_faces[hits.faces], depths[depths > 0, None])
        intersecting = near_faces[crossings(vertices, near_faces, vertices, inner)[:, 0]]
        np.maximum.at(lifts, intersecting, LayerOrder.CLEARANCE / 2)
        if not lifts.any():
            break
        vertices[outer_ids] += _smooth_displacements(vertices, outward, lifts, outer_ids)
    return vertices


def _depths(surface: Surface, vertices: Array, outward: Array, ids: Array, sign: int) -> Array:
    """(N,) how far some vertices must move, outwards or inwards, to clear the next face on their own limb; or zero."""
    hits = surface.cast(vertices[ids], sign * outward[ids], LayerOrder.MAX_DEPTH)
    same_limb = dot(outward[ids], outward[surface.faces[hits.faces, 0]]) > LayerOrder.SAME_LIMB_COSINE
    return np.where((hits.faces >= 0) & same_limb, hits.distances + LayerOrder.CLEARANCE, 0)


def _smooth_displacements(vertices: Array, outward: Array, lifts: Array, ids: Array) -> Array:
    """(N, 3) displacements of some vertices, which approximate the (V,) lifts that are needed along `outward`.

    Gaussian bumps are placed greedily on the largest lifts, and blended by their 4-norm, so the largest near a point
    nearly decides. They vary smoothly in space, not along the mesh, so the two sides of a doubled hem move together.
    """
    points = vertices[ids]
    directions = outward[ids]
    weighted_sum = np.zeros((len(ids), 3))
    total_weight = np.full(len(ids), 1e-60)
    candidates = np.flatnonzero(lifts)
    while len(candidates):
        centre = candidates[lifts[candidates].argmax()]
        radius = LayerOrder.RADIUS + lifts[centre]
        bump = np.exp(-((norm(points - vertices[centre]) / radius) ** 2)) * (directions @ outward[centre] > 0)
        weights = np.square(np.square(lifts[centre] * bump))
        weighted_sum += weights[:, None] * outward[centre]
        total_weight += weights
        candidates = candidates[norm(vertices[candidates] - vertices[centre]) > radius / 2]
    return weighted_sum / total_weight[:, None] ** 0.75
