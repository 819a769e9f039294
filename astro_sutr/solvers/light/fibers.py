"""The light curves of a fiber spectrograph's exposure.

The bins on sky lines give the sky's curve. The other bins, less the sky continuum and
scattered light, give the star's.
"""

from dataclasses import replace

import numpy as np

from ...kernels import binning as column
from ..base import curves
from ..base.ramps import Ramps
from ..base.robust import CLIP, median, quantile, ratio, spread
from . import field
from .bins import Bins, Curves, fit_bins
from .fiberbins import Binned, bin_fibers
from .plan import Light, Sky
from .rownoise import allow_for_rows
from .skylines import (
    BASELINE_COLUMNS,
    BINS,
    CONTINUUM_BINS,
    Fibers,
    sum_columns,
)
from .survey import Survey

MOST_SKY_SOURCES = 48

CONTINUUM_REACH = 3  # bins on either side, whose median outvotes an unmarked line
SKY_SCATTER = 0.1  # of the continuum between fibers, if too few show it
LEAST_SKY_ERROR = 0.02  # of the continuum, for flat-fielding and scattered light
FEWEST_STARS = 12  # so that the faintest and brightest quarters have three each
LEAST_RANGE = 5  # in brightness between those, for dilution to show
MOST_SKY_ERROR = 0.3  # of a star's light; beyond it b is more the sky's than its own
CONTRAST_CAP = 0.1  # of the lines counts as continuum, so that no dark fiber ranks first
LEAST_CONTRAST = 0.3  # of lines over continuum, for the star not to rule their curve
LINED_PART = 4  # The sky's lines show in at least one of so many fibers.
DILUTION_ERROR = 0.15  # of a continuum that was inferred from dilution
CONTINUUM_SHARE = 0.2  # of airglow's light in lines is what its continuum may hold
MOST_SHIFT = 0.5  # of the way to the sky's curve; a linear error means nothing beyond it
SHARE_ERROR = 0.4  # of the sky's share in a pixel, given sky fibers
BLIND_SHARE_ERROR = 0.6  # of the most that this share can be, without them
LEAST_SHARE_ERROR = 0.1  # for the profiles' own errors
DIMMEST = 0.1  # the quantile of fibers that stands for sky alone; below it are dead ones
STRAY_SIGMA = 3  # for scattered light to be allowed for; a false alarm costs nothing
FEWEST_INTERVALS = 4  # to tell two curves apart
SPILL = 0.3  # a neighbor's share: generous, as real profiles have wings that traces lack


