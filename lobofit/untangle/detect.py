"""Finding every crossing of a layer exactly, and the ways out of them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.tensors import at, marked, rows_of
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.cloth_on_body import Rest
from lobofit.batch.layer import DeviceLayer
from lobofit.batch.problem import Problem
from lobofit.collision.crossings import FaceTree, Pairs
from lobofit.energy.contact import Contacts
from lobofit.model.settings import FastSettings
from lobofit.untangle.separate import BodyCrossings, SelfCrossings

Listed = TypeVar("Listed", Pairs, Contacts)
FEW = 50  # vertices: so few are worth more patience and slower searches
_POCKET = 0.015  # metres in the source between faces that cross, beyond which they are no seam or lining
_NEW_FOLD = 0.03  # and beyond which only drape can have brought them together
_SEARCHING, _SEARCH_PERIOD = (2, 3), 6  # the rounds without progress, in every so many, that try all ways out
_MOST_MARGINS = 5  # times the thickness that a stalled row asks for


class Tangles(NamedTuple):
    body: Pairs
    cloth: Pairs
    vertices: Tensor  # (B, V) true for the layer's that are in either, or buried

    def of_rows(self, kept: Tensor) -> "Tangles":
        """Those of the rows in a (B,) mask, numbered anew."""
        return Tangles(kept_rows(self.body, kept), kept_rows(self.cloth, kept), self.vertices[kept])


def kept_rows(listed: Listed, kept: Tensor) -> Listed:
    listed = listed.where(kept[listed.rows])
    return listed._replace(rows=(kept.cumsum(0) - 1)[listed.rows])


@dataclass(frozen=True, eq=False)
class LayerStack:
    """A layer among the finished ones under it. The layer's vertices and faces come first."""

    layer: DeviceLayer
    outfit: Rest
    settings: FastSettings
    under: Tensor  # (S - V,) the outfit's vertices that follow the layer's own
    faces: Tensor  # (G, 3)
    rows: Tensor  # (B,) their numbers in the whole batch
    bodies: BodyBatch
    dressed: Tensor  # (B, W, 3)
    rest: Tensor  # (B or 1, S, 3)
    parts: Tensor  # (B or 1, V, 6)
    facing: Tensor  # (B or 1, V)
    folded: Tensor | None  # (B, S, 3) draped cloth without its detail, which has each side of a new fold in order

    @classmethod
    def of(cls, problem: Problem, folded: Tensor | None = None) -> "LayerStack":
        layer, outfit, host = problem.layer, problem.outfit, problem.layer.host

        def numbered() -> tuple[Tensor, Tensor]:
            order = np.concatenate([host.vertex_ids, np.setdiff1d(host.under, host.vertex_ids)])
            number = np.zeros(order.max() + 1, int)
            number[order] = np.arange(len(order))
            return layer.tensor(order), layer.tensor(np.vstack([host.fine.sheet.faces, number[host.under]]))

        (order, faces), rows = layer.once("stack", numbered), layer.tensor(np.arange(len(problem.bodies)))
        under = order[len(host.vertex_ids) :]
        fixed = layer, outfit, problem.settings, under, faces
        folded = None if folded is None else torch.cat([folded, problem.dressed[:, under]], 1)
        source = outfit.positions[:, order], problem.rest.parts[:, layer.owners], problem.rest.fine.facing
        return cls(*fixed, rows, problem.bodies, problem.dressed, *source, folded)

    @property
    def count(self) -> int:
        """Of the layer's own vertices."""
        return len(self.layer.vertex_ids)

    @property
    def own_faces(self) -> int:
        return len(self.layer.host.fine.sheet.faces)

    def select(self, rows: Tensor) -> "LayerStack":
        names = "rows", "dressed", "rest", "parts", "facing"
        narrowed: dict[str, Any] = {name: rows_of(getattr(self, name), rows) for name in names}
        folded = None if self.folded is None else self.folded[rows]
        return replace(self, bodies=self.bodies.select(rows), folded=folded, **narrowed)

    def with_layer(self, cloth: Tensor) -> Tensor:
        """(B, S, 3) from the layer's own (B, V, 3)."""
        return torch.cat([cloth, self.dressed[:, self.under]], 1)

    def find(self, cloth: Tensor, moved: Tensor, clear: Tensor | None = None) -> Tangles:
        """The tangles of the faces round (B, V) moved vertices of the layer. `clear` ones are known to be outside."""
        own = moved.new_zeros(cloth.shape[:2])
        own[:, : self.count] = moved
        chosen = own[:, self.faces].any(2)
        chosen[:, self.own_faces :] = False
        tree = FaceTree(cloth, self.faces, chosen)
        pairs = self._new(tree.self_crossings())
        vertices, body = self._corners(own.shape, pairs), Pairs(*(part[:0] for part in pairs))
        if self.settings.separation:
            body, unsure = tree.body_crossings(self.bodies), moved if clear is None else moved & ~clear
            vertices |= marked(own.shape, body.rows, self.faces[body.first])
            vertices[:, : self.count] |= self.bodies.nearest(cloth[:, : self.count], unsure).signed_distances < 0
        return Tangles(body, pairs, vertices[:, : self.count])

    def _new(self, pairs: Pairs) -> Pairs:
        """Faces that cross in the source may go on crossing."""
        if not len(pairs.rows):
            return pairs
        # The outfit's faces run from the innermost layer out.
        old, count = self.outfit.crossings.where(self.outfit.crossings.second < len(self.faces)), len(self.faces)
        excused = marked((len(self.outfit.positions), count), old.rows, old.faces).roll(self.own_faces - count, 1)
        return pairs.where(~at(excused, self.rows[pairs.rows], pairs.faces).all(1))

    def _corners(self, shape: tuple[int, ...], pairs: Pairs) -> Tensor:
        return marked(shape, pairs.rows, self.faces[pairs.faces].flatten(1))

    def pockets(self, cloth: Tensor, tangles: Tangles) -> Tensor:
        """(B, V) the vertices where far parts of this layer cross."""
        crossings = SelfCrossings(cloth, self.rest, self.faces, tangles.cloth)
        far = (crossings.rest_distances > _POCKET) & (crossings.corners < self.count).all(1)
        return self._corners(tangles.vertices.shape, tangles.cloth.where(far))

    def ways_out(
        self, cloth: Tensor, tangles: Tangles, outward: Tensor, radius: float, stalled: Tensor
    ) -> list[Contacts]:
        """`stalled` is each row's rounds since its best."""
        margin, found, pairs = self.settings.thickness, [], tangles.body
        if len(pairs.rows):
            stalled = (stalled * (torch.bincount(pairs.rows, minlength=len(cloth)) < 2 * FEW))[pairs.rows]
            crossings = BodyCrossings(cloth, self.faces, self.bodies, pairs)
            directions = crossings.over_the_top(outward, self.parts, radius)
            searching = (stalled % _SEARCH_PERIOD >= _SEARCHING[0]) & (stalled % _SEARCH_PERIOD <= _SEARCHING[1])
            if searching.any():
                directions[searching] = replace(crossings, pairs=pairs.where(searching)).shortest(outward, radius)
            found.append(crossings.off_body(directions, margin * (1 + stalled).clamp(max=_MOST_MARGINS).double()))
        if len(tangles.cloth.rows):
            all_pairs = SelfCrossings(cloth, self.rest, self.faces, tangles.cloth)
            close = all_pairs.were_close
            if len((pairs := tangles.cloth.where(close)).rows):
                found.append(replace(all_pairs, pairs=pairs).as_they_were(margin))
            far = ~close & (all_pairs.rest_distances > (np.inf if self.folded is None else _NEW_FOLD))
            if len((pairs := tangles.cloth.where(~close & ~far)).rows):
                found.append(replace(all_pairs, pairs=pairs).apart(radius, margin))
            if self.folded is not None and len((pairs := tangles.cloth.where(far)).rows):
                found.append(replace(all_pairs, pairs=pairs, rest=self.folded).apart(radius, margin))
        return found
