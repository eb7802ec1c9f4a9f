"""The worker's side of a task. The driver imports this too, so each step imports only what it needs, when it runs."""

import gc
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any

from manifests.schema import Row
from pipeline.machine import use_threads
from pipeline.planning.tasks import Batch, Bundle, Garment, Job, Steps, Triple, Worker
from pipeline.worker.device_faults import check_gpu
from pipeline.worker.faults import Failure, caught


def configure(job: Job) -> None:
    use_threads(job.threads)
    gc.set_threshold(50_000)  # reading a mesh makes many small objects, and each full collection visits all of torch


def prepare(job: Job) -> None:
    """Import, and on a new machine compile, before any item's clock starts."""
    configure(job)
    from pipeline.worker.solving import on_cpu

    on_cpu()


def work(item: Triple | Batch | Bundle, job: Job) -> list[Row]:
    """Read, solve and write, all on this process's CPU."""
    from pipeline.worker.bundle import write_bundle
    from pipeline.worker.solving import on_cpu

    if isinstance(item, Bundle):
        rows = caught(write_bundle, item, job)
        return item.failed(job, rows.recorded(job.out)) if isinstance(rows, Failure) else rows
    staged = read(job, item.triples)
    solved = on_cpu().solve(job, item.triples, staged, partial(garment, job))
    return write(job, item.triples, staged, solved)


def garment(job: Job, given: Garment) -> Any:
    from pipeline.worker.preparing import prepared

    with _sharing_joints(job):
        return caught(prepared, given)


def garment_for_gpus(job: Job, given: Garment) -> Any:
    """It also writes each layer's source mesh for training, so that no writing task has to prepare it too."""
    from pipeline.worker.outputs import Outputs
    from pipeline.worker.training import write_source

    prepared = garment(job, given)
    if not isinstance(prepared, Failure):
        for layer in range(len(given.entry.layers)):
            with suppress(OSError):  # a row's own writing meets any fault again
                caught(write_source, Outputs(job.out), given, layer)
    return prepared


def prepare_feeder(job: Job) -> None:
    """Import what a CPU needs to read and write for a GPU."""
    configure(job)
    import pipeline.worker.writing  # noqa: F401


def read(job: Job, triples: Sequence[Triple]) -> list[Any]:
    """For a GPU it also does all that the host can do for each body, so that the GPU's worker need not."""
    from pipeline.worker.targets import Staged, stage

    def finished(triple: Triple) -> Staged:
        staged = stage(triple, job)
        if job.device != "cpu" and not staged.stored:
            staged.precompute()
        return staged

    with _sharing_joints(job):
        return [caught(finished, triple) for triple in triples]


def _sharing_joints(job: Job) -> AbstractContextManager[None]:
    """A bare body's joints are estimated by the first worker that reads it, and kept in the run."""
    from lobofit.autorig.memory import shared_through
    from manifests.storage import Place
    from pipeline.rigs import EstimatedJoints

    return shared_through(EstimatedJoints(Place(job.out)))


def open_solver(job: Job, gpus: list[Any], share: float) -> Any:
    """On the GPU that Ray gave this worker. If that cannot be used, the reason."""
    configure(job)
    from lobofit.backend.devices import cuda_fault
    from pipeline.worker.solving import Solver

    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    index = visible.split(",").index(str(gpus[0])) if visible else int(gpus[0])
    if fault := cuda_fault(index):
        return fault
    solver = caught(Solver, f"cuda:{index}", share)
    if isinstance(solver, Failure):
        check_gpu([solver])  # after a CUDA error, another worker is tried
        return f"{solver.reason}."
    return solver


def write(job: Job, triples: Sequence[Triple], staged: Sequence[Any], solved: Sequence[Any]) -> list[Row]:
    from pipeline.worker import writing

    rows = []
    with _sharing_joints(job):
        for triple, target, result in zip(triples, staged, solved, strict=True):
            rows += writing.write(triple, job, target, result)
    return rows


REFIT = Worker(work, prepare, Steps(prepare_feeder, garment_for_gpus, read, open_solver, write))
