"""What noise that rows share leaves in the light curves.

An offset of a row in one read looks like a change of the light on that row, and no fit to one
fiber can tell them apart. But an offset comes and goes with its read, and does not grow with the
light. So the fibers' quickest changes, in which the faint ones count most, show how large it is.
"""

import numpy as np

from ...kernels import binning as column
from ..base import curves
from ..base.ramps import Ramps
from ..base.robust import CLIP, MEDIAN_NOISE, median, ratio
from ..base.stream import Block
from ..base.timing import Timing
from .bins import Bins, Curves
from .shrinkage import fit_scatter
from .skylines import Fibers, Spectra

SLOW_SHARE = 0.35  # of the modes in time are left to the light
FEWEST_MODES, FEWEST_FIBERS = 2, 3
DETECTION = 4.0  # sigma
LEAST_EXCESS = 0.2  # of the white noise's variance; the error of a given read noise is as large
COLUMNS, ROWS = 256, 64  # samples along a trace, and rows around it that its weights may cover
FEWEST_QUICK = 4  # modes; in a shorter ramp, all changes of the light are quick
FAINT = 1.0  # read noises of light in an interval
FEWEST_FAINT = 32  # pixels, for a row's median to show what they share
MOST_SHARED = 0.5  # of the read noise's variance; more than that is no 1/f noise


