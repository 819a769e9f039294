"""The course of `ramp_process`, in two halves between which chips can share their curves."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.cube import CALIBRATIONS, RampCube, state_of
from ..core.extracted import SpectrumArrays
from ..core.illumination import Illumination
from ..core.image import RateImage
from ..core.reduction import Reduction
from ..core.traces import Traces, inputs_of
from ..io.calibrations import load_calibration
from ..solvers.base.robust import median, thinned
from ..support import arguments, checktable
from ..support.checks import collecting, note, using_limits, valid_limits
from ..support.codes import POLICIES
from ..support.config import conf
from ..support.provenance import describe, log_step, logged_steps, stamp
from ..support.types import Keyword, Number, Path
from ..support.unpacking import unpack
from .audit import audit
from .compare import warn_of_decline
from .corrections.detector import check_range, with_detector
from .corrections.options import Options
from .corrections.order import CORRECTIONS
from .fibers import spectrum_arrays
from .flats import Flat, divide_fibers, divide_pixels, load_flats
from .jumps import THRESHOLD, search_cube, with_verdict
from .light import checked, illumination_of
from .measurement import Measurement, measure_light, share_between
from .rates import fit_rates
from .streams import deferred, ramps_of

_LAMP = re.compile("flat|lamp|quartz", re.IGNORECASE)
_POLICY = "This limit steers the fit, and raises no warning."


def _is_lamp(cube: RampCube, said: bool | None) -> bool:
    if said is not None:
        return arguments.switch("lamp", said)
    return any(_LAMP.search(str(cube.meta.get(k))) for k in ("IMAGETYP", "EXPTYPE", "OBSTYPE"))


def _threshold(jumps: bool | Number) -> bool | float:
    if unpack("jumps", jumps).array.dtype == bool:
        return arguments.switch("jumps", jumps)
    return arguments.positive("jumps", jumps)


def _reduce(
    measurement: Measurement,
    traces: Traces | None,
    options: Options,
    flats: tuple[Flat | None, ...],
) -> tuple[Illumination, RateImage, SpectrumArrays | None]:
    """Fit a calibrated cube, and check the result."""
    cube, (pixel_flat, fiber_flat) = measurement.cube, flats
    model, jumps, lamp = options.model, _threshold(options.jumps), _is_lamp(cube, options.lamp)
    asked: dict[str, Any] = {
        k: arguments.switch(k, getattr(options, k)) for k in ("adapt", "scattered")
    }
    light = illumination_of(measurement, model, checked(cube, model, options.normalize))
    logged = {"regions": options.regions, "model": model, "normalize": options.normalize}
    log_step(cube.meta, True, "fit_illumination", traces=traces, **logged)
    searched, spectra = None, None
    if jumps:
        cube, searched = search_cube(cube, light, None, THRESHOLD if jumps is True else jumps, True)
    elif model != "constant":
        cube = with_verdict(cube, light, None, None)[0]
    image, lags = fit_rates(cube, light, fallback=model != "constant", searched=searched)
    if light.photometry is not None and lags is not None:
        own = light.photometry.lag
        light.photometry = replace(
            light.photometry, lag=lags if own is None else np.hypot(lags, own)
        )
    image.meta.update(SUTRMODL=light.model, SUTRVAR=round(light.variability, 4))
    for code in POLICIES:
        note(code, light.variability if code == "variability" else np.nan, _POLICY)
    if light.sky is not None:
        image.meta["SUTRSKY"] = round(light.sky.amplitude, 4)
    noise = float(median(thinned(ramps_of(cube).read_var).ravel())) ** 0.5
    averaged = isinstance(options.normalize, str) and options.normalize == "mean"
    audit(image, light, np.diff(state_of(cube).reads.means), noise, averaged)
    if lamp:
        warn_of_decline(min(light.bvectors, key=lambda b: b.error.sum()))
    check_range(cube, image, options)
    if pixel_flat is not None:
        divide_pixels(image, pixel_flat)
    if traces is not None:
        spectra, cards = spectrum_arrays(image, traces, **asked)
        log_step(image.meta, True, "extract_spectra", fibers=len(traces), **asked)
        image.meta.update(cards)
        if fiber_flat is not None:
            spectra = divide_fibers(spectra, fiber_flat, pixel_flat, traces, **asked)
            log_step(image.meta, True, "flat_correct_fibers", flat=fiber_flat.given)
    return light, image, spectra


def _readout(cube: RampCube, last: float) -> dict[str, Any]:
    """Return the time of the last recorded read, and the gain of each output where known."""
    if cube.gain is None:
        return {"last_read": last, "gain": None}
    gain, geometry = np.atleast_2d(cube.gain.value), state_of(cube).defaults.geometry
    outputs = getattr(geometry, "outputs", None) or 1
    parts = np.array_split(gain, min(outputs, gain.shape[-1]), axis=-1)
    return {"last_read": last, "gain": [float(median(thinned(part).ravel())) for part in parts]}


class Exposure:
    """A calibrated cube whose sources have been measured."""

    def __init__(self, cube: RampCube, traces: Traces | Path | None, options: Options) -> None:
        self.traces = None if traces is None else arguments.stored("traces", traces, Traces)
        last = float(state_of(cube).reads.means[-1])
        self.record = {"history": list(state_of(cube).history), "cube": describe(cube)}
        self.limits = valid_limits("limits", options.limits)
        options = replace(options, limits=self.limits)
        with using_limits(self.limits), collecting() as self.checks:
            cube, self.options = with_detector(cube, options)
            cube = deferred(cube)
            for correction in CORRECTIONS:
                cube = correction(cube, self.options)
            checked(cube, options.model, options.normalize)
            self.flats = load_flats(options.flat, cube, self.traces)
            regions = load_calibration("regions", options.regions, cube)
            self.measurement = measure_light(cube, self.traces, regions, None)
        self.record |= {
            "calibrations": describe({name: getattr(cube, name) for name in CALIBRATIONS}),
            "times": [group.tolist() for group in state_of(cube).reads.groups],
            "readout": _readout(cube, last),
            "options": describe(vars(options)),
            "max_memory": float(conf.max_memory),
        }

    def finish(self, add_keyword: Keyword) -> Reduction:
        """Fit the rates and the spectra."""
        traces, inputs = self.traces, state_of(self.measurement.cube).inputs
        with using_limits(self.limits), collecting() as rows:
            light, image, spectra = _reduce(self.measurement, traces, self.options, self.flats)
        earlier = [row for record in inputs for row in checktable.from_record(record)]
        rows = checktable.merged(earlier + self.checks + rows)
        checktable.to_header(image.meta, rows)
        provenance = {
            "inputs": [*inputs, *([] if traces is None else inputs_of(traces))],
            **self.record,
            "steps": logged_steps(image.meta),
            **stamp(),
        }
        logged: dict[str, Any] = {"model": self.options.model, "applied": light.model}
        if self.limits:
            logged["limits"] = self.limits
        log_step(image.meta, add_keyword, "ramp_process", **logged)
        if spectra is not None:
            spectra = replace(spectra, header=image.meta.copy())
        return Reduction(
            image,
            light.bvectors,
            light.applied,
            sky=light.sky,
            spectra=spectra,
            traces=traces,
            provenance=provenance,
            photometry=light.photometry,
            checks=checktable.to_table(rows),
        )


def join(chips: Sequence[Exposure]) -> None:
    """Let the chips of one exposure share their curves, and record that."""
    with collecting() as rows:
        share_between([chip.measurement for chip in chips])
    records = [state_of(chip.measurement.cube).inputs for chip in chips]
    names = [next((one["name"] for one in own), f"cubes[{k}]") for k, own in enumerate(records)]
    for chip in chips:
        chip.checks += rows
        chip.record["chips"] = names
