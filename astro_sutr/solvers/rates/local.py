"""The term for pixels that follow no curve, where only their neighbors show how the light changed.

Light from the sky reaches most of a pixel's eight neighbors with it, and a hit does not. So the
pixel's light may vary in each interval by about as much as its neighbors' does.
"""

from dataclasses import replace

import numpy as np

from ...kernels import bits, gls
from ...kernels.differences import HUGE
from ..base.ramps import Chunk, Pixels, Ramps
from ..base.robust import quantile, quantiles, ratio, weighted_median
from ..base.stream import Block, Window
from .model import Model

_AROUND = np.array([(j, k) for j in (-1, 0, 1) for k in (-1, 0, 1) if j or k]).T

# Quantiles of the eight. The middle one is reached by neither a track nor a hit of 2 x 2 pixels.
LOW, MIDDLE, HIGH = 0.25, 4 / 7, 0.85
UNLIKE = 0.7  # the rms of a pixel's change about its neighbors', over their size or range
WING = 0.05  # the rms share of a bright neighbor's change that reaches a pixel
FLAT_FIELD = 0.02  # the rms of a pixel's response against its neighbors'
HIDDEN_HIT = 5.0  # sigma above the other reads' rate, for the charge across a gap to be a hit


def places_of(window: Window, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns in the frame of some pixels of a window."""
    rows, columns = np.divmod(which, window[1].stop - window[1].start)
    return rows + window[0].start, columns + window[1].start


def _residuals(d: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Return differences (..., n) less the light at their median rate."""
    rate = weighted_median(ratio(d, light, np.nan), np.broadcast_to(np.maximum(light, 0), d.shape))
    return d - rate[..., None] * light


def _noise(pixels: Pixels, model: Model) -> np.ndarray:
    """Return the variance (pixels, n) of each difference."""
    timing = model.timing
    steady = np.outer(pixels.read_var, timing.terms[1]) + np.outer(pixels.dark, timing.dt)
    return steady + np.abs(np.nan_to_num(pixels.d.T))


def _gathered(
    ramps: Ramps, window: Window, chunk: Chunk, y: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return the differences (pixels, n) at some places in or beside a window's ``chunk``."""
    found = np.full((len(y), len(ramps.timing.dt)), np.nan)
    above, below = y >= window[0].stop, y < window[0].start
    side = np.select([above, below, x < window[1].start, x >= window[1].stop], [1, 2, 3, 4])
    side[(y < 0) | (x < 0) | (y >= ramps.shape[0]) | (x >= ramps.shape[1])] = -1
    for k in np.unique(side[side >= 0]):
        rows, columns = y[side == k], x[side == k]
        part, values = window, chunk
        if k:
            part = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
            values = ramps.chunk(ramps.stream.fetch(part))
        width = part[1].stop - part[1].start
        found[side == k] = values.take((rows - part[0].start) * width + columns - part[1].start).d.T
    return found


def from_neighbors(
    ramps: Ramps, model: Model, window: Window, chunk: Chunk, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance (n, pixels) of the change that some pixels' neighbors show."""
    if not ramps.image:
        return np.zeros((len(model.seen), len(which))), np.zeros((len(model.seen), len(which)))
    places, width = places_of(window, which), ramps.shape[1] + 2
    y, x = (at[:, None] + 1 + step for at, step in zip(places, _AROUND, strict=True))
    needed, place = np.unique(y * width + x, return_inverse=True)
    y, x = needed // width - 1, needed % width - 1
    inside = np.clip(y, 0, ramps.shape[0] - 1), np.clip(x, 0, ramps.shape[1] - 1)
    residuals = _residuals(_gathered(ramps, window, chunk, y, x), model.light(inside))
    around = np.swapaxes(residuals.astype(np.float32)[place.reshape(len(which), -1)], 1, 2)
    low, middle, high = np.array(quantiles(around, (LOW, 0.5, HIGH)), float)
    # Among neighbors that are alike, as in a scan, there is less room than their size.
    room = np.minimum(quantile(np.abs(around), MIDDLE), high - low) ** 2
    pixels = chunk.take(which)
    usual = np.nan_to_num(pixels.d - _residuals(pixels.d.T, model.light(places)).T)
    noise = _noise(replace(pixels, d=usual), model)
    mean = np.where(middle**2 > noise, middle, 0)
    variance = UNLIKE**2 * np.fmax(room - 2 * noise, 0) + (FLAT_FIELD * mean) ** 2 + np.abs(mean)
    variance += (WING * (np.fmax(high, mean) - mean)) ** 2
    return mean.T, variance.T


def _bridged(ramps: Ramps, block: Block, which: np.ndarray, pixels: Pixels) -> Pixels:
    """Fill the gaps that masked reads leave. Their sum is known, though not how it was split."""
    reads, flags = (array[:, which] for array in block.flat())
    place, times = np.arange(len(reads))[:, None], ramps.timing.times
    usable = (flags & bits.UNUSABLE == 0) & (np.abs(reads) < HUGE)
    before = np.maximum.accumulate(np.where(usable, place, 0))[:-1]
    after = np.minimum.accumulate(np.where(usable, place, len(reads) - 1)[::-1])[::-1][1:]

    def across(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, after, 0) - np.take_along_axis(values, before, 0)

    shared = np.zeros(len(reads) - 1) if ramps.offsets is None else ramps.offsets
    charge = np.where(usable, reads - np.append(0, np.cumsum(shared))[:, None], np.nan)
    d = across(charge) * ramps.timing.dt[:, None] / (times[after] - times[before])
    unbroken = across(np.cumsum(flags & bits.STEPS != 0, axis=0)) == 0
    return replace(pixels, d=np.where(np.isnan(pixels.d) & unbroken, d, pixels.d))


def equal_weights(
    ramps: Ramps, model: Model, block: Block, chunk: Chunk, which: np.ndarray
) -> np.ndarray:
    """Fit some pixels of a block with equal weights, which for a whole ramp need no curve.

    The light in a gap is as uncertain as the neighbors and the pixel's own scatter say.
    """
    pixels, places = chunk.take(which), places_of(block.window, which)
    gaps = np.isnan(pixels.d) & model.seen[:, None]
    if not len(broken := np.flatnonzero(gaps.any(axis=0))):
        return model.fit(pixels, places, equal=True)
    change, local = np.zeros((2, *pixels.d.shape))
    change[:, broken], local[:, broken] = from_neighbors(
        ramps, model, block.window, chunk, which[broken]
    )
    light, some = model.light(places), pixels.take(broken)
    squares = _residuals((some.d - change[:, broken]).T, light[broken]) ** 2 - _noise(some, model)
    squares -= local[:, broken].T
    scatter = ratio(np.nansum(squares, axis=1), np.sum(~np.isnan(squares), axis=1))
    local[:, broken] += np.maximum(scatter, 0)

    def fit(values: Pixels) -> np.ndarray:
        # The light may be off the same way in all of a pixel's gaps.
        missing = np.isnan(values.d) & model.seen[:, None]
        variance = np.where(missing, local * missing.sum(axis=0), local)
        out = model.fit(replace(values, d=values.d - change), places, variance, equal=True)
        photons, exposure = np.sum(np.maximum(change, 0) * ~missing, axis=0), light.sum(axis=1)
        out[gls.RATE] += ratio(model.seen @ change, exposure)
        out[gls.ERROR] = np.sqrt(out[gls.ERROR] ** 2 + ratio(photons, exposure**2))
        return out

    out, whole = fit(pixels), _bridged(ramps, block, which, pixels)
    whole.d[~model.seen] = np.nan
    if (filled := np.any(gaps & ~np.isnan(whole.d), axis=0)).any():
        better = fit(whole)
        filled &= better[gls.RATE] < out[gls.RATE] + HIDDEN_HIT * out[gls.ERROR]
        out[:, filled] = better[:, filled]
    return out
