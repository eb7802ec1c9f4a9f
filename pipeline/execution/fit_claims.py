"""Which task is solving each rest fit that several garments or outfits share, so that the others wait for it."""

from collections.abc import Hashable, Iterator
from typing import Protocol

from cachetools import LRUCache

from pipeline.planning.tasks import Job, Task, Triple, fitting

_REMEMBERED = 100_000  # rest fits. Forgetting one costs only a wait.
Pair = tuple[Hashable, str]  # a garment's `fitting` or an outfit's layer, and an avatar's content hash


class Progressing(Protocol):
    reported: int  # of its task's items


class FitClaims:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._claims: dict[Pair, tuple[Progressing, int]] = {}  # the step, and its first item that needs the fit
        self._stored = LRUCache[Pair, bool](_REMEMBERED)

    def must_wait(self, task: Task) -> bool:
        claims = (self._claims[pair] for _, pair in self._needs(task) if pair in self._claims)
        return any(step.reported <= item for step, item in claims)

    def claim(self, task: Task, step: Progressing) -> None:
        for item, pair in self._needs(task):
            if pair not in self._stored:
                self._claims.setdefault(pair, (step, item))

    def release(self, step: Progressing) -> None:
        """It has ended. What it did not reach is left for the next task to claim."""
        for pair, (claimant, item) in list(self._claims.items()):
            if claimant is step:
                del self._claims[pair]
                if step.reported > item:
                    self._stored[pair] = True

    def _needs(self, task: Task) -> Iterator[tuple[int, Pair]]:
        for number, item in enumerate(task.items):
            for triple in getattr(item, "triples", ()):  # a bundle has none
                yield from ((number, (shared, triple.avatar.content)) for shared in self._shared(triple))

    def _shared(self, triple: Triple) -> Iterator[Hashable]:
        """Layers are told apart only roughly here, since mistaking two for one costs only a wait."""
        if self._job.shared_fits and triple.shares_fit(self._job):
            yield fitting(triple.garment)
        entry = triple.garment.entry
        if len(entry.layers) > 1 and not entry.moving:
            yield from ((layer.mesh, layer.ease, layer.length) for layer in entry.layers)
