"""Keeping a bounded number of Ray tasks in flight. Ray places them; this only counts, times and retries."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from lobofit.errors import StoppedError
from manifests.schema import Row
from pipeline.config.schema import Config
from pipeline.execution import cluster
from pipeline.execution.feeder import Feeder
from pipeline.execution.remote import cause_of, overdue, perform, timed_out
from pipeline.execution.retries import after_loss
from pipeline.planning.tasks import Task, Worker

_LOOK_S = 5.0  # between looks at the cluster's nodes
_NO_NODES_S = 120.0
_WAIT_S = 0.2


@dataclass
class _Flight:
    task: Task
    done: int = 0
    since: float | None = None  # when its present item began


class Dispatcher:
    """Its own tasks do all of a triple on a CPU. With a feeder, GPUs take from the same queue."""

    def __init__(self, config: Config, worker: Worker, feeder: Feeder | None = None) -> None:
        self.config, self.worker, self.feeder = config, worker, feeder
        self._flights: dict[Any, _Flight] = {}
        self._again: deque[Task] = deque()
        self._room = cluster.Capacity()
        self._looked, self._served = 0.0, time.monotonic()
        self._perform = perform.options(**cluster.request(config))

    def results(self, tasks: Iterator[Task]) -> Iterator[list[list[Row]]]:
        """The rows of the items that have just ended. Gives an empty list now and then, so the caller can act."""
        try:
            while self._launch(tasks):
                ready = _ready([*self._flights, *(self.feeder.awaited() if self.feeder else [])])
                ended = [self._receive(stream) for stream in list(self._flights) if stream in ready] + self._expire()
                yield [*filter(None, ended), *(self.feeder.receive(ready) if self.feeder else [])]
        finally:
            for stream in self._flights:
                ray.cancel(stream, force=True)
            self._flights.clear()
            if self.feeder:
                self.feeder.close()

    def _launch(self, tasks: Iterator[Task]) -> bool:
        """Fill the free slots. False when nothing is left to do."""
        if self.feeder and self.feeder.gives_up():
            self._again += self.feeder.close()
            self.feeder, self._looked = None, 0.0
        if time.monotonic() - self._looked > _LOOK_S:
            self._look()
        feeding = self.feeder is not None and self._room.solvers > 0
        more = self.feeder.launch(_after(self._again, tasks), self._room) if self.feeder and feeding else True
        for _ in range(self._room.cpus - len(self._flights)):
            if (task := next(_after(self._again, tasks), None)) is None:
                return bool(self._flights) or (feeding and more)
            self._flights[self._perform.remote(self.worker, task)] = _Flight(task)
        return more or bool(self._flights)

    def _look(self) -> None:
        nodes, self._looked = cluster.live_nodes(), time.monotonic()
        self._room = cluster.capacity(self.config, nodes, self.feeder is not None)
        self._served = self._looked if self._room.solvers or self._room.cpus else self._served
        if self._looked - self._served > _NO_NODES_S:
            raise StoppedError(cluster.unmet(self.config, nodes))
        if self.feeder and not self._room.solvers:  # work that waits for GPUs which have gone would wait for ever
            self._again += self.feeder.close()

    def _receive(self, stream: Any) -> list[Row] | None:
        flight = self._flights[stream]
        try:
            rows = ray.get(next(stream))
        except StopIteration:
            return self._lost(stream, "its worker stopped without a result", crashed=True)
        except RayError as error:
            return self._lost(stream, cause_of(error, flight.task.job), crashed=not isinstance(error, RayTaskError))
        flight.since, flight.done = time.monotonic(), flight.done + (rows is not None)
        if flight.done == len(flight.task.items):
            del self._flights[stream]
        return rows

    def _expire(self) -> list[list[Row] | None]:
        late = [stream for stream, flight in self._flights.items() if overdue(stream, flight.since, self.config)]
        for stream in late:
            ray.cancel(stream, force=True)
        return [self._lost(stream, timed_out(self.config)) for stream in late]

    def _lost(self, stream: Any, cause: str, crashed: bool = False) -> list[Row] | None:
        flight = self._flights.pop(stream)
        again, rows = after_loss(flight.task, flight.done, cause, self.config.retries, crashed)
        self._again += again
        return rows


def _after(first: deque[Task], others: Iterator[Task]) -> Iterator[Task]:
    while (task := first.popleft() if first else next(others, None)) is not None:
        yield task


def _ready(awaited: list[Any]) -> set[Any]:
    if not awaited:  # no node can take a task just now
        time.sleep(_WAIT_S)
    ready = ray.wait(awaited, timeout=_WAIT_S, fetch_local=False)[0]
    if ready and len(awaited) > 1:
        ready = ray.wait(awaited, num_returns=len(awaited), timeout=0, fetch_local=False)[0]
    return set(ready)
