"""The optimal flux for a single curve, for WIDE pixels at a time.

The sweeps are those of `rigid`, with the first in single precision. Each pivot waits for the
division before it, so the loops that make the pivots can fetch the differences at no cost.
"""

from typing import Any

import numpy as np

from .jit import inlined, kernel
from .lanes import LANES, WIDE, like, load, load_wide, sqrt, store
from .tiles import aligned, finite, positive, put, step_wide, take_wide, usable

# A table has a row for each difference: V's two bands per unit of each cause, and the light.
READ, READ_OFF, DARK, DARK_OFF, FLUX, FLUX_OFF, LIGHT = range(7)
# A tile has a row for each difference, with these fields.
D, LOWER, INV, ROW = (k * WIDE for k in range(4))
SAME = 1e-12  # relative difference between bands that is only the rounding of the times


@kernel
def _tabulate(light: np.ndarray, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the table, and the ends of the runs of rows that differ only in their light."""
    count, runs = len(light), 0
    table, ends = np.empty((count, 8)), np.empty(count, np.int64)
    for i in range(count):
        same = i > 0
        for k in range(LIGHT):
            table[i, k], before = bands[k // 2, k % 2, i], bands[k // 2, k % 2, i - 1]
            same &= k == FLUX or abs(table[i, k] - before) <= SAME * abs(before)
        runs += not same
        table[i, LIGHT:], ends[runs - 1] = light[i], i + 1
    return table, ends[:runs]


@inlined
def _steady(table: np.ndarray, i: int, read: Any, dark: Any, flux: Any) -> Any:
    """Return the parts of V's diagonal and sub-diagonal that hold for the run from row i."""
    at = np.uint64(i)
    off = read * table[at, READ_OFF] + dark * table[at, DARK_OFF] + flux * table[at, FLUX_OFF]
    return read * table[at, READ] + dark * table[at, DARK], off


@inlined
def _mean_flux(
    values: np.ndarray, offsets: Any, pixels: np.ndarray, spare: np.ndarray, table: np.ndarray
) -> Any:
    """Return the sum of the usable differences over that of their light, and their number."""
    signal = exposure = used = like(0.0, load_wide(spare, 0))
    for i in range(len(table)):
        d = step_wide(values, i, offsets, pixels, spare, table)
        signal += usable(d, offsets, d)
        exposure += usable(d, offsets, table[np.uint64(i), LIGHT])
        used += usable(d, offsets, 1.0)
    return finite(signal / exposure, 0.0), used


@inlined
def _rough_flux(
    values: np.ndarray, offsets: Any, pixels: np.ndarray, spare: np.ndarray, runs: Any, given: Any
) -> Any:
    """Return the flux in single precision, with weights from the read variance, dark and flux."""
    (table, ends), begin = runs, 0
    read, dark, flux = like(given[0], table), like(given[1], table), positive(given[2])
    inv = yx = yd = xx = xd = like(0.0, flux)
    for end in ends:
        steady, off = _steady(table, begin, read, dark, flux)
        for i in range(begin, end):
            d, lower = step_wide(values, i, offsets, pixels, spare, table), off * inv
            diagonal = steady + flux * table[np.uint64(i), FLUX]
            inv = usable(d, offsets, 1.0 / (diagonal - (off * off) * inv))
            yx = table[np.uint64(i), LIGHT] - lower * yx
            yd = usable(d, offsets, d) - lower * yd
            xx, xd = xx + yx * inv * yx, xd + yx * inv * yd
        begin = end
    return finite(xd / xx, given[2])


@inlined
def _factor(
    values: np.ndarray,
    offsets: Any,
    pixels: np.ndarray,
    spare: np.ndarray,
    runs: Any,
    given: Any,
    tile: np.ndarray,
) -> None:
    """Fill the tile with the differences and the factors of their V."""
    (table, ends), (read, dark, flux), begin = runs, given, 0
    inv = like(0.0, flux)
    for end in ends:
        steady, off = _steady(table, begin, read, dark, flux)
        for i in range(begin, end):
            d = step_wide(values, i, offsets, pixels, spare, tile)
            store(tile, i * ROW + D, usable(d, offsets, d))
            store(tile, i * ROW + LOWER, off * inv)
            diagonal = steady + flux * table[np.uint64(i), FLUX]
            inv = usable(d, offsets, 1.0 / (diagonal - (off * off) * inv))
            store(tile, i * ROW + INV, inv)
        begin = end


@inlined
def _sums(tile: np.ndarray, first: int, table: np.ndarray) -> Any:
    """Return x'V⁻¹x, x'V⁻¹d and d'V⁻¹d for LANES pixels; more would not fit in the registers."""
    yx = yd = xx = xd = dd = like(0.0, tile)
    for i in range(len(table)):
        at = i * ROW + first
        lower, inv = load(tile, at + LOWER), load(tile, at + INV)
        yx, yd = table[np.uint64(i), LIGHT] - lower * yx, load(tile, at + D) - lower * yd
        xx, xd, dd = xx + yx * inv * yx, xd + yx * inv * yd, dd + yd * inv * yd
    return xx, xd, dd


@kernel
def fit_single(
    d: np.ndarray,
    read_var: np.ndarray,
    dark: np.ndarray,
    light: np.ndarray,
    bands: np.ndarray,
    out: np.ndarray,
    offsets: np.ndarray | None = None,
) -> None:
    """Fit ``d = flux * light``; ``out`` (4, pixels) gets flux, error, chi-squared and dof.

    ``bands`` (3, 2, differences) holds the diagonal and sub-diagonal of V per unit
    of read variance, dark rate and flux. With ``offsets``, ``d`` holds reads; see `tiles.step`.
    """
    (table, ends), count, total = _tabulate(light, bands), len(light), d.shape[1]
    short, tile = table.astype(np.float32), aligned(count * ROW, np.float64)
    every, spare, counts = np.arange(total), np.zeros(WIDE), np.full(WIDE, float(count))
    shared, exposure = 0.0 if offsets is None else offsets.sum(), light.sum()
    for start in range(0, total, WIDE):
        pixels = every[start : start + WIDE]
        if offsets is None:
            flux, used = _mean_flux(d, offsets, pixels, spare, table)
            store(counts, 0, used)
        else:
            gained = like(take_wide(d, count * total, pixels, spare), tile)
            gained -= like(take_wide(d, 0, pixels, spare), tile)
            flux = finite((gained - shared) / exposure, 0.0)
        read, steady = take_wide(read_var, 0, pixels, spare), take_wide(dark, 0, pixels, spare)
        rough = read, steady, like(flux, short)
        weighed = _rough_flux(d, offsets, pixels, spare, (short, ends), rough)
        given = read, steady, like(positive(weighed), tile)
        _factor(d, offsets, pixels, spare, (table, ends), given, tile)
        for first in range(0, len(pixels), LANES):
            xx, xd, dd = _sums(tile, first, table)
            variance = 1.0 / xx
            best = xd * variance
            results = best, sqrt(variance), dd - best * xd, load(counts, first) - 1.0
            put(out, pixels[first : first + LANES], spare, results)
