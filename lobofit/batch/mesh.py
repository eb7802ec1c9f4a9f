"""A level's elements and operators, as tensors."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lobofit.backend.tensors import compact, take, to_device
from lobofit.mesh import topology
from lobofit.mesh.differential import Fans
from lobofit.mesh.sparse import Sparse
from lobofit.optim.linear import Solve, own_solve
from lobofit.prepare.level import Level

_DIFFUSION_TOLERANCE = 1e-8


class Patch(NamedTuple):
    """Some of a mesh's vertices for each row, padded to one length."""

    vertices: Tensor  # (B, P) their numbers in the whole
    valid: Tensor  # (B, P) false for padding
    slots: Tensor  # (B, V) each vertex's number in the patch, or -1

    @classmethod
    def of(cls, chosen: Tensor) -> "Patch":
        return cls(*compact(chosen), torch.where(chosen, chosen.cumsum(1) - 1, -1).int())

    def square(self, matrix: Sparse) -> Sparse:
        return matrix.restricted(*self)

    def elements(self, corners: Tensor) -> tuple["Patch", Tensor]:
        """Which of (1, K, n) elements lie wholly within, and their corners there. Padding is collapsed."""
        within = Patch.of((self.slots >= 0)[:, corners[0]].all(2))
        return within, take(self.slots, take(corners, within.vertices)) * within.valid[..., None]

    def put(self, whole: Tensor, part: Tensor) -> Tensor:
        """(B, V, 3) with the patch's own values."""
        return torch.where((self.slots >= 0)[..., None], take(part, self.slots.clamp(min=0)), whole)


class ClothMesh(NamedTuple):
    """Every tensor has a first axis for the rows, of length one where they share it."""

    fans: Fans
    hinges: Tensor  # (1, H, 4)
    border_corners: Tensor  # (1, K, 3)
    areas: Tensor  # (1, V)
    laplacian: Sparse
    conductance: Sparse
    ties: Sparse  # (T, V) takes positions to offsets
    tie_corners: Tensor  # (1, T, 4) the vertex, and the face that it is tied to
    tie_weights: Tensor  # (1, T)
    contact_areas: Tensor  # (1, V)
    shut_weights: Tensor  # (1, T) the same, with the seams' raised

    @classmethod
    def of(cls, level: Level, device: torch.device) -> "ClothMesh":
        sheet, tie_corners = level.sheet, np.column_stack([level.ties.vertices, level.ties.corners])
        arrays = (
            sheet.hinges,
            sheet.border_corners,
            sheet.areas,
            tie_corners,
            level.tie_weights,
            level.contact_areas,
            level.shut_weights,
        )
        hinges, corners, areas, ends, *weights = (to_device(part[None], device) for part in arrays)
        laplacian, conductance, ties = (
            Sparse.of(m, device) for m in (level.laplacian, sheet.conductance, level.tie_matrix)
        )
        fans = fans_of(sheet.faces, len(sheet), device)
        return cls(fans, hinges, corners, areas, laplacian, conductance, ties, ends, *weights)

    @property
    def spring_areas(self) -> Tensor:
        """(1, V) over the fourth power of the scale, so that a spring's reach along the cloth scales with it."""
        return self.contact_areas**2 / self.areas

    def within(self, patch: Patch) -> "ClothMesh":
        """Each row's patch as a mesh of its own. Its operators treat the vertices outside as held at zero."""
        (faces, corners), (ties, tie_corners) = patch.elements(self.fans.faces), patch.elements(self.tie_corners)
        return ClothMesh(
            Fans(corners, self.fans.incidence.restricted(patch.vertices, patch.valid, faces.slots)),
            patch.elements(self.hinges)[1],
            patch.elements(self.border_corners)[1],
            take(self.areas, patch.vertices),
            patch.square(self.laplacian),
            patch.square(self.conductance),
            self.ties.restricted(ties.vertices, ties.valid, patch.slots),
            tie_corners,
            take(self.tie_weights, ties.vertices),
            take(self.contact_areas, patch.vertices),
            take(self.shut_weights, ties.vertices),
        )

    def diffusion(self, radius: float, trust: Tensor, free: Tensor) -> Solve:
        """Averages (B, V, D) values over `radius` along the cloth, by (B, V) weights, among `free` vertices."""
        masses = self.areas * trust / radius**2
        solve = own_solve(self.conductance, masses, free, _DIFFUSION_TOLERANCE)
        return lambda values: solve(masses[..., None] * values)


def fans_of(faces: np.ndarray, count: int, device: torch.device) -> Fans:
    return Fans(to_device(faces[None], device), Sparse.of(topology.incidence(faces, count), device))


def sums_of(groups: list[np.ndarray], count: int, device: torch.device) -> Sparse:
    """(len(groups), count) ones: sums a value over each group's members."""
    members, starts = np.concatenate([np.zeros(0, int), *groups]), np.cumsum([0, *map(len, groups)])
    return Sparse.of(sparse.csr_array((np.ones(len(members)), members, starts), shape=(len(groups), count)), device)
