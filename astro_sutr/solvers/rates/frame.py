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
from ..base.stream import Block, Window
from ..base.timing import Timing
from .local import equal_weights
from .model import Model

# It returns the rate, error, chi-squared and dof of a window's pixels, and may add their lag.
Estimator = Callable[[Chunk, Window], np.ndarray]

POOR_FIT_PROBABILITY = 1e-6  # so that a few sound pixels of a frame fall back, at most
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


def optimal(model: Model) -> Estimator:
    """Return the optimal estimator. For one curve and no other term, it is the paper's."""
    b = None if model.terms or model.time_cost else model.curves.only_curve
    if b is None:
        return lambda chunk, window: model.fit(chunk.whole, window)
    return lambda chunk, _: chunk.fit(
        lambda pixels, _, offsets: single_fit(pixels, model.timing, b, offsets)
    )


def propagating(b: np.ndarray, covariance: np.ndarray, timing: Timing, full: bool) -> Estimator:
    """Return an estimator that adds b's covariance to that of the data."""
    extra = covariance * np.outer(timing.dt, timing.dt)
    refit = linear.propagate_full if full else linear.propagate_tridiagonal
    if not full:
        extra = linear.tridiagonal_part(extra)
    return lambda chunk, _: refit(
        chunk.whole, timing, b, extra, single_fit(chunk.whole, timing, b)[0]
    )


def fit_frame(ramps: Ramps, estimator: Estimator, model: Model | None, *, test: bool) -> Rates:
    """Fit every pixel.

    With a ``model``, pixels flagged POOR_FIT get equal weights. With ``test`` as well, so do those
    that fit very badly.
    """
    rows, columns = ramps.shape
    size, count = rows * columns, len(ramps.timing.dt)
    rates = Rates(
        np.empty((4, size)), np.empty(size, np.uint16), np.empty(size, bool), np.zeros(size, "f4")
    )
    worst = np.append(np.inf, chdtri(np.arange(1, count + 1), POOR_FIT_PROBABILITY))
    margin = worst[1] - 2  # No pixel fails with less beyond its degrees of freedom.

    def work(block: Block) -> None:
        chunk = ramps.chunk(block)
        out, union = estimator(chunk, block.window), chunk.union
        # A block is whole rows or part of one, so it is contiguous when flattened.
        start = block.window[0].start * columns + block.window[1].start
        lag = rates.lag[start : start + len(union)]
        lag[:] = out[gls.LAG] if len(out) > gls.LAG else 0
        if model is not None and test:
            high = np.flatnonzero(out[gls.CHI2] > out[gls.DOF] + margin)
            dof = np.ceil(np.fmax(out[gls.DOF, high] - ROUNDING, 0)).astype(int)
            union[high[out[gls.CHI2, high] > worst.take(dof, mode="clip")]] |= bits.POOR_FIT
        poor = np.flatnonzero(union & bits.POOR_FIT)
        if model is not None and len(poor):
            plain = equal_weights(ramps, model, block, chunk, poor)
            out[gls.RATE, poor], out[gls.ERROR, poor] = plain[gls.RATE], plain[gls.ERROR]
            lag[poor] = plain[gls.LAG]
        store_fits(out, union, start, rates.values, rates.flags, rates.mask)

    ramps.stream.run(work)
    return rates
