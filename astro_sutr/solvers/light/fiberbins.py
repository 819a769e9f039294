"""Each fiber's pixels, summed in bins along its trace, with sky lines in bins of their own."""

from dataclasses import dataclass

import numpy as np

from ..base.ramps import Ramps
from ..base.robust import median, ratio
from ..base.stream import Window
from .bins import Bins, bin_ramps
from .rownoise import row_variance
from .skylines import (
    BINS,
    CONTINUUM_BINS,
    LINE_BINS,
    Fibers,
    Spectra,
    live_sky_fibers,
    map_sky_lines,
    mean_spectra,
    measure_throughput,
    sum_columns,
)
from .survey import Survey

STRIPED = 5  # shared over white variance, from which the gaps may take out more than they add
ALIKE = 4  # fibers share a stripe that the gaps leave in, so it counts so many times over


@dataclass(frozen=True)
class Binned:
    """The fibers' bins, and all that went into them. ``noise`` is a `row_variance`."""

    spectra: Spectra
    sky: np.ndarray
    label: np.ndarray
    response: np.ndarray
    throughput: tuple[np.ndarray, np.ndarray]
    index: np.ndarray
    bins: Bins
    noise: np.ndarray

    @property
    def continuum(self) -> np.ndarray:
        """The labels (fibers, k) of the bins between the sky's lines."""
        return np.arange(self.response.size).reshape(-1, BINS)[:, :CONTINUUM_BINS]

    @property
    def seen(self) -> np.ndarray:
        """How much of the sky's continuum each of those bins gets."""
        return self.throughput[0][:, None] * self.response[:, :CONTINUUM_BINS]


def _bin(ramps: Ramps, survey: Survey, fibers: Fibers, usable: np.ndarray, level: bool) -> Binned:
    spectra = mean_spectra(ramps, survey, fibers, usable, level)
    count, columns = spectra.flux.shape
    sky = live_sky_fibers(spectra, fibers)
    lines, sky_light = spectra.lines, np.zeros(0)
    if len(sky):
        sky_lines, sky_light = map_sky_lines(spectra, fibers, sky)
        lines = lines | sky_lines
    x = np.arange(columns, dtype=np.int32)
    line_bin = CONTINUUM_BINS + x * LINE_BINS // columns
    label = np.where(lines, line_bin, x * CONTINUUM_BINS // columns)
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

    bins = bin_ramps(ramps, survey, assign, (count + 1) * BINS)  # The last stay empty.
    continuum = np.arange(count * BINS).reshape(-1, BINS)[:, :CONTINUUM_BINS]
    noise = row_variance(bins, continuum, spectra, fibers)
    throughput = (
        measure_throughput(spectra, sky_light, label) if len(sky) else (np.ones(count),) * 2
    )
    return Binned(
        spectra, sky, label, sum_columns(label, spectra.response), throughput, index, bins, noise
    )


def bin_fibers(
    ramps: Ramps, survey: Survey, fibers: Fibers, usable: np.ndarray
) -> tuple[Binned, Binned]:
    """Return the plain bins, and those that measure the curves best.

    Where rows share much noise, these weigh the gaps beside each fiber against it.
    """
    plain = _bin(ramps, survey, fibers, usable, False)
    if not median(ratio(plain.noise[0], plain.noise[1], np.nan)) > STRIPED:
        return plain, plain
    both = plain, _bin(ramps, survey, fibers, usable, True)
    errors = [ratio(one.noise.sum(axis=0), one.response.sum(axis=1) ** 2, np.nan) for one in both]
    return plain, both[bool(median(errors[1]) < ALIKE * median(errors[0]))]
