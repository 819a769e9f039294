"""Events that span many pixels: corrupt reads, flashes and snowballs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...kernels import bits
from ..base.mixtures import single_fit
from ..base.ramps import Pixels
from ..base.robust import clipped_mean, median, spread
from ..base.stream import Block
from ..base.timing import Timing
from .offsets import Levels, Offsets, add_jitter, find_decay

FEWEST_PIXELS = 16  # to tell an event in the field from one in a pixel
FEWEST_FOR_OFFSETS = 200  # so that their level is much less noisy than a pixel
FEWEST_DIFFERENCES = 4
TAIL = 0.1  # of a fall at the start, in the next interval; a flash leaves none
LEAST_GAIN = 0.5  # electrons per count, which bounds the photon noise of raw reads
LIKE_THE_REST = 0.5  # correlation of an interval's image with the others', if it is light

BRIGHT_PART = 8  # The brightest of so many parts of a sample shows the sources.
FAINT_PART = 4  # The faintest of so many shows what all pixels share.
AROUND = 3  # intervals on either side, whose median outvotes an event of two
SUDDEN = 0.7  # of a flash comes or goes in one interval; clouds are slower
ALIKE = 3  # Rates that differ by under a flash over this are part of it.
LEAST_FLASH = 0.05  # of the noise; a smaller one harms no rate
FLASH_SIGMA = 6  # of the level's own noise
EVENT_SIGMA = 8  # of the level's scatter in time, which has long tails
WEATHER_SIGMA = 4  # of the bright pixels' scatter in time
LEAST_SCALING = 0.4  # of a rise: the least extra that light would give the bright pixels
LONG_CONTRAST = 4  # sources over sky, so that a long flash cannot be either
LEAST_CONTRAST = 0.5  # of the noise, for the same
EARLY_PART = 4  # A decay starts, and a long flash lasts, within one of so many parts.
LEVEL_FLOOR = 1e-3  # of the read noise, so that calculated ramps have an error too
LEAP = 3  # times a pixel's usual gain; a source that brightens so fast has no snowballs
LEAP_SIGMA = 15  # read noises, so that no dark pixel leaps by chance
SMALLEST_SNOWBALL = 4  # pixels; an ordinary hit saturates fewer
LARGEST_SNOWBALL = 10_000  # pixels; a larger clump is light
THIN = 8  # length squared over area, beyond which a clump is a stretch of a trace
HALO = 3  # radii, and as many pixels more, hold a snowball's charge
RIM = (1.5, 2.5)  # pixels from the core: beyond those that it spills into
WILD = 5  # times the usual scatter of a difference, for a read to be garbage
HEALED = 0.5  # of that scatter is left at most in the sum across a corrupt read
CANCELED = 0.25  # of a rise and fall is left at most in their sum, for an offset read


@dataclass(frozen=True)
class Halo:
    """Pixels around a snowball, from (top, left), that lose the difference before ``read``."""

    read: int
    top: int
    left: int
    inside: np.ndarray


@dataclass(frozen=True)
class Events:
    """The electrons that a flash added to each difference, the snowballs, resets and offsets."""

    flash: np.ndarray
    halos: list[Halo]
    resets: np.ndarray
    offsets: Offsets

    def flag_halos(self, block: Block) -> None:
        """Set JUMP inside the snowballs."""
        y, x = block.window
        for halo in self.halos:
            height, width = halo.inside.shape
            y0, y1 = max(y.start, halo.top), min(y.stop, halo.top + height)
            x0, x1 = max(x.start, halo.left), min(x.stop, halo.left + width)
            if y0 < y1 and x0 < x1:
                inside = halo.inside[y0 - halo.top : y1 - halo.top, x0 - halo.left : x1 - halo.left]
                flags = block.flags[halo.read, y0 - y.start : y1 - y.start]
                flags[:, x0 - x.start : x1 - x.start][inside] |= bits.JUMP

    def flag(self, block: Block) -> None:
        """Set JUMP inside the snowballs, and FLASH on every pixel of a flash."""
        self.flag_halos(block)
        for i in np.flatnonzero(self.flash):
            block.flags[i + 1] |= bits.FLASH


def _by_brightness(d: np.ndarray, timing: Timing) -> np.ndarray:
    """Return the differences with pixels sorted from faint to bright."""
    rates = np.divide(d.T, timing.dt, order="C", dtype=np.float32)
    return d.take(np.argsort(median(rates), kind="stable"), axis=1)


def _level(d: np.ndarray) -> np.ndarray:
    return clipped_mean(d, spread(d)[:, None])


def _bright_level(d: np.ndarray) -> np.ndarray:
    return median(d[:, -max(d.shape[1] // BRIGHT_PART, FEWEST_PIXELS // 2) :])


def _excess(level: np.ndarray, dt: np.ndarray) -> np.ndarray:
    """Return how far each interval's level is from the median rate of those around it."""
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(level / dt, AROUND, constant_values=np.nan), 2 * AROUND + 1
    )
    return level - median(np.delete(windows, AROUND, axis=1)) * dt


