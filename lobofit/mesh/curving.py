"""A curved surface through a mesh's vertices that is linear in their positions, and keeps creases and corners.

Each face becomes a cubic Bézier triangle, as in Curved PN Triangles (Vlachos et al., 2001). The tangents are least
squares fits with fixed weights, not projections along normals, so the same matrix serves a morph or an animation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, apply, cross, dot, norm, unit
from lobofit.constants.mesh import Subdividing
from lobofit.mesh import topology
from lobofit.mesh.tessellation import distinct_rows


@dataclass(frozen=True, eq=False)
class CurvedMesh:
    """A welded mesh, which need be neither manifold nor oriented. Side 3 f + k is opposite corner 3 f + k."""

    vertices: Array  # (V, 3)
    faces: Array  # (F, 3)
    layers: Array  # (F,) each face's. The surface of a layer depends on that layer's vertices alone.
    shading: Array  # (F, 3) an id of each corner's normal. An edge is a crease if the ids differ across it.

    @cached_property
    def _ends(self) -> Array:
        """(3F, 2) the corners at the ends of each side, the one with the lower vertex first."""
        corners = np.arange(self.faces.size).reshape(-1, 3)
        ends = np.column_stack([np.roll(corners, -1, 1).ravel(), np.roll(corners, -2, 1).ravel()])
        return np.take_along_axis(ends, self.faces.ravel()[ends].argsort(1), 1)

    @cached_property
    def edge_of(self) -> Array:
        """(F, 3) the edge that each side lies on."""
        return distinct_rows(self.faces.ravel()[self._ends])[1].reshape(-1, 3)

    @cached_property
    def edges(self) -> Array:
        """(E, 2) each edge's vertices."""
        return self.faces.ravel()[self._ends[np.unique(self.edge_of, return_index=True)[1]]]

    @cached_property
    def _smooth_sides(self) -> Array:
        """(S, 2) the two sides on each edge across which the surface is smooth. Two-sided cloth counts once."""
        distinct = distinct_rows(np.column_stack([np.sort(self.faces), self.layers]))[0]
        distinct = distinct[np.diff(np.sort(self.faces[distinct])).all(1)]
        pairs = _pairs((3 * distinct[:, None] + np.arange(3)).ravel(), self.edge_of.ravel())
        start, end = self.vertices[self.faces.ravel()[self._ends[pairs[:, 0]]].T]
        wings = unit(cross(end - start, self.vertices[self.faces.ravel()[pairs.T]] - start))
        is_smooth = -dot(*wings) > np.cos(Subdividing.CREASE_ANGLE)
        is_smooth &= np.equal(*self.layers[pairs.T // 3])
        is_smooth &= np.equal(*self.shading.ravel()[self._ends[pairs.T]]).all(1)
        return pairs[is_smooth]

    @cached_property
    def is_smooth(self) -> Array:
        """(E,) false for borders, creases, seams between layers, and edges of more than two faces."""
        return np.isin(np.arange(len(self.edges)), self.edge_of.ravel()[self._smooth_sides])

    @cached_property
    def sectors(self) -> Array:
        """(F, 3) a label that the corners round a vertex share, for as far as smooth edges join them."""
        links = self._ends[self._smooth_sides].swapaxes(1, 2).reshape(-1, 2)
        return topology.components(links, self.faces.size).reshape(-1, 3)

    def offsets(self, owners: Array, barycentrics: Array) -> sparse.csr_array:
        """(N, 2E) from `controls` to the surface's offsets from N points in the flat faces `owners`.

        The offset at b is Σ (3 bᵢ² bⱼ + 1.5 b₀b₁b₂) δᵢⱼ, over both directions of the three sides.
        """
        ends = self._ends.reshape(-1, 6)[owners] % 3
        near = np.take_along_axis(barycentrics, ends, 1)
        far = near[:, [1, 0, 3, 2, 5, 4]]
        weights = 3 * near**2 * far + 1.5 * barycentrics.prod(1, keepdims=True)
        columns = (2 * self.edge_of[owners, :, None] + [0, 1]).reshape(-1, 6)
        matrix = topology.interpolation_matrix(columns, weights, self.edges.size)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def controls(self) -> sparse.csr_array:
        """(2E, V) from positions to δᵢⱼ = (tᵢⱼ - (xⱼ - xᵢ)) / 3, where tᵢⱼ is the edge's tangent at its end i."""
        starts = self.edges.ravel()
        chords = self._differences(starts, self.edges[:, ::-1].ravel())
        controls = self._surface_controls(chords) + self._curve_controls(chords)
        is_sound = 3 * norm(controls @ self.vertices) < Subdividing.MAX_DEFLECTION * norm(chords @ self.vertices)
        return (sparse.diags_array(is_sound / 1.0) @ controls).tocsr()

    def _differences(self, starts: Array, ends: Array) -> sparse.csr_array:
        return topology.interpolation_matrix(np.column_stack([starts, ends]), [-1.0, 1.0], len(self.vertices))

    def _surface_controls(self, chords: sparse.csr_array) -> sparse.csr_array:
        """For smooth edges, t = Σ w e (uᵀ M⁺ u') over the sector's edges e, with M = Σ w u uᵀ.

        u is an edge projected on to the tangent plane, u' the edge in question, and w a corner's angle over |e|².
        """
        sectors = self.sectors.ravel()
        count = sectors.max() + 1
        spokes = self._differences(np.tile(self.faces.ravel(), 2), self.faces.ravel()[self._ends.T.ravel()])
        vectors = spokes @ self.vertices
        first, second = np.split(vectors, 2)
        angles = np.arctan2(norm(cross(first, second)), dot(first, second))
        normals = topology.face_normals(self.vertices, self.faces).repeat(3, 0)
        planes = np.linalg.eigh(_moments(normals, angles, sectors))[1][..., :2]
        sectors = np.tile(sectors, 2)
        weights = np.tile(angles, 2) / dot(vectors, vectors).clip(1e-30)
        flat = apply(planes[sectors].mT, vectors)
        inverses = np.linalg.pinv(_moments(flat, weights, sectors), Subdividing.MIN_SPREAD, hermitian=True)
        shares = weights[:, None] * apply(inverses[sectors], flat)
        gradients = topology.interpolation_matrix(2 * sectors[:, None] + [0, 1], shares, 2 * count).T @ spokes

        sides = self._smooth_sides[:, 0]
        rows = (2 * self.edge_of.ravel()[sides, None] + [0, 1]).ravel()
        at = self.sectors.ravel()[self._ends[sides]].ravel()
        directions = apply(planes[at].mT, chords[rows] @ self.vertices)
        tangents = topology.interpolation_matrix(2 * at[:, None] + [0, 1], directions, 2 * count) @ gradients
        return topology.interpolation_matrix(rows[:, None], 1 / 3, self.edges.size).T @ (tangents - chords[rows])

    def _curve_controls(self, chords: sparse.csr_array) -> sparse.csr_array:
        """Where a border or crease passes through a vertex, its tangent is along the chord between the neighbours.

        So it depends on that curve alone. At a corner, a junction or an end, it is along the edge itself.
        """
        pairs = _pairs(np.flatnonzero(~self.is_smooth.repeat(2)), self.edges.ravel())
        vectors = chords @ self.vertices
        in_layer = np.zeros((len(self.edges), self.layers.max() + 1), bool)
        in_layer[self.edge_of, self.layers[:, None]] = True
        is_smooth = -dot(*unit(vectors[pairs.T])) > np.cos(Subdividing.CREASE_ANGLE)
        pairs = pairs[is_smooth & np.equal(*in_layer[pairs.T // 2]).all(1)]
        pairs = np.vstack([pairs, pairs[:, ::-1]])
        lengths = norm(vectors[pairs])
        share = lengths[:, :1] / lengths.sum(1, keepdims=True)
        controls = topology.interpolation_matrix(pairs, np.hstack([share - 1, -share]), self.edges.size) @ chords
        return topology.interpolation_matrix(pairs[:, :1], 1 / 3, self.edges.size).T @ controls


def _pairs(items: Array, labels: Array) -> Array:
    """(K, 2) those of the items, which index `labels`, that share their label with exactly one other."""
    items = items[labels[items].argsort(kind="stable")]
    return items[np.bincount(labels[items])[labels[items]] == 2].reshape(-1, 2)


def _moments(vectors: Array, weights: Array, labels: Array) -> Array:
    """(L, D, D) Σ w v vᵀ over the (N, D) vectors of each label."""
    size = vectors.shape[1]
    moments = np.zeros((labels.max() + 1, size, size))
    np.add.at(moments, labels, weights[:, None, None] * vectors[:, :, None] * vectors[:, None])
    return moments
