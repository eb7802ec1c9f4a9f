"""Keeping GPUs busy: CPU tasks read bodies, a long-lived worker on each GPU solves them, and CPU tasks write the files.

Meshes go from step to step through Ray's object store, and never through the driver.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayActorError, RayError

from lobofit.errors import InputError
from manifests.schema import Row
from pipeline.config.schema import Config, GarmentConfig
from pipeline.execution import cluster
from pipeline.execution.progress import warn
from pipeline.execution.remote import GpuWorker, Step, cause_of, overdue, run_step, timed_out
from pipeline.planning.inputs import Input
from pipeline.planning.plan import TILE
from pipeline.planning.tasks import Job, Steps, Task, Triple, given_up, tried
from pipeline.worker.faults import Failure

Ended = list[list[Row]]
_LOAD = 8  # bodies that one task reads or writes
_ROWS = 128  # bodies in a call to a GPU's worker, unless `batch` says
_GARMENTS = 2 * TILE  # and the most garments
_CALLS = 2  # that a worker has at once, so that its next is there when one ends
_DEPTH = _CALLS + 1.5  # calls' worth of bodies for each worker that may be between reading and writing
_SPLIT = 8  # parts that a lost call is tried again in
_GRACE_S = 120.0  # to wait for some GPU's worker to start


@dataclass(eq=False)
class Load:
    """Triples that go through the steps together. After any fault they start again from reading."""

    triples: tuple[Triple, ...]
    attempts: int = 0  # lost while it was alone
    company: float = float("inf")  # the most triples in a call with it
    staged: Any = None  # references to the steps' values
    solved: Any = None

    def __post_init__(self) -> None:
        self.bodies = len({triple.body for triple in self.triples})
        self.garments = dict.fromkeys(triple.garment for triple in self.triples)

    def again(self) -> "Load":
        return Load(self.triples, self.attempts, self.company)


@dataclass(eq=False)
class _Gpu:
    worker: Any
    opening: Any  # a reference, until the worker has said whether it can work
    fault: str | None = None
    calls: deque[tuple[Any, list[Load]]] = field(default_factory=deque)
    since: float = 0.0  # when its present call began


class Feeder:
    def __init__(self, config: Config, job: Job, steps: Steps) -> None:
        self.config, self.job, self.steps, self.rows = config, job, steps, job.batch or _ROWS
        self._unread, self._unsolved, self._unwritten = deque[Load](), deque[Load](), deque[Load]()
        self._steps: dict[Step, tuple[Load | None, Callable[[Any], Ended], Callable[[str], Ended]]] = {}
        self._gpus: list[_Gpu] = []
        self._garments: dict[Input[GarmentConfig], Any] = {}  # None while it is being prepared
        self._lost_starts, self._served = 0, time.monotonic()

    def gives_up(self) -> bool:
        """Whether no GPU will work, so that CPUs should take over. A worker that Ray cannot place never answers."""
        if self._working() or not self._gpus:
            self._served = time.monotonic()
            return False
        faults, late = [gpu.fault for gpu in self._gpus if gpu.fault], time.monotonic() - self._served > _GRACE_S
        cuda, resources = self.config.device.startswith("cuda"), self.config.resources
        unusable = len(faults) == len(self._gpus) or (late and bool(faults))
        if unusable and cuda:
            raise InputError(f"device {self.config.device}: {faults[0]} Or use `cpu` or `auto`.", named=True)
        return unusable or (late and not cuda and not resources.gpus and resources.use_cpu_nodes)

    def _working(self) -> list[_Gpu]:
        return [gpu for gpu in self._gpus if gpu.opening is None and not gpu.fault]

    def _loads(self) -> list[Load]:
        stepping = [load for load, *_ in self._steps.values() if load]
        solving = [load for gpu in self._gpus for _, loads in gpu.calls for load in loads]
        return [*self._unread, *stepping, *self._unsolved, *solving, *self._unwritten]

    def launch(self, tasks: Iterator[Task], room: cluster.Capacity) -> bool:
        """Start whatever can start. False when it holds nothing and nothing is left."""
        while len(self._gpus) < room.solvers:
            worker = GpuWorker.options(num_gpus=room.gpus).remote(self.steps, self.job, min(room.gpus, 1))
            self._gpus.append(_Gpu(worker, worker.fault.remote()))
        more = self._feed(tasks, room.feeders)
        reading = any(load and load.staged is None for load, *_ in self._steps.values())
        for gpu in sorted(self._working(), key=lambda gpu: len(gpu.calls)):
            loads, full = self._next_call()
            # An idle GPU takes what there is. One that is busy can wait for a full batch.
            if loads and len(gpu.calls) < _CALLS and (full or not reading or not gpu.calls):
                self._solve(gpu, loads)
        return more or bool(self._loads())

    def _feed(self, tasks: Iterator[Task], slots: int) -> bool:
        """Start reading and writing. False if the tasks were found to have run out."""
        gpus, more = max(1, len(self._working())), True
        while len(self._steps) < slots:
            held = self._loads()
            garments = {garment for load in held for garment in load.garments}
            for garment in [own for own, value in self._garments.items() if value and own not in garments][:-TILE]:
                del self._garments[garment]
            room = (
                sum(load.bodies for load in held) < _DEPTH * self.rows * gpus
                and len(garments) < _DEPTH * _GARMENTS * gpus
            )
            # A GPU that waits costs more than a file that does.
            starving = sum(load.bodies for load in self._unsolved) < self.rows * gpus
            if more and room and not self._unread and (starving or not self._unwritten):
                more = self._take(tasks)
            if self._unread:
                self._read(self._unread.popleft())
            elif self._unwritten:
                load = self._unwritten.popleft()
                self._start(load, self._written, self.steps.write, load.triples, load.staged, load.solved)
            else:
                break
        return more

    def _take(self, tasks: Iterator[Task]) -> bool:
        """Make the next load. The paper's solver is not batched, so its triples go alone."""
        load = Load(())
        while load.bodies < min(_LOAD, self.rows) and len(load.garments) <= TILE and (task := next(tasks, None)):
            load = Load(load.triples + task.items)
        if any(garment.entry.settings and garment.entry.settings.solver == "paper" for garment in load.garments):
            self._unread += [Load((triple,), company=1) for triple in load.triples]
        elif load.triples:
            self._unread.append(load)
        return bool(load.triples)

    def _start(self, load: Load, done: Callable[[Load, Any], Ended], work: Callable[..., Any], *values: Any) -> None:
        self._steps[self._step(work, *values)] = load, partial(done, load), partial(self._lost, load)

    def _step(self, work: Callable[..., Any], *values: Any) -> Step:
        return Step(
            run_step.options(**cluster.request(self.config)).remote(self.steps.prepare, work, self.job, *values)
        )

    def _read(self, load: Load) -> None:
        self._prepared(load)
        self._start(load, self._was_read, self.steps.read, load.triples)

    def _was_read(self, load: Load, staged: Any) -> Ended:
        load.staged = staged
        self._unsolved.append(load)
        return []

    def _written(self, load: Load, rows: Any) -> Ended:
        return [ray.get(rows)]

    def _prepared(self, load: Load) -> bool:
        """Whether its garments are ready. Any that are missing are begun."""
        for garment in load.garments.keys() - self._garments.keys():
            self._prepare(garment, 1)
        return all(self._garments[garment] for garment in load.garments)

    def _prepare(self, garment: Input[GarmentConfig], attempt: int) -> None:
        def done(value: Any) -> Ended:
            self._garments[garment] = value
            return []

        def lost(cause: str) -> Ended:
            if attempt > self.config.retries:
                return done(Failure(tried(cause, attempt)))
            self._prepare(garment, attempt + 1)
            return []

        self._garments[garment], self._steps[self._step(self.steps.garment, garment)] = None, (None, done, lost)

    def _next_call(self) -> tuple[list[Load], bool]:
        """The loads that can be solved together now, and whether no more would fit."""
        loads: list[Load] = []
        for load in self._unsolved:
            if not self._prepared(load):
                continue
            together = [*loads, load]
            crowded = sum(len(own.triples) for own in together) > min(own.company for own in together)
            garments = {garment for own in together for garment in own.garments}
            if loads and (crowded or len(garments) > _GARMENTS or sum(own.bodies for own in together) > self.rows):
                return loads, True
            loads = together
        return loads, sum(load.bodies for load in loads) >= self.rows

    def _solve(self, gpu: _Gpu, loads: list[Load]) -> None:
        garments = list({garment: None for load in loads for garment in load.garments})
        values = [*(load.staged for load in loads), *(self._garments[garment] for garment in garments)]
        call = gpu.worker.solve.options(num_returns=len(loads) + 1)
        done, *solved = call.remote([load.triples for load in loads], garments, *values)
        for load, value in zip(loads, solved, strict=True):
            load.solved = value
            self._unsolved.remove(load)
        gpu.since = gpu.since if gpu.calls else time.monotonic()
        gpu.calls.append((done, loads))

    def awaited(self) -> list[Any]:
        gpus = [gpu.opening or gpu.calls[0][0] for gpu in self._gpus if gpu.opening or gpu.calls]
        return [*(step.stream for step in self._steps), *gpus]

    def receive(self, ready: set[Any]) -> Ended:
        """The rows that have ended, given which of the awaited are ready."""
        ended = [rows for step in list(self._steps) for rows in self._from_step(step, step.stream in ready)]
        for gpu in list(self._gpus):
            if gpu.opening in ready:
                self._opened(gpu)
            elif gpu.calls and gpu.calls[0][0] in ready:
                ended += self._from_gpu(gpu)
            elif gpu.calls and overdue(gpu.calls[0][0], gpu.since, self.config):
                ended += self._lost_call(gpu, timed_out(self.config), replace=True)
        return ended

    def _from_step(self, step: Step, ready: bool) -> Ended:
        _, done, lost = self._steps[step]
        try:
            if ready and step.advance():
                del self._steps[step]
                return done(step.value)
        except RayError as error:
            self._steps.pop(step, None)
            return lost(cause_of(error, self.job))
        if ready or not overdue(step.stream, step.since, self.config):
            return []
        ray.cancel(step.stream, force=True)
        del self._steps[step]
        return lost(timed_out(self.config))

    def _opened(self, gpu: _Gpu) -> None:
        try:
            gpu.fault = ray.get(gpu.opening)
        except RayError as error:
            self._lost_starts += 1
            if self._lost_starts <= self.config.retries * len(self._gpus):
                self._gpus.remove(gpu)
                return
            gpu.fault = f"{cause_of(error, self.job)}, while it was starting."
        gpu.opening = None  # one with a fault stays, so that Ray does not give its GPU to another
        if gpu.fault:
            warn(f"a GPU is left unused: {gpu.fault}")

    def _from_gpu(self, gpu: _Gpu) -> Ended:
        try:
            ray.get(gpu.calls[0][0])
        except RayError as error:
            dead = isinstance(error, RayActorError) or "CUDA" in str(error)
            return self._lost_call(gpu, cause_of(error, self.job), dead)
        self._unwritten += gpu.calls.popleft()[1]
        gpu.since = time.monotonic()
        return []

    def _lost_call(self, gpu: _Gpu, cause: str, replace: bool) -> Ended:
        """Only the call under way is blamed, and is split until one triple is left."""
        blamed, gpu.since = gpu.calls.popleft()[1], time.monotonic()
        if replace:
            ray.kill(gpu.worker)
            self._gpus.remove(gpu)
            self._unread += [load.again() for _, loads in gpu.calls for load in loads]
        self._garments = {garment: None for garment, value in self._garments.items() if not value}  # lost too, perhaps
        if (count := sum(len(load.triples) for load in blamed)) == 1:
            return self._lost(blamed[0], cause)
        most = -(-count // _SPLIT)
        for load in blamed:
            self._unread += [
                Load(load.triples[k : k + most], load.attempts, most) for k in range(0, len(load.triples), most)
            ]
        return []

    def _lost(self, load: Load, cause: str) -> Ended:
        """An attempt counts against a triple only when it was alone."""
        if len(load.triples) > 1:
            self._unread += [Load((triple,), 0, load.company) for triple in load.triples]
        elif load.attempts < self.config.retries:
            self._unread.append(Load(load.triples, load.attempts + 1, load.company))
        else:
            return [given_up(load.triples[0], self.job, cause, load.attempts + 1)]
        return []

    def close(self) -> list[Task]:
        """Stop everything, and give back what was not finished."""
        left = [Task(self.job, (triple,)) for load in self._loads() for triple in load.triples]
        for step in self._steps:
            ray.cancel(step.stream, force=True)
        for gpu in self._gpus:
            ray.kill(gpu.worker)
        for held in (self._unread, self._unsolved, self._unwritten, self._steps, self._gpus, self._garments):
            held.clear()
        return left
