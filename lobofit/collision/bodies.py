"""The bodies of a batch on a device, with signed-distance and ray queries against their skins."""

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
    """The closest points of the skin to N points in each row."""

    signed_distances: Tensor  # (B, N) metres, negative inside
    normals: Tensor  # (B, N, 3) unit directions out of the body
    faces: Tensor  # (B, N) indices into `Bodies.faces`


class Hits(NamedTuple):
    """The first hits on the skin of N rays in each row."""

    faces: Tensor  # (B, N) indices into `Bodies.faces`, or -1 for a ray that hits nothing
    distances: Tensor  # (B, N) metres, or 0 for a ray that hits nothing


class Bodies:
    """One body for each of B rows. Rows may share a body, and bodies may differ in topology.

    The distinct meshes are concatenated, so an index into `vertices` or `faces` also identifies the body.
    """

    def __init__(self, solids: Sequence[Solid], device: torch.device) -> None:
        self.solids = list(dict.fromkeys(solids))
        indices = {solid: k for k, solid in enumerate(self.solids)}
        self.index = to_device([indices[solid] for solid in solids], device)  # (B,) each row's body
        vertex_starts = np.cumsum([0, *(len(solid.vertices) for solid in self.solids)])
        face_starts = np.cumsum([0, *(len(solid.faces) for solid in self.solids)])
        self.vertices = torch.cat([to_device(solid.vertices, device) for solid in self.solids])
        faces = upload_deduplicated([solid.faces for solid in self.solids], device)
        self.faces = torch.cat([local + int(start) for local, start in zip(faces, vertex_starts, strict=False)])
        self.face_spans = to_device(np.column_stack([face_starts[:-1], face_starts[1:]]), device)  # by body
        self.most_faces = int(np.diff(face_starts).max())
        self._queries = Queries(self.solids, self.vertices, self.faces, face_starts)

    def __len__(self) -> int:
        return len(self.index)

    def select(self, rows: Tensor) -> Self:
        """The bodies of the given rows. Meshes and trees are shared, not copied."""
        subset = copy.copy(self)
        subset.index = self.index[rows]
        return subset

    def triangles(self, faces: Tensor) -> Tensor:
        """(..., 3, 3) the corner positions of the faces with (...,) indices."""
        return self.vertices[self.faces[faces]]

    def nearest(self, points: Tensor, chosen: Tensor | None = None) -> Nearest:
        """Query (B, N, 3) points. One that is not finite, or that a (B, N) or (B, 1) mask leaves out, gets zeros."""
        points, chosen = self._query_inputs(points, chosen)
        result = Nearest(points.new_zeros(chosen.shape), torch.zeros_like(points), self.index.new_zeros(chosen.shape))
        self._queries.nearest(self.index, points, chosen, *result)
        return result

    def cast(self, origins: Tensor, directions: Tensor, chosen: Tensor | None = None, reach: float = np.inf) -> Hits:
        """Cast rays of `reach` metres, with (B, N, 3) origins and unit directions. Those that are masked out miss."""
        directions, chosen = self._query_inputs(directions, chosen)
        origins, chosen = self._query_inputs(origins, chosen)
        result = Hits(self.index.new_full(chosen.shape, -1), origins.new_zeros(chosen.shape))
        self._queries.cast(self.index, origins, directions, chosen, reach, *result)
        return result

    def _query_inputs(self, vectors: Tensor, chosen: Tensor | None) -> tuple[Tensor, Tensor]:
        """Broadcast vectors to (B, N, 3), and remove those that are not finite from the mask: no tree may see NaN."""
        vectors = vectors.expand(len(self), -1, -1).contiguous()
        finite = (vectors[..., 0] + vectors[..., 1] + vectors[..., 2]).isfinite()
        return vectors, finite if chosen is None else finite & chosen


def upload_deduplicated(arrays: Sequence[np.ndarray], device: torch.device) -> list[Tensor]:
    """Upload arrays. Consecutive equal ones, as bodies of one topology have, are uploaded once and share a tensor."""
    tensors = [to_device(arrays[0], device)]
    for previous, array in pairwise(arrays):
        repeated = array is previous or np.array_equal(array, previous)
        tensors.append(tensors[-1] if repeated else to_device(array, device))
    return tensors
