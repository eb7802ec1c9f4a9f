"""The places where a garment crosses itself on its source, as a pocket sunk into a shirt does. A result may too."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lobofit.backend.tensors import at, centres, norm, scatter_mask
from lobofit.batch.layer import DeviceLayer
from lobofit.collision.crossings import FaceTree, Pairs
from lobofit.constants.metrics import Measure


@dataclass(frozen=True, eq=False)
class OwnCrossings:
    """Faces have their indices in the outfit, where a pair's second face is in the outer layer."""

    positions: Tensor  # (B or 1, W, 3) on the source
    faces: Tensor  # (G, 3)
    face_layers: Tensor  # (G,)
    layers: Sequence[DeviceLayer]
    innermost: Tensor  # (L,) the innermost layer with which each one's crossings on the source are its own

    @cached_property
    def pairs(self) -> Pairs:
        pairs = FaceTree(self.positions, self.faces).self_crossings()
        return pairs.where(self._may_cross(pairs))

    def crossed_faces(self, pairs: Pairs, rows: int, index: int) -> Tensor:
        """(rows, G) one layer's faces in some pairs. A crossing of two layers counts against the outer."""
        pairs = pairs.where(self.face_layers[pairs.second] == index)
        return scatter_mask((rows, len(self.faces)), pairs.rows, pairs.faces) & (self.face_layers == index)

    def same_faces(self, pairs: Pairs) -> Tensor:
        """(N,) true for the pairs whose faces both cross something on the source, and lie together there."""
        return self._within(self._crossed, pairs)

    def same_place(self, pairs: Pairs) -> Tensor:
        """(N,) the same, for faces that are only near such a crossing, since refitting makes one slide a little."""
        return self._within(self._zones, pairs)

    def _within(self, masks: Tensor, pairs: Pairs) -> Tensor:
        """For a (B or 1, 2 G) mask of faces: first for crossings within a layer, then for those between layers."""
        slots = pairs.faces + len(self.faces) * self._between_layers(pairs)[:, None]
        triangles = at(self.positions, pairs.rows, self.faces[pairs.faces].flatten(1)).unflatten(1, (2, 3))
        centroids = centres(triangles)
        radii = norm(triangles - centroids[:, :, None]).amax(2)
        gaps = norm(centroids[:, 0] - centroids[:, 1]) - radii[:, 0] - radii[:, 1]
        return at(masks, pairs.rows, slots).all(1) & (gaps < Measure.CROSSING_SLIDE) & self._may_cross(pairs)

    def _may_cross(self, pairs: Pairs) -> Tensor:
        return self.face_layers[pairs.first] >= self.innermost[self.face_layers[pairs.second]]

    def _between_layers(self, pairs: Pairs) -> Tensor:
        return self.face_layers[pairs.first] != self.face_layers[pairs.second]

    @cached_property
    def _crossed(self) -> Tensor:
        slots = self.pairs.faces + len(self.faces) * self._between_layers(self.pairs)[:, None]
        return scatter_mask((len(self.positions), 2 * len(self.faces)), self.pairs.rows, slots)

    @cached_property
    def _zones(self) -> Tensor:
        """The faces that have a corner within a geodesic distance of those that cross."""
        crossed = self._crossed.view(-1, len(self.faces))
        rows, faces = crossed.nonzero().unbind(1)
        corners = scatter_mask((len(crossed), self.positions.shape[1]), rows, self.faces[faces])
        near = torch.zeros_like(corners)
        for layer in self.layers:
            ids = layer.vertex_ids
            near[:, ids] |= layer.graph.within_distance(corners[:, ids], Measure.CROSSING_SLIDE)
        return near[:, self.faces].any(2).view_as(self._crossed)
