"""Running tasks on Ray. Each triple is read, solved and written; only where those steps run differs.

    on a CPU:   one task:  read, solve, write
    on a GPU:   CPU tasks: read  ->  the GPU's long-lived worker: solve  ->  CPU tasks: write

Ray places the tasks, and meshes pass through its object store, never through the driver. This module only bounds what
is in flight, and times it. `batching` makes the tasks, and `retries` says what becomes of one that is lost.
"""

import time
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import ray
from cachetools import LRUCache
from ray.exceptions import RayError

from lobofit.errors import InputError, StoppedError
from manifests.schema import Row
from pipeline.config.schema import Config
from pipeline.execution import cluster, remote
from pipeline.execution.batching import MOST_GARMENTS, TaskQueue, parts_of
from pipeline.execution.fit_claims import FitClaims
from pipeline.execution.progress import warn
from pipeline.execution.remote import Step
from pipeline.execution.retries import Loss, after_loss
from pipeline.planning.tasks import Garment, Job, Task, Triple, Worker, solved_together
from pipeline.worker.faults import Failure

_CALLS = 2  # that a GPU's worker has at once, so that its next is there when one ends
_DEPTH = _CALLS + 1  # calls for each GPU that may be between reading and writing
_GRACE_S = 120.0  # to wait for some GPU's worker to start, or for any node that can work
_LOOK_S = 5.0  # between looks at the cluster's nodes
_WAIT_S = 0.2
_PASSED_OVER = 8  # tasks for each CPU that may wait for a rest fit while later ones start


@dataclass(eq=False)
class _Prepared:
    garment: Garment
    value: Any = None  # a reference, once it is ready
    attempts: int = 0


@dataclass(eq=False)
class _Call:
    """One item of a GPU's task, from reading to writing. CPU tasks take it in parts, which are known by their index."""

    series: "_Series"
    parts: dict[int, tuple[Triple, ...]]  # that are neither written nor lost
    staged: dict[int, Any] = field(default_factory=dict)  # references

    def item(self) -> Any:
        return solved_together([triple for part in self.parts.values() for triple in part])


@dataclass(eq=False)
class _Series:
    """A GPU's task in progress. Its calls go to one worker in order, since a simulation's frames continue its state."""

    unread: deque[Any]  # items
    attempts: int
    garments: list[_Prepared]
    unsent: deque[_Call] = field(default_factory=deque)
    gpu: "_Gpu | None" = None

    def is_ready(self) -> bool:
        """Whether its next call can be solved."""
        read = bool(self.unsent) and len(self.unsent[0].staged) == len(self.unsent[0].parts)
        return read and all(prepared.value is not None for prepared in self.garments)


@dataclass(eq=False)
class _Gpu:
    worker: Any
    opening: Any  # a reference, until the worker has said whether it can work
    fault: str | None = None
    calls: deque[tuple[Step, _Call]] = field(default_factory=deque)


