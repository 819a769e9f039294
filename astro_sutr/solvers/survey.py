"""A first pass over the cube, which assumes nothing about the light curves."""

from dataclasses import dataclass

import numpy as np

from ..kernels import bits
from ..kernels.differences import mean_rate
from ..kernels.pool import ordered_map
from .events import Events, find_flashes, find_resets, find_snowballs, sudden_saturation
from .ramps import Pixels, Ramps
from .robust import median, quantile
from .stream import Block
from .timing import Timing


@dataclass(frozen=True)
class Survey:
    """Maps (rows, columns) of each pixel's mean rate and whether it may help to measure b.

    ``time`` is the exposure of a typical pixel, and ``light`` a rough bound on b.
    """

    rate: np.ndarray
    usable: np.ndarray
    time: float
    light: np.ndarray
    events: Events


def _rough_light(sample: Pixels, timing: Timing) -> tuple[np.ndarray, np.ndarray]:
    """Return an upper bound on the field's b, and on its growth over the intervals before.

    The brightest pixels and the merely lit ones can be stars and sky, either way round.
    """
    rates = sample.d / timing.dt[:, None]
    mean = timing.weights @ np.nan_to_num(rates)
    lit = mean * timing.dt.sum() > 30 * sample.read_var**0.5
    curves = []
    for share in (0.9, 0.998):
        bright = lit & (mean > quantile(mean, share) / 2)
        curves.append(np.nan_to_num(median(rates[:, bright] / mean[bright]), nan=1.0))
    b = np.array(curves)
    earlier = np.maximum(b.cumsum(axis=1)[:, :-1] / np.arange(1, b.shape[1]), 0.01)
    return b.max(axis=0), np.append(1, np.max(b[:, 1:] / earlier, axis=0, initial=1))


def survey(ramps: Ramps) -> Survey:
    """Measure mean rates and look for flashes and snowballs."""
    timing, sample = ramps.timing, ramps.sample()
    searches = [find_flashes, find_resets]
    flash, resets = ordered_map(lambda find: find(sample, timing), searches, ramps.stream.threads)
    sample.d -= flash[:, None]
    light, growth = _rough_light(sample, timing)
    rate, time = np.empty(ramps.shape), np.empty(ramps.shape, np.float32)
    onset, saturated = np.zeros(ramps.shape, np.int32), np.zeros(ramps.shape, bool)

    def work(block: Block) -> None:
        pixels, union = ramps.pixels(block)
        shape = block.reads.shape[1:]
        full = np.flatnonzero(union & bits.SATURATED)
        if len(full):
            where = np.unravel_index(full, shape)
            saturated[block.window][where] = True
            onset[block.window][where] = sudden_saturation(block, full, pixels, timing.dt, growth)
        for i in np.flatnonzero(flash):
            pixels.d[i] -= flash[i]
        out = np.empty((2, len(union)))
        mean_rate(pixels.d, timing.dt, pixels.read_var, light, out)
        rate[block.window], time[block.window] = out.reshape(2, *shape)

    ramps.stream.run(work)
    some = time.ravel()[:: max(time.size // 20_011, 1) | 1]
    typical = float(quantile(some[some > 0], 0.9)) if some.any() else float(time.max())
    # A mean over part of the exposure is not the pixel's flux, least of all
    # when the part ends at saturation. The wings of a trace still give its b.
    usable = time > 0.7 * typical
    usable[saturated] &= time[saturated] >= 0.999 * typical
    events = Events(flash, find_snowballs(onset, saturated, timing), resets)
    return Survey(rate, usable, typical, light, events)
