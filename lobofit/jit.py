"""Compiled CPU loops, and the threads that share them."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba

# Reassociation and fused multiply-add only: NaN must still show as NaN.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy"}
_threads = 1


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile at import and cache on disk, so that no refit's time includes compiling."""
    return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call."""
    return numba.njit(**_OPTIONS)(function)


def use_threads(count: int) -> None:
    """Set the threads of this process. libigl reads its count once, at its first query."""
    global _threads
    _threads = count
    os.environ["IGL_NUM_THREADS"] = str(count)


@cache
def _pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


def together(jobs: Iterable[Callable[[], Any]]) -> list[Any]:
    """Run jobs side by side. Results keep their order, so sums do not depend on the thread count."""
    first, *others = jobs
    if _threads == 1:
        return [first(), *(job() for job in others)]
    started = [_pool(_threads - 1).submit(job) for job in others]
    return [first(), *(future.result() for future in started)]