class Scheduler:
    def __init__(self, config: Config, worker: Worker, job: Job, for_cpus: TaskQueue, for_gpus: TaskQueue) -> None:
        self.config = config
        self.worker = worker
        self.job = job
        self.for_cpus = for_cpus
        self.for_gpus = for_gpus
        self._gpu_job = replace(job, device="cuda")
        self._use_gpus = bool(for_gpus)
        self._room = cluster.Capacity()
        self._solving: set[Step] = set()  # tasks that do all three steps on a CPU
        self._fits = FitClaims(job)  # of those tasks
        self._feeding: set[Step] = set()  # tasks that prepare, read or write for GPUs
        self._to_feed = deque[Step]()  # and those that wait for a slot
        self._gpus: list[_Gpu] = []
        self._series: list[_Series] = []  # that have calls yet to be sent
        self._calls: list[_Call] = []
        self._garments = LRUCache[Garment, _Prepared](2 * MOST_GARMENTS)
        self._rows: list[list[Row]] = []
        self._lost_starts = 0
        self._look_at = 0.0
        self._had_nodes = self._had_gpus = time.monotonic()

    def results(self) -> Iterator[list[list[Row]]]:
        """The rows of the items that have just ended. Gives an empty list now and then, so the caller can act."""
        try:
            while self.for_cpus or self.for_gpus or self._solving or self._calls or self._series:
                self._look()
                self._start_on_cpus()
                if self._room.solvers:
                    self._start_workers()
                    self._read_ahead()
                    self._solve()
                    self._feed()
                self._collect()
                yield self._rows
                self._rows = []
        finally:
            for step in self._solving:
                ray.cancel(step.stream, force=True)
            self._release_gpus()

    def _look(self) -> None:
        """Follow the cluster's size, and give the GPUs' cores back once the GPUs are finished or cannot be had."""
        if self._use_gpus and (not (self.for_gpus or self._calls or self._series) or self._no_gpu_will_work()):
            self._use_gpus = False
            self._look_at = 0.0
        if (now := time.monotonic()) < self._look_at:
            return
        self._look_at = now + _LOOK_S
        nodes = cluster.live_nodes()
        self._room = cluster.capacity(self.config, nodes, self._use_gpus)
        if not self._room.solvers:  # work that waits for GPUs which have gone would wait for ever
            self._release_gpus()
        if self._room.solvers or self._room.cpus:
            self._had_nodes = now
        elif now - self._had_nodes > _GRACE_S:
            raise StoppedError(cluster.unmet(self.config, nodes))

    def _collect(self) -> None:
        """Wait briefly for messages, and end the steps that have finished, failed or passed the time limit."""
        steps = [*self._solving, *self._feeding, *(gpu.calls[0][0] for gpu in self._gpus if gpu.calls)]
        opening = [gpu for gpu in self._gpus if gpu.opening]
        ready = _ready([*(step.stream for step in steps), *(gpu.opening for gpu in opening)])
        for gpu in opening:
            if gpu.opening in ready:
                self._opened(gpu)
        for step in steps:
            loss = self._advance(step, step.stream in ready)
            if loss or step.finished:
                self._solving.discard(step)
                self._feeding.discard(step)
                step.ended(step, loss)

    def _advance(self, step: Step, ready: bool) -> Loss | None:
        try:
            while ready:
                self._rows += step.receive()
                ready = not step.finished and step.stream.next_ready()
        except RayError as error:
            return remote.loss_of(error, self.job)
        # The driver may itself have been busy, with a message waiting.
        if step.finished or step.idle_seconds() <= self.config.timeout_s or step.stream.next_ready():
            return None
        if step in self._solving or step in self._feeding:
            ray.cancel(step.stream, force=True)
        return Loss(f"it ran for longer than timeout_s, {self.config.timeout_s:g} s", fatal=True)

    def _retry(self, queue: TaskQueue, task: Task, loss: Loss) -> None:
        tasks, failed = after_loss(task, self.job, loss, self.config.retries)
        queue.put_back(tasks)
        self._rows += failed

    def _submit(self, function: Any, *arguments: Any) -> Any:
        return function.options(**cluster.request(self.config)).remote(*arguments)

    def _start_on_cpus(self) -> None:
        """CPUs that neither feed a GPU nor have work of their own take some of the GPUs'."""
        cpus = self._room.cpus
        waiting: list[Task] = []
        while len(self._solving) < cpus and len(waiting) < _PASSED_OVER * cpus and (self.for_cpus or self.for_gpus):
            task = self.for_cpus.take() if self.for_cpus else self.for_gpus.take_cpu_share()
            if self._fits.must_wait(task):
                waiting.append(task)
                continue
            start = partial(self._submit, remote.perform, self.worker, self.job, task)
            step = Step(start, len(task.items), partial(self._performed, task), start())
            self._solving.add(step)
            self._fits.claim(task, step)
        self.for_cpus.put_back(waiting)

    def _performed(self, task: Task, step: Step, loss: Loss | None) -> None:
        self._fits.release(step)
        if loss:
            self._retry(self.for_cpus, replace(task, items=task.items[step.reported :]), loss)

    def _read_ahead(self) -> None:
        """Begin calls up to the depth, which bounds the object store. Tasks that are under way come first."""
        begun = Counter(call.series for call in self._calls)
        for series in self._series:
            self._read(series, _DEPTH - begun[series])
        while len(self._calls) < _DEPTH * max(len(self._working()), 1) and self.for_gpus:
            task = self.for_gpus.take().from_cold()
            garments = dict.fromkeys(triple.garment for triple in task.items[0].triples)
            self._series.append(_Series(deque(task.items), task.attempts, [*map(self._prepared, garments)]))
            self._read(self._series[-1], _DEPTH)

    def _feed_step(self, function: Any, expected: int, ended: Any, *arguments: Any) -> None:
        start = partial(self._submit, function, self.worker.steps, self._gpu_job, *arguments)
        self._to_feed.append(Step(start, expected, ended))

    def _feed(self) -> None:
        while self._to_feed and len(self._feeding) < self._room.feeders:
            step = self._to_feed.popleft()
            step.stream = step.start()
            self._feeding.add(step)

    def _prepared(self, garment: Garment) -> _Prepared:
        if garment not in self._garments:
            self._garments[garment] = _Prepared(garment)
            self._prepare(self._garments[garment])
        return self._garments[garment]

    def _prepare(self, prepared: _Prepared) -> None:
        prepared.attempts += 1
        self._feed_step(remote.prepare_garment, 1, partial(self._was_prepared, prepared), prepared.garment)

    def _was_prepared(self, prepared: _Prepared, step: Step, loss: Loss | None) -> None:
        """The attempts are the garment's own, since splitting its rows would only repeat the fault for each."""
        if not loss:
            prepared.value = step.values[0]
        elif prepared.attempts <= self.config.retries:
            self._prepare(prepared)
        else:
            prepared.value = remote.pack(Failure(loss.reason(prepared.attempts)))

    def _read(self, series: _Series, calls: int) -> None:
        for _ in range(min(calls, len(series.unread))):
            call = _Call(series, dict(enumerate(parts_of(series.unread.popleft().triples))))
            series.unsent.append(call)
            self._calls.append(call)
            for index, triples in call.parts.items():
                self._feed_step(remote.read, 1, partial(self._was_read, call, index), triples)

    def _was_read(self, call: _Call, index: int, step: Step, loss: Loss | None) -> None:
        if index not in call.parts:  # the call was withdrawn meanwhile
            return
        if loss:
            self._end_part(call, index, step, loss)
        else:
            call.staged[index] = step.values[0]

    def _solve(self) -> None:
        """Give each GPU the next call of its own series, or else the first ready call of a series that has no GPU."""
        for gpu in sorted(self._working(), key=lambda gpu: len(gpu.calls)):
            # Nothing follows a lone triple: a crash in the next call could take its result, and would count against it.
            if len(gpu.calls) >= _CALLS or (gpu.calls and sum(map(len, gpu.calls[0][1].parts.values())) == 1):
                continue
            candidates = [s for s in self._series if s.gpu is gpu] or [s for s in self._series if s.gpu is None]
            if not (series := next(filter(_Series.is_ready, candidates), None)):
                continue
            series.gpu = gpu
            call = series.unsent.popleft()
            garments = [prepared.garment for prepared in series.garments]
            values = [*(call.staged[index] for index in call.parts), *(prepared.value for prepared in series.garments)]
            start = partial(gpu.worker.solve.remote, list(call.parts.values()), garments, *values)
            gpu.calls.append((Step(start, len(call.parts), partial(self._was_solved, gpu), start()), call))
            self._series = [s for s in self._series if s.unread or s.unsent]

    def _was_solved(self, gpu: _Gpu, step: Step, loss: Loss | None) -> None:
        call = gpu.calls.popleft()[1]
        if not loss:
            for (index, triples), solved in zip(call.parts.items(), step.values, strict=True):
                ended = partial(self._end_part, call, index)
                self._feed_step(remote.write, len(triples), ended, triples, call.staged.pop(index), solved)
            return
        self._garments.clear()  # they may have been lost too
        call.series.unsent.appendleft(call)
        if loss.fatal:
            ray.kill(gpu.worker)
            self._gpus.remove(gpu)
            for _, queued in gpu.calls:  # not to blame, and still read
                queued.series.unsent.insert(int(queued.series is call.series), queued)
                self._series = list(dict.fromkeys([queued.series, *self._series]))
            for series in self._series:
                series.gpu = None if series.gpu is gpu else series.gpu
        self._retry(self.for_gpus, self._withdraw(call.series), loss)

    def _end_part(self, call: _Call, index: int, step: Step, loss: Loss | None) -> None:
        """It is written, or lost. After any fault its triples start again from reading."""
        triples = call.parts.pop(index)
        if loss:
            self._retry(self.for_gpus, Task.of(triples[step.reported :], call.series.attempts), loss)
        if not call.parts:
            self._calls.remove(call)
            if call in call.series.unsent:
                call.series.unsent.remove(call)
                self._series = [s for s in self._series if s.unread or s.unsent]

    def _withdraw(self, series: _Series) -> Task:
        """Stop a series, and give back what it has not sent to its GPU."""
        task = Task((*(call.item() for call in series.unsent), *series.unread), series.attempts)
        for call in series.unsent:
            call.parts.clear()
            self._calls.remove(call)
        series.unsent.clear()
        series.unread.clear()
        self._series = [s for s in self._series if s is not series]
        return task

    def _working(self) -> list[_Gpu]:
        return [gpu for gpu in self._gpus if gpu.opening is None and not gpu.fault]

    def _start_workers(self) -> None:
        while len(self._gpus) < self._room.solvers:
            actor = remote.GpuWorker.options(num_gpus=self._room.gpus)
            worker = actor.remote(self.worker.steps, self._gpu_job, min(self._room.gpus, 1))
            self._gpus.append(_Gpu(worker, worker.fault.remote()))

    def _opened(self, gpu: _Gpu) -> None:
        try:
            gpu.fault = ray.get(gpu.opening)
        except RayError as error:
            self._lost_starts += 1
            if self._lost_starts <= self.config.retries * len(self._gpus):
                self._gpus.remove(gpu)
                return
            gpu.fault = f"{remote.loss_of(error, self.job).cause}, while it was starting."
        gpu.opening = None  # one with a fault stays, so that Ray does not give its GPU to another
        if gpu.fault:
            warn(f"a GPU is left unused: {gpu.fault}")

    def _no_gpu_will_work(self) -> bool:
        """Whether CPUs should take over. A worker that Ray cannot place never answers."""
        if self._working() or not self._gpus:
            self._had_gpus = time.monotonic()
            return False
        faults = [gpu.fault for gpu in self._gpus if gpu.fault]
        late = time.monotonic() - self._had_gpus > _GRACE_S
        unusable = len(faults) == len(self._gpus) or (late and bool(faults))
        if not self.config.device.startswith("cuda"):
            return unusable or (late and not self.config.resources.gpus and self.config.resources.use_cpu_nodes)
        if unusable:
            raise InputError(f"device {self.config.device}: {faults[0]} Or use `cpu` or `auto`.", named=True)
        return False

    def _release_gpus(self) -> None:
        """Stop the GPUs' workers and their feeders, and put back all that they had not finished."""
        for step in self._feeding:
            ray.cancel(step.stream, force=True)
        for gpu in self._gpus:
            ray.kill(gpu.worker)
        unfinished: dict[_Series, list[Any]] = {series: [] for series in self._series}
        for call in self._calls:
            unfinished.setdefault(call.series, []).append(call.item())
        self.for_gpus.put_back([Task((*items, *s.unread), s.attempts) for s, items in unfinished.items()])
        for held in (self._feeding, self._to_feed, self._gpus, self._series, self._calls, self._garments):
            held.clear()


def _ready(awaited: list[Any]) -> set[Any]:
    if not awaited:  # no node can take a task just now
        time.sleep(_WAIT_S)
    ready = ray.wait(awaited, timeout=_WAIT_S, fetch_local=False)[0]
    if ready and len(awaited) > 1:
        ready = ray.wait(awaited, num_returns=len(awaited), timeout=0, fetch_local=False)[0]
    return set(ready)
