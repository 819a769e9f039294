"""The optimal flux of pixels that follow one known light curve."""

import numpy as np

from .bits import NO_DATA
from .jit import kernel

TILE = 128

# Offsets into one work array. They are constants so that the compiler can tell
# the rows apart and vectorize the pixel loops without overlap checks.
READ, DARK, FLUX, INV, YB, YD, BB, BD, DD, COUNT = (k * TILE for k in range(10))


@kernel
def fit_single(
    d: np.ndarray,
    read_var: np.ndarray,
    dark: np.ndarray,
    light: np.ndarray,
    bands: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fit ``d = flux * light`` by generalized least squares.

    With V = LDL', one forward sweep gives y = L⁻¹x, and x'V⁻¹z = Σ y_x y_z / D.
    An unusable difference gets 1/D = 0, which also cuts the chain there.

    ``bands`` (3, 2, differences) holds the diagonal and sub-diagonal of V per
    unit of read variance, dark rate and flux. ``out`` (4, pixels) receives the
    flux, its standard deviation, chi-squared and the degrees of freedom.
    """
    count, pixels = d.shape
    w = np.empty(10 * TILE + 8)
    w = w[-(np.int64(w.ctypes.data) // 8) % 8 :]  # on a cache line, so that no vector spans two
    for start in range(0, pixels, TILE):
        size = min(TILE, pixels - start)
        stop = start + size
        w[BB : COUNT + TILE] = 0.0
        for i in range(count):
            row, x = d[i, start:stop], light[i]
            for p in range(size):
                usable = row[p] == row[p]
                w[BD + p] += row[p] if usable else 0.0
                w[BB + p] += x if usable else 0.0
                w[COUNT + p] += 1.0 if usable else 0.0
        noise, steady = read_var[start:stop], dark[start:stop]
        for p in range(size):
            w[READ + p] = noise[p]
            w[DARK + p] = steady[p]

        for _ in range(2):
            for p in range(size):
                flux = w[BD + p] / w[BB + p]
                w[FLUX + p] = flux if (flux > 0.0) & (flux < np.inf) else 0.0
            w[INV:COUNT] = 0.0
            for i in range(count):
                row, x = d[i, start:stop], light[i]
                r0, k0, f0 = bands[0, 0, i], bands[1, 0, i], bands[2, 0, i]
                r1, k1, f1 = bands[0, 1, i], bands[1, 1, i], bands[2, 1, i]
                for p in range(size):
                    usable = row[p] == row[p]
                    diag = w[READ + p] * r0 + w[DARK + p] * k0 + w[FLUX + p] * f0
                    off = w[READ + p] * r1 + w[DARK + p] * k1 + w[FLUX + p] * f1
                    lower = off * w[INV + p]
                    inv = (1.0 if usable else 0.0) / (diag - lower * off)
                    yb = x - lower * w[YB + p]
                    yd = (row[p] if usable else 0.0) - lower * w[YD + p]
                    w[INV + p] = inv
                    w[YB + p] = yb
                    w[YD + p] = yd
                    w[BB + p] += yb * inv * yb
                    w[BD + p] += yb * inv * yd
                    w[DD + p] += yd * inv * yd

        for p in range(size):
            variance = 1.0 / w[BB + p]
            flux = w[BD + p] * variance
            w[FLUX + p] = flux
            w[BB + p] = np.sqrt(variance)
            w[DD + p] -= flux * w[BD + p]
            w[COUNT + p] -= 1.0
        for k, offset in enumerate((FLUX, BB, DD, COUNT)):
            source, target = w[offset:], out[k, start:stop]
            for p in range(size):
                target[p] = source[p]


@kernel
def store(
    out: np.ndarray,
    union: np.ndarray,
    start: int,
    values: np.ndarray,
    flags: np.ndarray,
    mask: np.ndarray,
) -> None:
    """Copy a block's fits into the frame's arrays, marking the pixels that have none."""
    rate, error, chi2, dof = (
        values[0, start:],
        values[1, start:],
        values[2, start:],
        values[3, start:],
    )
    flags, mask = flags[start:], mask[start:]
    for p in range(len(union)):
        mask[p] = not ((abs(out[0, p]) < np.inf) & (out[1, p] > 0.0) & (out[1, p] < np.inf))
        flags[p] = union[p] | (NO_DATA if mask[p] else 0)
    for p in range(len(union)):
        rate[p] = np.nan if mask[p] else out[0, p]
        error[p] = np.nan if mask[p] else out[1, p]
    for p in range(len(union)):
        spare = (not mask[p]) & (out[3, p] > 1e-6)
        dof[p] = out[3, p] if spare else 0.0
        chi2[p] = np.nan if mask[p] else (max(out[2, p], 0.0) if spare else 0.0)
