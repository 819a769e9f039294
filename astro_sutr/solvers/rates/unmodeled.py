"""Rates and hits of pixels that follow no curve, where only their neighbors can be a guide.

A pixel's residuals about its own median level are compared with the median of its eight
neighbors'. A hit covers too few of them to move that, and light covers most.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..base.linear import end_to_end
from ..base.ramps import Chunk, Pixels, Ramps
from ..base.robust import median, quantile, quantiles, ratio, weighted_median
from ..base.stream import Window
from ..base.timing import Timing

UNLIKE = 0.3  # how far a pixel may stray from its neighbors, as a share of their residual
SHARPEST = 6.0  # a pixel's residual over its neighbors' median, for the sharpest star
FLAT_FIELD = 0.15  # how much more sensitive a pixel may be than its neighbors
TAIL = 2.0  # sigma at which that scatter is judged, which a few hits do not reach
_AROUND = np.array([(j, k) for j in (-1, 0, 1) for k in (-1, 0, 1) if j or k]).T

AMONG_EIGHT = (0.25, 0.5, 0.85)  # quantiles of the neighbors that one or two hits do not move
HIT_INTERVALS = 3.5  # that a pixel's scatter must leave out, for two hits or a passing star
GUIDE_NOISE = 1.5  # on the variance, as the median level and the guide have noise too


@dataclass(frozen=True)
class Guide:
    """What some pixels' neighbors say of their residuals; each array is (pixels, n).

    ``middle`` and ``size`` are the median of the neighbors' and of their magnitudes.
    No light that is as wide as a star rises above ``ceiling``.
    """

    middle: np.ndarray
    size: np.ndarray
    ceiling: np.ndarray

    @staticmethod
    def none(shape: tuple[int, ...]) -> "Guide":
        """Return the guide of pixels without neighbors."""
        return Guide(np.zeros(shape), np.zeros(shape), np.full(shape, np.inf))


def _residuals(d: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Return differences (..., n) less the light at their median rate."""
    rate = weighted_median(ratio(d, light, np.nan), np.broadcast_to(np.maximum(light, 0), d.shape))
    return d - rate[..., None] * light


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