def _brief(level: np.ndarray, excess: np.ndarray, dt: np.ndarray) -> np.ndarray:
    """Say which excesses come and go within two intervals; a trend or a step does not."""
    rate = level / dt
    rise = np.diff(rate, prepend=np.nan, append=np.nan)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(rate, 2, constant_values=np.nan), 5)
    alike = np.abs(around - rate[:, None]) < (excess / dt)[:, None] / ALIKE
    return (np.fmax(rise[:-1], -rise[1:]) * dt > SUDDEN * excess) & (alike.sum(axis=1) <= 2)


def _find_flashes(d: np.ndarray, noise: float, timing: Timing) -> np.ndarray:
    """Return the electrons that a flash added to every pixel, for each difference.

    A flash is a rise in the faintest pixels that is no larger in the brightest,
    whereas a rise in b is in proportion to each pixel's flux. It is brief, unless
    the frame has the contrast to show that it cannot be the sources or their sky.
    """
    (count, pixels), dt = d.shape, timing.dt
    some = max(pixels // FAINT_PART, FEWEST_PIXELS // 2)
    faint, bright = _level(d[:, :some]), _bright_level(d)
    usual = np.fmax(spread(_excess(faint, dt)), median(np.abs(np.diff(faint / dt)) * dt[1:]) / 2)
    limit = np.fmax(max(LEAST_FLASH, FLASH_SIGMA / np.sqrt(some)) * noise, EVENT_SIGMA * usual)
    contrast = median((bright - faint) / dt) * dt

    def additive(excess: np.ndarray, in_bright: np.ndarray) -> np.ndarray:
        if_scaled = contrast * excess / np.maximum(faint - excess, LEAST_FLASH * noise)
        # The bright pixels follow the weather too, which must not pass for proportion.
        weather = WEATHER_SIGMA * spread(in_bright)
        more = in_bright - excess > np.maximum(
            np.maximum(if_scaled, LEAST_SCALING * excess) / 2, weather
        )
        return (excess > limit) & ~more

    excess = _excess(faint, dt)
    flash = np.where(additive(excess, _excess(bright, dt)) & _brief(faint, excess, dt), excess, 0)
    fall = -np.diff(faint[:3] / dt[:3])
    if fall[1] > TAIL * fall[0] > 0 and fall[1] * dt[1] > limit / 2:  # It is a decay.
        flash[:2] = 0
    base = median(faint / dt) * dt
    excess = faint - base
    long = additive(excess, bright - median(bright / dt) * dt) & (excess > 2 * base)
    long &= (contrast > LONG_CONTRAST * base) & (contrast > LEAST_CONTRAST * noise)
    return np.where(long, excess, flash) if long.sum() <= count / EARLY_PART else flash


def _find_resets(d: np.ndarray, noise: float, timing: Timing) -> np.ndarray:
    """Return the intervals in which the lit pixels lost what they had gained."""
    level = _bright_level(d)
    gained = median(level / timing.dt) * timing.dt
    return np.flatnonzero(
        (gained > 0) & (level < -gained - EVENT_SIGMA * np.fmax(noise, spread(level)))
    )


def find_shared(sample: Pixels, timing: Timing) -> Events:
    """Return what happened to the whole frame at once: flashes, resets and offsets."""
    count, pixels = sample.d.shape
    offsets = Offsets(np.zeros(count))
    if count < FEWEST_DIFFERENCES or pixels < FEWEST_PIXELS:
        return Events(np.zeros(count), [], np.zeros(0, int), offsets)
    d, read = _by_brightness(sample.d, timing), float(np.sqrt(median(sample.read_var)))
    noise = np.sqrt(2) * read
    flash, resets = _find_flashes(d, noise, timing), _find_resets(d, noise, timing)
    # A pixel's optimal rate is independent of its residuals, so choosing by it makes no pattern.
    rate = single_fit(sample, timing, np.ones(count))[0]
    dim = sample.d.compress(rate <= median(rate), axis=1)
    faint, bright = _level(dim), _bright_level(d)
    seen = np.isfinite(faint + bright)
    if (
        pixels < FEWEST_FOR_OFFSETS
        or len(resets)
        or np.sum(seen & (flash == 0)) < FEWEST_DIFFERENCES
    ):
        return Events(flash, [], resets, offsets)

    error = float(median(spread(dim))) / np.sqrt(pixels) + LEVEL_FLOOR * read

    first, last = np.flatnonzero(seen)[[0, -1]]
    span, part = slice(first, last + 1), Timing(timing.groups[first : last + 2])

    def levels(less: np.ndarray | float, known: np.ndarray) -> Levels:
        index, dt = np.arange(count), timing.dt
        rates = (((one - less) / dt)[known] for one in (faint, bright))
        low, high = (np.interp(index[span], index[known], one) * part.dt for one in rates)
        return Levels(low, high, read, error, part.weights)

    def padded(found: Offsets) -> Offsets:
        return replace(found, values=np.pad(found.values, (first, count - 1 - last)))

    # The start of a decay may have passed for a flash.
    early = np.arange(count) < first + count / EARLY_PART
    offsets = find_decay(levels(0.0, seen & (early | (flash == 0))), part)
    if offsets.decay:
        flash = _find_flashes(d - padded(offsets).values[:, None], noise, timing)
        flash[: first + 2] = 0
    if np.any(known := seen & (flash == 0)):
        offsets = add_jitter(offsets, levels(padded(offsets).values, known), part)
    return Events(flash, [], resets, padded(offsets))


def sudden_saturation(
    block: Block, which: np.ndarray, pixels: Pixels, dt: np.ndarray, growth: np.ndarray
) -> np.ndarray:
    """Return the read at which each of some saturated pixels leapt there, or 0 if it rose.

    ``pixels`` holds just those. ``growth`` is each interval's light over that of those before.
    """
    reads, flags = (array[:, which] for array in block.flat())
    onset, column = np.argmax(flags & bits.SATURATED, axis=0), np.arange(len(which))
    before = np.maximum(onset - 1, 0)
    with np.errstate(invalid="ignore"):  # An infinite read is saturated, and did not leap.
        step = reads[onset, column].astype(float) - reads[before, column]
    rates = pixels.d / dt[:, None]
    # The latest rate counts too, for light that rises where the sample did not look.
    usual = np.fmax(median(rates, axis=0), rates[np.maximum(before - 1, 0), column])
    usual = np.fmax(usual, 0) * dt[before] * growth[before]
    sudden = (step > LEAP * usual + LEAP_SIGMA * np.sqrt(pixels.read_var)) & (growth[before] < LEAP)
    return np.where(sudden, onset, 0)


def _clumps(marks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and columns of each set of four or more marked pixels that touch."""
    for (rows,) in ndimage.find_objects(ndimage.label(marks.any(axis=1))[0]):
        labels, _ = ndimage.label(marks[rows], np.ones((3, 3)))
        for label, box in enumerate(ndimage.find_objects(labels), start=1):
            y, x = np.nonzero(labels[box] == label)
            if len(y) >= SMALLEST_SNOWBALL:
                yield y + box[0].start + rows.start, x + box[1].start


def find_snowballs(onset: np.ndarray, saturated: np.ndarray, timing: Timing) -> list[Halo]:
    """Return a halo around each clump of pixels that leapt to saturation together.

    The halo follows the clump's outline, so a lopsided one is covered too.
    """
    if len(timing.dt) < FEWEST_DIFFERENCES or min(onset.shape) < 3:
        return []
    halos = []
    for clump in _clumps(onset > 0):
        area, length = len(clump[0]), max(np.ptp(side) + 1 for side in clump)
        # A stretch of a trace that saturates together is long and thin.
        if area > LARGEST_SNOWBALL or length**2 > THIN * area:
            continue
        reach = int(HALO * np.sqrt(area / np.pi) + HALO)
        y, x = (slice(max(side.min() - reach, 0), side.max() + 1 + reach) for side in clump)
        core = np.zeros(onset[y, x].shape, bool)
        core[clump[0] - y.start, clump[1] - x.start] = True
        read = int(np.bincount(onset[y, x][core]).argmax())
        distance = ndimage.distance_transform_edt(~core)
        rim = (distance > RIM[0]) & (distance < RIM[1])
        # In the first interval a bright star leaps too, but its rim follows later.
        if not rim.any() or (read == 1 and saturated[y, x][rim].mean() > 0.5):
            continue
        reads = {read}
        if timing.grouped[read] and read < len(timing.dt):
            reads.add(read + 1)
        if timing.grouped[read - 1] and read > 1:
            reads.add(read - 1)
        halos += [Halo(k, y.start, x.start, distance <= reach) for k in sorted(reads)]
    return halos


def find_bad_reads(d: np.ndarray, timing: Timing) -> np.ndarray:
    """Say which reads are corrupt, from a sample of differences in any unit.

    A corrupt read spoils the differences on both sides while their sum stays
    ordinary, which no change in the light can do. A repeated read counts too.
    """
    count, pixels = d.shape
    bad = np.zeros(count + 1, bool)
    if count < FEWEST_DIFFERENCES or pixels < 2 * FEWEST_PIXELS:
        return bad
    d = _by_brightness(d, timing)[:, : max(pixels // FAINT_PART, FEWEST_PIXELS) * 2]
    # Pixels of like brightness cancel each other's light and any common offset.
    pairs = d[:, 1::2] - d[:, ::2]
    scatter, level = spread(pairs), median(d)
    usual = median(scatter) * np.sqrt(np.maximum(timing.dt / np.median(timing.dt), 1))
    if not usual[0] > 0:
        return bad

    repeated = np.all((d == 0) | np.isnan(d), axis=1) & ~np.isnan(level)
    bad[1:] |= repeated
    wild = (scatter > WILD * usual) & ~(scatter**2 < 2 * level / LEAST_GAIN)
    labels, _ = ndimage.label(wild | repeated)
    for (run,) in ndimage.find_objects(labels):
        if not wild[run].any():
            continue
        if spread(pairs[run].sum(axis=0)) < HEALED * scatter[run].max():
            bad[run.start + 1 : run.stop] = True
        elif run.stop - run.start == 1 and run.start in (0, count - 1):
            # Light that fades or rises fast is alike in the next interval; garbage is not.
            end, beside = d[[0, 1] if run.start == 0 else [-1, -2]]
            ranks = np.argsort(np.argsort([end, beside], axis=1), axis=1)
            alike = np.array(np.corrcoef(ranks))[0, 1] > LIKE_THE_REST
            bad[0 if run.start == 0 else count] |= not alike

    # A read that is offset as a whole: counts fall on one side of it and rise on the other.
    excess = _excess(level, timing.dt)
    fell = (excess < -EVENT_SIGMA * spread(excess)) & (level < -usual)
    cancel = np.abs(excess[1:] + excess[:-1]) < CANCELED * np.abs(excess[1:] - excess[:-1])
    bad[1:-1] |= cancel & (fell[1:] | fell[:-1])
    bad[0] |= fell[0] & ~bad[1]
    bad[-1] |= fell[-1] & ~bad[-2]
    return bad
