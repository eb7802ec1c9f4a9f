"""Compiled loops for the host, which prepares and draws without torch or Warp."""

from collections.abc import Callable
from typing import Any

import numba

# Reassociation and fused multiply-add only: NaN must still show as NaN.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy"}


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile at import and cache on disk, so that no refit's time includes compiling."""

    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)
        except RuntimeError:  # neither the package's folder nor the home folder can be written
            return numba.njit(signature, nogil=True, **_OPTIONS)(function)

    return compiled
