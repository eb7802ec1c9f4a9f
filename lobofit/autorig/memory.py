"""Estimating each body's joints once: a process remembers them, and processes may share them through a store."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock
from typing import Protocol

from cachetools import LRUCache, cached

from lobofit.backend.arrays import Array, content_key
from lobofit.constants.autorig import Skinning


class Store(Protocol):
    def get(self, key: str) -> Array | None: ...

    def put(self, key: str, joints: Array) -> None: ...


_store = ContextVar[Store | None]("store", default=None)


@contextmanager
def shared_through(store: Store) -> Iterator[None]:
    """Within the block, joints that the process has not met are looked for in the store, and else added to it."""
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


def remembered(inputs: list[Array], estimate: Callable[[], Array]) -> Array:
    """The result of `estimate`, which must follow from the inputs alone. Callers must not modify it."""
    return _by_key(hashlib.sha256(repr(content_key(*inputs)).encode()).hexdigest(), estimate)


@cached(LRUCache(Skinning.KEPT), lambda key, _: key, Lock())
def _by_key(key: str, estimate: Callable[[], Array]) -> Array:
    store = _store.get()
    joints = store.get(key) if store else None
    if joints is None:
        joints = estimate()
        if store:
            store.put(key, joints)
    return joints
