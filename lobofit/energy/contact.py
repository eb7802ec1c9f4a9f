"""The costs that hold the cloth in place: planes that it must clear or lie on, and springs."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import TWO, ZERO, Indices, Matrices, Reals, Vectors, kernel, real, vec3
from lobofit.backend.tensors import at, blend, dot
from lobofit.energy.objective import Cost, Sums, add


class Planes(NamedTuple):
    """One for each vertex."""

    normals: Tensor  # (B, V, 3)
    offsets: Tensor  # (B, V) where the vertex should be along its normal, margin or wanted distance included
    weights: Tensor  # (B, V)

    def penetration_depth(self, cloth: Tensor) -> Tensor:
        return self.offsets - dot(cloth, self.normals)


class Contacts(NamedTuple):
    """Planes for all rows in one list, each for a point of a face, or for the difference of two such points."""

    rows: Tensor  # (N,)
    corners: Tensor  # (N, 6)
    barycentrics: Tensor  # (N, 6), negative for the second face
    normals: Tensor  # (N, 3)
    offsets: Tensor  # (N,)
    weights: Tensor  # (N,)

    def penetration_depth(self, cloth: Tensor) -> Tensor:
        """(N,) how far each point is below its plane."""
        return self.offsets - dot(blend(at(cloth, self.rows, self.corners), self.barycentrics), self.normals)

    def where(self, chosen: Tensor) -> "Contacts":
        indices = chosen.nonzero()[:, 0]
        return Contacts(*(part[indices] for part in self))

    def weighted(self, weight: float) -> "Contacts":
        return self._replace(weights=self.weights * weight)


def joined(lists: Sequence[Contacts]) -> list[Contacts]:
    """Any number of lists as one, or as none."""
    return [Contacts(*map(torch.cat, zip(*lists, strict=True)))] if len(lists) > 1 else list(lists)


def separation(planes: Planes) -> Cost:
    """Keep vertices above their planes: w max(depth, 0)²."""
    return Cost(_planes, (*planes, False), planes.offsets.shape[1])


def tightness(planes: Planes) -> Cost:
    """Keep vertices on their planes: w depth²."""
    return Cost(_planes, (*planes, True), planes.offsets.shape[1])


@kernel
def _planes(x: Vectors, sums: Sums, normals: Vectors, offsets: Reals, weights: Reals, pull: bool) -> None:
    row, i = wp.tid()
    weight = weights[row, i]
    if weight != ZERO:
        height = wp.dot(x[row, i], normals[row, i]) - offsets[row, i]
        if pull or height < ZERO:
            add(sums, row, i, TWO * weight * height * normals[row, i], weight * height * height)


def parting(contacts: Contacts) -> Cost:
    """Take crossing faces apart: w max(depth, 0)²."""
    return Cost(_parting, contacts, len(contacts.rows), listed=True)


@kernel
def _parting(
    x: Vectors,
    sums: Sums,
    rows: wp.array[int],
    corners: Indices,
    barycentrics: Reals,
    normals: wp.array[vec3],
    offsets: wp.array[real],
    weights: wp.array[real],
) -> None:
    k = wp.tid()
    row, height = rows[k], -offsets[k]
    for m in range(6):
        height += barycentrics[k, m] * wp.dot(x[row, corners[k, m]], normals[k])
    if height < ZERO:
        pull = weights[k] * height
        for m in range(6):
            add(sums, row, corners[k, m], TWO * pull * barycentrics[k, m] * normals[k], pull * height / real(6.0))


def springs(points: Tensor, stiffness: Tensor) -> Cost:
    """Keep vertices near (B, V, 3) points: k |x - point|²."""
    return Cost(_springs, (points, stiffness), points.shape[1])


@kernel
def _springs(x: Vectors, sums: Sums, points: Vectors, stiffness: Reals) -> None:
    row, i = wp.tid()
    strayed = x[row, i] - points[row, i]
    add(sums, row, i, TWO * stiffness[row, i] * strayed, stiffness[row, i] * wp.length_sq(strayed))


def attachment(points: Tensor, metrics: Tensor) -> Cost:
    """Springs whose stiffness depends on the direction: dᵀ M d, for d = x - point and (B, V, 3, 3) metrics."""
    return Cost(_attachment, (points, metrics), points.shape[1])


@kernel
def _attachment(x: Vectors, sums: Sums, points: Vectors, metrics: Matrices) -> None:
    row, i = wp.tid()
    strayed = x[row, i] - points[row, i]
    pull = metrics[row, i] @ strayed
    add(sums, row, i, TWO * pull, wp.dot(strayed, pull))
