"""Banded matrices."""

import numpy as np

from .jit import inlined, kernel, summing_kernel


@inlined
def _subtract(row: np.ndarray, factor: float, other: np.ndarray) -> None:
    for k in range(len(row)):
        row[k] -= factor * other[k]


@inlined
def _scale(row: np.ndarray, factor: float) -> None:
    for k in range(len(row)):
        row[k] *= factor


@kernel
def inverse_band(factor: np.ndarray) -> np.ndarray:
    """Return the band of a matrix's inverse from its lower Cholesky factor (Takahashi 1973).

    Both have element (i + k, i) at [k, i].
    """
    width, size = factor.shape
    band = np.zeros((width, size))
    for i in range(size - 1, -1, -1):
        reach = min(width, size - i)
        for k in range(reach - 1, -1, -1):
            total = 1 / factor[0, i] if k == 0 else 0.0
            for m in range(1, reach):
                total -= factor[m, i] * band[abs(m - k), i + min(m, k)]
            band[k, i] = total / factor[0, i]
    return band


@kernel
def solve_many(factor: np.ndarray, x: np.ndarray) -> None:
    """Replace ``x`` (size, k) by the solution for a lower Cholesky factor.

    LAPACK takes the k one at a time, which is ten times slower.
    """
    width, size = factor.shape
    for i in range(size):
        for m in range(1, min(width, i + 1)):
            _subtract(x[i], factor[m, i - m], x[i - m])
        _scale(x[i], 1 / factor[0, i])
    for i in range(size - 1, -1, -1):
        for m in range(1, min(width, size - i)):
            _subtract(x[i], factor[m, i], x[i + m])
        _scale(x[i], 1 / factor[0, i])


@summing_kernel
def overlaps(first: np.ndarray, weighted: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Return the lower band of the profiles' normal matrix, column after column.

    Profiles (columns, fibers, width) begin at the rising rows ``first`` (columns, fibers).
    """
    columns, fibers, width = profiles.shape
    reach = 1
    for x in range(columns):
        for j in range(fibers):
            while j + reach < fibers and first[x, j + reach] - first[x, j] < width:
                reach += 1
    band = np.zeros((reach, columns * fibers))
    for x in range(columns):
        for j in range(fibers):
            for k in range(min(reach, fibers - j)):
                shift, total = first[x, j + k] - first[x, j], 0.0
                one, other = weighted[x, j, max(shift, 0) :], profiles[x, j + k, max(-shift, 0) :]
                for q in range(min(len(one), len(other))):
                    total += one[q] * other[q]
                band[k, x * fibers + j] = total
    return band
