"""Measuring all the light curves of an exposure."""

from typing import Any

import numpy as np

from ..core.bvector import (
    BVector,
    Clock,
    normalization,
    normalizer,
    trusted,
)
from ..core.cube import RampCube, rebuilt
from ..core.illumination import Illumination
from ..core.traces import Traces
from ..io.calibrations import load_calibration
from ..kernels.pool import ordered_map, serial_blas, spans
from ..solvers.base import curves
from ..solvers.base.ramps import Ramps
from ..solvers.light.bins import batch_size
from ..solvers.light.departure import measure_departure
from ..solvers.light.fibers import measure_fibers
from ..solvers.light.imaging import measure_image
from ..solvers.light.plan import Light, Plan
from ..solvers.light.skylines import Fibers
from ..solvers.light.survey import Survey, survey
from ..solvers.spectra.extraction import Frame
from ..support import arguments
from ..support.config import conf
from ..support.doubts import doubt
from ..support.exceptions import SutrError
from ..support.types import (
    Normalization,
    Numbers,
    Path,
    Where,
)
from .fibers import check_traces
from .joint import chosen_pixels
from .profiles import aligned
from .streams import as_map, ramps_of

# The covariances are a result, so they may exceed the memory that is set aside for working.
COVARIANCE_ROOM, LEAST_ROOM = 4, 1e9


def _regions(cube: RampCube, regions: Any) -> np.ndarray:
    labels = arguments.labels("regions", load_calibration("regions", regions, rebuilt(cube)))[0]
    if labels.shape != cube.shape[1:]:
        raise SutrError(f"regions has shape {labels.shape}; give a map of shape {cube.shape[1:]}.")
    names, numbered = np.unique(labels, return_inverse=True)
    if names[-1] == 0:
        raise SutrError("regions labels no pixels; number them from 1, with 0 for none.")
    return as_map(cube, numbered.reshape(labels.shape) + (names[0] != 0)).astype(np.int32)


def _fibers(traces: Traces, first_look: Survey) -> Fibers:
    maps = (
        first_look.rate,
        first_look.noise,
        ~first_look.usable,
        np.zeros(first_look.rate.shape, bool),
    )
    layout, _, _ = aligned(
        traces, Frame(*(one if traces.dispersion_axis else one.T for one in maps))
    )
    order, places = layout.order, layout.centers.mean(axis=0)[:, None]
    if traces.positions is not None and np.isfinite(traces.positions[order]).all(axis=1).any():
        places = np.hstack([places, traces.positions[order]])
    wavelength = None
    if traces.wavelength is not None and np.isfinite(traces.wavelength.value[order]).all():
        wavelength = traces.wavelength.value[order]
    sky = (np.asarray(traces.sky, bool) & ~traces.missing)[order]
    return Fibers(layout, sky, wavelength, places, traces.dispersion_axis == 0)


