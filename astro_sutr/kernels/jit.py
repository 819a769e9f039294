"""The compiler settings that all kernels share."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from . import cache


def _compile(function: Callable[..., Any], fastmath: set[str]) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    compiled = numba.njit(**options)(function)
    if (folder := cache.folder()) is not None and hasattr(compiled, "enable_caching"):
        # numba has one setting for all its users, which it reads only here.
        config: Any = numba.config
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            compiled.enable_caching()
        finally:
            config.CACHE_DIR = usual
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function. NaN marks missing data, so no flag may assume finite values."""
    return _compile(function, {"contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel, which is merged into its callers and not called from Python.

    It can make and return no array. In exchange, it spends no time counting references to them.
    """
    options: dict[str, Any] = {
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,
    }
    return numba.njit(error_model="numpy", fastmath={"contract"}, **options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function whose sums over pixels may be split across vector lanes."""
    return _compile(function, {"contract", "reassoc"})


def plain(array: ArrayLike, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return a native, contiguous, writable array, so that a kernel has one signature."""
    array = np.asarray(array, dtype, order="C")
    return array if array.flags.writeable and array.flags.aligned else array.copy()
