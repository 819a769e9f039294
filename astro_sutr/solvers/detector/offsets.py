"""What the electronics add to all pixels alike: a decay after the reset, and jitter."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.timing import Timing

FEWEST_INTERVALS = 5
EARLY = 16  # intervals in which a decay is sought under light, which has trends of its own
SHORTEST_DECAY = 0.3  # in intervals
QUICK = 8  # A decay is over in time to measure the rate if the ramp lasts this many of it.
LARGEST_DECAY = 20  # read noises; more than that, on lit pixels, is taken to be the light
# By how much a decay must cut the misfit's variance, on dark pixels and on lit ones.
CLEAR_IN_DARK, CLEAR_IN_LIGHT = 6.0, 25.0
JITTER_DETECTION = 3.0  # times the variance that the level's own noise explains
# Jitter's running sum stays small; that of light wanders. Pure jitter has a ratio of 1.
WANDER = 2.0

TRIALS = 24  # time scales in each of two rounds, which finds one to 1%
LIT_DECAYS = 5  # Under light, so many time scales must fit in, or it may be a trend.
TREND_SHARE = 4  # The light's variance at the far end, over this, is allowed for.
MANY_READS = 12  # With fewer, the bar rises as the cube of the shortfall.
BRIEF = 1.5  # intervals; so short a decay is over in time in any ramp
LARGE_SIGMA = 10  # of the level's error, for a decay to be taken as measured
LARGE_SHARE = 0.01  # of its size, likewise
FALL_SIGMA = 5  # Counts that fall by so much cannot be light.
FAINT_JITTER = 0.2  # of the faint pixels' gain; less could be the sky's own flicker


@dataclass(frozen=True)
class Levels:
    """Electrons that the faint and the bright pixels gained in each interval.

    ``noise`` is that of a single read of one pixel, and ``error`` that of one read of ``faint``.
    """

    faint: np.ndarray
    bright: np.ndarray
    noise: float
    error: float
    weights: np.ndarray

    @property
    def dark(self) -> bool:
        """Whether the faint pixels come to gain less than their read noise."""
        return bool(np.median(self.faint[len(self.faint) // 2 :]) < self.noise)

    @property
    def contrast(self) -> float:
        """How much more the bright pixels gain, or 0 if that is too little to go by."""
        more = float(np.mean(self.bright - self.faint))
        return more if more > max(abs(np.mean(self.faint)), self.noise) else 0.0

    @property
    def glow(self) -> np.ndarray:
        """The most by which the sources' stray light can bend the faint pixels' running total."""
        more = self.bright - self.faint
        smooth = self.contrast and np.var(more) > np.var(np.diff(more))  # which noise is not
        share = max(np.median(self.faint), 0) / self.contrast if smooth else 0.0
        return np.append(0, np.cumsum(more - more.sum() * self.weights)) * share

    def scales(self, pattern: np.ndarray) -> bool:
        """Say whether the bright pixels show a pattern in proportion to their light."""
        pattern = pattern - pattern.mean()
        if not self.contrast or not pattern.any():
            return False
        extra = pattern @ (self.bright - self.faint) / (pattern @ pattern)
        return bool(extra > 0.5 * self.contrast / max(abs(np.mean(self.faint)), self.error))


@dataclass(frozen=True)
class Offsets:
    """Electrons to take from each difference, and what that leaves in doubt.

    ``decay`` is the size of a decay, which is ``kept`` in the rates if it lasts too long
    to tell from them, and is ``certain`` if it cannot have been light. ``jitter`` is the
    rms offset of a read, and ``error`` what it adds to that of every rate.
    """

    values: np.ndarray
    decay: float = 0.0
    kept: bool = False
    certain: bool = True
    jitter: float = 0.0
    error: float = 0.0


def _fit(total: np.ndarray, *columns: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the coefficients of a fit to running totals, and the variance of a residual."""
    design = np.column_stack(columns)
    coefficients = np.linalg.lstsq(design, total)[0]
    residual = total - design @ coefficients
    return coefficients, float(residual @ residual / max(len(total) - len(columns), 1))


