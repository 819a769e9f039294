"""How far the pixels of a frame depart from their curves.

When the seeing or the pointing changes, each pixel has a curve of its own, but the
curves of a frame span few dimensions. These are the modes: the leading components
of the lit pixels' residuals over their rates, beyond what noise explains. What the
modes leave is taken to be new in every interval.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...kernels.flexible import fit_flexible
from ...kernels.jit import plain
from ...kernels.neighborhoods import box_sums
from ...kernels.rigid import PRIOR_WIDTH
from ..base.linear import covariance_bands, solve_bands
from ..base.mixtures import CurveMap
from ..base.ramps import Pixels, Ramps
from ..base.robust import quantile, quantiles, ratio, thinned
from ..base.stream import Block, Window
from ..base.timing import Timing
from .rownoise import row_share
from .survey import Survey

MOST_MODES = 12
LIT, WORTH_SAMPLING = 3.0, 10.0  # sigma of a pixel's rate
# Half-widths, and factors on the mean light there. Wings depart by more than their own light.
SURROUNDINGS = ((1, 1.0), (4, 2.0))
FEWEST_PIXELS = 12
SAMPLE_VALUES = 2**17
SAMPLE_BLOCKS = 24
LEADERS = 0.05  # the share of the sample that gets the top weight, so that none decides alone
NOISE_DOUBT = 0.25  # of the noise's variance: a wrong gain must not pass for a mode
OUTLIER = 5.0  # sigma
FLAT = 30.0  # the strongest direction over the weakest, below which a departure is like noise
NARROWER = 0.5
HIT = 8.0  # sigma, to leave a pixel out of the sample
MOST_LEVERAGE = 0.4
FEW = 0.005  # of the sample
TIERS = (0, 0.1, 0.3, 0.6, 1)  # of the sample, from bright to faint
ALIKE = 1.5  # the ratio of noise variances within which a sample's tiers are no evidence
ROWS_ALIKE = 4  # neighboring rows that have nearly the same 1/f noise
NEGLIGIBLE = 0.008  # of the largest mode
UNSEEN = 0.08  # of the departure: what may lie in modes too weak to measure

BRIEF = 0.5  # of a pixel's light in one interval marks a scan or a hit
FEWEST_SAMPLED = 512  # pixels, however long the ramps are
WHOLE_PART = 4  # Pixels with gaps are left out if one in so many has none.
USUAL = 0.9  # the quantile that stands for departing pixels, above which lie the hits
ENOUGH = 4 * FEWEST_PIXELS  # for a mode that no few pixels decide
MOST_LEADERS = 0.7  # of a small sample, so that its faintest still count less
HIT_PART = 4  # Hits can explain one in so many directions; more are light.
FREE_SIGMA = 5  # by which the rest must exceed the noise
SPARE_MODES = 4  # for those that the tiers do not share
HIT_FACTOR = 4  # over the usual drop in chi-squared, where the modes fit loosely


@dataclass(frozen=True)
class Departure:
    """The rms light of ``modes`` (n, k) and of the ``free`` rest (n,), per unit of ``scale``.

    ``scale`` maps the rate that departs, and is 0 where a pixel follows its curves.
    ``like_noise`` says that no pattern in time stands out, as when the gain is wrong.
    """

    modes: np.ndarray
    free: np.ndarray
    scale: np.ndarray
    like_noise: bool = False

    @staticmethod
    def none(count: int, shape: tuple[int, int]) -> "Departure":
        """Return the departure of a frame that follows its curves."""
        return Departure(
            np.zeros((count, 0)), np.zeros(count), np.broadcast_to(np.float32(0), shape)
        )

    def __bool__(self) -> bool:
        return bool(self.modes.size or self.free.any())

    @property
    def loose(self) -> bool:
        """Whether it leaves a pixel so much freedom that a hit can hide in its fit."""
        return bool(self.free.any() or 2 * self.modes.shape[1] > len(self.free))

    def size(self, timing: Timing) -> float:
        """Return the rms departure as a fraction of the light."""
        return float(
            np.sqrt((np.sum(self.modes**2) + self.free @ self.free) / (timing.dt @ timing.dt))
        )

    def fit(
        self,
        pixels: Pixels,
        index: np.ndarray,
        scale: np.ndarray,
        bases: np.ndarray,
        timing: Timing,
        seen: np.ndarray,
        pair_cost: float | None = None,
    ) -> np.ndarray:
        """Return rate, error, chi-squared, dof, and the worst drop with its place: (6, pixels).

        The search for jumps gives its ``pair_cost``. It has no bias to fear, so its priors
        are narrower.
        """
        out, noise = np.empty((6, len(index))), (pixels.read_var, pixels.dark)
        free = np.maximum(self.free, UNSEEN * self.size(timing) * timing.dt)
        model = (
            index,
            bases,
            plain(scale),
            plain(self.modes * (1 if pair_cost is None else NARROWER)),
            free * seen,
            seen,
        )
        fit_flexible(
            pixels.d, *noise, *model, timing.terms, pair_cost or 0.0, pair_cost is not None, out
        )
        return out


@dataclass(frozen=True)
class _Sample:
    pixels: Pixels
    index: np.ndarray
    scale: np.ndarray
    row: np.ndarray

    def take(self, which: np.ndarray) -> "_Sample":
        maps = (one[which] for one in (self.index, self.scale, self.row))
        return _Sample(self.pixels.take(which), *maps)


def _gather(
    ramps: Ramps, survey: Survey, model: CurveMap, scale: np.ndarray, noise: np.ndarray | float
) -> _Sample | None:
    """Return the brightest pixels and a spread of the other lit ones, from some of the blocks."""
    windows = ramps.stream.windows()
    # Light that comes in an interval or two, as in a scan, says nothing of the modes.
    brief = survey.plain - survey.lasting > BRIEF * scale + OUTLIER * survey.noise
    merit = np.where(survey.usable & ~brief, scale / noise, 0)
    best = np.array([merit[window].max() for window in windows])
    lit = np.flatnonzero(best > WORTH_SAMPLING)
    spread = lit[np.linspace(0, len(lit) - 1, min(len(lit), SAMPLE_BLOCKS // 2)).astype(int)]
    brightest = lit[np.argsort(-best[lit], kind="stable")[: SAMPLE_BLOCKS // 2]]
    chosen: list[Window] = [windows[k] for k in np.union1d(spread, brightest)]
    values = np.sort(np.concatenate([[0], *(merit[w][merit[w] > WORTH_SAMPLING] for w in chosen)]))
    if len(values) <= FEWEST_PIXELS:
        return None
    half = max(SAMPLE_VALUES // len(ramps.timing.dt), FEWEST_SAMPLED) // 2
    top, step = values[max(len(values) - half, 1)], len(values) // half + 1
    ties = max(np.sum(values >= top) // half, 1)

    def work(block: Block) -> _Sample:
        own = merit[block.window].ravel()
        which = np.flatnonzero(own > WORTH_SAMPLING)
        which = np.union1d(which[::step], which[own[which] >= top][::ties])
        index, size = (array[block.window].ravel()[which] for array in (model.index, scale))
        row = block.window[0].start + which // block.reads.shape[2]
        return _Sample(ramps.chunk(block).take(which), index, size, row)

    parts = list(ramps.stream.map(work, chosen))
    sample = _Sample(
        Pixels.join([part.pixels for part in parts]),
        np.concatenate([part.index for part in parts]),
        np.concatenate([part.scale for part in parts]).astype(float),
        np.concatenate([part.row for part in parts]),
    )
    sample.pixels.d[survey.events.flash != 0] = np.nan
    gaps = np.isnan(sample.pixels.d).sum(axis=0)
    whole = gaps == gaps.min()
    return (
        sample.take(whole) if whole.sum() > max(len(gaps) / WHOLE_PART, FEWEST_PIXELS) else sample
    )


@dataclass(frozen=True)
class _Residuals:
    """Residuals (n, pixels) over the scale. Their noise is ``bands`` less the ``fitted`` parts.

    Of that noise, the pixels of one ``strip`` have the variance ``striped`` in common.
    """

    values: np.ndarray
    bands: np.ndarray
    fitted: np.ndarray
    light: np.ndarray
    strip: np.ndarray
    striped: np.ndarray

    @staticmethod
    def of(sample: _Sample, bases: np.ndarray, timing: Timing, shared: float) -> "_Residuals":
        d, usable = sample.pixels.d, ~np.isnan(sample.pixels.d)
        x = bases.T.take(sample.index, axis=2) * usable
        mean = ratio(np.nansum(d, axis=0), x[0].sum(axis=0))
        light = x[0].mean(axis=1)
        x[1:] *= PRIOR_WIDTH * mean
        flat = timing.bands(np.ones(len(d)))
        bands = covariance_bands(sample.pixels, flat, 0 * mean)
        bands += np.moveaxis(timing.bands(np.abs(x[0] * mean).T / timing.dt)[:, 2], 0, 2)
        u = np.array(solve_bands(bands, d, *x))
        gram = np.einsum("jip,kip->pjk", u, x)
        gram += np.diag([1e-300, 1, 1]) + 1e-12 * gram * np.eye(3)
        root = np.linalg.inv(np.linalg.cholesky(gram))
        root = np.moveaxis(root, 0, 2).copy()
        fitted, dual = (np.einsum("jkp,kip->jip", root, one) for one in (x, u))
        d = np.nan_to_num(d)
        values = d - np.einsum("jip,jp->ip", fitted, np.einsum("jip,ip->jp", dual, d))
        bands *= usable
        bands[1, 1:] *= usable[:-1]
        scale, strip = sample.scale, sample.row // ROWS_ALIKE
        striped = shared * sample.pixels.read_var * timing.terms[1].mean() / scale**2
        return _Residuals(values / scale, bands / scale**2, fitted / scale, light, strip, striped)

    @cached_property
    def variance(self) -> np.ndarray:
        """The noise of each pixel's typical residual."""
        return self.bands[0].mean(axis=0)

    def ordinary(self) -> np.ndarray:
        """Say which pixels have no residual far beyond their noise and the others' residuals."""
        usual = quantile(np.abs(self.values), USUAL)[:, None]
        return np.all(self.values**2 < OUTLIER**2 * (self.bands[0] + usual**2) + 1e-300, axis=0)

    def leverage(self, use: np.ndarray) -> np.ndarray:
        """Return the largest share that each pixel has in any mode of those in ``use``."""
        square, _, noise, _ = self.moments(use)
        matrix = square + 2 * noise + np.diag(np.diag(noise) == 0)
        return self.weights(use) * np.sum(self.values * (np.linalg.inv(matrix) @ self.values), 0)

    def weights(self, use: np.ndarray) -> np.ndarray:
        """Return weights that sum to 1 over the pixels in ``use``."""
        share = max(LEADERS, min(ENOUGH / use.sum(), MOST_LEADERS))
        weight = use / np.maximum(self.variance, quantile(self.variance[use], share))
        return weight / weight.sum()

    def stripes(self, use: np.ndarray) -> tuple[float, float]:
        """Return the share of the noise that rows have in common, and its worth in strips."""
        weight = self.weights(use)
        sums = np.bincount(self.strip, weight * self.striped)
        share = sums.sum() / (weight @ self.variance)
        return float(share), float(ratio(sums.sum() ** 2, sums @ sums, 1.0))

    def moments(self, use: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the mean square, its noise after and before the fit, and its worth in pixels."""
        weight = self.weights(use)
        diagonal, below = self.bands @ weight
        noise = np.diag(diagonal) + np.diag(below[1:], 1) + np.diag(below[1:], -1)
        some = np.flatnonzero(use)
        parts = (one.take(some, 1) * np.sqrt(weight[some]) for one in (self.values, *self.fitted))
        square, *less = (part @ part.T for part in parts)
        worth = (weight @ self.variance) ** 2 / np.sum((weight * self.variance) ** 2)
        return square, noise - sum(less), noise, float(worth)


def _components(residuals: _Residuals, use: np.ndarray, dt: np.ndarray) -> Departure:
    """Return the modes that stand out of the noise, and the free rest. They have no scale yet."""
    square, expected, noise, worth = residuals.moments(use)
    seen = np.diag(noise) > 0
    count, within = int(seen.sum()), np.ix_(seen, seen)
    root = np.linalg.cholesky(noise[within] + 1e-12 * np.diag(np.diag(noise[within])))
    whitened = np.linalg.solve(root, np.linalg.solve(root, (square - expected)[within]).T)
    strength, directions = np.linalg.eigh(whitened)
    # The largest eigenvalue of pure noise (Marchenko and Pastur 1967), with room for its scatter.
    edge = (1 + (np.sqrt(count) + 2) / np.sqrt(worth)) ** 2 * (1 + NOISE_DOUBT) - 1
    # A few rows' 1/f noise is a few patterns in time, however many pixels show them.
    shared, strips = residuals.stripes(use)
    striped = edge + shared * (1 + (np.sqrt(count) + 2) / np.sqrt(strips)) ** 2
    above = np.flatnonzero(strength > edge)[::-1]
    real, stripes = (above, above[:0]) if np.any(strength > striped) else (above[:0], above)
    # A few small hits in one interval make a direction too, but it goes when they do.
    parts = (np.linalg.solve(root.T, directions[:, real]).T @ residuals.values[seen]) ** 2
    parts = np.sort(parts * residuals.weights(use), axis=1)
    hits = real[strength[real] - parts[:, -int(FEW * use.sum() + 2) :].sum(axis=1) <= edge / 2]
    real = real[~np.isin(real, hits)]
    vectors = np.zeros((len(dt), count))
    vectors[seen] = root @ directions
    vectors -= np.outer(residuals.light, ratio(vectors.sum(axis=0), residuals.light.sum()))
    kept = real[:MOST_MODES]
    rest = np.setdiff1d(np.arange(count), [*kept, *stripes, *hits[: count // HIT_PART + 1]])
    left = 0.0
    if len(rest) and strength[rest].mean() > NOISE_DOUBT + FREE_SIGMA * np.sqrt(
        2 / (worth * len(rest))
    ):
        # The free part must account for what the rest adds to chi-squared.
        unit = np.sum((np.linalg.solve(root.T, directions[:, rest]) * dt[seen, None]) ** 2)
        left = strength[rest].sum() / unit
    # The mixture has taken up to three directions, so the fourth is the weakest that is left.
    like_noise = count > 5 and strength[3] > max(2 * NOISE_DOUBT, strength[-1] / FLAT)
    modes, free = vectors[:, kept] * np.sqrt(strength[kept]), np.sqrt(left) * dt * seen
    return Departure(modes, free, np.zeros((0, 0)), bool(like_noise))


def _leading(modes: np.ndarray) -> np.ndarray:
    """Return the fewest modes that span the same covariance, near enough."""
    if not modes.size:
        return modes
    directions, sizes, _ = np.linalg.svd(modes, full_matrices=False)
    return (directions * sizes)[
        :, : min(np.sum(sizes > NEGLIGIBLE * sizes[0]), MOST_MODES + SPARE_MODES)
    ]


def _in_tiers(residuals: _Residuals, use: np.ndarray, dt: np.ndarray) -> Departure:
    """Join the departures of a sample and of its tiers of brightness.

    Cores and wings depart in ways of their own, and the faint would be lost among the bright.
    """
    rank = np.argsort(np.argsort(residuals.variance, kind="stable")) / len(use)
    edges = TIERS if len(use) > ENOUGH / TIERS[1] else TIERS[::2]
    least, most = quantiles(residuals.variance, (LEADERS, 1 - LEADERS))
    parts = []
    for tier in (use, *(use & (rank >= low) & (rank < high) for low, high in pairwise(edges))):
        for _ in range(2):
            if tier.sum() >= FEWEST_PIXELS:  # A mode that one pixel makes is a hit.
                tier = tier & (residuals.leverage(tier) < MOST_LEVERAGE)
        if tier.sum() >= FEWEST_PIXELS:
            parts.append(_components(residuals, tier, dt))
    # Pixels that are equally bright are ranked by their own noise, which makes a mode in a tier.
    if not parts or (most < ALIKE * least and not parts[0]):
        return Departure.none(len(dt), (0, 0))
    return replace(parts[0], modes=_leading(np.hstack([part.modes for part in parts]) / np.sqrt(2)))


def _learn(
    sample: _Sample | None, bases: np.ndarray, timing: Timing, excess: float, shared: float
) -> Departure:
    """Return the departure of a sample, with its hits left out. It has no scale yet."""
    if sample is None:
        return Departure.none(len(timing.dt), (0, 0))
    pixels = replace(sample.pixels, read_var=sample.pixels.read_var * excess)
    residuals = _Residuals.of(replace(sample, pixels=pixels), bases, timing, shared)
    use, every = residuals.ordinary(), np.ones(len(timing.dt), bool)
    if not (found := _in_tiers(residuals, use, timing.dt)):
        return found
    drop = found.fit(pixels, sample.index, sample.scale, bases, timing, every, 0.0)[4]
    clean = use & (drop < max(HIT**2, HIT_FACTOR * quantile(drop, USUAL)))
    return found if clean.sum() == use.sum() else _in_tiers(residuals, clean, timing.dt)


def _source_scale(excess: np.ndarray, noise: np.ndarray, image: bool) -> np.ndarray:
    """Map the sources' light, or that beside a pixel if it is more, as it may move there."""
    scale = np.where(excess > LIT * noise, excess, np.float32(0))
    around, excess = np.empty_like(scale), plain(excess, np.float32)
    for half, factor in SURROUNDINGS if image else ():
        side = 2 * half + 1
        box_sums(excess, half, around)
        np.maximum(
            scale,
            around * np.float32(factor / side**2),
            out=scale,
            where=around > side * LIT * noise,
        )
    return scale


def measure_departure(
    ramps: Ramps, survey: Survey, model: CurveMap, excess: np.ndarray, level: np.ndarray | None
) -> Departure:
    """Measure how the sources' ``excess`` and the background's ``level`` depart from ``model``."""
    timing, nothing = ramps.timing, Departure.none(len(ramps.timing.dt), ramps.shape)
    if np.sum(seen := survey.seen & (survey.events.flash == 0)) < 2:
        return nothing
    shared = row_share(ramps, survey.plain, seen)
    known = model.bases(timing), timing, survey.noise_excess, shared
    scale = _source_scale(excess, survey.noise, ramps.image)
    found = _learn(_gather(ramps, survey, model, scale, survey.noise), *known)
    # A pixel's own noise follows its rate, and choosing by that would make a mode.
    noise = float(np.median(thinned(survey.noise)))
    if decay := survey.events.offsets.decay:  # Its size differs between pixels, lit or not.
        least = np.float32(max(abs(decay) / timing.dt.sum(), 2 * WORTH_SAMPLING * noise))
        level = np.full(ramps.shape, least) if level is None else np.maximum(level, least)
    if level is not None:
        sample = _gather(ramps, survey, model, np.where(scale > 0, np.float32(0), level), noise)
        if sky := _learn(sample, *known):
            share = min(sky.size(timing) / found.size(timing), 1) if found else 1.0
            modes = _leading(np.hstack([found.modes, sky.modes / share]))
            free = np.maximum(found.free, sky.free / share)
            found = Departure(modes, free, scale, found.like_noise or sky.like_noise)
            scale = np.maximum(scale + np.float32(share) * level, 0)
    return replace(found, scale=scale) if found else nothing
