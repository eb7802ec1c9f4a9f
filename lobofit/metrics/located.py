"""A metric, with the place that gives it."""

from typing import NamedTuple

from torch import Tensor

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
