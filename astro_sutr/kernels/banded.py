"""Banded matrices."""

import numpy as np

from .jit import kernel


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
