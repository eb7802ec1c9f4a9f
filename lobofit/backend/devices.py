"""Choosing where to solve, and how many rows fit there."""

import sys
from functools import cache

import torch
import warp as wp

from lobofit.backend import kernels
from lobofit.errors import InputError

CPU = torch.device("cpu")
GPU_FROM = 4  # refits. Starting CUDA and factoring a garment there take about as long as three on a CPU.
MOST_ROWS = 256  # more gain no speed
TREE_BYTES = 250  # for each face of a tree, while it is built
_SPARE = 64 << 20  # bytes
_USABLE = 0.6  # of the free memory; the rest is for the garment's factors, fragmentation and Warp's own pool


def choose_device(name: str, refits: int = 1) -> torch.device:
    """`auto` is the device that does so many refits sooner."""
    if name.startswith("cuda"):
        device = torch.device(name)
        if fault := cuda_fault(device.index or 0):
            raise InputError(f"device {name}: {fault} Or use `cpu` or `auto`.", named=True)
        return device
    if name != "auto" or refits < GPU_FROM or not torch.backends.cuda.is_built():
        return CPU
    if fault := cuda_fault(0):
        _say(f"warning: solving on the CPU, since {fault}")
    return CPU if fault else torch.device("cuda")


def cuda_fault(index: int) -> str | None:
    """Why this GPU cannot be used, and the way out."""
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} finds no such GPU here: it was built without CUDA. Install a CUDA build."
    kernels.start()
    driver, toolkit = wp.get_cuda_driver_version(), wp.get_cuda_toolkit_version()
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
def _say(message: str) -> None:
    print(message, file=sys.stderr)


def on_host(device: torch.device) -> bool:
    """Whether linear solves use a sparse factor. The GPU's versions run on a CPU too, but slowly."""
    return device.type == "cpu"


def rows_that_fit(device: torch.device, row_bytes: int, share: float = 1.0) -> int:
    """The batch that `auto` means, for a process with this share of the GPU. A CPU is quickest one row at a time."""
    if device.type != "cuda":
        return 1
    free, whole = torch.cuda.mem_get_info(device)
    room = min(free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device), share * whole)
    return max(1, min(MOST_ROWS, int(_USABLE * room / row_bytes)))


def make_room(device: torch.device, faces: int) -> None:
    """Before building trees. Warp does not check its own allocations, and a failed one would ruin the GPU's context."""
    needed = TREE_BYTES * faces + _SPARE
    if device.type == "cuda" and torch.cuda.mem_get_info(device)[0] < needed:
        torch.cuda.empty_cache()
        if torch.cuda.mem_get_info(device)[0] < needed:
            raise MemoryError(f"the GPU has no room for a tree of {faces:,} faces")


def out_of_memory(error: BaseException) -> bool:
    """Torch's CPU allocator, cuBLAS and Warp raise a plain RuntimeError."""
    words = "to allocate", "can't allocate", "out of memory", "ALLOC_FAILED"
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and any(w in str(error) for w in words))
