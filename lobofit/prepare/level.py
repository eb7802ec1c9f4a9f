"""One resolution of a layer, coarse or fine, with its operators."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.constants.garment import Operators, Sewing
from lobofit.mesh import topology
from lobofit.mesh.sheet import Sheet
from lobofit.prepare.ties import Ties


@dataclass(frozen=True, eq=False)
class Level:
    """Every weight includes an area, so that energies are integrals and no setting depends on the mesh's density."""

    sheet: Sheet
    ties: Ties
    signed_distances: Array  # (V,) to the source's body
    seam_stiffness: float = 1.0  # factor on the ties between two borders

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        """(V, V) the cotangent Laplacian inside, and the border curve's own on a border.

        The cotangent row of a border vertex would measure stretch, not shape.
        """
        sheet = self.sheet
        interior = np.ones(len(sheet))
        interior[sheet.border] = 0
        previous, vertex, following = sheet.border_corners.T
        neighbours = np.concatenate([previous, following])
        centres = np.tile(vertex, 2)
        weights = sheet.areas[centres] / (norm(sheet.vertices[neighbours] - sheet.vertices[centres]) ** 2 + 1e-12)
        weights = weights.clip(0, Operators.MAX_BORDER_WEIGHT)
        border = sparse.coo_array((weights, (centres, neighbours)), shape=sheet.laplacian.shape).tocsr()
        return (sparse.diags_array(interior) @ sheet.laplacian + topology.graph_laplacian(border)).tocsr()

    @cached_property
    def contact_areas(self) -> Array:
        """(V,) area / scale². Bending round a finger costs far more per area, so contact must press harder there."""
        return self.sheet.areas / (1 if self.sheet.scales is None else self.sheet.scales**2)

    @cached_property
    def tie_matrix(self) -> sparse.csr_array:
        """(T, V) from positions to the ties' offsets."""
        return self.ties.matrix(len(self.sheet))

    @cached_property
    def tie_weights(self) -> Array:
        """(T,) area times stiffness."""
        return self.sheet.areas[self.ties.vertices] * tie_stiffness(norm(self.tie_matrix @ self.sheet.vertices))

    @cached_property
    def seamed_tie_weights(self) -> Array:
        """(T,) the same, with the ties between two borders stiffened."""
        return self.tie_weights * np.where(self.between_borders, self.seam_stiffness, 1)

    @cached_property
    def _is_seam(self) -> Array:
        short = norm(self.ties.offsets(self.sheet.vertices)) < Sewing.SEAM_GAP
        return short & np.isin(self.ties.vertices, self.sheet.border)

    @cached_property
    def seams(self) -> Ties:
        """The short ties from a border, which stand for the stitches of a seam that the file leaves open."""
        return self.ties.where(self._is_seam)

    @cached_property
    def between_borders(self) -> Array:
        """(T,) true for the seams' ties that also end on a border."""
        return self._is_seam & np.isin(self.ties.pairs()[:, 1], self.sheet.border)

    def stiffness_root(self, tie_weights: Array) -> sparse.csr_array:
        """(V, V) L + Tᵀ diag(√(w·area)) T: the K of `optim.preconditioner`, without its springs."""
        roots = Operators.TIE_SHARE * np.sqrt(tie_weights * self.sheet.areas[self.ties.vertices])
        return sparse.csr_array(self.sheet.laplacian + self.tie_matrix.T @ sparse.diags_array(roots) @ self.tie_matrix)


def tie_stiffness(lengths: Any) -> Any:
    """(reach / (length + ε))²: the nearer two sheets are, the less they may move against each other."""
    return (Sewing.TIE_REACH / (lengths + Sewing.TIE_SOFTENING)) ** 2
