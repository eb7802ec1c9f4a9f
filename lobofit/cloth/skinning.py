"""Linear blend skinning on the device, of points that lie end to end for all rows."""

from typing import NamedTuple

import numpy as np
import torch
import warp as wp
from scipy import sparse
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.kernels import Indices, kernel, launch, real, vec3
from lobofit.backend.tensors import to_device
from lobofit.mesh.sparse import Sparse


class Skinned(NamedTuple):
    points: Tensor  # (N, 3) at rest
    rows: Tensor  # (N,)
    weights: Sparse  # (N, R)

    @classmethod
    def of(cls, points: list[Array], weights: list[Array], device: torch.device) -> "Skinned":
        """From each row's own."""
        rows = np.repeat(np.arange(len(points)), [len(own) for own in points])
        matrix = Sparse.of(sparse.vstack([sparse.csr_array(own) for own in weights]), device)
        return cls(to_device(np.vstack(points), device), to_device(rows, device), matrix)

    def moved(self, moves: Tensor) -> Tensor:
        """(N, 3) by (B, R, 4, 4) moves."""
        moved = torch.empty_like(self.points)
        launch(_skin, (len(moved),), self.points, self.rows, *self.weights, moves, moved)
        return moved


@kernel
def _skin(
    points: wp.array[vec3],
    rows: wp.array[int],
    starts: Indices,
    roles: wp.array[int],
    weights: wp.array[real],
    moves: wp.array2d[wp.mat44d],
    moved: wp.array[vec3],
) -> None:
    i = wp.tid()
    summed = vec3()
    for n in range(starts[0, i], starts[0, i + 1]):
        summed += weights[n] * wp.transform_point(moves[rows[i], roles[n]], points[i])
    moved[i] = summed
