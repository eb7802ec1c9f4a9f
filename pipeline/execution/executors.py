"""Where tasks run: on Ray, or one by one in this process."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

from lobofit.errors import InputError
from manifests.schema import Row
from pipeline.config.schema import IN_PROCESS, Config
from pipeline.execution import cluster
from pipeline.execution.batching import TaskQueue
from pipeline.execution.cluster import Capacity, Size
from pipeline.execution.retries import Loss, after_loss
from pipeline.planning.tasks import Job, Worker


class Executor(Protocol):
    def size(self, with_gpus: bool) -> Size: ...

    def capacity(self, with_gpus: bool) -> Capacity: ...

    def results(self, job: Job, for_cpus: TaskQueue, for_gpus: TaskQueue) -> Iterator[list[list[Row]]]:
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

    def size(self, with_gpus: bool) -> Size:
        return Size(gpus=0, cores=1)

    def capacity(self, with_gpus: bool) -> Capacity:
        return Capacity(cpus=1)

    def results(self, job: Job, for_cpus: TaskQueue, for_gpus: TaskQueue) -> Iterator[list[list[Row]]]:
        while for_cpus:
            task = for_cpus.take()
            self.worker.prepare(job)
            for done, item in enumerate(task.items):
                try:
                    rows = self.worker.work(item, job)
                except Exception as error:
                    unreported = replace(task, items=task.items[done:])
                    tasks, failed = after_loss(unreported, job, Loss.of(error, job.out), self.config.retries)
                    for_cpus.put_back(tasks)
                    yield failed
                    break
                yield [rows]


@dataclass(frozen=True)
class OnRay:
    config: Config
    worker: Worker

    def size(self, with_gpus: bool) -> Size:
        """It raises if no node can work."""
        nodes = cluster.live_nodes()
        room = cluster.capacity(self.config, nodes, with_gpus)
        if not room.solvers and not room.cpus:
            raise InputError(cluster.unmet(self.config, nodes), named=True)
        return cluster.size(self.config, nodes, with_gpus)

    def capacity(self, with_gpus: bool) -> Capacity:
        return cluster.capacity(self.config, cluster.live_nodes(), with_gpus)

    def results(self, job: Job, for_cpus: TaskQueue, for_gpus: TaskQueue) -> Iterator[list[list[Row]]]:
        from pipeline.execution.scheduler import Scheduler  # which imports Ray

        return Scheduler(self.config, self.worker, job, for_cpus, for_gpus).results()
