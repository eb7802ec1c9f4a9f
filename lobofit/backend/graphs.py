"""Repeating a step as a CUDA graph. On a small mesh, launching kernels takes longer than running them."""

from collections.abc import Callable
from functools import cache

import torch
import warp as wp
from torch import Tensor

from lobofit.constants.numerics import CudaGraphs


class _Recorder:
    """Captures CUDA graphs on one device, on a stream of its own. Each graph reuses the previous one's memory pool."""

    def __init__(self, device: torch.device) -> None:
        self.stream = torch.cuda.Stream(device)
        self.warp_stream = wp.stream_from_torch(self.stream)
        self.last_graph: torch.cuda.CUDAGraph | None = None

    def record(self, step: Callable[[], None]) -> Callable[[], None]:
        """Capture the launches of `step` without running them, and return the function that replays them."""
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.stream(self.stream), wp.ScopedStream(self.warp_stream, sync_enter=False):
            # Relaxed, since the garbage collector may free an old tree during the capture.
            graph.capture_begin(self.last_graph.pool() if self.last_graph else None, capture_error_mode="relaxed")
            try:
                step()
            finally:
                graph.capture_end()
        self.last_graph = graph
        return graph.replay


_recorder = cache(_Recorder)  # one for each device


def repeat(step: Callable[[], None], times: int, state: Tensor) -> None:
    """Call `step` that many times, as a CUDA graph if the size and device of the tensor `state` make that faster.

    `step` must update its tensors in place, copy no value to the host, and launch the same work each time.
    """
    if state.is_cuda and times >= CudaGraphs.MIN_REPEATS and state.numel() <= CudaGraphs.MAX_STATE:
        step()  # loads whatever a first launch needs, which cannot be recorded
        step = _recorder(state.device).record(step)
        times -= 1
    for _ in range(times):
        step()
