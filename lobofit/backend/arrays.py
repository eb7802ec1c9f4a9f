"""The NumPy array type, vector operations over the last axis, and a cache keyed by arrays' contents."""

import hashlib
from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any, TypeVar

import numpy as np
from cachetools import LRUCache, cached
from numpy.typing import NDArray

from lobofit.constants.numerics import HostCache

Array = NDArray[Any]
T = TypeVar("T")


def dot(a: Array, b: Array) -> Array:
    """(...,) dot products of (..., D) vectors."""
    return np.einsum("...i,...i->...", a, b)


def cross(a: Array, b: Array) -> Array:
    """Cross products of (..., 3) vectors. Several times as fast as `np.cross`, which copies both arguments."""
    product = np.empty(np.broadcast_shapes(a.shape, b.shape))
    for i, j, k in [(0, 1, 2), (1, 2, 0), (2, 0, 1)]:
        np.subtract(a[..., j] * b[..., k], a[..., k] * b[..., j], out=product[..., i])
    return product


def norm(a: Array) -> Array:
    """(...,) Euclidean lengths of (..., D) vectors."""
    return np.sqrt(dot(a, a))


def unit(a: Array) -> Array:
    """Normalise (..., D) vectors. A zero vector stays zero."""
    return a / np.maximum(norm(a), 1e-30)[..., None]


def apply(matrices: Array, vectors: Array) -> Array:
    """(..., 3) products of (..., 3, 3) matrices with (..., 3) vectors."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def blend(values: Array, corners: Array, weights: Array) -> Array:
    """Interpolate (V, D) vertex values at N points, given by (N, K) vertex indices and (N, K) weights. Gives (N, D)."""
    return np.einsum("nk,nkd->nd", weights, values.take(corners, axis=0))


def per_topology(function: Callable[..., T]) -> Callable[..., T]:
    """Memoise a function of arrays by their contents, so that bodies with the same topology share its result.

    The function must be pure, so that no result depends on which body came first. Callers must not modify a result.
    """
    return cached(LRUCache(HostCache.TOPOLOGIES), key=content_key, lock=Lock())(function)


def content_key(*arrays: Array) -> Hashable:
    """A cache key that is equal for equal arrays."""
    return tuple((a.shape, a.dtype, hashlib.sha256(np.ascontiguousarray(a).data).digest()) for a in arrays)
