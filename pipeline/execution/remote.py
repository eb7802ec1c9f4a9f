"""What runs in Ray's workers, and how its faults read. The driver's side is `dispatch` and `feeder`."""

import re
import time
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from itertools import islice
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayError, RayTaskError

from lobofit.errors import InputError
from manifests.schema import Row
from pipeline.config.schema import Config
from pipeline.execution.retries import cause_of_error
from pipeline.planning.tasks import Job, Steps, Task, Triple, Worker
from pipeline.worker.faults import Failure

# Retries are the driver's, since Ray's own have no limit for a task killed for memory.
# And a million tasks' events would only load the cluster's head.
_TASK: dict[str, Any] = {"max_retries": 0, "enable_task_events": False}


@ray.remote(**_TASK)
def perform(worker: Worker, task: Task) -> Iterator[list[Row] | None]:
    worker.prepare(task.job)
    yield None  # started: time in a queue does not count against the limit
    for item in task.items:
        yield worker.work(item, task.job)


@ray.remote(**_TASK)
def run_step(prepare: Callable[[Job], None], step: Callable[..., Any], job: Job, *values: Any) -> Iterator[Any]:
    """The marks before and after the value let the driver follow it without fetching it."""
    prepare(job)
    yield None
    yield step(job, *deepcopy(values))  # arrays in the object store are read-only
    yield None


@dataclass(eq=False)
class Step:
    """The driver's view of a `run_step`."""

    stream: Any
    value: Any = None  # a reference
    since: float | None = None  # when it began: time in a queue does not count against the limit

    def advance(self) -> bool:
        """Take the stream's next item, which is ready. True once the value is whole; raises what the step did."""
        item: Any = next(self.stream, None)
        if self.since is None:
            ray.get(item)
            self.since = time.monotonic()
        elif self.value is None and item is not None:
            self.value = item
        else:
            ray.get(self.value if item is None else item)  # an error takes the value's place, and ends the stream
            return True
        return False


class _GpuWorker:
    def __init__(self, steps: Steps, job: Job, share: float) -> None:
        self.job, self.solver = job, steps.open_solver(job, ray.get_gpu_ids(), share)

    def fault(self) -> str | None:
        return self.solver if isinstance(self.solver, str) else None

    def solve(self, loads: list[tuple[Triple, ...]], garments: list[Any], *values: Any) -> list[Any]:
        """`values` are each load's staged triples, then the prepared garments. Gives a mark, and each load's part."""
        triples, staged = ([one for some in lists for one in some] for lists in (loads, values[: len(loads)]))
        prepared = dict(zip(garments, values[len(loads) :], strict=True))
        solved = iter(self.solver.solve(self.job, triples, staged, prepared.__getitem__))
        return [None, *(list(islice(solved, len(load))) for load in loads)]


# It holds no CPU in Ray's books, or on a small node its own feeders could never run. `cluster.capacity` leaves it one.
GpuWorker: Any = ray.remote(num_cpus=0, max_restarts=0)(_GpuWorker)


def overdue(awaited: Any, since: float | None, config: Config) -> bool:
    """The driver may itself have been busy, with the result waiting."""
    late = since is not None and time.monotonic() - since > config.timeout_s
    return late and not ray.wait([awaited], timeout=0, fetch_local=False)[0]


def timed_out(config: Config) -> str:
    return f"it ran for longer than timeout_s, {config.timeout_s:g} s"


def cause_of(fault: RayError, job: Job) -> str:
    if isinstance(fault, RayTaskError):
        if isinstance(fault.cause, OSError | MemoryError | InputError):
            return cause_of_error(fault.cause, job.out)
        frames = re.findall(r'File ".*", line \d+', trace := str(fault))  # the error itself has lost them on the way
        return Failure.internal(fault.cause, re.sub(r"\x1b\[\d+m", "", trace), frames).recorded(job.out)
    if isinstance(fault, OutOfMemoryError):
        return "its worker ran out of memory"
    return f"its worker crashed or was lost ({type(fault).__name__})"
