"""Choosing the device to solve on, and budgeting its memory."""

import sys
from functools import cache

import torch
import warp as wp

from lobofit.backend import kernels
from lobofit.constants.numerics import Gpu
from lobofit.errors import InputError

CPU = torch.device("cpu")


def choose_device(name: str, refits: int = 1) -> torch.device:
    """Resolve `cpu`, `cuda`, `cuda:N` or `auto`, which is whichever finishes `refits` refits sooner.

    An unusable GPU is an error if it was named. Under `auto` it gives a warning, and the CPU is used.
    """
    if name.startswith("cuda"):
        device = torch.device(name)
        if fault := cuda_fault(device.index or 0):
            raise InputError(f"device {name}: {fault} Or use `cpu` or `auto`.", named=True)
        return device
    if name != "auto" or refits < Gpu.MIN_REFITS or not torch.backends.cuda.is_built():
        return CPU
    if fault := cuda_fault(0):
        _warn_once(f"warning: solving on the CPU, since {fault}")
        return CPU
    return torch.device("cuda")


def cuda_fault(index: int) -> str | None:
    """A message that says why this GPU cannot be used and what to do about it, or None if it can be used."""
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} finds no such GPU here: it was built without CUDA. Install a CUDA build."
    kernels.start()
    driver = wp.get_cuda_driver_version()
    toolkit = wp.get_cuda_toolkit_version()
    if not driver or not toolkit:
        return "no NVIDIA driver was found. Install one, or give the container the GPU."
    if driver[0] < toolkit[0]:
        return (
            f"the NVIDIA driver is too old: it has CUDA {driver[0]}.{driver[1]}, and Warp {wp.config.version} needs "
            f"{toolkit[0]}. Upgrade it (580 has CUDA 13), or install 'warp-lang<1.18' and torch for CUDA 12."
        )
    if index >= torch.cuda.device_count():
        return (
            f"torch (for CUDA {torch.version.cuda}) finds no such GPU here. Check CUDA_VISIBLE_DEVICES and the driver."
        )
    try:
        torch.zeros(1, device=f"cuda:{index}")
    except RuntimeError as error:
        return f"torch (for CUDA {torch.version.cuda}) cannot start the GPU: {str(error).splitlines()[0]}."
    return None


@cache
def _warn_once(message: str) -> None:
    print(message, file=sys.stderr)


def on_host(device: torch.device) -> bool:
    """Whether linear systems are solved by sparse factorisation. The GPU's solvers run on a CPU too, but slowly."""
    return device.type == "cpu"


def rows_that_fit(device: torch.device, row_bytes: int, share: float = 1.0) -> int:
    """The automatic batch size, for rows of `row_bytes` each and a process that may use `share` of the GPU's memory.

    It is 1 on a CPU, which is fastest one row at a time.
    """
    if device.type != "cuda":
        return 1
    free, capacity = torch.cuda.mem_get_info(device)
    available = min(free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device), share * capacity)
    return max(1, min(Gpu.MAX_BATCH, int(Gpu.USABLE_MEMORY * available / row_bytes)))


def ensure_tree_memory(device: torch.device, faces: int) -> None:
    """Ensure that there is memory for bounding volume hierarchies over `faces` triangles, or raise MemoryError.

    Call it before building them: Warp does not check its own allocations, and a failed one ruins the CUDA context.
    """
    needed = Gpu.TREE_BYTES_PER_FACE * faces + Gpu.TREE_SPARE_BYTES
    if device.type == "cuda" and torch.cuda.mem_get_info(device)[0] < needed:
        torch.cuda.empty_cache()
        if torch.cuda.mem_get_info(device)[0] < needed:
            raise MemoryError(f"the GPU has no room for a tree of {faces:,} faces")


def out_of_memory(error: BaseException) -> bool:
    """Whether an error is a failed allocation. Torch's CPU allocator, cuBLAS and Warp raise a plain RuntimeError."""
    words = "to allocate", "can't allocate", "out of memory", "ALLOC_FAILED"
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and any(w in str(error) for w in words))
