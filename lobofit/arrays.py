"""Array types, and the few row-wise operations that every stage uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def norm(a: Array) -> Array:
    return np.sqrt(dot(a, a))


def unit(a: Array) -> Array:
    """Rows of length one. A zero row stays zero."""
    return a / np.maximum(norm(a), 1e-30)[..., None]


def apply(matrices: Array, vectors: Array) -> Array:
    """(..., 3, 3) matrices times (..., 3) vectors, row by row."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def blend(values: Array, corners: Array, weights: Array) -> Array:
    """Interpolate (V, D) values at points given by (N, K) corners and their (N, K) weights."""
    return np.einsum("nk,nkd->nd", weights, values[corners])
