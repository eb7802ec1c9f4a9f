"""Which task is solving each rest fit that several garments share, so that the others wait until it is stored."""

from collections.abc import Iterator
from typing import Protocol

from cachetools import LRUCache

from pipeline.planning.tasks import Job, Task, fitting

_REMEMBERED = 100_000  # rest fits. Forgetting one costs only a wait.
Pair = tuple[str, str]  # a garment's `fitting`, and an avatar's content hash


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
        for number, item in enumerate(task.items if self._job.shared_fits else ()):
            for triple in getattr(item, "triples", ()):  # a bundle has none
                if triple.shares_fit(self._job):
                    yield number, (fitting(triple.garment), triple.avatar.content)
