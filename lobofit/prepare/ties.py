"""Ties: vertex-face attachments between parts of one layer that lie close together, and so must move together.

They hold folds, linings, pockets, open seams and loose parts such as buttons.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, blend, norm
from lobofit.collision.surface import Hits, Surface
from lobofit.constants.garment import Sewing
from lobofit.constants.tailoring import TieSearch
from lobofit.mesh import topology
from lobofit.mesh.sheet import Sheet


class Ties(NamedTuple):
    """T vertices, each tied to a point on a face."""

    vertices: Array  # (T,)
    corners: Array  # (T, 3) the face's vertices
    barycentrics: Array  # (T, 3) the point's coordinates in the face

    def offsets(self, positions: Array) -> Array:
        """(T, 3) from each point to its vertex, for (V, 3) positions."""
        return positions[self.vertices] - blend(positions, self.corners, self.barycentrics)

    def matrix(self, count: int) -> sparse.csr_array:
        """(T, count) the linear map from positions to `offsets`."""
        coefficients = np.column_stack([np.ones(len(self.vertices)), -self.barycentrics])
        return topology.interpolation_matrix(np.column_stack([self.vertices, self.corners]), coefficients, count)

    def pairs(self) -> Array:
        """(T, 2) each vertex, and the corner of its face that has the largest barycentric coordinate."""
        nearest_corners = self.corners[np.arange(len(self.vertices)), self.barycentrics.argmax(1)]
        return np.column_stack([self.vertices, nearest_corners])

    def where(self, chosen: Array) -> "Ties":
        """The ties that a mask or some indices select."""
        return Ties(self.vertices[chosen], self.corners[chosen], self.barycentrics[chosen])


def vertex_ties(pairs: Array) -> Ties:
    """Vertex-vertex ties from (T, 2) pairs. The second vertex stands for a degenerate face."""
    return Ties(pairs[:, 0], np.repeat(pairs[:, 1:], 3, axis=1), np.tile([1.0, 0, 0], (len(pairs), 1)))


def join(parts: list[Ties]) -> Ties:
    """Several sets of ties, concatenated."""
    return Ties(*map(np.concatenate, zip(*parts, strict=True)))


def tied(sheet: Sheet) -> tuple[Sheet, Ties]:
    """The sheet, with `links` wherever a tie joins two of its connected components; and all of its ties."""
    ties = find_ties(sheet, Sewing.TIE_REACH)
    pairs = ties.pairs()
    components = topology.components(sheet.edges, len(sheet))
    return replace(sheet, links=pairs[components[pairs[:, 0]] != components[pairs[:, 1]]]), ties


def find_ties(sheet: Sheet, reach: float) -> Ties:
    """Tie folds, linings and pockets by rays of length `reach` along the normals; seams and loose parts by distance."""
    surface = Surface(sheet.vertices, sheet.faces)
    ties = []
    for directions in (sheet.normals, -sheet.normals):
        hits = surface.cast(sheet.vertices + TieSearch.RAY_OFFSET * reach * directions, directions, reach)
        hits_own_face = (sheet.faces[hits.faces] == np.arange(len(sheet))[:, None]).any(1)
        vertices = np.flatnonzero((hits.faces >= 0) & ~hits_own_face)
        hits = Hits(hits.faces[vertices], hits.points[vertices], hits.distances[vertices])
        ties.append(Ties(vertices, sheet.faces[hits.faces], surface.barycentrics(hits)))
    ties.append(vertex_ties(_open_seams(sheet, reach / TieSearch.SEAM_DIVISOR)))
    ties.append(vertex_ties(_loose_parts(sheet, join(ties), TieSearch.LOOSE_PART_REACH * reach)))
    return join(ties)


def _open_seams(sheet: Sheet, reach: float) -> Array:
    """(K, 2) a boundary vertex, and a vertex within `reach` of it that is more than four edges away along the mesh."""
    count = TieSearch.SEAM_NEIGHBOURS
    neighbours = cKDTree(sheet.vertices).query(sheet.vertices[sheet.border], count, distance_upper_bound=reach)[1]
    pairs = np.column_stack([np.repeat(sheet.border, count), neighbours.ravel()])
    pairs = pairs[(pairs[:, 1] < len(sheet)) & (pairs[:, 0] != pairs[:, 1])]
    if not len(pairs):
        return pairs
    one_ring = sheet.distances + sparse.eye_array(len(sheet))
    four_ring = one_ring[pairs[:, 0]] @ one_ring @ one_ring @ one_ring
    return pairs[four_ring[np.arange(len(pairs)), pairs[:, 1]] == 0]


def _loose_parts(sheet: Sheet, ties: Ties, reach: float) -> Array:
    """(K, 2) a vertex that no edges or ties join to the largest part, and the nearest on that part within `reach`."""
    components = topology.components(np.vstack([sheet.edges, ties.pairs()]), len(sheet))
    in_largest = components == np.bincount(components, sheet.areas).argmax()
    if in_largest.all():
        return np.zeros((0, 2), int)
    loose = np.flatnonzero(~in_largest)
    largest = np.flatnonzero(in_largest)
    nearest = largest[cKDTree(sheet.vertices[largest]).query(sheet.vertices[loose])[1]]
    return np.column_stack([loose, nearest])[norm(sheet.vertices[loose] - sheet.vertices[nearest]) < reach]
