"""Passes over a block that need no fit: from reads to differences, and from fits to the frame."""

import numpy as np

from .bits import MASKED, NO_DATA, SATURATED, STEPS, UNUSABLE
from .jit import kernel

# No detector counts this high, and sums of squares of smaller values fit in single precision.
HUGE = 1e15

GROSS_SIGMA = 5.0  # beyond the most light that an interval can have, for a hit
LEAST_REST = 1.5  # intervals must be left to judge that by


@kernel
def difference(reads: np.ndarray, flags: np.ndarray, out: np.ndarray, union: np.ndarray) -> None:
    """Fill ``out`` (reads - 1, pixels) and OR each pixel's flags into ``union``."""
    count, pixels = reads.shape
    for i in range(count):
        row = flags[i]
        for p in range(pixels):
            union[p] |= row[p]
    flagged = 0
    for p in range(pixels):
        flagged |= union[p]

    for i in range(count - 1):
        earlier, later, result = reads[i], reads[i + 1], out[i]
        lost = 0
        for p in range(pixels):
            value = np.float64(later[p]) - np.float64(earlier[p])
            result[p] = value
            lost += not abs(value) < HUGE
        before, after = flags[i], flags[i + 1]
        if lost:
            for p in range(pixels):
                if not abs(result[p]) < HUGE:
                    result[p] = np.nan
                    if not (before[p] | after[p]) & UNUSABLE:
                        union[p] |= MASKED
        if flagged:
            for p in range(pixels):
                bad = (before[p] & UNUSABLE) | (after[p] & (UNUSABLE | STEPS))
                result[p] = np.nan if bad else result[p]


@kernel
def first_saturated(
    reads: np.ndarray, flags: np.ndarray, limit: np.ndarray, beyond: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` (2, pixels) with the first sound read at ``limit``, and the first flagged so.

    Where there is none, that is the number of reads. Averaging hides a clipped read,
    so a group is judged by its last read: the group's value plus ``beyond`` times the
    rise from the group before.
    """
    count, pixels = reads.shape
    out[:] = count
    found, known = out[0], out[1]
    for i in range(count - 1, -1, -1):
        row, marks = reads[i], flags[i]
        if i and beyond[i] > 0.0:
            last, before = reads[i - 1], flags[i - 1]
            for p in range(pixels):
                top = row[p] + beyond[i] * (row[p] - last[p])
                if not (before[p] | marks[p]) & UNUSABLE and limit[p] <= top < HUGE:
                    found[p] = i
        for p in range(pixels):
            # Garbage in a masked or infinite read says nothing about the well.
            high = (row[p] >= limit[p]) & (row[p] < HUGE) & ((marks[p] & UNUSABLE) == 0)
            found[p] = i if high else found[p]
            known[p] = i if marks[p] & SATURATED else known[p]


@kernel
def plain_rate(d: np.ndarray, dt: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` (2, pixels) with the sum of the usable differences, and their time."""
    total, time = out[0], out[1]
    out[:] = 0.0
    for i in range(len(d)):
        row, step = d[i], dt[i]
        for p in range(len(row)):
            usable = row[p] == row[p]
            total[p] += row[p] if usable else 0.0
            time[p] += step if usable else 0.0


@kernel
def mean_rate(
    d: np.ndarray, dt: np.ndarray, read_var: np.ndarray, light: np.ndarray, sums: np.ndarray
) -> None:
    """Turn the ``sums`` of `plain_rate` into the mean rate and the time that went into it.

    The mean holds for any light curve. A pixel's largest difference is left out, and
    set to NaN, when it is far above ``light`` (the field's rough b) times the others' mean.
    """
    count, pixels = d.shape
    total, time = sums[0], sums[1]
    peak, peak_at = np.full(pixels, -np.inf), np.zeros(pixels, np.int64)
    for i in range(count):
        row, scale = d[i], 1.0 / (dt[i] * max(light[i], 1.0))
        for p in range(pixels):
            higher = row[p] * scale > peak[p]
            peak_at[p] = i if higher else peak_at[p]
            peak[p] = row[p] * scale if higher else peak[p]
    for p in range(pixels):
        i = peak_at[p]
        top, rest = d[i, p], time[p] - dt[i]
        if rest > LEAST_REST * dt[i]:
            expected = max(total[p] - top, 0.0) / rest * dt[i] * (2.0 * max(light[i], 1.0) + 1.0)
            if top > expected + GROSS_SIGMA * np.sqrt(2.0 * read_var[p] + expected):
                total[p] -= top
                time[p], d[i, p] = rest, np.nan
        total[p] = total[p] / time[p] if time[p] > 0.0 else 0.0


@kernel
def largest_spike(
    d: np.ndarray, light: np.ndarray, paired: np.ndarray, rate: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` with the most by which a difference exceeds ``rate * light``.

    Where ``paired``, the difference before counts too, as a hit inside a group spoils both.
    """
    count, pixels = d.shape
    before = np.zeros(pixels)
    out[:] = 0.0
    for i in range(count):
        row, share = d[i], 1.0 if paired[i] else 0.0
        for p in range(pixels):
            excess = row[p] - rate[p] * light[i]
            excess = excess if excess > 0.0 else 0.0
            both = excess + share * before[p]
            out[p], before[p] = both if both > out[p] else out[p], excess


@kernel
def store_fits(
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


@kernel
def subtract_cells(reads: np.ndarray, values: np.ndarray, cell: np.ndarray) -> None:
    """Do ``reads -= values[:, :, cell]`` for arrays (reads, rows, ...)."""
    for i in range(reads.shape[0]):
        for y in range(reads.shape[1]):
            row, offsets = reads[i, y], values[i, y]
            for x in range(len(row)):
                row[x] -= offsets[cell[x]]