def _continuum(bins: Bins, seen: np.ndarray, sky: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the sky continuum for each unit that a bin has ``seen``, and its error."""
    own = ratio(bins.rate.reshape(-1, BINS)[sky, :CONTINUUM_BINS], seen[sky], np.nan)
    around = np.pad(own, ((0, 0), (CONTINUUM_REACH,) * 2), constant_values=np.nan)
    around = np.lib.stride_tricks.sliding_window_view(around, 2 * CONTINUUM_REACH + 1, axis=1)
    level = np.nan_to_num(median(np.swapaxes(around, 0, 1).reshape(CONTINUUM_BINS, -1)))
    noise = 2 * spread((own - level).ravel()) / np.sqrt(max(np.isfinite(own).sum(), 1))
    scatter = spread(median(own - level)) if len(sky) > 2 else SKY_SCATTER * level.mean()
    return level, float(np.fmax(np.hypot(noise, scatter), LEAST_SKY_ERROR * abs(level.mean())))


def _allow_for(stars: Curves, error: np.ndarray, sky: np.ndarray) -> None:
    """Widen the covariances for an ``error`` in the continuum, as a fraction of the star.

    Such an error would move b toward the sky's curve or away from it.
    """
    for j in np.flatnonzero(stars.measured & stars.seen.all(axis=1)):
        shift = error[j] * (stars.b[j] - sky[j])
        stars.covariance[j] += np.outer(shift, shift)


def _continuum_from_dilution(found: Curves, sky: np.ndarray, response: np.ndarray) -> float:
    """Infer the sky continuum from how much less the faint fibers vary than the bright."""
    known = np.flatnonzero(found.measured & found.seen.all(axis=1))
    if len(known) < FEWEST_STARS:
        return 0.0
    flux = found.flux[known] / response[known]
    order = np.argsort(flux)
    faint, bright = order[: len(order) // 4], order[-len(order) // 4 :]
    change = found.b[known] - sky[known]
    full = change[bright].mean(axis=0)
    if median(flux[bright]) < LEAST_RANGE * median(flux[faint]) or full.std() < curves.THRESHOLD:
        return 0.0
    levels = flux[faint] * (1 - change[faint] @ full / (full @ full))
    level = float(median(levels))
    return min(level, flux.min()) if level > CLIP * spread(levels) / np.sqrt(len(faint)) else 0.0


def _sky_curves(found: Curves, fibers: Fibers, sources: np.ndarray, bins: Bins) -> Sky | None:
    if not found.measured.any():
        return None
    return Sky(*field.predict(found, fibers.places, sources, bins.timing, bins.threads))


def _stray_share(binned: Binned, stars: Curves, sky: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the share of the sky fibers' continuum that follows the stars, and their curve.

    That is their scattered light. The share is 0 unless it is significant.
    """
    bins, dt, chosen = binned.bins, binned.bins.timing.dt, binned.continuum[binned.sky].ravel()
    weights = stars.flux * (stars.measured & stars.seen.all(axis=1))
    if not weights.sum() > 0:
        return 0.0, np.ones(len(dt))
    mean, own = weights @ stars.b / weights.sum(), sky[binned.sky % len(sky)].mean(axis=0)
    (total, lost, gaps), stats = bins.sums[chosen].sum(axis=0), bins.stats[chosen].sum(axis=0)
    seen = (gaps < stats[column.W2] / 2) & (bins.flash == 0)
    if seen.sum() < FEWEST_INTERVALS:
        return 0.0, mean
    noise = binned.noise[:, binned.sky].sum() * bins.timing.read_covariance
    noise += np.diag(dt) * abs(stats[column.W2_RATE])
    design = np.column_stack([own * dt, (mean - own) * dt, total + lost * dt])[seen]
    gram = design.T @ np.linalg.solve(noise[np.ix_(seen, seen)], design)
    covariance = np.linalg.pinv(gram[:2, :2])
    level, stray = covariance @ gram[:2, 2]
    real = level > 0 and stray > STRAY_SIGMA * np.sqrt(covariance[1, 1])
    return min(float(stray / level), 1) if real else 0.0, mean


def _with_sky_fibers(binned: Binned, fibers: Fibers) -> tuple[Curves, Sky | None]:
    bins, sky, seen = binned.bins, binned.sky, binned.seen
    labels = np.arange(binned.response.size).reshape(-1, BINS)
    found = fit_bins(bins, labels[sky, CONTINUUM_BINS:])
    if 2 * found.measured.sum() < len(sky):
        found = fit_bins(bins, labels[sky])
    curve = _sky_curves(found, fibers, sky, bins)
    known = np.ones((len(labels), 1)) if curve is None else curve.local
    level, doubt = _continuum(bins, seen, sky)
    stars = fit_bins(bins, labels[:, :CONTINUUM_BINS], seen * level, known)
    stray, field_curve = _stray_share(binned, stars, known)
    if stray:
        known = known + stray * (field_curve - known)
        stars = fit_bins(bins, labels[:, :CONTINUUM_BINS], seen * level, known)
    error = ratio(
        np.hypot(doubt * seen.sum(axis=1), binned.throughput[1] * stars.other), stars.flux, np.inf
    )
    stars.measured &= error < MOST_SKY_ERROR
    _allow_for(stars, error, known)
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
    contrast = ratio(excess, np.abs(under_lines).sum(axis=1) + CONTRAST_CAP * np.abs(excess))
    sources = np.argsort(-contrast, kind="stable")[:MOST_SKY_SOURCES]
    sources = np.sort(sources[contrast[sources] > LEAST_CONTRAST])
    # Lines in a few of many fibers belong to their targets, or are hot pixels.
    if len(sources) < min(len(labels), MOST_SKY_SOURCES) / LINED_PART:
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
        doubt = DILUTION_ERROR * level or CONTINUUM_SHARE * median(
            ratio(excess, response.sum(axis=1))[sources]
        )
        _allow_for(
            stars, np.minimum(ratio(doubt * seen.sum(axis=1), stars.flux), MOST_SHIFT), curve.local
        )
    return stars, curve


def _sky_share(plain: Binned, binned: Binned, stars: Curves, curve: Sky | None) -> np.ndarray:
    """Return the share of the light on each fiber's continuum that follows the sky's curve."""
    other, total = stars.other, stars.other + stars.flux
    if not len(plain.sky):
        return np.clip(ratio(other, total, 1.0), 0, 1)
    if plain is not binned:  # Those bins are blind to the light between the fibers.
        other = plain.seen @ _continuum(plain.bins, plain.seen, plain.sky)[0]
        total = plain.bins.rate[plain.continuum].sum(axis=1)
    known = np.ones((1, stars.b.shape[1])) if curve is None else curve.local
    return np.clip(ratio(other, total, 1.0), 0, 1) * (1 - _stray_share(plain, stars, known)[0])


def measure_fibers(ramps: Ramps, survey: Survey, fibers: Fibers, where: np.ndarray | None) -> Light:
    """Measure a curve for every fiber and for the sky, from the pixels in ``where``."""
    usable = survey.usable if where is None else survey.usable & where
    plain, binned = bin_fibers(ramps, survey, fibers, usable)
    spectra, sky, label, bins = binned.spectra, binned.sky, binned.label, binned.bins
    count, response = len(label), binned.response
    if len(sky):
        stars, curve = _with_sky_fibers(binned, fibers)
    else:
        under_lines = sum_columns(label, spectra.response * spectra.baseline)
        stars, curve = _without_sky_fibers(bins, fibers, response, under_lines)
    stars = replace(stars, measured=stars.measured & ~fibers.sky)
    allow_for_rows(stars, binned.noise, bins)
    share = _sky_share(plain, binned, stars, curve)
    field.share(stars, fibers.places, ramps.timing, ramps.stream.threads)

    # Four entries for each fiber: below and above its center, off and on a sky line.
    own = np.repeat(np.arange(count), 4)
    neighbor = np.clip(own + np.tile([-1, -1, 1, 1], count), 0, count - 1)
    members = np.stack([1 + own, 1 + count + own, 1 + neighbor], axis=1)
    brightness = np.maximum(median(spectra.baseline[:, :: BASELINE_COLUMNS // 2]), 0)
    # Without sky fibers, all that is sure is that no fiber has less light than the sky.
    doubt = (
        SHARE_ERROR * share
        if len(sky)
        else BLIND_SHARE_ERROR * ratio(quantile(brightness, DIMMEST), brightness, 1.0)
    )
    spill = SPILL * np.sqrt(ratio(brightness[neighbor], brightness[own], np.inf))
    priors = np.stack([share[own], share[neighbor], spill, LEAST_SHARE_ERROR + doubt[own]], axis=1)
    priors[1::2] = np.nan
    return Light(
        stars, curve, np.empty((0, count)), members, binned.index, priors, survey.lasting, None
    )