def quick_modes(timing: Timing, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances (k,) and shapes (seen, k) of the modes with most read noise."""
    sizes, modes = np.linalg.eigh(timing.read_covariance[np.ix_(seen, seen)])
    slow = int(SLOW_SHARE * len(sizes)) + 1
    return sizes[slow:], modes[:, slow:]


def row_share(ramps: Ramps, rate: np.ndarray, seen: np.ndarray) -> float:
    """Return the share of the read noise's variance that a typical row's pixels have in common.

    It is measured on those whose plain ``rate`` is too low for their light to count.
    """
    (sizes, modes), dt = quick_modes(ramps.timing, seen), ramps.timing.dt[seen]
    if not ramps.image or len(sizes) < FEWEST_QUICK:
        return 0.0

    def shares(block: Block) -> np.ndarray:
        variance, d = ramps.read_var[block.window], ramps.chunk(block).whole.d[seen]
        faint = (rate[block.window] * dt.mean()) ** 2 < FAINT**2 * variance
        rows, counts = faint.sum(axis=1) >= FEWEST_FAINT, np.maximum(faint.sum(axis=1), 1)
        level = median(np.where(faint, d.reshape(len(d), *faint.shape), np.nan))
        level -= np.outer(dt, level.sum(axis=0) / dt.sum())
        quick = np.mean((level.T @ modes) ** 2 / sizes, axis=1)
        return (ratio(quick, median(variance), np.nan) - MEDIAN_NOISE**2 / counts)[rows]

    found = np.concatenate(list(ramps.stream.map(shares, ramps.stream.sample_windows())))
    return float(np.clip(np.nan_to_num(median(found)), 0, MOST_SHARED))


def _add(found: Curves, j: int, variance: float, timing: Timing) -> None:
    """Add to a curve the noise of reads with this variance, for a rate of 1."""
    seen = found.seen[j]
    unit = timing.read_covariance * np.outer(seen / timing.dt, seen / timing.dt)
    found.covariance[j] += variance * curves.project(
        found.b[j], unit, seen * timing.dt / (seen @ timing.dt)
    )
    if found.colors is not None:
        modes = found.colors.modes * timing.weights
        found.colors.widen(j, variance * np.sum(modes @ unit * modes, axis=1))
    found.varies[j] &= curves.differ(found.b[j] - 1, found.covariance[j], timing.weights)


def _exposure_to_rows(spectra: Spectra, fibers: Fibers) -> np.ndarray:
    """Return the variance that 1/f noise in the rows gives each fiber, on a scale common to all.

    A trace that crosses rows averages over them, and gets less.
    """
    count, length = spectra.flux.shape
    step = max(length // COLUMNS, 1)
    side, weight = (
        (one.T if fibers.transposed else one)[:, ::step] for one in (spectra.side, spectra.weight)
    )
    rows = np.arange(side.shape[1]) if fibers.transposed else np.arange(len(side))[:, None]
    sums = np.bincount(((side >> 1) * ROWS + rows % ROWS).ravel(), weight.ravel(), count * ROWS)
    power = np.abs(np.fft.rfft(sums.reshape(count, ROWS))) ** 2
    return power @ (1 / np.maximum(np.arange(power.shape[1]), 1))


def row_variance(bins: Bins, labels: np.ndarray, spectra: Spectra, fibers: Fibers) -> np.ndarray:
    """Return the variances, shared and white, of one read of each fiber's ``labels`` summed."""
    timing, stats = bins.timing, bins.stats[labels].sum(axis=1)
    (total, lost, gaps), dt = np.swapaxes(bins.sums[labels].sum(axis=1), 0, 1), timing.dt
    flux, white = stats[:, column.W_RATE], stats[:, column.W2_READ]
    seen = (median(ratio(gaps, stats[:, column.W2, None], np.nan), axis=0) < 0.5) & (
        bins.flash == 0
    )
    live = (white > 0) & np.all(gaps[:, seen] < 0.5 * stats[:, column.W2, None], axis=1)
    sizes, modes = quick_modes(timing, seen)
    if len(sizes) < FEWEST_MODES or live.sum() < FEWEST_FIBERS:
        return np.array([0 * white, white])
    light = ratio(total[live].sum(axis=0), (flux[:, None] - lost)[live].sum(axis=0))
    z = (total + lost * light)[np.ix_(live, seen)] @ modes
    photons = np.abs(stats[:, column.W2_RATE]) + stats[:, column.W2_DARK]
    known = (np.outer(white, sizes) + photons[:, None] * dt.mean())[live]
    # Whole rows, shorter stretches of them, and each fiber's own flicker.
    causes = np.array([_exposure_to_rows(spectra, fibers), white, flux**2])
    causes /= np.maximum(causes[:, live].mean(axis=1, keepdims=True), 1e-300)
    courses = np.array([sizes, sizes, np.ones(z.shape[1])])
    components, design = causes[:, live, None] * courses[:, None], flux[live, None]
    both, flicker = (
        fit_scatter(z, known, some, design, clip=CLIP) for some in (components, components[2:])
    )
    added, gain = both.amounts[:2] @ causes[:2], flicker.deviance - both.deviance
    real = gain > DETECTION**2 and median(added[live] / white[live]) > LEAST_EXCESS
    return np.array([added * real, white])


def allow_for_rows(found: Curves, variances: np.ndarray, bins: Bins) -> None:
    """Add a `row_variance` to the curves' covariances, as far as they do not have it already."""
    variance = variances[0] - (found.excess - 1) * variances[1]
    for j in np.flatnonzero(found.measured & (variance > 0)).tolist():
        _add(found, j, variance[j] / found.flux[j] ** 2, bins.timing)


def allow_for_frame(found: Curves, bands: int, timing: Timing) -> None:
    """Widen the curves of even light, each from so many ``bands`` of rows, for what those share.

    With 1/f noise, that is nearly as much as they differ by. It cannot be more than the curve's
    own quickest changes.
    """
    for j in np.flatnonzero(found.measured & (found.excess > 1)).tolist():
        sizes, modes = quick_modes(timing, seen := found.seen[j])
        if len(sizes) >= FEWEST_MODES:
            modes = modes * timing.dt[seen, None] / np.sqrt(sizes)
            own = np.trace(modes.T @ found.covariance[j][np.ix_(seen, seen)] @ modes) / len(sizes)
            quick = np.mean(((found.b[j, seen] - 1) @ modes) ** 2) - own
            between = own * (1 - 1 / found.excess[j]) * bands
            _add(found, j, float(np.clip(quick, 0, between)), timing)