def _variation(light: Light, ramps: Ramps, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's amplitude, and whether its variation is significant."""
    found, seen = light.sources, seen | ~seen.any()
    weights = ramps.timing.dt[seen] / ramps.timing.dt[seen].sum()

    def judge(span: slice) -> tuple[np.ndarray, np.ndarray]:
        b, covariance = found.b[span], found.covariance[span]
        if not seen.all():
            b, covariance = curves.rescale(b[:, seen], covariance[:, seen][:, :, seen], weights)
        return curves.amplitude(b, covariance), curves.differ(b - 1, covariance, weights)

    parts = ordered_map(judge, spans(len(found.b), batch_size(len(weights))), ramps.stream.threads)
    amplitude, significant = map(np.concatenate, zip(*parts, strict=True))
    return amplitude, significant | (found.varies & found.measured)


@serial_blas()
def fit_illumination(
    cube: RampCube,
    traces: Traces | Path | None = None,
    *,
    regions: Numbers | Path | None = None,
    where: Where | None = None,
    model: str = "auto",
    normalize: Normalization = "mean",
) -> Illumination:
    """Measure the light curves of a whole detector, robustly.

    With traces, every fiber gets a curve from all its usable pixels, net of sky
    lines, sky continuum and its neighbors, and the sky gets its own. Each fiber
    borrows from the field by as much as its noise calls for. Without traces, the
    bright sources give one curve for the frame, and the background its own; on a
    slit, that is the curve of the sky lines. It also measures how far the pixels depart
    from their curves, as under changing seeing.

    Parameters
    ----------
    cube : `RampCube`
        The exposure, with a read noise, and a gain if in adu.
    traces : `Traces`, optional
        The fibers of a spectrograph.
    regions : array of int, optional
        For an image, labels that number regions from 1, with 0 elsewhere. Each gets
        a curve, in the order of the labels, and other pixels get an interpolation.
    where : array of bool, or index, optional
        The pixels to measure on, such as one range of wavelength. By default, all.
    model : {"auto", "variable", "constant"}, optional
        Which curves `fit_ramp` is to apply. "auto" applies each one that differs
        significantly from steady light and has an `~BVector.amplitude` above the
        paper's 3.5%, and the sky's if it is significant.
    normalize : {"mean", "max", "median"} or int, optional
        What is to equal 1. An index makes that interval the shared reference, and
        rates are then those at that time. A curve that is not applied counts as 1.

    Returns
    -------
    light : `Illumination`

    Warns
    -----
    SutrWarning
        If ``model`` is "constant" and the light clearly varied.
    """
    ramps = ramps_of(cube)
    timing = ramps.timing
    arguments.choice("model", model, ["auto", "variable", "constant"])
    normalize = normalization(normalize, len(timing.dt))
    if traces is not None and regions is not None:
        raise SutrError("give traces for fibers or regions for an image, not both.")
    chosen = None if where is None else chosen_pixels(cube, where)
    labels = None if regions is None else _regions(cube, regions)
    count = 1 if labels is None else int(labels.max())
    fibers, traces = None, None if traces is None else check_traces(traces, cube.shape[1:])
    if traces is not None:
        count = len(traces)
    if 8 * count * len(timing.dt) ** 2 > max(COVARIANCE_ROOM * conf.max_memory, LEAST_ROOM):
        raise SutrError(
            f"the covariances of {count} curves over {cube.shape[0]} reads are more than "
            "conf.max_memory allows; raise it, or fit fewer reads."
        )

    # The light across a lost read is known, though not how it was split.
    reads, lost = ramps.live_reads()
    ramps, every = ramps.keep(reads), timing.dt
    timing, within = ramps.timing, np.repeat(np.arange(len(reads) - 1), np.diff(reads))
    first_look = survey(ramps)
    if len(resets := first_look.events.resets):
        doubt(
            f"The counts fall back in intervals {reads[resets].tolist()}, as at a reset. Check "
            "that the reads are those of one ramp, in order."
        )
    ramps = first_look.steadied(ramps)
    if traces is None:
        light, order = measure_image(ramps, first_look, labels, chosen), np.arange(count)
    else:
        fibers = _fibers(traces, first_look)
        light, order = measure_fibers(ramps, first_look, fibers, chosen), fibers.layout.order

    seen = first_look.seen
    if light.sources.measured.any():  # No pixel's rate sees a flash, but a curve may.
        seen = seen & (
            (first_look.events.flash == 0) | light.sources.seen[light.sources.measured].any(axis=0)
        )
    light = light.over(seen, timing.dt)
    unseen = {} if seen.all() else {"unseen": np.flatnonzero(~seen[within]).tolist()}
    found, clock = light.sources, Clock(intervals=cube.intervals, start=cube.start)

    def on_clock(b: np.ndarray, covariance: np.ndarray, **meta: Any) -> BVector:
        return trusted(clock, *curves.spread_over(b, covariance, reads, every), meta | unseen)

    amplitude, significant = _variation(light, ramps, seen)
    varies = significant & (amplitude > curves.THRESHOLD)
    sky, sky_varies = None, False
    if light.sky is not None:
        sky = on_clock(light.sky.value, light.sky.covariance, measured=True)
        sky_varies = sky.constancy().probability < curves.SIGNIFICANT
    variability = (
        float(np.median((amplitude * significant)[found.measured])) if found.measured.any() else 0.0
    )
    if model == "constant":
        worst = max(variability, sky.amplitude if sky is not None and sky_varies else 0)
        if worst > curves.THRESHOLD:
            doubt(
                f"The {'light' if worst == variability else 'background'} varied by {worst:.0%} "
                "during the exposure, so constant-flux rates are biased; use model='auto'."
            )

    use = {"auto": varies, "variable": np.ones_like(varies), "constant": np.zeros_like(varies)}[
        model
    ]
    table = light.table(use, model == "variable" or (model == "auto" and sky_varies))
    if normalize != "mean":
        table /= np.array([row @ normalizer(row, normalize, every) for row in table[:, within]])[
            :, None
        ]

    # A fiber that is not on the detector at all keeps its index, with a curve that says nothing.
    flat = np.ones(len(timing.dt))
    unknown = flat, curves.project(flat, np.eye(len(flat)), timing.weights)
    bvectors = [on_clock(*unknown, measured=False) for _ in range(count)]
    applied = np.zeros(count, bool)
    applied[order] = use
    for k, j in enumerate(order):
        measured = bool(found.measured[k])
        pixels = round(found.support[k] * measured)
        bvectors[j] = on_clock(found.b[k], found.covariance[k], measured=measured, pixels=pixels)
    if normalize != "mean":
        bvectors = [b.normalized(normalize) for b in bvectors]
        sky = None if sky is None else sky.normalized(normalize)
    search = light.curve_map(light.table(significant, sky_varies), informed=False)
    plan = Plan(
        first_look,
        search,
        light.curve_map(table, informed=normalize == "mean"),
        light.curve_map(table, informed=False),
        measure_departure(ramps, first_look, search, light.excess, light.level),
        light.excess,
        seen,
        reads,
        lost,
        constant=model == "constant",
    )
    return Illumination(bvectors, sky, applied, variability, _plan=plan)
