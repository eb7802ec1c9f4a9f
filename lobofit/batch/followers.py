"""Placing the user's vertices that were not solved for: those of sunk faces, and those in no face."""

import torch
from torch import Tensor

from lobofit.backend.tensors import apply, to_device
from lobofit.batch.layer import mean_gradients
from lobofit.batch.mesh import one_rings_of
from lobofit.mesh.sparse import Sparse
from lobofit.optim.linear import shared_solve
from lobofit.prepare.garment import PreparedGarment


class Followers:
    """A follower at x₀ goes to H[x] + H[F] (x₀ - H[x₀]).

    H is the harmonic extension of the solved vertices, and F their deformation gradient, weighted by area.
    So a flat lid stays flat across its rim, and a domed one keeps its dome as the rim turns.
    """

    def __init__(self, garment: PreparedGarment, device: torch.device) -> None:
        extension = garment.extension
        self.vertices = to_device(extension.followers, device)  # (K,) the user's indices
        self._solve = shared_solve(extension.system, garment.points[extension.followers], device)
        self._coupling = Sparse.of(extension.coupling, device)
        self._one_rings = one_rings_of(garment.copy.faces, len(garment.copy.vertices), device)

    def __call__(self, x: Tensor, rest: Tensor, followers_at_rest: Tensor) -> Tensor:
        """(B, K, 3) from the solved (B, W, 3) positions, and their and the followers' (B or 1, ...) rest positions."""
        values = *self._one_rings.deformation(rest, x), x, rest.expand_as(x)
        sums, areas, moved, unmoved = (self._solve(self._coupling @ value) for value in values)
        return moved + apply(mean_gradients(sums, areas), followers_at_rest - unmoved)
