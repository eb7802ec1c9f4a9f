"""Declaring Warp kernels, and launching them on torch tensors without a copy.

A batch has B rows, each an independent problem, and a kernel's first thread index is the row. Every sum is taken in an
order that depends on that row alone, so a row's result has the same bytes in any batch.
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
from typing import Any, TypeAlias, TypeVar, cast, dataclass_transform

import torch
import warp as wp
from filelock import FileLock
from torch import Tensor

from lobofit import constants
from lobofit.constants.numerics import Gpu

T = TypeVar("T")
real: TypeAlias = wp.float64
vec3: TypeAlias = wp.vec3d
mat33: TypeAlias = wp.mat33d
# (B, N) arrays, indexed by row and element. A tensor with one row, or with no batch axis, is broadcast to every row.
Reals: TypeAlias = wp.array2d[real]
Vectors: TypeAlias = wp.array2d[vec3]
Matrices: TypeAlias = wp.array2d[mat33]
Indices: TypeAlias = wp.array2d[wp.int32]
Triples: TypeAlias = wp.array2d[wp.vec3i]
Quads: TypeAlias = wp.array2d[wp.vec4i]
Flags: TypeAlias = wp.array2d[wp.bool]

# A bare literal in a kernel is float32. A variable that a loop changes must start as `real(0.0)`, not as one of these.
ZERO = real(0.0)
ONE = real(1.0)
TWO = real(2.0)
TINY = real(1e-40)  # keeps a division by a squared length finite
MODULES: dict[str, ModuleType] = {}  # the imported modules that declare kernels, by name


def kernel(function: Callable[..., None]) -> Any:
    """Declare a Warp kernel with no adjoint, and register its module for `load`."""
    module = MODULES[function.__module__] = sys.modules[function.__module__]
    wp.set_module_options({"enable_backward": False}, module)
    return wp.kernel(function)


@dataclass_transform()
def struct(fields: type[T]) -> type[T]:
    """Declare a Warp struct. Kernels may construct it from its fields in order."""
    return cast(type[T], wp.struct(fields))


@cache
def start() -> None:
    """Initialise Warp silently. If the default kernel cache cannot be written, use a temporary one."""
    wp.config.log_level = max(wp.config.log_level, wp.LOG_WARNING)
    default_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
    user_cache = wp.config.kernel_cache_dir or os.environ.get("WARP_CACHE_PATH")
    if not user_cache and not _can_write(default_cache):
        wp.config.kernel_cache_dir = tempfile.mkdtemp(prefix="lobofit-kernels-")
    # Warp's C code complains on a machine with no GPU. `devices.cuda_fault` reports that where it matters.
    with open(os.devnull, "w") as devnull, os.fdopen(os.dup(2), "w") as stderr:
        os.dup2(devnull.fileno(), 2)
        try:
            wp.init()
        finally:
            os.dup2(stderr.fileno(), 2)


def _can_write(folder: Path) -> bool:
    """Whether a folder is writable, or could be created."""
    return os.access(next(path for path in (folder, *folder.parents) if path.exists()), os.W_OK)


@cache
def warp_device(device: torch.device) -> Any:
    """The Warp device for a torch device. It uses torch's default stream, so that their work runs in order."""
    start()
    if device.type != "cuda":
        return wp.get_device("cpu")
    gpu = wp.get_device(f"cuda:{torch.cuda.current_device() if device.index is None else device.index}")
    wp.set_stream(wp.stream_from_torch(torch.cuda.default_stream(device)), gpu)
    if wp.is_mempool_enabled(gpu):
        wp.set_mempool_release_threshold(gpu, Gpu.POOL_BYTES)
    return gpu


@cache
def load(device: torch.device) -> None:
    """Compile and load all registered kernels, so that no refit's time includes it.

    Of the processes that share a cache, one compiles under a lock and leaves a marker file, while the others wait.
    """
    target = warp_device(device)
    paths = [Path(str(module.__file__)) for module in MODULES.values()]
    paths += Path(constants.__file__).parent.glob("*.py")  # their values are compiled into the kernels
    sources = b"".join(path.read_bytes() for path in sorted(paths))
    digest = hashlib.sha256(sources + f"{platform.node()} {target.arch}".encode()).hexdigest()[:16]
    marker = Path(wp.config.kernel_cache_dir, f"lobofit-{digest}")

    def load_all() -> None:
        for module in MODULES.values():
            wp.load_module(module, target, block_dim=lanes(device))

    if not marker.exists():
        with FileLock(marker.with_name("lobofit.lock")):
            if not marker.exists():
                load_all()
                marker.touch()
    load_all()


def lanes(device: torch.device) -> int:
    """The number of threads that share one row's loop, in a kernel that uses `block_sum`."""
    return Gpu.BLOCK_THREADS if device.type == "cuda" else 1


def launch(compiled: Any, threads: tuple[int, ...], *arguments: Any) -> None:
    """Run a kernel on a grid of shape `threads`, on the device of its first tensor. An empty grid does nothing."""
    _launch(compiled, threads, arguments, record=False)


def bind(compiled: Any, threads: tuple[int, ...], *arguments: Any) -> Callable[[], None]:
    """Prepare a launch without running it. The function returned runs it, with a fraction of `launch`'s overhead."""
    recorded = _launch(compiled, threads, arguments, record=True)
    return recorded.launch if recorded else lambda: None


def _launch(compiled: Any, threads: tuple[int, ...], arguments: tuple[Any, ...], record: bool) -> Any:
    if 0 in threads:
        return None
    device = next(argument.device for argument in arguments if isinstance(argument, Tensor))
    inputs = [
        _array_view(argument, declared, threads[0]) if isinstance(argument, Tensor) else argument
        for argument, declared in zip(arguments, _parameter_types(compiled), strict=True)
    ]
    return wp.launch(compiled, threads, inputs, device=warp_device(device), block_dim=lanes(device), record_cmd=record)


@cache
def _parameter_types(compiled: Any) -> list[Any]:
    return [declared for name, declared in get_annotations(compiled.func).items() if name != "return"]


def _array_view(tensor: Tensor, declared: Any, rows: int) -> Any:
    """View a tensor as the Warp array type `declared`, broadcast to `rows` rows.

    It is copied only to narrow int64 indices, or if the components of its vectors or matrices are not contiguous.
    """
    value_axes = len(getattr(declared.dtype, "_shape_", ()))  # 0 for a scalar, 1 for a vector, 2 for a matrix
    shape = tensor.shape
    if 0 in shape:  # an empty array may have any strides
        tensor = tensor.new_empty(shape)
    if tensor.dtype == torch.int64 and getattr(declared.dtype, "_wp_scalar_type_", declared.dtype) is wp.int32:
        tensor = tensor.int()
    if value_axes and (tensor.stride(-1) != 1 or (value_axes == 2 and tensor.stride(-2) != shape[-1])):
        tensor = tensor.contiguous()
    if declared.ndim > 1 and (len(shape) < declared.ndim + value_axes or shape[0] == 1 != rows):
        tensor = tensor.expand(rows, *shape[1 - declared.ndim - value_axes :])
    return wp.from_torch(tensor, declared.dtype, requires_grad=False, return_ctype=True)


@wp.func_native("WP_TILE_SYNC();")
def barrier() -> None:
    """Synchronise the block's threads, and make their writes visible to each other."""


@wp.func
def block_sum(value: real) -> real:
    """The sum over a block's threads, each of which must call this."""
    summed = wp.tile_sum(wp.tile(value))[0]
    barrier()
    return summed
