"""Rates and jumps for a whole frame, given its light curves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from ..kernels import bits
from ..kernels.differences import store_fits
from ..kernels.ramps import find_jumps, fit_mixture, fit_single
from . import linear
from .ramps import Pixels, Ramps
from .stream import Block, Window
from .timing import Timing

Estimator = Callable[[Pixels, Window], np.ndarray]

POOR_FIT_PROBABILITY = 1e-6


def mixture(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return the average of three curves and two orthonormal contrasts, (..., 3, n)."""
    average = a + ((b - a) + (c - a)) / 3  # exactly a, if they are all the same
    return np.stack([average, (a - b) / 2**0.5, ((a - c) + (b - c)) / 6**0.5], axis=-2)


@dataclass(frozen=True)
class CurveMap:
    """What every pixel is fitted with: ``shapes[index[y, x]]``, of shape (3, n).

    The first is the curve expected. The others are changes to it, whose amplitudes
    have a prior of width PRIOR_WIDTH times the pixel's flux.
    """

    shapes: np.ndarray
    index: np.ndarray

    @staticmethod
    def uniform(shape: tuple[int, int], b: np.ndarray, other: np.ndarray | None) -> "CurveMap":
        """Give all pixels the curve ``b`` and, if there is one, ``other``."""
        other = b if other is None else other
        index = np.broadcast_to(np.int32(0), shape)
        return CurveMap(mixture(b, other, (b + other) / 2)[None], index)

    def bases(self, timing: Timing) -> np.ndarray:
        """Return the light per unit of each coefficient, (entries, n, 3)."""
        return np.ascontiguousarray(np.swapaxes(self.shapes * timing.dt, 1, 2))

    @property
    def only_curve(self) -> np.ndarray | None:
        """The curve that all pixels follow, if there is just one."""
        first = self.shapes[0, 0]
        alike = np.all(self.shapes[:, 0] == first) and not self.shapes[:, 1:].any()
        return first if alike else None


def single_fit(pixels: Pixels, timing: Timing, b: np.ndarray) -> np.ndarray:
    """Return the optimal flux, error, chi-squared and dof, (4, pixels), for one curve."""
    out = np.empty((4, pixels.d.shape[1]))
    fit_single(pixels.d, pixels.read_var, pixels.dark, b * timing.dt, timing.bands(b), out)
    return out


def optimal(model: CurveMap, timing: Timing) -> Estimator:
    """Return the optimal estimator for a map of curves."""
    b, bases = model.only_curve, model.bases(timing)

    def estimate(pixels: Pixels, window: Window) -> np.ndarray:
        if b is not None:
            return single_fit(pixels, timing, b)
        out, index = np.empty((4, pixels.d.shape[1])), model.index[window].flatten()
        fit_mixture(pixels.d, pixels.read_var, pixels.dark, index, bases, timing.terms, out)
        return out

    return estimate


def propagating(b: np.ndarray, covariance: np.ndarray, timing: Timing, full: bool) -> Estimator:
    """Return an estimator that adds b's covariance to that of the data."""
    extra = covariance * np.outer(timing.dt, timing.dt)
    refit = linear.propagate_full if full else linear.propagate_tridiagonal
    if not full:
        extra = linear.tridiagonal_part(extra)
    return lambda pixels, _: refit(pixels, timing, b, extra, single_fit(pixels, timing, b)[0])


def fit_frame(
    ramps: Ramps, estimator: Estimator, fallback: CurveMap | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (rate, error, chi2, dof), the flags and the mask, with pixels flattened.

    With ``fallback``, pixels that fit very badly get the end-to-end estimate.
    """
    rows, columns = ramps.shape
    values = np.empty((4, rows * columns))
    flags, mask = np.empty(rows * columns, np.uint16), np.empty(rows * columns, bool)
    timing = ramps.timing
    worst = np.append(np.inf, chdtri(np.arange(1, len(timing.dt) + 1), POOR_FIT_PROBABILITY))

    def work(block: Block) -> None:
        pixels, union = ramps.pixels(block)
        out = estimator(pixels, block.window)
        if fallback is not None:
            dof = np.ceil(np.fmax(out[3] - 0.01, 0)).astype(int)
            poor = np.flatnonzero(out[2] > worst.take(dof, mode="clip"))
            if len(poor):
                entries = fallback.index[block.window].ravel()[poor]
                light = (fallback.shapes[entries, 0] * timing.dt).T
                out[:2, poor] = linear.end_to_end(pixels.take(poor), timing, light)
                union[poor] |= bits.POOR_FIT
        # A block is whole rows or part of one, so it is contiguous when flattened.
        y, x = block.window
        store_fits(out, union, y.start * columns + x.start, values, flags, mask)

    ramps.stream.run(work)
    return values, flags, mask


def jump_search(ramps: Ramps, model: CurveMap, threshold: float) -> Callable[[Block], None]:
    """Return a stage that flags the jumps above ``threshold`` sigma in blocks of electrons."""
    bases, terms = model.bases(ramps.timing), ramps.timing.terms
    single = float(threshold) ** 2
    # A pair must be as improbable, with two degrees of freedom, as a single one.
    pair_cost = float(chdtri(2, max(chdtrc(1, single), 1e-300))) - min(single, 1370.0)

    def stage(block: Block) -> None:
        p, index = ramps.pixels(block)[0], model.index[block.window].flatten()
        find_jumps(p.d, p.read_var, p.dark, index, bases, terms, single, pair_cost, block.flat()[1])

    return stage
