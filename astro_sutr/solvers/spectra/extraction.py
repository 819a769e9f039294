"""Optimal extraction of all fibers together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.extraction import extract
from ...kernels.pool import run_all
from ..base.layout import Layout, turned
from ..base.robust import median, quantile, ratio

# With less of its light than this on good pixels, a flux rests on the far wings of
# the assumed profile, and its formal error says little.
SMALLEST_SHARE = 0.05

SAMPLE = 30_011  # pixels, which give the slope to a percent
UNHARMED = 0.35  # the quantile of the slopes that pixels with lost reads do not reach


@dataclass(frozen=True)
class Frame:
    """An image whose rows cross the traces, with its errors, bad pixels and flags."""

    data: np.ndarray
    error: np.ndarray
    bad: np.ndarray
    flags: np.ndarray

    def columns(self, which: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return new values and variances (columns, rows), which are 0 and infinite if bad."""
        values, variance = turned(self.data[:, which]), turned(self.error[:, which]) ** 2
        lost = turned(self.bad[:, which], bool) | ~(np.isfinite(values) & (variance > 0))
        values[lost], variance[lost] = 0, np.inf
        return values, variance

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The signal, rising, and the variance of some pixels that have all their reads."""
        step = max(self.data.size // SAMPLE, 1) | 1
        signal, variance = self.data.flat[::step], self.error.flat[::step] ** 2
        good = ~self.bad.flat[::step] & (self.flags.flat[::step] == 0)
        good &= np.isfinite(signal + variance)
        order = np.argsort(signal[good])
        return np.maximum(signal[good][order], 0), variance[good][order]

    @property
    def noise(self) -> float:
        """The error of a faint pixel."""
        variance = self._sample[1]
        return float(median(variance[: len(variance) // 3 + 1])) ** 0.5

    @cached_property
    def slope(self) -> float:
        """How the variance grows with the signal.

        Pixels that lost reads have a steeper slope. They are left out if flagged, and
        a low quantile keeps out the rest.
        """
        signal, variance = self._sample
        low, high = slice(len(signal) // 3), slice(2 * len(signal) // 3, None)
        rise = signal[high] - median(signal[low])
        slopes = ratio(variance[high] - median(variance[low]), rise, np.nan)
        return float(np.fmax(quantile(slopes, UNHARMED), 0))


@dataclass(frozen=True)
class Background:
    """Smooth light (columns, rows), as the product of ``across`` (columns, k) and ``level``.

    It was fitted to ``sums`` (k, 4, rows) with splines ``basis``, and a ``stiffness`` on each axis.
    """

    across: np.ndarray
    level: np.ndarray
    sums: np.ndarray
    basis: np.ndarray
    stiffness: np.ndarray

    def mean(self) -> float:
        """Return its average over the frame."""
        return float(self.across.mean(axis=0) @ self.level.mean(axis=1))


def extract_fibers(
    layout: Layout, frame: Frame, background: Background | None, threads: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return flux, error and flags, (fibers, columns) in the layout's order; NaN if unknown."""
    slope, half, reach = frame.slope, layout.half_width, layout.reach
    flux, sigma = np.empty((2, *layout.centers.shape[::-1]))
    union = np.empty(flux.shape, np.uint16)

    def work(columns: slice) -> None:
        values, variance = frame.columns(columns)
        if background is not None:
            values -= background.across[columns] @ background.level
        starts, profiles = layout.profiles(columns, half)
        out, seen = np.empty((3, *starts.shape)), np.empty(starts.shape, np.uint16)
        pixel_flags = turned(frame.flags[:, columns], np.uint16)
        extract(starts, profiles, values, variance, pixel_flags, slope, reach, out, seen)
        out[:2, (out[2] < SMALLEST_SHARE) | ~np.isfinite(out[1])] = np.nan
        flux[:, columns], sigma[:, columns], union[:, columns] = out[0].T, np.sqrt(out[1].T), seen.T

    run_all(work, layout.batches(), threads)
    return flux, sigma, union
