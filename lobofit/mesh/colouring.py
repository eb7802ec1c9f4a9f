"""Sorting elements into colours, so that those of one colour share no vertex and can be solved at once."""

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.backend.jit import kernel


@kernel("i8[::1](i8[:,::1], i8)")
def _greedy(elements: Array, count: int) -> Array:
    colours, latest, left, colour = np.full(len(elements), -1), np.full(count, -1), len(elements), 0
    while left:
        for k in range(len(elements)):
            if colours[k] < 0 and (latest[elements[k]] != colour).all():
                colours[k], left = colour, left - 1
                latest[elements[k]] = colour
        colour += 1
    return colours


def by_colour(elements: Array) -> tuple[Array, Array]:
    """An order of (K, n) elements, and where each colour begins in it, with the last one's end."""
    colours = _greedy(np.ascontiguousarray(elements, np.int64), elements.max(initial=0) + 1)
    return colours.argsort(kind="stable"), np.cumsum([0, *np.bincount(colours)])
