"""Keeping a bounded number of Ray tasks in flight. Ray places them; this only counts, times and retries."""

import time
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayError, RayTaskError

from lobofit.errors import StoppedError
from manifests.schema import Row
from pipeline import cluster
from pipeline.config.schema import Config
from pipeline.tasks import STORAGE, Task, Worker

_LOOK_S = 5.0  # between looks at the cluster's nodes
_NO_NODES_S = 120.0


# Retries are the driver's, since Ray's own have no limit for a task killed for memory.
# And without max_calls=0 a GPU task gets a new process, and so empty caches, every time.
@ray.remote(max_retries=0, max_calls=0)
def _perform(worker: Worker, task: Task) -> Iterator[list[Row] | None]:
    worker.prepare(task.job)
    yield None  # started: time in a queue does not count against the limit
    for item in task.items:
        yield worker.work(item, task.job, ray.get_gpu_ids())


@dataclass
class _Flight:
    task: Task
    gpus: float
    done: int = 0
    since: float | None = None  # when its present item began


class Dispatcher:
    def __init__(self, config: Config, worker: Worker) -> None:
        self.config, self.worker = config, worker
        self._flights: dict[Any, _Flight] = {}
        self._again: deque[Task] = deque()
        self._lanes: list[cluster.Lane] = []
        self._looked, self._served = 0.0, time.monotonic()
        self._remotes: dict[float, Any] = {}

    def results(self, tasks: Iterator[Task]) -> Iterator[list[list[Row]]]:
        """The rows of each item that has just ended. Gives an empty list now and then, so the caller can act."""
        try:
            while self._launch(tasks):
                if not self._flights:  # no node can take a task just now
                    time.sleep(0.2)
                ready = ray.wait(list(self._flights), timeout=0.2, fetch_local=False)[0]
                if ready and len(self._flights) > 1:
                    ready = ray.wait(list(self._flights), num_returns=len(self._flights), timeout=0, fetch_local=False)[
                        0
                    ]
                ended = [self._receive(stream) for stream in ready] + self._expire()
                yield [rows for rows in ended if rows]
        finally:
            for stream in self._flights:
                ray.cancel(stream, force=True)
            self._flights.clear()

    def _launch(self, tasks: Iterator[Task]) -> bool:
        """Fill the free slots. False when nothing is left to do."""
        if (now := time.monotonic()) - self._looked > _LOOK_S:
            self._lanes, self._looked = cluster.lanes(self.config, nodes := cluster.live_nodes()), now
            self._served = now if self._lanes else self._served
            if now - self._served > _NO_NODES_S:
                raise StoppedError(cluster.unmet(self.config, nodes))
            self._recall_stranded()
        busy = Counter(flight.gpus for flight in self._flights.values())
        for lane in self._lanes:
            if lane.gpus not in self._remotes:
                # A million tasks' events would only load the cluster's head.
                request = cluster.request(self.config, lane.gpus) | {"enable_task_events": False}
                self._remotes[lane.gpus] = _perform.options(**request)
            for _ in range(lane.slots - busy[lane.gpus]):
                if (task := self._again.popleft() if self._again else next(tasks, None)) is None:
                    return bool(self._flights)
                self._flights[self._remotes[lane.gpus].remote(self.worker, task)] = _Flight(task, lane.gpus)
        return True

    def _recall_stranded(self) -> None:
        """A task that waits for a kind of node which has since gone would wait for ever."""
        for stream, flight in list(self._flights.items()):
            if flight.since is None and all(lane.gpus != flight.gpus for lane in self._lanes):
                ray.cancel(stream, force=True)
                self._again.append(self._flights.pop(stream).task)

    def _receive(self, stream: Any) -> list[Row] | None:
        flight = self._flights[stream]
        try:
            rows = ray.get(next(stream))
        except StopIteration:
            return self._lost(stream, "its worker stopped without a result")
        except RayError as error:
            return self._lost(stream, _cause(error))
        flight.since, flight.done = time.monotonic(), flight.done + (rows is not None)
        if flight.done == len(flight.task.items):
            del self._flights[stream]
        return rows

    def _expire(self) -> list[list[Row] | None]:
        began_by = time.monotonic() - self.config.timeout_s
        late = [stream for stream, flight in self._flights.items() if flight.since and flight.since < began_by]
        # The driver may itself have been busy, with the result waiting.
        late = ray.wait(late, num_returns=len(late), timeout=0, fetch_local=False)[1] if late else []
        for stream in late:
            ray.cancel(stream, force=True)
        return [self._lost(stream, f"it ran for longer than timeout_s, {self.config.timeout_s:g} s") for stream in late]

    def _lost(self, stream: Any, cause: str) -> list[Row] | None:
        """Only the item that was under way is blamed. Those after it start again with a clean record."""
        flight = self._flights.pop(stream)
        task, attempts = flight.task, 1 + (flight.task.attempts if flight.done == 0 else 0)
        if attempts <= self.config.retries:
            self._again.append(task.from_item(flight.done, attempts))
            return None
        if flight.done + 1 < len(task.items):
            self._again.append(task.from_item(flight.done + 1))
        return task.items[flight.done].failed(task.job, f"{cause} (tried {attempts} time{'s' * (attempts > 1)})")


def _cause(error: RayError) -> str:
    if isinstance(error, RayTaskError):
        kind = STORAGE if isinstance(error.cause, OSError) else type(error.cause).__name__
        return f"{kind}: {error.cause}"
    if isinstance(error, OutOfMemoryError):
        return "its worker ran out of memory"
    return f"its worker crashed or was lost ({type(error).__name__})"
