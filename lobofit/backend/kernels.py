"""Declaring Warp kernels, and launching them on torch tensors without a copy.

A kernel's first thread index is the row of the batch. Every sum is taken in an order that depends on that row alone,
so a row has the same bytes in any batch.
"""

import hashlib
import os
import platform
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from inspect import get_annotations
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import torch
import warp as wp
from filelock import FileLock
from torch import Tensor

real: TypeAlias = wp.float64
vec3: TypeAlias = wp.vec3d
mat33: TypeAlias = wp.mat33d
# One value for each row and element. A tensor with one row, or with no axis for rows, serves every row.
Reals: TypeAlias = wp.array2d[real]
Vectors: TypeAlias = wp.array2d[vec3]
Matrices: TypeAlias = wp.array2d[mat33]
Indices: TypeAlias = wp.array2d[wp.int32]
Triples: TypeAlias = wp.array2d[wp.vec3i]
Quads: TypeAlias = wp.array2d[wp.vec4i]
Flags: TypeAlias = wp.array2d[wp.bool]

ZERO, ONE, TWO = real(0.0), real(1.0), real(2.0)
TINY = real(1e-40)  # keeps a division by a squared length finite
BLOCK = 256  # threads in a CUDA block
_KEPT_BYTES = 1 << 30  # of the trees' memory, or each round would map it again
MODULES: dict[str, ModuleType] = {}  # those that have kernels


def kernel(function: Callable[..., None]) -> Any:
    module = MODULES[function.__module__] = sys.modules[function.__module__]
    wp.set_module_options({"enable_backward": False}, module)
    return wp.kernel(function)


@cache
def start() -> None:
    """Start Warp quietly, with a kernel cache that can be written."""
    wp.config.log_level = max(wp.config.log_level, wp.LOG_WARNING)
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
    chosen = wp.config.kernel_cache_dir or os.environ.get("WARP_CACHE_PATH")
    if not chosen and not os.access(next(p for p in (usual, *usual.parents) if p.exists()), os.W_OK):
        wp.config.kernel_cache_dir = tempfile.mkdtemp(prefix="lobofit-kernels-")
    # Warp's C code complains on a machine with no GPU. `device.cuda_fault` says so where it matters.
    with open(os.devnull, "w") as nowhere, os.fdopen(os.dup(2), "w") as stderr:
        os.dup2(nowhere.fileno(), 2)
        try:
            wp.init()
        finally:
            os.dup2(stderr.fileno(), 2)


@cache
def warp_device(device: torch.device) -> Any:
    """Warp's name for the device, set to queue its work in order with torch's."""
    start()
    if device.type != "cuda":
        return wp.get_device("cpu")
    found = wp.get_device(f"cuda:{torch.cuda.current_device() if device.index is None else device.index}")
    wp.set_stream(wp.stream_from_torch(torch.cuda.default_stream(device)), found)
    if wp.is_mempool_enabled(found):
        wp.set_mempool_release_threshold(found, _KEPT_BYTES)
    return found


@cache
def load(device: torch.device) -> None:
    """Load the kernels, so that no refit's time includes it. Of processes that share a cache, one compiles."""
    target = warp_device(device)
    sources = b"".join(Path(str(MODULES[name].__file__)).read_bytes() for name in sorted(MODULES))
    name = hashlib.sha256(sources + f"{platform.node()} {target.arch}".encode()).hexdigest()[:16]
    compiled = Path(wp.config.kernel_cache_dir, f"lobofit-{name}")

    def load_all() -> None:
        for module in MODULES.values():
            wp.load_module(module, target, block_dim=lanes(device))

    if not compiled.exists():
        with FileLock(compiled.with_name("lobofit.lock")):
            if not compiled.exists():
                load_all()
                compiled.touch()
    load_all()


def lanes(device: torch.device) -> int:
    """The threads that share one row's loop, in a kernel that uses `block_sum`."""
    return BLOCK if device.type == "cuda" else 1


def launch(compiled: Any, threads: tuple[int, ...], *arguments: Any) -> None:
    _launch(compiled, threads, arguments, False)


def bind(compiled: Any, threads: tuple[int, ...], *arguments: Any) -> Callable[[], None]:
    """A launch to repeat on the same tensors, at a fraction of the host's time."""
    recorded = _launch(compiled, threads, arguments, True)
    return recorded.launch if recorded else lambda: None


def _launch(compiled: Any, threads: tuple[int, ...], arguments: tuple[Any, ...], record: bool) -> Any:
    if 0 in threads:
        return None
    device = next(argument.device for argument in arguments if isinstance(argument, Tensor))
    inputs = [
        _described(argument, kind, threads[0]) if isinstance(argument, Tensor) else argument
        for argument, kind in zip(arguments, _kinds(compiled), strict=True)
    ]
    return wp.launch(compiled, threads, inputs, device=warp_device(device), block_dim=lanes(device), record_cmd=record)


@cache
def _kinds(compiled: Any) -> list[Any]:
    return [kind for name, kind in get_annotations(compiled.func).items() if name != "return"]


def _described(tensor: Tensor, kind: Any, rows: int) -> Any:
    inner, shape = len(getattr(kind.dtype, "_shape_", ())), tensor.shape
    if 0 in shape:  # an empty array may have any strides
        tensor = tensor.new_empty(shape)
    if tensor.dtype == torch.int64 and getattr(kind.dtype, "_wp_scalar_type_", kind.dtype) is wp.int32:
        tensor = tensor.int()
    if inner and (tensor.stride(-1) != 1 or (inner == 2 and tensor.stride(-2) != shape[-1])):
        tensor = tensor.contiguous()
    if kind.ndim > 1 and (len(shape) < kind.ndim + inner or shape[0] == 1 != rows):
        tensor = tensor.expand(rows, *shape[1 - kind.ndim - inner :])
    return wp.from_torch(tensor, kind.dtype, requires_grad=False, return_ctype=True)


@wp.func_native("WP_TILE_SYNC();")
def barrier() -> None:
    """Wait for the block's other threads, and see what they wrote."""


@wp.func
def block_sum(value: real) -> real:
    """The sum over a block's threads, each of which must call this."""
    summed = wp.tile_sum(wp.tile(value))[0]
    barrier()
    return summed
