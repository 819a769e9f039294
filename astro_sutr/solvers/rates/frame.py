"""Rates for a whole frame, given its light curves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ...kernels import bits, gls
from ...kernels.differences import store_fits
from ..base import linear
from ..base.mixtures import single_fit
from ..base.ramps import Chunk, Ramps
from ..base.robust import ratio
from ..base.stream import Block, Window, start_of
from ..base.timing import Timing
from .local import equal_weights, places_of
from .model import Model

# It returns the rate, error, chi-squared and dof of a window's pixels, and may add their lag.
Estimator = Callable[[Chunk, Window], np.ndarray]

POOR_FIT_PROBABILITY = 1e-6  # so that a few sound pixels of a frame fall back, at most
CERTAIN = 3.0  # sigma of its noise, below which a pixel's measured charge cannot lie
ROUNDING = 0.01  # of a degree of freedom, which must not count as one more


@dataclass(frozen=True)
class Rates:
    """Rate, error, chi-squared and dof (4, pixels) of a flattened frame, with flags and mask.

    ``lag`` is the time that each rate stands for, less its source's flux-weighted time.
    """

    values: np.ndarray
    flags: np.ndarray
    mask: np.ndarray
    lag: np.ndarray

    @staticmethod
    def empty(shape: tuple[int, int]) -> "Rates":
        """Make room for a frame."""
        size = shape[0] * shape[1]
        kinds = np.uint16, bool, np.float32
        return Rates(np.empty((4, size)), *(np.empty(size, kind) for kind in kinds))

    def store(self, start: int, out: np.ndarray, union: np.ndarray) -> None:
        """Keep an `Estimator`'s results for the pixels from ``start`` on, and their flags."""
        self.lag[start : start + len(union)] = out[gls.LAG] if len(out) > gls.LAG else 0
        store_fits(out, union, start, self.values, self.flags, self.mask)


def optimal(model: Model) -> Estimator:
    """Return the model's estimator."""
    return lambda chunk, window: model.fit(chunk.whole, window)


def one_curve(b: np.ndarray, timing: Timing) -> Estimator:
    """Return the paper's estimator, which is the model's when it has no terms."""
    return lambda chunk, _: chunk.fit(
        lambda pixels, _, offsets: single_fit(pixels, timing, b, offsets)
    )


def revising(model: Model, earlier: Rates, columns: int) -> Estimator:
    """Return the optimal estimator for a frame that was fitted before its hits were flagged."""

    def estimate(chunk: Chunk, window: Window) -> np.ndarray:
        out, start = np.empty((gls.LAG + 1, len(chunk.dark))), start_of(window, columns)
        out[: gls.LAG] = earlier.values[:, start : start + out.shape[1]]
        out[gls.LAG] = earlier.lag[start : start + out.shape[1]]
        if len(hit := np.flatnonzero(chunk.flags() & bits.JUMP)):
            out[:, hit] = model.fit(chunk.take(hit), places_of(window, hit))[: len(out)]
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


def _least_rate(model: Model, chunk: Chunk, window: Window, which: np.ndarray) -> np.ndarray:
    """Return the rate that some pixels would have if no light came in their gaps.

    It is NaN where they show no certain light.
    """
    pixels = chunk.take(which)
    used = ~np.isnan(pixels.d) & model.seen[:, None]
    charge, time = np.sum(pixels.d, axis=0, where=used), model.timing.dt @ used
    ends = np.sum(np.diff(used, axis=0, prepend=False, append=False), axis=0)
    charge -= CERTAIN * np.sqrt(ends * pixels.read_var + np.abs(charge) + pixels.dark * time)
    exposure = model.light(places_of(window, which)) @ model.seen
    return np.where(charge > 0, ratio(charge, exposure, np.nan), np.nan)


def fit_frame(
    ramps: Ramps, estimator: Estimator, model: Model | None, rates: Rates, *, test: bool
) -> None:
    """Fit every pixel, and fill in ``rates``.

    With a ``model``, pixels flagged POOR_FIT get equal weights. With ``test`` as well, so do those
    that fit very badly.
    """
    count = len(ramps.timing.dt)
    worst = np.append(np.inf, chdtri(np.arange(1, count + 1), POOR_FIT_PROBABILITY))
    margin = worst[1] - 2  # No pixel fails with less beyond its degrees of freedom.

    def work(block: Block) -> None:
        chunk = ramps.chunk(block)
        out, union = estimator(chunk, block.window), chunk.union
        if model is not None and test:
            high = np.flatnonzero(out[gls.CHI2] > out[gls.DOF] + margin)
            dof = np.ceil(np.fmax(out[gls.DOF, high] - ROUNDING, 0)).astype(int)
            union[high[out[gls.CHI2, high] > worst.take(dof, mode="clip")]] |= bits.POOR_FIT
        poor = np.flatnonzero(union & bits.POOR_FIT)
        if model is not None and len(poor):
            plain = equal_weights(ramps, model, block, chunk, poor)
            out[gls.RATE, poor], out[gls.ERROR, poor] = plain[gls.RATE], plain[gls.ERROR]
            out[gls.LAG : gls.LAG + 1, poor] = plain[gls.LAG]
        if model is not None and len(full := np.flatnonzero(union & bits.SATURATED)):
            # A linear fit does not know that the light after saturation is positive.
            least = _least_rate(model, chunk, block.window, full)
            low = out[gls.RATE, full] < least
            out[gls.RATE, full[low]] = least[low]
        rates.store(start_of(block.window, ramps.shape[1]), out, union)

    ramps.stream.run(work)
