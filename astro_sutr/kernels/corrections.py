"""Corrections to a block's reads, (reads, pixels) unless stated, each in one pass and in place."""

import numpy as np

from .bits import BAD_CALIBRATION, UNUSABLE
from .jit import kernel

CHUNK = 256  # pixels, whose coefficients and sums stay in the nearest cache


@kernel
def subtract_rate(reads: np.ndarray, times: np.ndarray, rate: np.ndarray) -> None:
    """Subtract each pixel's ``rate`` times each read's time."""
    for i in range(len(reads)):
        row, time = reads[i], times[i]
        for p in range(len(row)):
            row[p] -= time * rate[p]


@kernel
def subtract_scaled(reads: np.ndarray, other: np.ndarray, factor: np.ndarray) -> None:
    """Subtract ``other`` reads, times each pixel's ``factor``."""
    for i in range(len(reads)):
        row, dark = reads[i], other[i]
        for p in range(len(row)):
            row[p] -= dark[p] * factor[p]


@kernel
def subtract_offsets(
    reads: np.ndarray,
    by_column: np.ndarray,
    rise: np.ndarray,
    height: np.ndarray,
    by_row: np.ndarray,
) -> None:
    """Take from (reads, rows, columns) each column's offset and its rise, and each row's."""
    for i in range(reads.shape[0]):
        level, slope = by_column[i], rise[i]
        for y in range(reads.shape[1]):
            row, up, own = reads[i, y], height[y], by_row[i, y]
            for x in range(len(row)):
                row[x] -= level[x] + slope[x] * up + own


@kernel
def subtract_cells(reads: np.ndarray, values: np.ndarray, cell: np.ndarray) -> None:
    """Do ``reads -= values[:, :, cell]`` for arrays (reads, rows, ...)."""
    for i in range(reads.shape[0]):
        for y in range(reads.shape[1]):
            row, offsets = reads[i, y], values[i, y]
            for x in range(len(row)):
                row[x] -= offsets[cell[x]]


@kernel
def level_at_reset(reads: np.ndarray, flags: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Extrapolate each pixel's first two usable reads back to time zero."""
    count, pixels = reads.shape
    level, back = np.empty(pixels, reads.dtype), times[0] / (times[1] - times[0])
    for p in range(pixels):
        level[p] = reads[0, p] - (reads[1, p] - reads[0, p]) * back
    for p in range(pixels):
        if np.isfinite(level[p]) and not (flags[0, p] | flags[1, p]) & UNUSABLE:
            continue
        first, level[p] = -1, reads[0, p]
        for i in range(count):
            if flags[i, p] & UNUSABLE or not np.isfinite(reads[i, p]):
                continue
            if first >= 0:
                level[p] -= (reads[i, p] - level[p]) * (times[first] / (times[i] - times[first]))
                break
            first, level[p] = i, reads[i, p]
    return level


@kernel
def linearize(
    reads: np.ndarray, flags: np.ndarray, terms: np.ndarray, response: bool, sense: float
) -> None:
    """Replace counts x by a polynomial p(x), or for a ``response`` by x / p(x).

    ``terms`` is (powers, pixels). A read is flagged where the result does not change in the
    ``sense`` of the counts, or lies beyond a pole.
    """
    values, slopes = np.empty(CHUNK, reads.dtype), np.empty(CHUNK, reads.dtype)
    way = reads.dtype.type(sense)
    for start in range(0, reads.shape[1], CHUNK):
        stop = min(start + CHUNK, reads.shape[1])
        first, top = terms[0, start:stop], terms[-1, start:stop]
        for i in range(len(reads)):
            x, falls = reads[i, start:stop], False
            for p in range(len(x)):
                values[p], slopes[p] = top[p], 0
            for k in range(len(terms) - 2, -1, -1):
                term = terms[k, start:stop]
                for p in range(len(x)):
                    slopes[p] = slopes[p] * x[p] + values[p]
                    values[p] = values[p] * x[p] + term[p]
            if response:
                for p in range(len(x)):
                    value = values[p]
                    slopes[p] = 0 if value * first[p] <= 0 else value - x[p] * slopes[p]
                    values[p] = x[p] / value
            for p in range(len(x)):
                x[p] = values[p]
                falls |= way * slopes[p] <= 0
            if falls:
                for p in range(len(x)):
                    if way * slopes[p] <= 0 and not flags[i, start + p] & UNUSABLE:
                        flags[i, start + p] |= BAD_CALIBRATION
