"""The bodies of a batch, with their skin weights."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.tensors import centres, cross, dot, to_device, total
from lobofit.collision.bodies import Bodies, shared
from lobofit.constants.garment import OnSkin
from lobofit.prepare.body import Body


class BodyBatch(Bodies):
    def __init__(self, bodies: Sequence[Body], device: torch.device) -> None:
        super().__init__([body.solid for body in bodies], device)
        self.rows = list(bodies)  # not narrowed by `select`
        self.sizes = to_device([body.size for body in bodies], device)  # nor this
        distinct = list({body.solid: body for body in bodies}.values())
        tables = shared([body.weights for body in distinct], device)
        owners = {id(table): (table, body) for table, body in zip(tables, distinct, strict=True)}
        starts = dict(zip(owners, np.cumsum([0, *(len(table) for table, _ in owners.values())]).tolist(), strict=False))
        self._weights = torch.cat([table for table, _ in owners.values()])
        self._parts = torch.cat([to_device(body.parts, device) for _, body in owners.values()])
        spans = [(starts[id(table)], starts[id(table)] + len(table)) for table in tables]
        self._table_rows = torch.cat([torch.arange(*span, device=device) for span in spans])

    @cached_property
    def envelopes(self) -> Tensor:
        return to_device([body.envelope for body in self.rows], self.index.device)

    def repeated(self, count: int) -> "BodyBatch":
        """The first row, so many times."""
        many = self.select(self.index.new_zeros(count))
        many.rows, many.sizes = self.rows[:1] * count, self.sizes[:1].expand(count)
        return many

    def parts(self, faces: Tensor) -> Tensor:
        """(..., 6) how much some faces belong to the trunk, each limb and the head."""
        return centres(self._parts[self._table_rows[self.faces[faces]]])

    def wears(self, faces: Tensor, parts: Tensor) -> Tensor:
        """Whether some faces belong to the same limbs as some cloth."""
        return dot(self.parts(faces), parts) > OnSkin.SAME_LIMB

    def weights(self, faces: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The weights of each role, and of each part, at points on some faces."""
        spokes = self.triangles(faces) - points[..., None, :]
        spans = cross(spokes.roll(-1, -2), spokes.roll(-2, -2))
        barycentrics = dot(spans, total(spans, -2)[..., None, :]).clamp(min=0) + 1e-30
        barycentrics, corners = barycentrics / total(barycentrics)[..., None], self._table_rows[self.faces[faces]]
        # A corner at a time, since all three's weights would be the batch's largest tensor.
        weights, parts = (
            reduce(torch.add, (table[corners[..., k]] * barycentrics[..., k, None] for k in range(3)))
            for table in (self._weights, self._parts)
        )
        return weights, parts
