"""Penalty energies that hold the cloth in place: contact planes, and springs to fixed points.

Positions x are (B, V, 3) in metres. Each formula is one element's energy, with its weight w or stiffness k.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import TWO, ZERO, Indices, Matrices, Reals, Vectors, kernel, real, vec3
from lobofit.backend.tensors import at, blend, dot
from lobofit.energy.objective import Cost, Sums, add


class Planes(NamedTuple):
    """A plane n·x = offset for each vertex: its contact, linearised."""

    normals: Tensor  # (B, V, 3) unit vectors, towards the allowed side
    offsets: Tensor  # (B, V) metres, including the margin or the target gap
    weights: Tensor  # (B, V)

    def penetration_depth(self, cloth: Tensor) -> Tensor:
        """(B, V) offset - n·x in metres, which is positive below the plane."""
        return self.offsets - dot(cloth, self.normals)


class Contacts(NamedTuple):
    """Linearised contact constraints n·Σ bₘ xₘ ≥ offset, for all rows in one list.

    The sum is a point of a face, or the difference of two such points.
    """

    rows: Tensor  # (N,) the row of the batch
    corners: Tensor  # (N, 6) the vertices of the first face, then of the second
    barycentrics: Tensor  # (N, 6) the weights b, negated for the second face
    normals: Tensor  # (N, 3)
    offsets: Tensor  # (N,) metres
    weights: Tensor  # (N,)

    def penetration_depth(self, cloth: Tensor) -> Tensor:
        """(N,) offset - n·Σ bₘ xₘ in metres, which is positive where the constraint is violated."""
        return self.offsets - dot(blend(at(cloth, self.rows, self.corners), self.barycentrics), self.normals)

    def where(self, chosen: Tensor) -> "Contacts":
        """The contacts that an (N,) mask selects."""
        indices = chosen.nonzero()[:, 0]
        return Contacts(*(field[indices] for field in self))

    def weighted(self, weight: float) -> "Contacts":
        """The same contacts, with their weights multiplied by `weight`."""
        return self._replace(weights=self.weights * weight)


def concatenate_contacts(lists: Sequence[Contacts]) -> list[Contacts]:
    """Concatenate sets of contacts. Gives a list of one set, or an empty list if there are none."""
    return [Contacts(*map(torch.cat, zip(*lists, strict=True)))] if len(lists) > 1 else list(lists)


def separation(planes: Planes) -> Cost:
    """One-sided penalty that keeps vertices above their planes: w max(offset - n·x, 0)²."""
    return Cost(_planes, (*planes, False), planes.offsets.shape[1])


def tightness(planes: Planes) -> Cost:
    """Two-sided penalty that keeps vertices on their planes: w (offset - n·x)²."""
    return Cost(_planes, (*planes, True), planes.offsets.shape[1])


@kernel
def _planes(x: Vectors, sums: Sums, normals: Vectors, offsets: Reals, weights: Reals, two_sided: bool) -> None:
    row, i = wp.tid()
    weight = weights[row, i]
    if weight != ZERO:
        height = wp.dot(x[row, i], normals[row, i]) - offsets[row, i]
        if two_sided or height < ZERO:
            add(sums, row, i, TWO * weight * height * normals[row, i], weight * height * height)


def crossing_penalty(contacts: Contacts) -> Cost:
    """One-sided penalty that separates crossing faces: w max(offset - n·Σ bₘ xₘ, 0)²."""
    return Cost(_crossing_penalty, contacts, len(contacts.rows), listed=True)


@kernel
def _crossing_penalty(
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
    row = rows[k]
    height = -offsets[k]
    for m in range(6):
        height += barycentrics[k, m] * wp.dot(x[row, corners[k, m]], normals[k])
    if height < ZERO:
        slope = weights[k] * height
        for m in range(6):  # each vertex takes a sixth of the energy
            add(sums, row, corners[k, m], TWO * slope * barycentrics[k, m] * normals[k], slope * height / real(6.0))


def springs(points: Tensor, stiffness: Tensor) -> Cost:
    """Zero-length springs to (B, V, 3) points p, with (B, V) stiffness: k |x - p|²."""
    return Cost(_springs, (points, stiffness), points.shape[1])


@kernel
def _springs(x: Vectors, sums: Sums, points: Vectors, stiffness: Reals) -> None:
    row, i = wp.tid()
    offset = x[row, i] - points[row, i]
    add(sums, row, i, TWO * stiffness[row, i] * offset, stiffness[row, i] * wp.length_sq(offset))


def attachment(points: Tensor, metrics: Tensor) -> Cost:
    """Anisotropic springs to (B, V, 3) points p: dᵀ M d, for d = x - p and symmetric (B, V, 3, 3) metrics M."""
    return Cost(_attachment, (points, metrics), points.shape[1])


@kernel
def _attachment(x: Vectors, sums: Sums, points: Vectors, metrics: Matrices) -> None:
    row, i = wp.tid()
    offset = x[row, i] - points[row, i]
    half_gradient = metrics[row, i] @ offset
    add(sums, row, i, TWO * half_gradient, wp.dot(offset, half_gradient))
