"""Finding a layer's tangles: its vertices inside the body, and its crossings that the source does not have."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from lobofit.backend.tensors import rows_of, scatter_mask
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.batch.layer import DeviceLayer
from lobofit.batch.problem import Problem
from lobofit.collision.crossings import FaceTree, Pairs
from lobofit.energy.contact import Contacts
from lobofit.model.settings import FastSettings

RowList = TypeVar("RowList", Pairs, Contacts)


class Tangles(NamedTuple):
    with_body: Pairs
    with_cloth: Pairs  # all but those of faces that cross on the source
    vertices: Tensor  # (B, V) true for the layer's vertices that are in either, or inside the body
    faults: Tensor  # (B, V) the same, less those where one of the source's own crossings has only slid

    def of_rows(self, mask: Tensor) -> "Tangles":
        pairs = of_rows(self.with_body, mask), of_rows(self.with_cloth, mask)
        return Tangles(*pairs, self.vertices[mask], self.faults[mask])


def of_rows(entries: RowList, mask: Tensor) -> RowList:
    """The entries of the rows in a (B,) mask, with those rows numbered from 0."""
    entries = entries.where(mask[entries.rows])
    return entries._replace(rows=(mask.cumsum(0) - 1)[entries.rows])


@dataclass(frozen=True, eq=False)
class LayerStack:
    """A layer and the finished ones under it, as one mesh of S vertices. The layer's V vertices and faces are first."""

    source: ClothOnBody
    index: int
    layer: DeviceLayer
    settings: FastSettings
    faces: Tensor  # (F, 3)
    rows: Tensor  # (B,) each row's index in the problem's batch
    bodies: BodyBatch
    outfit: Tensor  # (B, W, 3)
    rest: Tensor  # (B or 1, S, 3)
    parts: Tensor  # (B or 1, V, 6)
    orientation: Tensor  # (B or 1, V)

    @classmethod
    def of(cls, problem: Problem) -> "LayerStack":
        layer = problem.layer
        vertex_ids, faces = layer.with_inner_layers
        return cls(
            source=problem.source,
            index=problem.index,
            layer=layer,
            settings=problem.settings,
            faces=faces,
            rows=torch.arange(len(problem.bodies), device=layer.device),
            bodies=problem.bodies,
            outfit=problem.outfit,
            rest=problem.source.positions[:, vertex_ids],
            parts=problem.rest.parts[:, layer.clusters],
            orientation=problem.rest.fine.orientation,
        )

    @property
    def layer_size(self) -> int:
        """V."""
        return len(self.layer.vertex_ids)

    def subset(self, rows: list[int]) -> "LayerStack":
        index = self.layer.tensor(rows)
        return replace(
            self,
            rows=self.rows[index],
            bodies=self.bodies.subset(rows),
            outfit=self.outfit[index],
            rest=rows_of(self.rest, index),
            parts=rows_of(self.parts, index),
            orientation=rows_of(self.orientation, index),
        )

    def stacked(self, x: Tensor) -> Tensor:
        """(B, S, 3) from the layer's (B, V, 3)."""
        inner_ids = self.layer.with_inner_layers[0][self.layer_size :]
        return torch.cat([x, self.outfit[:, inner_ids]], 1)

    def find(self, x: Tensor, moved: Tensor, outside: Tensor | None = None) -> Tangles:
        """The tangles of (B, S, 3) positions at a (B, V) mask of vertices, less any known to be `outside` the body."""
        size = self.layer_size
        near = moved.new_zeros(x.shape[:2])
        near[:, :size] = moved
        searched = near[:, self.faces].any(2)
        searched[:, len(self.layer.fine.faces) :] = False
        tree = FaceTree(x, self.faces, searched)
        own = self.source.own_crossings
        with_cloth = new = tree.self_crossings()
        if len(with_cloth.rows) and len(own.pairs.rows):
            with_cloth = with_cloth.where(~own.same_faces(self._in_outfit(with_cloth)))
            new = with_cloth.where(~own.same_place(self._in_outfit(with_cloth)))
        with_body = Pairs(*(values[:0] for values in with_cloth))
        in_body = torch.zeros_like(moved)
        if self.settings.separation:
            with_body = tree.body_crossings(self.bodies)
            unsure = moved if outside is None else moved & ~outside
            in_body = self.bodies.nearest(x[:, :size], unsure).signed_distances < 0
            in_body |= scatter_mask(near.shape, with_body.rows, self.faces[with_body.first])[:, :size]
        vertices, faults = (in_body | self.corners_of(pairs, near.shape)[:, :size] for pairs in (with_cloth, new))
        return Tangles(with_body, with_cloth, vertices, faults)

    def corners_of(self, pairs: Pairs, shape: tuple[int, ...]) -> Tensor:
        """A mask of the vertices of some pairs of the stack's faces."""
        return scatter_mask(shape, pairs.rows, self.faces[pairs.faces].flatten(1))

    def crosses_more_than_source(self, x: Tensor) -> Tensor:
        """(B,) true where more of the layer's faces cross cloth at (B, S, 3) positions than do on the source."""
        own = self.source.own_crossings
        pairs = FaceTree(x, self.faces).self_crossings()
        crossed = own.crossed_faces(self._in_outfit(pairs)._replace(rows=pairs.rows), len(x), self.index)
        inherited = own.crossed_faces(own.pairs, len(own.positions), self.index)
        return crossed.sum(1) > rows_of(inherited.sum(1), self.rows)

    def _in_outfit(self, pairs: Pairs) -> Pairs:
        """With the problem's rows, and the outfit's faces, among which this layer's come after the inner ones."""
        faces = ((pairs.faces - len(self.layer.fine.faces)) % len(self.faces)).sort(1).values
        return Pairs(self.rows[pairs.rows], *faces.unbind(1))


def tangled_vertices(problem: Problem, x: Tensor) -> Tensor:
    """(B, V) true where the layer at (B, V, 3) positions has a fault."""
    stack = LayerStack.of(problem)
    return stack.find(stack.stacked(x), torch.ones_like(x[..., 0], dtype=torch.bool)).faults
