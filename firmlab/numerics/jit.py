"""Compiling kernels with numba, and spreading them over threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering and fused multiply-adds only: infinities and NaNs keep their meaning.
_SETTINGS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp"}}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, cached on disk wherever a cache folder is writable."""
    return _compile(function)


def inlined(function: Function) -> Function:
    """A small kernel that is pasted into its callers, which spares array reference counts."""
    return _compile(function, forceinline=True)


def in_threads(task: Callable[[int], object], pieces: int) -> None:
    """Call `task(0)` to `task(pieces - 1)` on as many threads as numba is allowed.

    Plain threads compile faster than `prange` and, unlike OpenMP, survive a fork.
    """
    threads = min(numba.config.NUMBA_NUM_THREADS, pieces)  # type: ignore[attr-defined]
    with ThreadPoolExecutor(max(threads, 1)) as pool:
        list(pool.map(task, range(pieces)))


def _compile(function: Function, **extra: Any) -> Function:
    settings: dict[str, Any] = _SETTINGS | extra
    try:
        return cast(Function, numba.njit(cache=True, **settings)(function))
    except RuntimeError:  # no writable cache folder, as in a read-only install
        return cast(Function, numba.njit(**settings)(function))