def _without(glow: np.ndarray, total: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    """Return running totals less the part of a `Levels.glow` that fits, beside some columns."""
    if not glow.any():
        return total
    used = len(columns[0])
    return total - np.clip(_fit(total[:used], *columns, glow[:used])[0][-1], 0, 1) * glow


def find_decay(levels: Levels, timing: Timing) -> Offsets:
    """Fit an exponential that starts at the first read to the faint pixels."""
    count, nothing = len(timing.dt), Offsets(np.zeros(len(timing.dt)))
    # The faintest light has trends too, but none that are larger than itself.
    usual = np.median(levels.faint / timing.dt)
    dark = levels.dark and abs(levels.faint[0] / timing.dt[0] - usual) > abs(usual)
    if count < FEWEST_INTERVALS + (not dark):
        return nothing
    time = (timing.times - timing.times[0]) / timing.dt.mean()
    total = np.append(0, np.cumsum(levels.faint))
    used = count + 1 if dark else min(count, EARLY) + 1
    glow = levels.glow
    powers = time[:, None] ** np.arange(2 if dark or count < EARLY else 3)
    scales = np.geomspace(SHORTEST_DECAY, used / (2 if dark else LIT_DECAYS), TRIALS)

    def trial(scale: float) -> tuple[np.ndarray, float]:
        columns = powers[:used], np.exp(-time[:used] / scale)
        return _fit(_without(glow, total, *columns)[:used], *columns)

    best = int(np.argmin([trial(scale)[1] for scale in scales]))
    near = np.geomspace(scales[max(best - 1, 0)], scales[min(best + 1, len(scales) - 1)], TRIALS)
    scale = min(near, key=lambda scale: trial(scale)[1])
    coefficients, left = trial(scale)
    left = max(left, levels.error**2)
    if not dark:  # The light's own trends show at the other end too.
        late = slice(-min(used, len(time) // 2 + 1), None)
        left = max(left, _fit(total[late], powers[late])[1] / TREND_SHARE)
    size = -float(coefficients[-1])
    values = -size * np.diff(np.exp(-time / scale))
    # With few reads, a curve fits well by chance.
    clear = (CLEAR_IN_DARK if dark else CLEAR_IN_LIGHT) * max(MANY_READS / used, 1) ** 3
    if (
        _fit(_without(glow, total, powers[:used])[:used], powers[:used])[1] < clear * left
        or (best == 0 and size > 0)  # One interval alone is a flash.
        or (best == len(scales) - 1 and not dark)
        or (abs(size) > LARGEST_DECAY * levels.noise and not dark)
        or levels.scales(values)
    ):
        return nothing
    kept = bool(dark and scale > max(count / QUICK, BRIEF))
    certain = levels.dark and (bool(levels.contrast) or size < 0)
    if kept:
        return Offsets(values - values.sum() * timing.weights, size, kept, certain)
    # No decay is a pure exponential, so where it is large it is taken as measured.
    large = np.abs(values) > max(LARGE_SIGMA * levels.error, LARGE_SHARE * abs(size))
    total = _without(glow, total, powers[:used], np.exp(-time[:used] / scale))
    values[large] = np.diff(total - powers @ coefficients[:-1])[large]
    return Offsets(values, size, kept, certain)


def add_jitter(found: Offsets, levels: Levels, timing: Timing) -> Offsets:
    """Add the offsets of single reads, where the faint pixels are too dark to make them.

    On a lit background they go into its curve instead.
    """
    time, total = timing.times - timing.times.mean(), np.append(0, np.cumsum(levels.faint))
    if len(timing.dt) < FEWEST_INTERVALS:
        return found
    total = _without(levels.glow, total, np.ones(len(time)), time)
    (_, rate), variance = _fit(total, np.ones(len(time)), time)
    values = np.diff(total) - rate * timing.dt
    jitter = float(np.sqrt(np.mean(values**2) / 2))
    falls = np.min(levels.faint) < -max(FALL_SIGMA * np.sqrt(2) * levels.error, 0.5 * jitter)
    bounded = variance < (WANDER * jitter) ** 2
    faint = levels.dark and jitter > FAINT_JITTER * abs(np.mean(levels.faint))
    if (
        jitter**2 < JITTER_DETECTION * levels.error**2
        or not (falls or (bounded and faint))
        or levels.scales(values)
    ):
        return found
    error = np.sqrt(variance / (time @ time))
    if not bounded:  # A drift: its sum cannot be told from the rate.
        values -= values.sum() * timing.weights
        error = np.sqrt(2) * jitter / timing.dt.sum()
    return replace(found, values=found.values + values, jitter=jitter, error=float(error))
