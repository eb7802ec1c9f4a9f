"""A metric, with the place that gives it."""

from typing import NamedTuple

from torch import Tensor

from lobofit.batch.cloth_on_body import Rest


class Figure(NamedTuple):
    values: Tensor  # (B,)
    worst: Tensor  # (B, W) true for the outfit's vertices that are most to blame

    @classmethod
    def of_layer(cls, values: Tensor, worst: Tensor, rest: Rest, number: int) -> "Figure":
        """From a (B, V) mask of one layer's vertices."""
        whole = worst.new_zeros(len(worst), rest.positions.shape[1])
        whole[:, rest.layers[number].layer.vertex_ids] = worst
        return cls(values, whole)
