"""A piece of cloth at rest, with everything that follows from its mesh alone."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.mesh import topology
from lobofit.mesh.factor import Factor


@dataclass(frozen=True, eq=False)
class Sheet:
    vertices: Array  # (V, 3)
    faces: Array  # (F, 3)
    areas: Array  # (V,) the cloth that each vertex stands for
    links: Array = field(default_factory=lambda: np.zeros((0, 2), int))  # neighbours that no face joins
    scales: Array | None = None  # (V,) a factor on every radius along the cloth, under one where it is finely shaped

    @classmethod
    def of(cls, vertices: Array, faces: Array) -> "Sheet":
        areas = topology.vertex_areas(vertices, faces)
        return cls(vertices, faces, np.maximum(areas, 1e-3 * areas.mean()))

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def scale(self) -> float:
        return 1.0 if self.scales is None else float(np.average(self.scales, weights=self.areas))

    @cached_property
    def _sides(self) -> topology.Sides:
        return topology.sides(self.faces)

    @cached_property
    def edges(self) -> Array:
        return topology.edges(self._sides)

    @cached_property
    def hinges(self) -> Array:
        return topology.hinges(self._sides)

    @cached_property
    def border_edges(self) -> Array:
        return topology.boundary_edges(self._sides)

    @cached_property
    def border_corners(self) -> Array:
        return topology.boundary_corners(self.border_edges)

    @property
    def border(self) -> Array:
        return np.unique(self.border_edges)

    @cached_property
    def normals(self) -> Array:
        return topology.vertex_normals(self.vertices, self.faces)

    @cached_property
    def distances(self) -> sparse.csr_array:
        """(V, V) the length of every edge, over its scale."""
        pairs = self.edges
        lengths = norm(np.subtract(*self.vertices[pairs.T])) + 1e-12
        return topology.graph(pairs, len(self), lengths / (1 if self.scales is None else self.scales[pairs].mean(1)))

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        return topology.cotangent_laplacian(self.vertices, self.faces)

    @cached_property
    def conductance(self) -> sparse.csr_array:
        """The Laplacian, with the links conducting as well."""
        laplacian = self.laplacian
        if self.scales is not None:
            laplacian = topology.cotangent_laplacian(self.vertices, self.faces, self.scales[self.faces].mean(1) ** 2)
        return laplacian + topology.graph_laplacian(topology.graph(self.links, len(self))) * 0.3

    def screened(self, radius: float, trust: Array | float = 1.0) -> sparse.csr_array:
        """(V, V) M + r² L: one implicit step of diffusion, which spreads a value about `radius` along the cloth."""
        return sparse.diags_array(self.areas * trust) + radius**2 * self.conductance

    def diffusion(self, radius: float, trust: Array | float = 1.0) -> "Diffusion":
        return Diffusion(self.areas * trust, Factor(self.screened(radius, trust)))


@dataclass(frozen=True, eq=False)
class Diffusion:
    """Averages values along the cloth, and so never across the gap between two sheets."""

    masses: Array
    factor: Factor

    def __call__(self, values: Array) -> Array:
        return self.factor((values.T * self.masses).T)
