"""Events that span many pixels: corrupt reads, flashes and snowballs."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..kernels import bits
from .ramps import Pixels
from .robust import clipped_mean, median, spread
from .stream import Block
from .timing import Timing

FEWEST_PIXELS = 16  # to tell an event in the field from one in a pixel
FEWEST_DIFFERENCES = 4


@dataclass(frozen=True)
class Halo:
    """Pixels around a snowball, from (top, left), that lose the difference before ``read``."""

    read: int
    top: int
    left: int
    inside: np.ndarray


@dataclass(frozen=True)
class Events:
    """The electrons that a flash added to each difference (mostly none), and the snowballs."""

    flash: np.ndarray
    halos: list[Halo]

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
    return d[:, np.argsort(median(d / timing.dt[:, None], axis=0), kind="stable")]


def _excess(level: np.ndarray, dt: np.ndarray) -> np.ndarray:
    """Return how far each interval's level is from the median rate of those around it."""
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(level / dt, 3, constant_values=np.nan), 7
    )
    return level - median(np.delete(windows, 3, axis=1)) * dt


def find_flashes(sample: Pixels, timing: Timing) -> np.ndarray:
    """Return the electrons that a flash added to every pixel, for each difference.

    A flash is a brief rise in the faintest pixels that is no larger in the
    brightest, whereas a rise in b is in proportion to each pixel's flux.
    """
    count, pixels = sample.d.shape
    flash = np.zeros(count)
    if count < FEWEST_DIFFERENCES or pixels < FEWEST_PIXELS:
        return flash
    noise = np.sqrt(2 * median(sample.read_var))
    d = _by_brightness(sample.d, timing)
    some = max(pixels // 4, FEWEST_PIXELS // 2)
    faint = clipped_mean(d[:, :some], spread(d[:, :some])[:, None])
    excess = _excess(faint, timing.dt)
    # The first and last intervals have neighbors on one side only, so a trend lifts them.
    steps = np.abs(np.diff(faint / timing.dt)) * timing.dt[1:]
    usual = np.fmax(spread(excess), median(steps) / 2)
    limit = np.fmax(np.fmax(0.5, 6 / np.sqrt(some)) * noise, 8 * usual)
    rise = np.diff(faint / timing.dt, prepend=np.nan, append=np.nan)
    sharp = np.fmax(rise[:-1], -rise[1:]) * timing.dt > 0.7 * excess
    candidates = np.flatnonzero((excess > limit) & sharp)
    if len(candidates):
        bright = median(d[:, -max(pixels // 8, FEWEST_PIXELS // 2) :])
        for i in candidates:
            base = faint[i] - excess[i]
            contrast = median(np.delete(bright / timing.dt, i)) * timing.dt[i] - base
            if_scaled = contrast * excess[i] / max(base, 0.05 * noise)
            more = _excess(bright, timing.dt)[i] - excess[i]
            proportional = more > max(0.5 * if_scaled, 0.2 * excess[i])
            # Light that lasts is a change in the light, however sudden.
            alike = np.abs(faint / timing.dt * timing.dt[i] - faint[i]) < excess[i] / 3
            lasting = alike[max(i - 2, 0) : i + 3].sum() > 2
            if not proportional and not lasting:
                flash[i] = excess[i]
    return flash


def sudden_saturation(
    block: Block, which: np.ndarray, pixels: Pixels, dt: np.ndarray
) -> np.ndarray:
    """Return the read at which each of some saturated pixels leapt there, or 0 if it rose."""
    reads, flags = (array[:, which] for array in block.flat())
    onset, column = np.argmax(flags & bits.SATURATED, axis=0), np.arange(len(which))
    before = np.maximum(onset - 1, 0)
    step = reads[onset, column].astype(float) - reads[before, column]
    usual = np.fmax(median(pixels.d[:, which] / dt[:, None], axis=0), 0) * dt[before]
    return np.where(step > 3 * usual + 15 * np.sqrt(pixels.read_var[which]), onset, 0)


def find_snowballs(onset: np.ndarray, saturated: np.ndarray, timing: Timing) -> list[Halo]:
    """Return a halo around each clump of pixels that leapt to saturation together.

    The halo follows the clump's outline, so a lopsided one is covered too.
    """
    if len(timing.dt) < FEWEST_DIFFERENCES or min(onset.shape) < 3 or np.count_nonzero(onset) < 4:
        return []
    labels, _ = ndimage.label(onset, np.ones((3, 3)))
    halos = []
    for label, box in enumerate(ndimage.find_objects(labels), start=1):
        area = int(np.sum(labels[box] == label))
        if not 4 <= area <= 10_000:
            continue
        reach = int(3 * np.sqrt(area / np.pi) + 3)
        y, x = (slice(max(side.start - reach, 0), side.stop + reach) for side in box)
        core = labels[y, x] == label
        read = int(np.bincount(onset[y, x][core]).argmax())
        distance = ndimage.distance_transform_edt(~core)
        rim = (distance > 0) & (distance < 1.5)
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
    d = _by_brightness(d, timing)[:, : max(pixels // 4, FEWEST_PIXELS) * 2]
    # Pixels of like brightness cancel each other's light and any common offset.
    pairs = d[:, 1::2] - d[:, ::2]
    scatter, level = spread(pairs), median(d)
    usual = median(scatter) * np.sqrt(np.maximum(timing.dt / np.median(timing.dt), 1))
    if not usual[0] > 0:
        return bad

    repeated = np.all((d == 0) | np.isnan(d), axis=1) & ~np.isnan(level)
    bad[1:] |= repeated
    wild = scatter > 5 * usual
    labels, _ = ndimage.label(wild | repeated)
    for (run,) in ndimage.find_objects(labels):
        if not wild[run].any():
            continue
        if spread(pairs[run].sum(axis=0)) < 0.5 * scatter[run].max():
            bad[run.start + 1 : run.stop] = True
        elif run.stop - run.start == 1 and run.start in (0, count - 1):
            bad[0 if run.start == 0 else count] = True

    # A read that is offset as a whole: counts fall on one side of it and rise on the other.
    excess = _excess(level, timing.dt)
    fell = (excess < -8 * spread(excess)) & (level < -usual)
    cancel = np.abs(excess[1:] + excess[:-1]) < 0.25 * np.abs(excess[1:] - excess[:-1])
    bad[1:-1] |= cancel & (fell[1:] | fell[:-1])
    bad[0] |= fell[0] & ~bad[1]
    bad[-1] |= fell[-1] & ~bad[-2]
    return bad
