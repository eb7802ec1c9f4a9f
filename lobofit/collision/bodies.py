"""The bodies of a batch, of any topologies, and the queries that the stages make of their skins."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.tensors import to_device
from lobofit.collision.queries import Queries
from lobofit.collision.solid import Solid


class Nearest(NamedTuple):
    signed_distances: Tensor  # (B, N) negative inside
    normals: Tensor  # (B, N, 3) the way out
    faces: Tensor  # (B, N)


class Hits(NamedTuple):
    faces: Tensor  # (B, N), -1 for a ray that hits nothing
    distances: Tensor  # (B, N), and then 0


class Bodies:
    """The meshes lie end to end, so a vertex's or face's number is enough to find it. Rows may share a body."""

    def __init__(self, solids: Sequence[Solid], device: torch.device) -> None:
        self.solids = list(dict.fromkeys(solids))
        number = {solid: k for k, solid in enumerate(self.solids)}
        self.index = to_device([number[solid] for solid in solids], device)  # (B,) each row's body
        vertex_starts = np.cumsum([0, *(len(solid.vertices) for solid in self.solids)])
        starts = np.cumsum([0, *(len(solid.faces) for solid in self.solids)])
        self.vertices = torch.cat([to_device(solid.vertices, device) for solid in self.solids])
        faces = shared([solid.faces for solid in self.solids], device)
        self.faces = torch.cat([own + int(start) for own, start in zip(faces, vertex_starts, strict=False)])
        self.face_spans = to_device(np.column_stack([starts[:-1], starts[1:]]), device)
        self.most_faces = int(np.diff(starts).max())
        self._queries = Queries(self.solids, self.vertices, self.faces, starts)

    def __len__(self) -> int:
        return len(self.index)

    def select(self, rows: Tensor) -> Self:
        some = copy.copy(self)
        some.index = self.index[rows]
        return some

    def triangles(self, faces: Tensor) -> Tensor:
        """(..., 3, 3) the corners of some faces."""
        return self.vertices[self.faces[faces]]

    def nearest(self, points: Tensor, chosen: Tensor | None = None) -> Nearest:
        """For (B, N, 3) points. One that a (B, N) or (B, 1) mask leaves out gets zeros."""
        points, chosen = self._asked(points, chosen)
        found = Nearest(points.new_zeros(chosen.shape), torch.zeros_like(points), self.index.new_zeros(chosen.shape))
        self._queries.nearest(self.index, points, chosen, *found)
        return found

    def cast(self, origins: Tensor, directions: Tensor, chosen: Tensor | None = None, reach: float = np.inf) -> Hits:
        """The first hit of each of (B, N, 3) rays. Directions have length one."""
        directions, chosen = self._asked(directions, chosen)
        origins, chosen = self._asked(origins, chosen)
        found = Hits(self.index.new_full(chosen.shape, -1), origins.new_zeros(chosen.shape))
        self._queries.cast(self.index, origins, directions, chosen, reach, *found)
        return found

    def _asked(self, vectors: Tensor, chosen: Tensor | None) -> tuple[Tensor, Tensor]:
        """No tree is asked about NaN."""
        vectors = vectors.expand(len(self), -1, -1).contiguous()
        finite = (vectors[..., 0] + vectors[..., 1] + vectors[..., 2]).isfinite()
        return vectors, finite if chosen is None else finite & chosen


def shared(arrays: Sequence[np.ndarray], device: torch.device) -> list[Tensor]:
    """Arrays on the device. Bodies of one topology have equal ones, which are sent once."""
    sent = [to_device(arrays[0], device)]
    for before, array in pairwise(arrays):
        sent.append(sent[-1] if array is before or np.array_equal(array, before) else to_device(array, device))
    return sent
