"""The light curves of a fiber spectrograph's exposure.

Each fiber's pixels are summed in bins along its trace, with sky lines in bins of
their own. The lines give the sky's curve. The other bins, less the sky continuum,
give the star's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..kernels.extraction import fiber_weights
from ..kernels.jit import plain
from ..kernels.pool import run_all, spans
from . import curves, field
from .bins import Bins, Curves, bin_ramps, fit_bins
from .layout import Layout
from .light import Light, Sky
from .ramps import Ramps
from .robust import median, quantile, ratio, spread, weighted_median
from .stream import Window
from .survey import Survey

CONTINUUM_BINS = 64
LINE_BINS = 16
BINS = CONTINUUM_BINS + LINE_BINS
BASELINE_COLUMNS = 64
MOST_SKY_SOURCES = 48
THROUGHPUT_SCATTER = 0.15  # between fibers, until their lines say more


@dataclass(frozen=True)
class Fibers:
    """What is known of the fibers, in the layout's order.

    ``sky`` marks sky fibers, ``places`` (fibers, k) says where they look and lie,
    and ``transposed`` that spectra run down the frame's columns.
    """

    layout: Layout
    sky: np.ndarray
    wavelength: np.ndarray | None
    places: np.ndarray
    transposed: bool


@dataclass(frozen=True)
class _Spectra:
    """Mean spectra (fibers, columns), and the pixel maps that they were made with."""

    flux: np.ndarray
    baseline: np.ndarray
    lines: np.ndarray
    response: np.ndarray
    side: np.ndarray
    weight: np.ndarray


def _baseline(flux: np.ndarray) -> np.ndarray:
    """Return the level under any emission lines, by interpolating between blocks."""
    fibers, columns = flux.shape
    blocks = max(columns // BASELINE_COLUMNS, 1)
    width = columns // blocks
    level = np.nan_to_num(quantile(flux[:, : blocks * width].reshape(fibers, blocks, width), 0.4))
    place = np.clip((np.arange(columns) + 0.5) / width - 0.5, 0, blocks - 1)
    left = place.astype(int)
    right = np.minimum(left + 1, blocks - 1)
    return level[:, left] + (level[:, right] - level[:, left]) * (place - left)


def _widen(marks: np.ndarray, columns: int) -> np.ndarray:
    return ndimage.maximum_filter1d(marks, 2 * columns + 1, axis=1)


def _mean_spectra(ramps: Ramps, survey: Survey, fibers: Fibers, usable: np.ndarray) -> _Spectra:
    layout, half = fibers.layout, fibers.layout.half_width
    side, weight = np.empty(ramps.shape, np.int32), np.empty(ramps.shape, np.float32)
    sums = np.empty((3, *layout.centers.shape[::-1]))

    def across(image: np.ndarray) -> np.ndarray:
        return image if fibers.transposed else image.T

    def weigh(columns: slice) -> None:
        ivar = plain(across(usable)[columns] / across(ramps.read_var)[columns])
        sides, weights = np.empty(ivar.shape, np.int32), np.empty(ivar.shape, np.float32)
        out = np.empty((3, len(ivar), len(layout.order)))
        starts, profiles = layout.profiles(columns, half)
        rate = plain(across(survey.rate)[columns])
        fiber_weights(layout.centers[columns], starts, profiles, ivar, rate, sides, weights, out)
        across(side)[columns], across(weight)[columns] = sides, weights
        sums[:, :, columns] = np.swapaxes(out, 1, 2)

    run_all(weigh, layout.batches(), ramps.stream.threads)
    flux, baseline = np.empty((2, *sums.shape[1:]))
    lines = np.empty(flux.shape, bool)
    time = max(survey.time, 1e-30)

    def find_lines(span: slice) -> None:
        response, signal, variance = sums[:, span]
        flux[span] = ratio(signal, response, np.nan)
        baseline[span] = base = _baseline(flux[span])
        noise = np.sqrt(2 * ratio(variance, response**2) / time**2 + 1.2 * np.abs(base) / time)
        lines[span] = _widen(flux[span] - base > 5 * noise + 0.3 * np.abs(base), 2)

    run_all(find_lines, spans(len(flux), 32), ramps.stream.threads)
    return _Spectra(flux, baseline, lines, sums[0], side, weight)


def _sky_lines(spectra: _Spectra, fibers: Fibers, sky: np.ndarray) -> np.ndarray:
    """Carry the lines of the nearest sky fiber over to each fiber.

    A bright star hides lines that still matter, and its own spectrum cannot show them.
    """
    rows = fibers.layout.centers.mean(axis=0)
    nearest = sky[np.abs(rows[:, None] - rows[sky]).argmin(axis=1)]
    if fibers.wavelength is None:
        return _widen(spectra.lines[sky], 1)[np.searchsorted(sky, nearest)]
    marks = np.empty(spectra.lines.shape, bool)
    for k in sky:
        order = np.argsort(fibers.wavelength[k])
        grid, known = fibers.wavelength[k, order], spectra.lines[k, order]
        marks[nearest == k] = np.interp(fibers.wavelength[nearest == k], grid, known, 0, 0) > 0.5
    return marks


def _sum_columns(label: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum (fibers, columns) values into (fibers, BINS)."""
    return np.bincount(label.ravel(), values.ravel(), len(label) * BINS).reshape(-1, BINS)


