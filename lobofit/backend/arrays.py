"""Array types, and the few row-wise operations that every stage uses."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")
_TOPOLOGIES = 4  # whose preparation is kept


def dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def cross(a: Array, b: Array) -> Array:
    """Several times as fast as numpy's, which copies both arguments."""
    product = np.empty(np.broadcast_shapes(a.shape, b.shape))
    for i, j, k in [(0, 1, 2), (1, 2, 0), (2, 0, 1)]:
        np.subtract(a[..., j] * b[..., k], a[..., k] * b[..., j], out=product[..., i])
    return product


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
    return np.einsum("nk,nkd->nd", weights, values.take(corners, axis=0))


def per_topology(function: Callable[..., T]) -> Callable[..., T]:
    """Keep a function's last results by the bytes of its arrays, so that bodies of one topology share them.

    The function must depend on nothing else, so no result shows which body came first. Callers must not change them.
    """
    kept: OrderedDict[tuple[object, ...], T] = OrderedDict()

    @wraps(function)
    def shared(*arrays: Array) -> T:
        key = tuple((a.shape, a.dtype, hashlib.sha256(np.ascontiguousarray(a).data).digest()) for a in arrays)
        found = kept[key] = kept.pop(key) if key in kept else function(*arrays)
        while len(kept) > _TOPOLOGIES:
            kept.popitem(last=False)
        return found

    return shared
