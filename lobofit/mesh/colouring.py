"""Graph colouring of constraints, for parallel Gauss-Seidel: the elements of one colour share no vertex."""

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.backend.jit import kernel


@kernel("i8[::1](i8[:,::1], i8)")
def _greedy_colours(elements: Array, vertex_count: int) -> Array:
    """(K,) colours of (K, n) elements. Each pass gives one colour to a maximal independent set of those left."""
    colours = np.full(len(elements), -1)
    vertex_colours = np.full(vertex_count, -1)  # the last colour that used each vertex
    uncoloured = len(elements)
    colour = 0
    while uncoloured:
        for k in range(len(elements)):
            if colours[k] < 0 and (vertex_colours[elements[k]] != colour).all():
                colours[k] = colour
                uncoloured -= 1
                vertex_colours[elements[k]] = colour
        colour += 1
    return colours


def by_colour(elements: Array) -> tuple[Array, Array]:
    """Colour (K, n) elements, given by their vertices.

    Returns the (K,) order that sorts them by colour, and (C + 1,) starts: colour c is order[starts[c] : starts[c + 1]].
    """
    colours = _greedy_colours(np.array(elements, np.int64, order="C"), elements.max(initial=0) + 1)
    return colours.argsort(kind="stable"), np.cumsum([0, *np.bincount(colours)])
