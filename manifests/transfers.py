"""Many requests to storage at once. The threads only wait on storage: all computing stays with the caller."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from cachetools import LRUCache

from manifests.s3 import CONNECTIONS
from manifests.storage import Place

T = TypeVar("T")
R = TypeVar("R")
_CACHED_FILES = 8 * CONNECTIONS  # enough for every file of the rows that are read ahead


def ahead(items: Iterable[T]) -> Iterator[T]:
    """The same items, each drawn CONNECTIONS places early, so that whatever drawing it starts has time to finish."""
    window: deque[T] = deque()
    for item in items:
        window.append(item)
        if len(window) > CONNECTIONS:
            yield window.popleft()
    yield from window


def concurrently(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map`, on threads, with a bounded number of results waiting."""
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        for future in ahead(pool.submit(function, item) for item in items):
            yield future.result()


class Transfers:
    """Reads that start before they are needed, and writes that finish in the background."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool
        self._reads: LRUCache[str, Future[bytes]] = LRUCache(_CACHED_FILES)
        self._writes: deque[Future[None]] = deque()

    def fetch(self, place: Place) -> Future[bytes]:
        """Start reading a file that never changes, unless it was read lately."""
        if place.uri not in self._reads:
            self._reads[place.uri] = self._pool.submit(Place(place.uri).read)
        return self._reads[place.uri]

    def write(self, place: Place, content: bytes) -> None:
        """An error is raised by a later call, or by `finish`."""
        self._writes.append(self._pool.submit(place.write, content))
        if len(self._writes) > CONNECTIONS:
            self._writes.popleft().result()

    def finish(self) -> None:
        self._reads.clear()
        while self._writes:
            self._writes.popleft().result()


@contextmanager
def transferring() -> Iterator[Transfers]:
    """However the block ends, nothing is in flight after it."""
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        transfers = Transfers(pool)
        yield transfers
        transfers.finish()


@dataclass(frozen=True)
class PrefetchedPlace(Place):
    """A folder whose files are read through `transfers`."""

    transfers: Transfers = field(compare=False)

    def read(self) -> bytes:
        return self.transfers.fetch(self).result()
