"""The compiler settings that all kernels share."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike, DTypeLike


def _compile(function: Callable[..., Any], fastmath: set[str]) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package nor the user's cache is writable.
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function. NaN marks missing data, so no flag may assume finite values."""
    return _compile(function, {"contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel, which is merged into its callers and not called from Python."""
    options: dict[str, Any] = {
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    return numba.njit(error_model="numpy", fastmath={"contract"}, **options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function whose sums over pixels may be split across vector lanes."""
    return _compile(function, {"contract", "reassoc"})


def plain(array: ArrayLike, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return a native, contiguous, writable array, so that a kernel has one signature."""
    return np.require(array, dtype, ["C", "W", "A", "E"])
