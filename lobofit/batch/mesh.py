"""A level's elements and operators as tensors, whole or restricted to a patch."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.tensors import compact, take, to_device
from lobofit.constants.garment import Operators
from lobofit.energy.shape import Shapes, border_shapes, hinge_shapes, triangle_shapes
from lobofit.mesh import topology
from lobofit.mesh.differential import VertexFaces
from lobofit.mesh.sparse import Sparse
from lobofit.optim.linear import Solve, per_row_solve
from lobofit.prepare.level import Level


class Patch(NamedTuple):
    """A subset of a mesh's vertices for each row, padded to one length P. `elements` gives one of faces or ties."""

    vertices: Tensor  # (B, P) their indices in the whole mesh
    valid: Tensor  # (B, P) false for padding
    slots: Tensor  # (B, V) each vertex's index in the patch, or -1

    @classmethod
    def of(cls, mask: Tensor) -> "Patch":
        return cls(*compact(mask), torch.where(mask, mask.cumsum(1) - 1, -1).int())

    def submatrix(self, matrix: Sparse) -> Sparse:
        """Each row's (P, P) block of a (V, V) matrix."""
        return matrix.restricted(*self)

    def elements(self, corners: Tensor) -> tuple["Patch", Tensor]:
        """Which of (1, K, n) elements lie wholly in the patch, and their corners there. Padding is degenerate."""
        inside = Patch.of((self.slots >= 0)[:, corners[0]].all(2))
        return inside, take(self.slots, take(corners, inside.vertices)) * inside.valid[..., None]

    def scatter(self, whole: Tensor, values: Tensor) -> Tensor:
        """(B, V, 3) `whole`, with the patch's (B, P, 3) values in place of its own."""
        return torch.where((self.slots >= 0)[..., None], take(values, self.slots.clamp(min=0)), whole)


class RestShapes(NamedTuple):
    """The rest angles of each kind of element."""

    hinges: Shapes
    triangles: Shapes
    border: Shapes


class ClothMesh(NamedTuple):
    """A `Level` on the device. Each tensor's first axis is B for a patch, and 1 for a whole mesh."""

    one_rings: VertexFaces
    hinges: Tensor  # (1, H, 4)
    border_corners: Tensor  # (1, K, 3)
    areas: Tensor  # (1, V)
    contact_areas: Tensor  # (1, V)
    laplacian: Sparse  # (V, V) from positions to Laplacian coordinates, for the shape energy
    conductance: Sparse  # (V, V) the symmetric Laplacian by which fields diffuse over the mesh
    ties: Sparse  # (T, V) from positions to offsets
    tie_corners: Tensor  # (1, T, 4) the vertex, and the face that it is tied to
    tie_weights: Tensor  # (1, T)
    seamed_tie_weights: Tensor  # (1, T)

    @classmethod
    def of(cls, level: Level, device: torch.device) -> "ClothMesh":
        sheet = level.sheet
        return cls(
            one_rings=one_rings_of(sheet.faces, len(sheet), device),
            hinges=to_device(sheet.hinges[None], device),
            border_corners=to_device(sheet.border_corners[None], device),
            areas=to_device(sheet.areas[None], device),
            contact_areas=to_device(level.contact_areas[None], device),
            laplacian=Sparse.of(level.laplacian, device),
            conductance=Sparse.of(sheet.conductance, device),
            ties=Sparse.of(level.tie_matrix, device),
            tie_corners=to_device(np.column_stack([level.ties.vertices, level.ties.corners])[None], device),
            tie_weights=to_device(level.tie_weights[None], device),
            seamed_tie_weights=to_device(level.seamed_tie_weights[None], device),
        )

    @property
    def faces(self) -> Tensor:
        """(F, 3) of a whole mesh."""
        return self.one_rings.faces[0]

    @property
    def spring_areas(self) -> Tensor:
        """(1, V) area / scale⁴, so that the length over which a spring acts along the cloth follows the scale."""
        return self.contact_areas**2 / self.areas

    def scaled(self, growth: Tensor) -> "ClothMesh":
        """With its areas times (B, V) factors."""
        return self._replace(areas=self.areas * growth, contact_areas=self.contact_areas * growth)

    def rest_shapes(self, positions: Tensor) -> RestShapes:
        return RestShapes(
            hinge_shapes(positions, self.hinges),
            triangle_shapes(positions, self.one_rings.faces),
            border_shapes(positions, self.border_corners),
        )

    def restricted(self, patch: Patch) -> "ClothMesh":
        """Each row's patch as a mesh of its own. Its operators treat the vertices outside as zero."""
        faces, face_corners = patch.elements(self.one_rings.faces)
        ties, tie_corners = patch.elements(self.tie_corners)
        return ClothMesh(
            one_rings=VertexFaces(
                face_corners, self.one_rings.incidence.restricted(patch.vertices, patch.valid, faces.slots)
            ),
            hinges=patch.elements(self.hinges)[1],
            border_corners=patch.elements(self.border_corners)[1],
            areas=take(self.areas, patch.vertices),
            contact_areas=take(self.contact_areas, patch.vertices),
            laplacian=patch.submatrix(self.laplacian),
            conductance=patch.submatrix(self.conductance),
            ties=self.ties.restricted(ties.vertices, ties.valid, patch.slots),
            tie_corners=tie_corners,
            tie_weights=take(self.tie_weights, ties.vertices),
            seamed_tie_weights=take(self.seamed_tie_weights, ties.vertices),
        )

    def diffusion(self, radius: float, weights: Tensor, free: Tensor) -> Solve:
        """Smooths (B, V, D) values f by solving (M / r² + L) u = M f / r² on the `free` vertices.

        M is the areas times each row's own (B, V) weights.
        """
        masses = self.areas * weights / radius**2
        solve = per_row_solve(self.conductance, masses, free, Operators.DIFFUSION_TOLERANCE)
        return lambda values: solve(masses[..., None] * values)


def one_rings_of(faces: np.ndarray, vertex_count: int, device: torch.device) -> VertexFaces:
    return VertexFaces(to_device(faces[None], device), Sparse.of(topology.incidence(faces, vertex_count), device))
