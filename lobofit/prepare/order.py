"""Layers that cross on their source, or lie the wrong way round, are put in the order given before any refit."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.collision.exact import crossings
from lobofit.collision.surface import Surface
from lobofit.constants.garment import Sewing
from lobofit.mesh import topology
from lobofit.mesh.repair import WorkingCopy
from lobofit.mesh.sheet import Sheet
from lobofit.prepare.body import Body

_SEAM, _SHARED = 0.3, 5  # the share of a border that must be so near, or the vertices in common, that make a seam
_REACH = 0.08  # metres: the deepest that a layer is lifted from under another
_CLEAR = 0.004  # metres between them afterwards
_ALONG = 0.5  # the cosine between two layers' ways out, above which they are on the same limb
_SPREAD = 0.04  # metres over which those ways are averaged, and from a lifted point at which cloth follows by a third
_ROUNDS = 12


def in_order(copy: WorkingCopy, face_layers: Array, count: int, source: Body) -> tuple[WorkingCopy, list[bool]]:
    """Each layer moves out over those under it; and which are sewn to those, and so stay as they were made."""
    vertices, sewn = copy.vertices, [False]
    for number in range(1, count):
        inner, outer = copy.faces[face_layers < number], copy.faces[face_layers == number]
        sewn.append(not (len(inner) and len(outer)) or _are_sewn(vertices, inner, outer))
        vertices = vertices if sewn[-1] else _lifted(vertices, inner, outer, source)
    return replace(copy, vertices=vertices), sewn


def _are_sewn(vertices: Array, inner: Array, outer: Array) -> bool:
    """Whether they share vertices, or a border of one runs along the other."""
    for own, other in [(inner, outer), (outer, inner)]:
        edges = topology.boundary_edges(topology.sides(own))
        border, loops = np.unique(edges), topology.components(edges, len(vertices))
        near = Surface(vertices, other).nearest(vertices[border]).distances < Sewing.STITCH_GAP
        for loop in np.flatnonzero(np.bincount(loops[border], near - _SEAM) > 0):
            # Two hems that only lie on the same skin weave through each other, and a seam does not.
            if not len(crossings(vertices, own[(loops[own] == loop).any(1)], vertices, other)):
                return True
    return len(np.intersect1d(inner, outer)) >= _SHARED


def _lifted(vertices: Array, inner: Array, outer: Array, source: Body) -> Array:
    below, above, ways = np.unique(inner), np.unique(outer), np.zeros_like(vertices)
    for faces in (inner, outer):
        used, own = topology.submesh(faces)
        normals = source.solid.signed_distances(vertices[used])[1]
        ways[used] = unit(Sheet.of(vertices[used], own).diffusion(_SPREAD)(normals))
    under, vertices = Surface(vertices, inner), vertices.copy()
    # Cloth in the fold of a ruffle has the other layer on both sides, and is where it should be.
    wrong = (_depths(under, vertices, ways, above, 1) > 0) & (_depths(under, vertices, ways, above, -1) == 0)
    seeds = np.union1d(above[wrong], outer[crossings(vertices, outer, vertices, inner)[:, 0]])
    if not len(seeds):
        return vertices
    near = cKDTree(vertices[seeds]).query(vertices, distance_upper_bound=_REACH)[0] < _REACH
    ours, theirs, faces = above[near[above]], below[near[below]], outer[near[outer].any(1)]
    for _ in range(_ROUNDS):
        needs, over = np.zeros(len(vertices)), Surface(vertices, faces)
        needs[ours] = _depths(under, vertices, ways, ours, 1)
        poking = _depths(over, vertices, ways, theirs, -1)
        hits = over.cast(vertices[theirs[poking > 0]], -ways[theirs[poking > 0]], _REACH)
        np.maximum.at(needs, faces[hits.faces], poking[poking > 0, None])
        np.maximum.at(needs, faces[crossings(vertices, faces, vertices, inner)[:, 0]], _CLEAR / 2)
        if not needs.any():
            break
        vertices[above] += _following(vertices, ways, needs, above)
    return vertices


def _depths(surface: Surface, vertices: Array, ways: Array, chosen: Array, sign: int) -> Array:
    """How far some vertices must go, out or in, to be clear of the next cloth on their own limb; or zero."""
    hits = surface.cast(vertices[chosen], sign * ways[chosen], _REACH)
    met = (hits.faces >= 0) & (dot(ways[chosen], ways[surface.faces[hits.faces, 0]]) > _ALONG)
    return (hits.distances + _CLEAR) * met


def _following(vertices: Array, ways: Array, needs: Array, chosen: Array) -> Array:
    """(N, 3) moves that meet the needs. They vary smoothly in space, so the two sides of a doubled hem go together."""
    leaders, points, own_ways = np.flatnonzero(needs), vertices[chosen], ways[chosen]
    total, moves = np.full(len(chosen), 1e-60), np.zeros((len(chosen), 3))
    while len(leaders):
        leader = leaders[needs[leaders].argmax()]
        spread = _SPREAD + needs[leader]
        shares = np.exp(-((norm(points - vertices[leader]) / spread) ** 2)) * (own_ways @ ways[leader] > 0)
        votes = np.square(np.square(needs[leader] * shares))  # so that the largest lift near a point nearly decides
        total, moves = total + votes, moves + votes[:, None] * ways[leader]
        leaders = leaders[norm(vertices[leaders] - vertices[leader]) > spread / 2]
    return moves / total[:, None] ** 0.75
