"""Where tasks run: on Ray, or one by one in this process."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

from lobofit.errors import InputError
from manifests.schema import Row
from pipeline.config.schema import IN_PROCESS, Config
from pipeline.execution import cluster
from pipeline.execution.cluster import Capacity
from pipeline.execution.retries import after_loss, cause_of_error
from pipeline.planning.tasks import Job, Task, Worker


class Executor(Protocol):
    def capacity(self, with_gpus: bool) -> Capacity: ...

    def results(self, job: Job, tasks: Iterator[Task], with_gpus: bool) -> Iterator[list[list[Row]]]:
        """The rows of the items that have just ended. It may give none, so that the caller can act."""


@contextmanager
def executor_for(config: Config, worker: Worker) -> Iterator[Executor]:
    if config.executor == IN_PROCESS:
        yield InProcess(config, worker)
        return
    with cluster.connected(config):
        yield OnRay(config, worker)


@dataclass(frozen=True)
class InProcess:
    """For debuggers, profilers and tests. Nothing stops a task that hangs, and one that crashes ends the run."""

    config: Config
    worker: Worker

    def capacity(self, with_gpus: bool) -> Capacity:
        return Capacity(cpus=1)

    def results(self, job: Job, tasks: Iterator[Task], with_gpus: bool) -> Iterator[list[list[Row]]]:
        again = deque[Task]()
        while task := again.popleft() if again else next(tasks, None):
            self.worker.prepare(job)
            for done, item in enumerate(task.items):
                try:
                    rows = self.worker.work(item, job)
                except Exception as error:
                    more, lost = after_loss(task, done, cause_of_error(error, job.out), self.config.retries, False)
                    again += more
                    yield [lost] if lost else []
                    break
                yield [rows]


@dataclass(frozen=True)
class OnRay:
    config: Config
    worker: Worker

    def capacity(self, with_gpus: bool) -> Capacity:
        nodes = cluster.live_nodes()
        room = cluster.capacity(self.config, nodes, self.worker.steps is not None)
        if not room.solvers and not room.cpus:
            raise InputError(cluster.unmet(self.config, nodes), named=True)
        return room if with_gpus else cluster.capacity(self.config, nodes, with_gpus=False)

    def results(self, job: Job, tasks: Iterator[Task], with_gpus: bool) -> Iterator[list[list[Row]]]:
        from pipeline.execution.dispatch import Dispatcher  # which imports Ray
        from pipeline.execution.feeder import Feeder

        feeder = Feeder(self.config, job, self.worker.steps) if self.worker.steps and with_gpus else None
        return Dispatcher(self.config, self.worker, feeder).results(tasks)