def neighbors(
    ramps: Ramps, window: Window, chunk: Chunk, which: np.ndarray, light: np.ndarray
) -> Guide:
    """Return the guide for some pixels of a window's chunk, which expect ``light`` (pixels, n)."""
    if not ramps.image:
        return Guide.none(light.shape)
    places, width = np.divmod(which, window[1].stop - window[1].start), ramps.shape[1] + 2
    y, x = (
        at[:, None] + part.start + 1 + step
        for at, part, step in zip(places, window, _AROUND, strict=True)
    )
    needed, place = np.unique(y * width + x, return_inverse=True)
    values = _gathered(ramps, window, chunk, needed // width - 1, needed % width - 1)
    values = _residuals(values, light.mean(axis=0)).astype(np.float32)
    around = np.swapaxes(values[place.reshape(y.shape)], 1, 2)
    low, middle, high = quantiles(around, AMONG_EIGHT)
    ceiling = np.nan_to_num(high + SHARPEST * (high - low) + FLAT_FIELD * np.abs(high), nan=np.inf)
    return Guide(np.nan_to_num(middle), np.nan_to_num(median(np.abs(around))), ceiling)


def _compare(
    pixels: Pixels, timing: Timing, light: np.ndarray, guide: Guide
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return what the guide leaves, the noise, and the guide's factor with its variance."""
    d = pixels.d.T
    residual, usable = _residuals(d, light), ~np.isnan(d)
    noise = pixels.read_var[:, None] * timing.terms[1] + pixels.dark[:, None] * timing.dt
    noise = noise + np.abs(np.nan_to_num(d))
    telling = usable & (guide.middle**2 > 2 * noise)  # Noise in the guide would shrink the factor.
    weight = telling * guide.middle / (noise + (UNLIKE * guide.size) ** 2)
    # Before the data speak, the pixel is like its neighbors to within their own size.
    variance = 1 / (1 + np.sum(weight * guide.middle, axis=1, keepdims=True))
    factor = (1 + np.nansum(weight * residual, axis=1, keepdims=True)) * variance
    factor = np.clip(factor, 0, SHARPEST)
    return residual - factor * guide.middle, noise, factor, variance


def spikes(
    pixels: Pixels, timing: Timing, light: np.ndarray, guide: Guide, threshold: float
) -> np.ndarray:
    """Say which differences (pixels, n) stand above the neighbors' and the pixel's own scatter."""
    left, noise, factor, _ = _compare(pixels, timing, light, guide)
    residual, usable = left + factor * guide.middle, ~np.isnan(left)
    # Light has long tails, so its scatter is judged high up where there are reads enough.
    share = max(1 - HIT_INTERVALS / len(timing.dt), 0.5)
    scatter = quantile(np.abs(left), share)[:, None] / ndtri(0.5 + share / 2)
    own = np.hypot(scatter, UNLIKE * median(np.abs(residual))[:, None])
    # Few reads say little of a pixel's scatter, but the others show how far light strays here.
    # If a spike is light it is part of the pixel's level, which a median would leave out.
    mean = ratio(np.nansum(pixels.d, axis=0), usable.sum(axis=1))
    own_level = np.fmax(np.abs(median(pixels.d.T)), mean)
    level = (own_level + np.sqrt(median(noise)))[:, None] + guide.size
    strays = quantile(((left**2 / TAIL**2 - noise) / level**2).ravel(), 2 * ndtr(TAIL) - 1)
    own = np.fmax(own, np.sqrt(np.fmax(strays, 0)) * level)
    steady = GUIDE_NOISE * np.fmax(noise, own**2)
    variance = steady + (UNLIKE * np.maximum(factor, 1) * guide.size) ** 2
    found = (left > threshold * np.sqrt(variance)) | (
        residual - guide.ceiling > threshold * np.sqrt(steady)
    )
    found &= usable.sum(axis=1, keepdims=True) > 2
    # A hit inside a group spoils the difference on its other side too.
    raised = left > 2 * np.sqrt(variance)
    pair = timing.grouped[1:-1] & raised[:, 1:] & raised[:, :-1] & (found[:, 1:] | found[:, :-1])
    found[:, 1:] |= pair
    found[:, :-1] |= pair
    return found


def plain_mean(pixels: Pixels, timing: Timing, light: np.ndarray, guide: Guide) -> np.ndarray:
    """Return the rate and error, (2, pixels), from the plain sum of the differences.

    With none missing this is right for any light curve. A missing one is judged by
    ``light`` (pixels, n) and the guide, with an error from how well they tell the others.
    """
    out, usable = end_to_end(pixels, timing, light.T), ~np.isnan(pixels.d.T)
    gaps, total = ~usable & (light != 0), light.sum(axis=1)
    if not gaps.any():
        return out
    left, noise, factor, variance = _compare(pixels, timing, light, guide)
    share = ratio(np.sum(light * gaps, axis=1), np.sum(light * usable, axis=1))
    surplus = np.sum(guide.middle * (gaps - share[:, None] * usable), axis=1)
    scatter = np.maximum(ratio(np.nansum(left**2 - noise, axis=1), usable.sum(axis=1) - 1), 0)
    doubt = scatter * gaps.sum(axis=1) ** 2 * (1 + share)
    unlike = np.sum(guide.middle * gaps, axis=1) ** 2 * variance[:, 0]
    unlike += (UNLIKE * np.sum(guide.size * gaps, axis=1)) ** 2
    # Among neighbors that are all alike, there is less room than that.
    doubt += np.minimum(
        unlike, np.sum(np.where(gaps, guide.ceiling - guide.middle, 0), axis=1) ** 2
    )
    out[0] += ratio(factor[:, 0] * surplus, total)
    out[1] = np.sqrt(out[1] ** 2 + ratio(doubt, total**2))
    return out
