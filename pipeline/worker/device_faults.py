"""Telling a GPU's faults from a row's. After a CUDA error a process cannot trust its GPU, or use it again."""

import re
import sys
from collections.abc import Iterable

from pipeline.worker.faults import Failure

# How torch, its libraries and Warp word them. All raise a plain RuntimeError for some.
_CUDA_ERROR = re.compile(r"CUDA|cudaError|CU(BLAS|SOLVER|SPARSE)_|AcceleratorError|Error launching kernel")


class GpuError(RuntimeError):
    """The driver replaces the worker that raises this, and tries its rows again."""


def check_gpu(outcomes: Iterable[object]) -> None:
    """Raise GpuError if any of these results or errors is a CUDA error, even one that was caught as a row's failure.

    A broken context can also show as some other error, or as none, so the GPU itself is asked too.
    """
    for outcome in outcomes:
        if isinstance(outcome, Failure) and outcome.trace and _CUDA_ERROR.search(outcome.reason):
            raise GpuError(_summary(outcome.reason.partition(": ")[2].rpartition(" (traceback")[0]))
        if isinstance(outcome, Exception) and _CUDA_ERROR.search(text := f"{type(outcome).__name__}: {outcome}"):
            raise GpuError(_summary(text))
    torch = sys.modules.get("torch")
    if torch and torch.cuda.is_initialized():
        try:
            torch.cuda.synchronize()
        except RuntimeError as error:
            raise GpuError(_summary(str(error))) from None


def _summary(message: str) -> str:
    """Torch follows an error with lines of advice on debugging."""
    return message.partition("\n")[0]
