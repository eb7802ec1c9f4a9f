"""Numba kernels, for the host code that prepares inputs and draws previews without torch or Warp."""

from collections.abc import Callable
from typing import Any

import numba

# Fast math, except for the flags that assume finite values: NaN must still propagate.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy"}


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator that compiles at import and caches on disk, so that no refit's time includes compiling.

    The cache notices changes to the kernel's own file only, so pass a constant from another file as an argument.
    """

    def compile_function(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)
        except RuntimeError:  # neither the package's folder nor the home folder can be written
            return numba.njit(signature, nogil=True, **_OPTIONS)(function)

    return compile_function
