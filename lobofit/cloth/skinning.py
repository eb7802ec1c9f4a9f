"""Linear blend skinning on the device, of all rows' points in one list."""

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


class SkinnedPoints(NamedTuple):
    points: Tensor  # (K, 3) at rest
    rows: Tensor  # (K,)
    weights: Sparse  # (K, R)

    @classmethod
    def of(cls, points: list[Array], weights: list[Array], device: torch.device) -> "SkinnedPoints":
        """From each row's points and dense weights."""
        rows = np.repeat(np.arange(len(points)), [len(row) for row in points])
        matrix = Sparse.of(sparse.vstack([sparse.csr_array(row) for row in weights]), device)
        return cls(to_device(np.vstack(points), device), to_device(rows, device), matrix)

    def posed(self, transforms: Tensor) -> Tensor:
        """(K, 3) Σ w T p, for each row's (B, R, 4, 4) transforms."""
        posed = torch.empty_like(self.points)
        launch(_skin, (len(posed),), self.points, self.rows, *self.weights, transforms, posed)
        return posed


@kernel
def _skin(
    points: wp.array[vec3],
    rows: wp.array[int],
    starts: Indices,
    roles: wp.array[int],
    weights: wp.array[real],
    transforms: wp.array2d[wp.mat44d],
    posed: wp.array[vec3],
) -> None:
    i = wp.tid()
    summed = vec3()
    for n in range(starts[0, i], starts[0, i + 1]):
        summed += weights[n] * wp.transform_point(transforms[rows[i], roles[n]], points[i])
    posed[i] = summed
