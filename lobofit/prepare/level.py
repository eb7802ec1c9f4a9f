"""One mesh to solve for, the coarse or the fine, as it lies on the source."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.constants.garment import Sewing
from lobofit.mesh import topology
from lobofit.mesh.sheet import Sheet
from lobofit.prepare.ties import Ties

_TOUCHING = 0.002  # metres: sheets nearer than this are tied no more stiffly
_SEAM = 0.004  # metres within which a border is sewn to what it is tied to
_WIDEST = 3  # a border vertex's area over its edge's squared length, beyond which the edge is a sliver's
_TIE_SHARE = 0.5  # of the root of a tie's stiffness that the preconditioner counts


@dataclass(frozen=True, eq=False)
class Level:
    """Weights make sums into integrals, so no mesh size shows in a setting."""

    sheet: Sheet
    ties: Ties
    signed_distances: Array  # (V,) to the source's body
    shut: float = 1.0  # times as stiff as another is a tie between two borders, where an opening would show the skin

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        """(V, V). At a border the usual row measures stretch, not shape, so there it runs along the border."""
        sheet = self.sheet
        inner = np.ones(len(sheet))
        inner[sheet.border] = 0
        before, here, after = sheet.border_corners.T
        ends, middles = np.concatenate([before, after]), np.tile(here, 2)
        widths = sheet.areas[middles] / (norm(sheet.vertices[ends] - sheet.vertices[middles]) ** 2 + 1e-12)
        along = sparse.coo_array((widths.clip(0, _WIDEST), (middles, ends)), shape=sheet.laplacian.shape).tocsr()
        return (sparse.diags_array(inner) @ sheet.laplacian + topology.graph_laplacian(along)).tocsr()

    @cached_property
    def contact_areas(self) -> Array:
        """(V,). Bending round a finger costs far more for each unit of area, so contact must press harder there."""
        return self.sheet.areas / (1 if self.sheet.scales is None else self.sheet.scales**2)

    @cached_property
    def tie_matrix(self) -> sparse.csr_array:
        return self.ties.matrix(len(self.sheet))

    @cached_property
    def tie_weights(self) -> Array:
        return self.sheet.areas[self.ties.vertices] * closeness(norm(self.tie_matrix @ self.sheet.vertices))

    @cached_property
    def joining(self) -> Array:
        """(T,) true for the stitches between two borders."""
        return self._sewn & np.isin(self.ties.pairs()[:, 1], self.sheet.border)

    @cached_property
    def shut_weights(self) -> Array:
        return self.tie_weights * np.where(self.joining, self.shut, 1)

    @cached_property
    def _sewn(self) -> Array:
        return (norm(self.ties.offsets(self.sheet.vertices)) < _SEAM) & np.isin(self.ties.vertices, self.sheet.border)

    @cached_property
    def seams(self) -> Ties:
        """The ties that stand for stitches."""
        return self.ties.where(self._sewn)

    def stiffness_root(self, weights: Array) -> sparse.csr_array:
        """(V, V) the preconditioner's K without its springs, for ties of these (T,) weights."""
        tying = _TIE_SHARE * np.sqrt(weights * self.sheet.areas[self.ties.vertices])
        return sparse.csr_array(self.sheet.laplacian + self.tie_matrix.T @ sparse.diags_array(tying) @ self.tie_matrix)


def closeness(lengths: Any) -> Any:
    """A tie's stiffness: the nearer two sheets are, the less they may move apart or together."""
    return (Sewing.TIE_REACH / (lengths + _TOUCHING)) ** 2
