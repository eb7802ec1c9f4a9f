"""Ties: which points of the cloth lie close to another part of it, and so must move with it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, blend, norm
from lobofit.collision.surface import Surface
from lobofit.constants.garment import Sewing
from lobofit.mesh import topology
from lobofit.mesh.sheet import Sheet


class Ties(NamedTuple):
    vertices: Array  # (T,)
    corners: Array  # (T, 3) the face that each is tied to
    barycentrics: Array  # (T, 3) and the point in it

    def offsets(self, positions: Array) -> Array:
        return positions[self.vertices] - blend(positions, self.corners, self.barycentrics)

    def matrix(self, count: int) -> sparse.csr_array:
        """(T, V): takes positions to offsets."""
        shares = np.column_stack([np.ones(len(self.vertices)), -self.barycentrics])
        return topology.blending(np.column_stack([self.vertices, self.corners]), shares, count)

    def pairs(self) -> Array:
        """(T, 2) each vertex with the nearest corner of its face."""
        return np.column_stack(
            [self.vertices, self.corners[np.arange(len(self.vertices)), self.barycentrics.argmax(1)]]
        )

    def where(self, chosen: Array) -> "Ties":
        return Ties(*(part[chosen] for part in self))


def between(pairs: Array) -> Ties:
    return Ties(pairs[:, 0], np.repeat(pairs[:, 1:], 3, axis=1), np.tile([1.0, 0, 0], (len(pairs), 1)))


def join(parts: list[Ties]) -> Ties:
    return Ties(*map(np.concatenate, zip(*parts, strict=True)))


def tied(sheet: Sheet) -> tuple[Sheet, Ties]:
    """The sheet with its separate pieces linked, and all of its ties."""
    ties = find_ties(sheet, Sewing.TIE_REACH)
    pairs, piece = ties.pairs(), topology.components(sheet.edges, len(sheet))
    return replace(sheet, links=pairs[piece[pairs[:, 0]] != piece[pairs[:, 1]]]), ties


def find_ties(sheet: Sheet, reach: float) -> Ties:
    """Folds, linings and pockets by rays along the normals; seams and loose parts by distance."""
    surface, found = Surface(sheet.vertices, sheet.faces), []
    for directions in (sheet.normals, -sheet.normals):
        hits = surface.cast(sheet.vertices + 1e-3 * reach * directions, directions, reach)
        held = np.flatnonzero((hits.faces >= 0) & (sheet.faces[hits.faces] != np.arange(len(sheet))[:, None]).all(1))
        hits = type(hits)(*(part[held] for part in hits))
        found.append(Ties(held, sheet.faces[hits.faces], surface.barycentrics(hits)))
    found.append(between(_seams(sheet, reach / 3)))
    return join([*found, between(_strays(sheet, join(found), 3 * reach))])


def _seams(sheet: Sheet, reach: float) -> Array:
    """Border vertices beside a vertex that the mesh does not lead to in a few steps."""
    near = cKDTree(sheet.vertices).query(sheet.vertices[sheet.border], 4, distance_upper_bound=reach)[1]
    pairs = np.column_stack([np.repeat(sheet.border, 4), near.ravel()])
    pairs = pairs[(pairs[:, 1] < len(sheet)) & (pairs[:, 0] != pairs[:, 1])]
    if not len(pairs):
        return pairs
    step = sheet.distances + sparse.eye_array(len(sheet))
    reached = step[pairs[:, 0]] @ step @ step @ step
    return pairs[reached[np.arange(len(pairs)), pairs[:, 1]] == 0]


def _strays(sheet: Sheet, ties: Ties, reach: float) -> Array:
    """For each part that nothing holds, such as a button, its vertices' nearest ones on the largest part."""
    parts = topology.components(np.vstack([sheet.edges, ties.pairs()]), len(sheet))
    main = parts == np.bincount(parts, sheet.areas).argmax()
    if main.all():
        return np.zeros((0, 2), int)
    loose, held = np.flatnonzero(~main), np.flatnonzero(main)
    pairs = np.column_stack([loose, held[cKDTree(sheet.vertices[held]).query(sheet.vertices[loose])[1]]])
    return pairs[norm(np.subtract(*sheet.vertices[pairs.T])) < reach]
