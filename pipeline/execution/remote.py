"""The steps as Ray's workers run them, and how the driver follows one. `scheduler` decides when each runs.

Every step is a stream of messages. Each message shows progress, and restarts the step's time limit.
"""

import pickle
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ray
from ray import cloudpickle
from ray.exceptions import OutOfMemoryError, RayError, RayTaskError, WorkerCrashedError

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from manifests.schema import Row
from pipeline.execution.retries import Loss
from pipeline.planning.tasks import Garment, Job, Steps, Task, Triple, Worker
from pipeline.worker.device_faults import GpuError, check_gpu
from pipeline.worker.faults import Failure, ReplayError

# Retries are the driver's, since Ray's own have no limit for a task killed for memory.
# And a million tasks' events would only load the cluster's head.
_TASK: dict[str, Any] = {"max_retries": 0, "enable_task_events": False}
_REPORT_EVERY_S = 1.0  # at most. A message for each row would be too many for the driver of many GPUs.
# A message is a list with the rows of each item that has ended. Or it is this, and the next is a value for a later
# step, which stays in the object store.
_VALUE_FOLLOWS = "value"


def pack(value: Any) -> Array:
    """Ray would give a value's arrays back read-only, and scipy sorts some in place. Unpacking makes writable ones."""
    return np.frombuffer(cloudpickle.dumps(value), np.uint8)


def _unpack(packed: Array) -> Any:
    return pickle.loads(packed.data)


def _for_later(value: Any) -> Iterator[Any]:
    yield _VALUE_FOLLOWS
    yield pack(value)
    yield []  # The driver does not fetch the value, so only this tells it that no error took the value's place.


def _now_and_then(results: Iterable[Any]) -> Iterator[list[Any]]:
    """The results so far, whenever it is time to report, and at the end."""
    gathered = []
    reported = time.monotonic()
    for result in results:
        gathered.append(result)
        if time.monotonic() - reported > _REPORT_EVERY_S:
            yield gathered
            gathered = []
            reported = time.monotonic()
    if gathered:
        yield gathered


@ray.remote(**_TASK)
def perform(worker: Worker, job: Job, task: Task) -> Iterator[Any]:
    """Read, solve and write each item in this process."""
    worker.prepare(job)
    yield []  # started: time in a queue does not count against the limit
    for item in task.items:
        yield [worker.work(item, job)]


@ray.remote(**_TASK)
def prepare_garment(steps: Steps, job: Job, garment: Garment) -> Iterator[Any]:
    steps.prepare(job)
    yield []
    yield from _for_later(steps.garment(job, garment))


@ray.remote(**_TASK)
def read(steps: Steps, job: Job, triples: Sequence[Triple]) -> Iterator[Any]:
    steps.prepare(job)
    yield []
    staged = []
    for latest in _now_and_then(steps.read(job, [triple])[0] for triple in triples):
        staged += latest
        yield []
    yield from _for_later(staged)


@ray.remote(**_TASK)
def write(steps: Steps, job: Job, triples: Sequence[Triple], staged: Array, solved: Array) -> Iterator[Any]:
    steps.prepare(job)
    yield []
    rows = zip(triples, _unpack(staged), _unpack(solved), strict=True)
    yield from _now_and_then(steps.write(job, [triple], [target], [result]) for triple, target, result in rows)


class _GpuWorker:
    def __init__(self, steps: Steps, job: Job, share: float) -> None:
        self.job = job
        self.solver = steps.open_solver(job, ray.get_gpu_ids(), share)

    def fault(self) -> str | None:
        return self.solver if isinstance(self.solver, str) else None

    def solve(self, parts: list[Sequence[Triple]], garments: list[Garment], *values: Array) -> Iterator[Any]:
        """`values` are each part's staged triples, then the prepared garments. Gives a value for each part."""
        yield []
        triples = [triple for part in parts for triple in part]
        staged = [target for packed in values[: len(parts)] for target in _unpack(packed)]
        prepared = dict(zip(garments, values[len(parts) :], strict=True))
        solved: dict[int, Any] = {}
        for garment in garments:
            if rows := [k for k, triple in enumerate(triples) if triple.garment == garment]:
                results = self._solve([triples[k] for k in rows], [staged[k] for k in rows], prepared)
                solved.update(zip(rows, results, strict=True))
                yield []
        start = 0
        for part in parts:
            yield from _for_later([solved[start + k] for k in range(len(part))])
            start += len(part)

    def _solve(self, triples: list[Triple], staged: list[Any], prepared: dict[Garment, Array]) -> list[Any]:
        try:
            results = self.solver.solve(self.job, triples, staged, lambda garment: _unpack(prepared[garment]))
        except Exception as error:
            check_gpu([error])
            raise
        check_gpu(results)
        return results


# It holds no CPU in Ray's books, or on a small node its own feeders could never run. `cluster.capacity` leaves it one.
GpuWorker: Any = ray.remote(num_cpus=0, max_restarts=0)(_GpuWorker)


@dataclass(eq=False)
class Step:
    """The driver's view of a step. Its results are its items' rows, or else references to its values."""

    start: Callable[[], Any]  # submits it, and gives its stream
    expected: int  # results
    ended: Callable[["Step", Loss | None], None]
    stream: Any = None
    reported: int = 0  # items
    values: list[Any] = field(default_factory=list)
    since: float | None = None  # when it last showed progress
    _value_follows: bool = False
    _unconfirmed: list[Any] = field(default_factory=list)  # a value, until a message follows it

    @property
    def finished(self) -> bool:
        return self.reported + len(self.values) == self.expected

    def receive(self) -> list[list[Row]]:
        """Take the stream's next message, which is ready. It raises what the step did."""
        reference = next(self.stream, None)
        if reference is None:
            ray.get(self._unconfirmed)  # an error ends the stream
            raise WorkerCrashedError
        self.since = time.monotonic()
        if self._value_follows:
            self._value_follows = False
            self._unconfirmed = [reference]
            return []
        message = ray.get(reference)
        self.values += self._unconfirmed
        self._unconfirmed = []
        if message == _VALUE_FOLLOWS:
            self._value_follows = True
            return []
        self.reported += len(message)
        return message

    def idle_seconds(self) -> float:
        """Since it last showed progress. A step that waits in a queue has no such time."""
        return 0.0 if self.since is None else time.monotonic() - self.since


def loss_of(fault: RayError, job: Job) -> Loss:
    if isinstance(fault, RayTaskError) and not isinstance(fault.cause, RayError):
        if isinstance(fault.cause, GpuError):
            return Loss(f"its GPU failed: {fault.cause}", fatal=True)
        if isinstance(fault.cause, OSError | MemoryError | InputError | ReplayError):
            return Loss.of(fault.cause, job.out)
        trace = re.sub(r"\x1b\[\d+m", "", str(fault))
        frames = re.findall(r'File ".*", line \d+', trace)  # the error itself has lost them on the way
        return Loss(Failure.internal(fault.cause, trace, frames).recorded(job.out))
    if isinstance(fault, RayTaskError):
        return Loss(f"its input was lost with a worker ({type(fault.cause).__name__})")
    if isinstance(fault, OutOfMemoryError):
        return Loss("its worker ran out of memory", fatal=True, crashed=True)
    return Loss(f"its worker crashed or was lost ({type(fault).__name__})", fatal=True, crashed=True)
