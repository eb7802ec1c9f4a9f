"""Finding a layer's tangles: its vertices inside the body, and its crossings that the source does not have."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from lobofit.backend.tensors import at, centres, rows_of, scatter_mask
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
    faults: Tensor  # (B, V) the same, less those where one of the source's own crossings has only slid, or in a pinch
    pinched: Tensor  # (B, V) those that would be faults, but for a pinch
    in_pinch: Tensor  # (B, V) true for all that are in one, tangled or not

    def of_rows(self, mask: Tensor) -> "Tangles":
        pairs = of_rows(self.with_body, mask), of_rows(self.with_cloth, mask)
        return Tangles(*pairs, self.vertices[mask], self.faults[mask], self.pinched[mask], self.in_pinch[mask])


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
    caught: Tensor | None  # (B, V) cloth that is left as it is, tangled or not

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
            caught=problem.caught,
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
            caught=None if self.caught is None else self.caught[index],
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
        in_pinch = self.bodies.in_pinch(x[:, :size], self.parts)
        caught = None if self.caught is None else self.caught & in_pinch
        with_cloth = tree.self_crossings()
        if caught is not None:
            with_cloth = with_cloth.where(~self._at_corners(caught, with_cloth.rows, with_cloth.faces))
        new = with_cloth
        if len(with_cloth.rows) and len(own.pairs.rows):
            with_cloth = with_cloth.where(~own.same_faces(self._in_outfit(with_cloth)))
            new = with_cloth.where(~own.same_place(self._in_outfit(with_cloth)))
        with_body = Pairs(*(values[:0] for values in with_cloth))
        inside = torch.zeros_like(moved)
        if self.settings.separation:
            with_body = tree.body_crossings(self.bodies)
            unsure = moved if outside is None else moved & ~outside
            distances, _, skin = self.bodies.nearest(x[:, :size], unsure if caught is None else unsure & ~caught)
            inside = distances < 0
            if caught is not None:
                with_body = with_body.where(~self._is_pressed(with_body, caught, in_pinch))
                inside &= ~in_pinch | self.bodies.wears(skin, self.parts)

        def involved(inside: Tensor, with_body: Pairs, with_cloth: Pairs) -> Tensor:
            crossing = scatter_mask(near.shape, with_body.rows, self.faces[with_body.first])
            return inside | (crossing | self.corners_of(with_cloth, near.shape))[:, :size]

        faults = unexcused = involved(inside, with_body, new)
        if self.bodies.pinching:  # it excuses just what the metrics do
            unexcused = involved(
                inside & ~self.layer.graph.dilate(in_pinch),
                with_body.where(~self._at_corners(in_pinch, with_body.rows, with_body.first[:, None])),
                new.where(~self._at_corners(in_pinch, new.rows, new.faces)),
            )
        vertices = involved(inside, with_body, with_cloth)
        return Tangles(with_body, with_cloth, vertices, unexcused, faults & ~unexcused, in_pinch)

    def uncaught(self, mask: Tensor) -> Tensor:
        """A (B, V) mask, less the caught vertices."""
        return mask if self.caught is None else mask & ~self.caught

    def _is_pressed(self, pairs: Pairs, caught: Tensor, in_pinch: Tensor) -> Tensor:
        """(K,) true for crossings with the body that are caught, or where another limb presses into a pinch."""
        faces = pairs.first[:, None]
        worn = self.bodies.wears(pairs.second, centres(at(self.parts, pairs.rows, self.faces[pairs.first])))
        return self._at_corners(caught, pairs.rows, faces) | (self._at_corners(in_pinch, pairs.rows, faces) & ~worn)

    def _at_corners(self, mask: Tensor, rows: Tensor, faces: Tensor) -> Tensor:
        """(K,) whether a (B, V) mask is true at any corner of (K, N) faces of the stack."""
        return self.at_vertices(mask, rows, self.faces[faces].flatten(1))

    def at_vertices(self, mask: Tensor, rows: Tensor, vertices: Tensor) -> Tensor:
        """(K,) whether a (B, V) mask is true at any of (K, N) vertices of the stack."""
        return (at(mask, rows, vertices.clamp(max=self.layer_size - 1)) & (vertices < self.layer_size)).any(1)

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