def _live_sky_fibers(spectra: _Spectra, fibers: Fibers) -> np.ndarray:
    sky = np.flatnonzero(fibers.sky)
    flux = spectra.flux[sky]
    low, high = (quantile(flux, q)[:, None] for q in (0.01, 0.995))  # without bad pixels
    light = np.nansum(np.clip(flux, low, high), axis=1)
    return sky[light > 0.3 * np.maximum(median(light), 0)]


def _throughput(
    spectra: _Spectra, sky_lines: np.ndarray, label: np.ndarray, sky: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how much sky each fiber gets, judged by its lines, and how uncertain that is."""
    seen = sky_lines & np.isfinite(spectra.flux)
    lines, under = (
        _sum_columns(label, np.where(seen, light, 0))[:, CONTINUUM_BINS:]
        for light in (spectra.flux - spectra.baseline, spectra.baseline)
    )
    typical = np.maximum(median(lines[sky], axis=0), 0)
    # Capped, so that a bad pixel in the strongest line cannot outvote the others.
    votes = np.fmin(typical, quantile(typical[typical > 0], 0.75))
    measured = np.clip(weighted_median(ratio(lines, typical, np.nan), votes), 0, 2)
    if not (typical.any() and spread(measured[sky]) < 0.3):  # The lines are too weak to go by.
        return np.ones(len(lines)), np.full(len(lines), THROUGHPUT_SCATTER)
    # A star's own features blur the level under the lines.
    blur = 0.1 * np.abs(under).sum(axis=1) / typical.sum()
    trust = THROUGHPUT_SCATTER**2 / (THROUGHPUT_SCATTER**2 + blur**2)
    return 1 + trust * (measured - 1), blur * np.sqrt(trust)


def _continuum(bins: Bins, seen: np.ndarray, sky: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the sky continuum in bins that have ``seen`` so much of it, and its relative error."""
    rate = bins.rate.reshape(-1, BINS)[sky, :CONTINUUM_BINS]
    own = ratio(rate, seen[sky], np.nan)
    level = np.nan_to_num(median(own, axis=0))
    scatter = ratio(spread(median(own - level)), level.mean()) if len(sky) > 2 else 0.1
    return seen * level, float(np.fmax(scatter, 0.02))


def _continuum_from_dilution(found: Curves, sky: np.ndarray, response: np.ndarray) -> float:
    """Infer the sky continuum from how much less the faint fibers vary than the bright."""
    known = np.flatnonzero(found.measured & found.seen.all(axis=1))
    if len(known) < 12:
        return 0.0
    flux = found.flux[known] / response[known]
    order = np.argsort(flux)
    faint, bright = order[: len(order) // 4], order[-len(order) // 4 :]
    change = found.b[known] - sky[known]
    full = change[bright].mean(axis=0)
    if median(flux[bright]) < 5 * median(flux[faint]) or full.std() < curves.THRESHOLD:
        return 0.0
    levels = flux[faint] * (1 - change[faint] @ full / (full @ full))
    level = float(median(levels))
    return min(level, flux.min()) if level > 4 * spread(levels) / np.sqrt(len(faint)) else 0.0


def _sky_curves(found: Curves, fibers: Fibers, sources: np.ndarray, bins: Bins) -> Sky | None:
    if not found.measured.any():
        return None
    return Sky(*field.predict(found, fibers.places, sources, bins.timing, bins.threads))


def _with_sky_fibers(
    bins: Bins,
    fibers: Fibers,
    response: np.ndarray,
    throughput: tuple[np.ndarray, np.ndarray],
    sky: np.ndarray,
) -> tuple[Curves, Sky | None]:
    labels = np.arange(response.size).reshape(-1, BINS)
    found = fit_bins(bins, labels[sky, CONTINUUM_BINS:])
    if 2 * found.measured.sum() < len(sky):
        found = fit_bins(bins, labels[sky])
    curve = _sky_curves(found, fibers, sky, bins)
    known = np.ones((len(labels), 1)) if curve is None else curve.local
    level, doubt = _continuum(bins, throughput[0][:, None] * response[:, :CONTINUUM_BINS], sky)
    stars = fit_bins(bins, labels[:, :CONTINUUM_BINS], level, known)
    # An error in the continuum's level would move b toward the sky's curve or away.
    error = ratio(np.hypot(doubt, throughput[1]) * stars.other, stars.flux)
    stars.measured &= error < 0.3
    for j in np.flatnonzero(stars.measured & stars.seen.all(axis=1)):
        shift = error[j] * (stars.b[j] - known[j])
        stars.covariance[j] += np.outer(shift, shift)
    return stars, curve


def _without_sky_fibers(
    bins: Bins, fibers: Fibers, response: np.ndarray, under_lines: np.ndarray
) -> tuple[Curves, Sky | None]:
    labels = np.arange(response.size).reshape(-1, BINS)
    continuum, lines = labels[:, :CONTINUUM_BINS], labels[:, CONTINUUM_BINS:]
    stars = fit_bins(bins, continuum)
    if not stars.measured.any():  # All the light is in lines, as for an arc lamp.
        return fit_bins(bins, labels), None
    under_lines = under_lines[:, CONTINUUM_BINS:]
    excess = np.sum(bins.rate[lines] - under_lines, axis=1)
    contrast = ratio(excess, np.abs(under_lines).sum(axis=1) + 0.1 * np.abs(excess))
    sources = np.argsort(-contrast, kind="stable")[:MOST_SKY_SOURCES]
    sources = np.sort(sources[contrast[sources] > 0.3])
    # Lines in a few of many fibers belong to their targets, or are hot pixels.
    if len(sources) < min(len(labels), MOST_SKY_SOURCES) / 4:
        return stars, None
    beneath = np.where(stars.measured[sources, None], stars.b[sources], 1.0)
    found = fit_bins(bins, lines[sources], under_lines[sources], beneath)
    curve = _sky_curves(found, fibers, sources, bins)
    if curve is not None:
        seen = response[:, :CONTINUUM_BINS]
        level = _continuum_from_dilution(stars, curve.local, seen.sum(axis=1))
        if level:
            del stars
            stars = fit_bins(bins, continuum, level * seen, curve.local)
            stars.measured &= stars.flux > stars.other
    return stars, curve


def measure_fibers(ramps: Ramps, survey: Survey, fibers: Fibers, where: np.ndarray | None) -> Light:
    """Measure a curve for every fiber and for the sky, from the pixels in ``where``."""
    usable = survey.usable if where is None else survey.usable & where
    spectra = _mean_spectra(ramps, survey, fibers, usable)
    count, columns = spectra.flux.shape
    sky = _live_sky_fibers(spectra, fibers)
    sky_lines = _sky_lines(spectra, fibers, sky) if len(sky) else spectra.lines
    x = np.arange(columns, dtype=np.int32)
    line_bin = CONTINUUM_BINS + x * LINE_BINS // columns
    label = np.where(spectra.lines | sky_lines, line_bin, x * CONTINUUM_BINS // columns)
    label += BINS * np.arange(count, dtype=np.int32)[:, None]

    index = np.empty(ramps.shape, np.int32)

    def assign(window: Window) -> tuple[np.ndarray, np.ndarray]:
        side, along = (
            spectra.side[window],
            x[window[0], None] if fibers.transposed else x[window[1]],
        )
        labels = label.take((side >> 1) * columns + along)
        index[window] = 2 * side + (labels % BINS >= CONTINUUM_BINS)
        return labels, spectra.weight[window]

    bins = bin_ramps(ramps, survey, assign, count * BINS)
    response = _sum_columns(label, spectra.response)
    if len(sky):
        throughput = _throughput(spectra, sky_lines, label, sky)
        stars, curve = _with_sky_fibers(bins, fibers, response, throughput, sky)
    else:
        under_lines = _sum_columns(label, spectra.response * spectra.baseline)
        stars, curve = _without_sky_fibers(bins, fibers, response, under_lines)
    stars = replace(stars, measured=stars.measured & ~fibers.sky)
    field.share(stars, fibers.places, ramps.timing, ramps.stream.threads)

    # Four entries for each fiber: below and above its center, off and on a sky line.
    own = np.repeat(np.arange(count), 4)
    neighbor = np.clip(own + np.tile([-1, -1, 1, 1], count), 0, count - 1)
    members = np.stack([1 + own, 1 + count + own, 1 + neighbor], axis=1)
    brightness = np.maximum(median(spectra.baseline[:, :: BASELINE_COLUMNS // 2]), 0)
    share = np.clip(ratio(stars.other, stars.other + stars.flux, 1.0), 0, 1)
    # Without sky fibers, all that is sure is that no fiber has less light than the sky.
    doubt = 0.4 * share if len(sky) else 0.6 * ratio(quantile(brightness, 0.1), brightness, 1.0)
    # Real profiles have wings that the traces do not describe, so this is generous.
    spill = 0.3 * np.sqrt(ratio(brightness[neighbor], brightness[own], np.inf))
    priors = np.stack([share[own], share[neighbor], spill, 0.1 + doubt[own]], axis=1)
    priors[1::2] = np.nan
    return Light(stars, curve, np.empty((0, count)), members, index, priors)
