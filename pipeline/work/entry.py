"""The worker's side of a task. The driver imports this too, so torch is imported only when there is work."""

import gc
import os
from typing import Any

from lobofit.errors import InputError
from manifests.schema import Row
from pipeline.inputs import unstaged
from pipeline.machine import use_threads
from pipeline.tasks import Bundle, Job, Triple


def prepare(job: Job) -> None:
    """Import, and on a new machine compile, before any item's clock starts."""
    use_threads(job.threads)
    gc.set_threshold(50_000)  # reading a mesh makes many small objects, and each full collection visits all of torch
    import pipeline.work.refit  # noqa: F401


def given_device(gpus: list[Any]) -> str:
    """The GPU that Ray gave this task, by its number among those that this process can see."""
    import torch

    if not gpus or not torch.cuda.is_available():
        return "cpu"
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return f"cuda:{visible.split(',').index(str(gpus[0])) if visible else int(gpus[0])}"


def work(item: Triple | Bundle, job: Job, gpus: list[Any]) -> list[Row]:
    """An item's rows. Faults of storage or memory may pass, so those are raised, for the driver to try again."""
    import torch

    from pipeline.work.bundle import write_bundle
    from pipeline.work.refit import refit_triple

    try:
        if isinstance(item, Bundle):
            return write_bundle(item, job)
        on_cpu = item.garment.entry.settings and item.garment.entry.settings.device == "cpu"
        return refit_triple(item, job, "cpu" if on_cpu else given_device(gpus))
    except (OSError, MemoryError, torch.cuda.OutOfMemoryError):
        raise
    except Exception as error:
        return item.failed(
            job, unstaged(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")
        )
