"""Repeating a step as a CUDA graph. On a small mesh, launching kernels takes longer than running them."""

from collections.abc import Callable
from functools import cache

import torch
import warp as wp
from torch import Tensor

_LARGEST = 4_000_000  # values in a state. Past this the GPU is the limit, and a graph would only hold memory.
_FEWEST = 4  # repeats that pay for recording


class _Recorder:
    """A device's stream to record on. Each graph takes over the memory of the one before."""

    def __init__(self, device: torch.device) -> None:
        self.stream = torch.cuda.Stream(device)
        self.warp_stream = wp.stream_from_torch(self.stream)
        self.latest: torch.cuda.CUDAGraph | None = None

    def record(self, step: Callable[[], None]) -> Callable[[], None]:
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.stream(self.stream), wp.ScopedStream(self.warp_stream, sync_enter=False):
            # Relaxed, since the garbage collector may free an old tree meanwhile.
            graph.capture_begin(self.latest.pool() if self.latest else None, capture_error_mode="relaxed")
            try:
                step()
            finally:
                graph.capture_end()
        self.latest = graph
        return graph.replay


_recorder = cache(_Recorder)


def repeat(step: Callable[[], None], times: int, state: Tensor) -> None:
    """`step` must change its tensors in place, read no value back, and do the same each time."""
    if state.is_cuda and times >= _FEWEST and state.numel() <= _LARGEST:
        step()  # loads whatever a first launch needs, which cannot be recorded
        step, times = _recorder(state.device).record(step), times - 1
    for _ in range(times):
        step()
