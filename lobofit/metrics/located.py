"""A metric, with the place that gives it."""

from typing import NamedTuple

from torch import Tensor

from lobofit.backend.tensors import scatter_mask
from lobofit.batch.fit import Fit


class Located(NamedTuple):
    values: Tensor  # (B,)
    worst: Tensor  # (B, W) true for the outfit's vertices that are most to blame

    @classmethod
    def in_layer(cls, values: Tensor, worst: Tensor, fit: Fit, index: int) -> "Located":
        """From a (B, V) mask of one layer's vertices."""
        whole = worst.new_zeros(fit.positions.shape[:2])
        whole[:, fit.source.layers[index].layer.vertex_ids] = worst
        return cls(values, whole)

    @classmethod
    def on_faces(cls, values: Tensor, worst: Tensor, fit: Fit) -> "Located":
        """From a (B, G) mask of the outfit's faces."""
        rows, faces = worst.nonzero().unbind(1)
        return cls(values, scatter_mask(fit.positions.shape[:2], rows, fit.source.faces[faces]))
