"""Rates for a whole frame, given its light curves."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ...kernels import bits
from ...kernels.differences import HUGE, store_fits
from ...kernels.rigid import fit_mixture
from ..base import linear
from ..base.mixtures import CurveMap, single_fit
from ..base.ramps import Chunk, Pixels, Ramps
from ..base.stream import Block, Window
from ..base.timing import Timing
from ..light.departure import Departure
from .unmodeled import Guide, neighbors, plain_mean

Estimator = Callable[[Chunk, Window], np.ndarray]

POOR_FIT_PROBABILITY = 1e-6  # so that a few sound pixels of a frame fall back, at most
ROUNDING = 0.01  # of a degree of freedom, which must not count as one more
HIDDEN_HIT = 5.0  # sigma above what the neighbors suggest, for a gap's charge to be a hit


def optimal(model: CurveMap, timing: Timing, measured: bool) -> Estimator:
    """Return the optimal estimator for a map of curves.

    Those that were ``measured`` are not known to more than single precision.
    """
    b, bases = model.only_curve, model.bases(timing).astype(np.float32 if measured else float)

    def estimate(chunk: Chunk, window: Window) -> np.ndarray:
        def fit(
            pixels: Pixels, which: np.ndarray | slice, offsets: np.ndarray | None
        ) -> np.ndarray:
            if b is not None:
                return single_fit(pixels, timing, b, offsets)
            out, own = np.empty((4, len(pixels.dark))), index[which]
            fit_mixture(
                pixels.d, pixels.read_var, pixels.dark, own, bases, timing.terms, out, offsets, 0.0
            )
            return out

        index = model.index[window].flatten() if b is None else np.zeros(0)
        return chunk.fit(fit)

    return estimate


def departing(
    rigid: Estimator, model: CurveMap, departure: Departure, timing: Timing, seen: np.ndarray
) -> Estimator:
    """Return an estimator that allows for a departure from ``model``, where there is one."""
    bases = model.bases(timing)

    def estimate(chunk: Chunk, window: Window) -> np.ndarray:
        out, scale = rigid(chunk, window), departure.scale[window].ravel()
        if len(loose := np.flatnonzero(scale)):
            own = model.index[window].ravel()[loose], scale[loose]
            out[:, loose] = departure.fit(chunk.take(loose), *own, bases, timing, seen)[:4]
        return out

    return estimate


def propagating(b: np.ndarray, covariance: np.ndarray, timing: Timing, full: bool) -> Estimator:
    """Return an estimator that adds b's covariance to that of the data."""
    extra = covariance * np.outer(timing.dt, timing.dt)
    refit = linear.propagate_full if full else linear.propagate_tridiagonal
    if not full:
        extra = linear.tridiagonal_part(extra)
    return lambda chunk, _: refit(
        chunk.whole, timing, b, extra, single_fit(chunk.whole, timing, b)[0]
    )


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


def _unmodeled(
    ramps: Ramps,
    block: Block,
    which: np.ndarray,
    chunk: Chunk,
    light: np.ndarray,
    fit: np.ndarray,
) -> np.ndarray:
    """Return the plain mean of some pixels, given the rate and error of their ``fit`` to curves."""
    guide, timing, pixels = Guide.none(light.shape), ramps.timing, chunk.take(which)
    if not (gaps := np.any(np.isnan(pixels.d.T) & (light != 0), axis=1)).any():
        return plain_mean(pixels, timing, light, guide)
    found = neighbors(ramps, block.window, chunk, which[gaps], light[gaps])
    guide.middle[gaps], guide.size[gaps] = found.middle, found.size
    out = plain_mean(pixels, timing, light, guide)
    # What a ramp lacks at its end is no better known here than with the curves, or than they agree.
    short, lost = gaps & np.isnan(pixels.d[-1]), timing.weights @ np.isnan(pixels.d)
    doubt = np.hypot(fit[1], np.minimum(2 * lost, 1) * (out[0] - fit[0]))
    out[1, short] = np.fmax(out[1], doubt)[short]
    whole = _bridged(ramps, block, which, pixels)
    whole.d[light.T == 0] = pixels.d[light.T == 0]
    if (filled := np.any(np.isnan(pixels.d) & ~np.isnan(whole.d), axis=0)).any():
        better = plain_mean(whole, timing, light, guide)
        filled &= better[0] < out[0] + HIDDEN_HIT * out[1]
        out[:, filled] = better[:, filled]
    return out


def fit_frame(
    ramps: Ramps, estimator: Estimator, model: CurveMap | None, *, test: bool, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (rate, error, chi2, dof), the flags and the mask, with pixels flattened.

    With a ``model``, pixels flagged POOR_FIT get their plain mean over the intervals
    ``seen``. With ``test`` as well, so do those that fit very badly.
    """
    rows, columns = ramps.shape
    values = np.empty((4, rows * columns))
    flags, mask = np.empty(rows * columns, np.uint16), np.empty(rows * columns, bool)
    timing = ramps.timing
    worst = np.append(np.inf, chdtri(np.arange(1, len(timing.dt) + 1), POOR_FIT_PROBABILITY))
    margin = worst[1] - 2  # No pixel fails with less beyond its degrees of freedom.

    def work(block: Block) -> None:
        out, union = estimator(chunk := ramps.chunk(block), block.window), chunk.union
        if model is not None:
            if test:
                high = np.flatnonzero(out[2] > out[3] + margin)
                dof = np.ceil(np.fmax(out[3, high] - ROUNDING, 0)).astype(int)
                union[high[out[2, high] > worst.take(dof, mode="clip")]] |= bits.POOR_FIT
            if len(poor := np.flatnonzero(union & bits.POOR_FIT)):
                light = model.shapes[model.index[block.window].ravel()[poor], 0] * timing.dt * seen
                out[:2, poor] = _unmodeled(ramps, block, poor, chunk, light, out[:2, poor])
        # A block is whole rows or part of one, so it is contiguous when flattened.
        y, x = block.window
        store_fits(out, union, y.start * columns + x.start, values, flags, mask)

    ramps.stream.run(work)
    return values, flags, mask
