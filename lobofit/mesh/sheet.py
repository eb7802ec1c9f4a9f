"""A cloth mesh at rest, with its connectivity and its discrete operators."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.constants.mesh import Discretisation
from lobofit.mesh import topology
from lobofit.mesh.factor import Factor


@dataclass(frozen=True, eq=False)
class Sheet:
    """A triangle mesh with lumped vertex areas. It need not be manifold or connected."""

    vertices: Array  # (V, 3) metres
    faces: Array  # (F, 3)
    areas: Array  # (V,) square metres: the diagonal of the mass matrix M
    links: Array = field(default_factory=lambda: np.zeros((0, 2), int))  # (N, 2) edges that are in no face
    scales: Array | None = None  # (V,) sizing field: a factor on every radius, below 1 where the cloth is finely shaped

    @classmethod
    def of(cls, vertices: Array, faces: Array) -> "Sheet":
        """A sheet with barycentric vertex areas, floored so that M is invertible."""
        areas = topology.vertex_areas(vertices, faces)
        return cls(vertices, faces, np.maximum(areas, Discretisation.MIN_VERTEX_AREA * areas.mean()))

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def scale(self) -> float:
        """The area-weighted mean of the sizing field."""
        return 1.0 if self.scales is None else float(np.average(self.scales, weights=self.areas))

    @cached_property
    def _half_edges(self) -> topology.HalfEdges:
        return topology.sides(self.faces)

    @cached_property
    def edges(self) -> Array:
        """(E, 2) the edges of the faces, each once."""
        return topology.edges(self._half_edges)

    @cached_property
    def hinges(self) -> Array:
        """(H, 4) each interior edge's two ends, then its two opposite vertices."""
        return topology.hinges(self._half_edges)

    @cached_property
    def border_edges(self) -> Array:
        """(N, 2) the edges that are in one face only."""
        return topology.boundary_edges(self._half_edges)

    @cached_property
    def border_corners(self) -> Array:
        """(N, 3) runs of three consecutive boundary vertices."""
        return topology.boundary_corners(self.border_edges)

    @property
    def border(self) -> Array:
        """The indices of the boundary vertices, ascending."""
        return np.unique(self.border_edges)

    @cached_property
    def normals(self) -> Array:
        """(V, 3) area-weighted unit vertex normals."""
        return topology.vertex_normals(self.vertices, self.faces)

    @cached_property
    def distances(self) -> sparse.csr_array:
        """(V, V) the edge graph. Each weight is the edge's length in metres, divided by the sizing field there."""
        start, end = self.vertices[self.edges.T]
        lengths = norm(start - end) + 1e-12  # a zero would drop out of the sparse matrix
        scales = 1 if self.scales is None else self.scales[self.edges].mean(1)
        return topology.graph(self.edges, len(self), lengths / scales)

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        """(V, V) the positive semi-definite cotangent Laplacian."""
        return topology.cotangent_laplacian(self.vertices, self.faces)

    @cached_property
    def conductance(self) -> sparse.csr_array:
        """(V, V) the Laplacian L for diffusion: faces are weighted by the sizing field squared, and links conduct."""
        laplacian = self.laplacian
        if self.scales is not None:
            laplacian = topology.cotangent_laplacian(self.vertices, self.faces, self.scales[self.faces].mean(1) ** 2)
        return laplacian + topology.graph_laplacian(topology.graph(self.links, len(self))) * Discretisation.LINK_WEIGHT

    def screened(self, radius: float, trust: Array | float = 1.0) -> sparse.csr_array:
        """(V, V) the screened Poisson matrix T M + r² L, for a radius r in metres and (V,) confidence weights T.

        It is one implicit step of diffusion, which spreads a value about `radius` along the cloth.
        """
        return sparse.diags_array(self.areas * trust) + radius**2 * self.conductance

    def diffusion(self, radius: float, trust: Array | float = 1.0) -> "Diffusion":
        """Factor `screened(radius, trust)`, and return the smoothing operator that it defines."""
        return Diffusion(self.areas * trust, Factor(self.screened(radius, trust)))


@dataclass(frozen=True, eq=False)
class Diffusion:
    """Smooths (V, ...) values f to u, where (T M + r² L) u = T M f.

    It averages along the cloth, and so never across the gap between two sheets.
    """

    masses: Array  # (V,) the diagonal of T M
    factor: Factor

    def __call__(self, values: Array) -> Array:
        return self.factor((values.T * self.masses).T)
