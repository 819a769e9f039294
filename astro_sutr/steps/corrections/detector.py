"""Applying a `Detector`: it fills in the options that were not given."""

import copy
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from ...core.cube import RampCube, rebuilt, state_of
from ...core.detector import Detector
from ...core.image import RateImage
from ...core.sums import COUPLING_CARD
from ...io.calibrations import apply_detector
from ...io.files import kind_of
from ...kernels import bits
from ...solvers.base.robust import median, some_of
from ...solvers.base.stream import Block
from ...support import arguments, units
from ...support.checks import check
from ...support.exceptions import SutrError
from ...support.paths import local
from ...support.provenance import file_record
from ..streams import (
    as_map,
    converted,
    corrected,
    finish,
    flag_pixels,
    judged_stream,
    pending,
    raw_stream,
)
from .options import Options

TIME_TOLERANCE = 0.02  # of an interval, for reads to settle as the darks' did
BEYOND = 1.3  # times the counts that were calibrated


def _widened(value: Any, columns: int) -> Any:
    """Extend a map over a reference output, which is cut off later."""
    more = columns - value.shape[-1] if np.ndim(value) > 1 else 0
    return np.pad(value, ((0, 0), (0, more)), "edge") if more else value


def _load(cube: RampCube, given: Any) -> Detector | None:
    """Return the detector, or None for an instrument's own file, which the cube then takes."""
    if (
        arguments.is_path(given)
        and kind_of(path := local(given)) != "asdf"
        and not str(path).endswith(".asdf")
    ):
        apply_detector(cube, path)
        state_of(cube).expect(measure_noise=False)
        return None
    detector = arguments.stored("detector", given, Detector)
    if arguments.is_path(given):
        state_of(cube).inputs += (file_record(local(given), "detector"),)
    return detector


def _in_electrons(cube: RampCube, detector: Detector, known: dict[str, Any]) -> None:
    """Adapt what is ``known`` to a cube whose raw reads are in electrons."""
    if state_of(cube).processing.corrected or cube.gain is not None:
        raise SutrError(
            "detector is for raw reads, but the cube has been converted; give it as it was read."
        )
    cube.gain = known.pop("gain")
    if "linearity" in known and (terms := detector.linearity) is not None:
        factor = np.atleast_2d(converted(cube, "detector's linearity", 1 * u.adu, u.electron))
        factor = factor[:, : (detector.shape or factor.shape)[1]]
        powers = 1.0 - np.arange(len(terms))[:, None, None]
        known["linearity"]["coefficients"] = (
            terms if terms.ndim > 1 else terms[:, None, None]
        ) * factor**powers


def with_detector(cube: RampCube, options: Options) -> tuple[RampCube, Options]:
    """Return the options with the detector loaded, and its calibrations where none is named."""
    if options.detector is None:
        return cube, options
    cube = rebuilt(cube)
    if (detector := _load(cube, options.detector)) is None:
        return cube, replace(options, detector=None)
    state, frame, shape = state_of(cube), cube.shape[1:], detector.shape
    known: dict[str, Any] = {"dark": detector.dark, "read_noise": detector.read_noise}
    if shape is not None and shape != frame:
        cut = state.defaults.reference or state.defaults.crop or detector.reference
        if not (cut and len(frame) == 2 and shape[0] == frame[0] and shape[1] < frame[1]):
            raise SutrError(
                f"detector has {shape} pixels, but the cube has {frame}; use the one that took "
                "it, and trim afterward."
            )
    known["gain"] = _widened(detector.gain, frame[-1])
    if not state.processing.corrected:  # Otherwise it is too late for these.
        known.update(
            saturation=_widened(detector.saturation, frame[-1]), reference=detector.reference
        )
    if detector.linearity is not None and not np.array_equal(detector.linearity, [0, 1]):
        known["linearity"] = {"coefficients": detector.linearity, "bias": "extrapolate"}
    if cube.unit == u.electron:
        _in_electrons(cube, detector, known)
    if options.dark is not None:  # It stands in for these too.
        detector = copy.copy(detector)
        detector.dark_error = None
        if arguments.is_path(options.dark) or len(getattr(options.dark, "shape", ())) > 2:
            detector.settling = None
    missing = {name: value for name, value in known.items() if getattr(options, name) is None}
    return cube, replace(options, **missing, detector=detector)


def settled(cube: RampCube, settling: tuple[u.Quantity, u.Quantity]) -> RampCube | None:
    """Return a cube without the settling, or None if it was not read as the darks were."""
    (times, offsets), own = settling, state_of(cube).reads.means
    times, tolerance = times.value, TIME_TOLERANCE * np.diff(times.value).min()
    within = own[(own > times[0] - tolerance) & (own < times[-1] + tolerance)]
    if (
        len(within) < 2
        or np.abs(within[:, None] - times).min(axis=1).max() > tolerance
        or own[0] < times[0] - tolerance
    ):
        return None
    values = np.interp(own, times, offsets.value - offsets.value[-1])[:, None, None]
    factor = as_map(cube, converted(cube, "settling", 1 * u.adu, cube.unit))

    def stage(block: Block) -> None:
        block.reads -= (values * factor[block.window]).astype(block.reads.dtype)

    result = corrected(cube, judged_stream(cube).then(stage))
    return finish(result, True, "subtract_settling", offsets=offsets)


def apply_settling(cube: RampCube, options: Options) -> RampCube:
    """Subtract the detector's settling. In another mode, the fit looks for it as usual."""
    settling = getattr(options.detector, "settling", None)
    return cube if settling is None else settled(cube, settling) or cube


def apply_defects(cube: RampCube, options: Options) -> RampCube:
    """Mask the detector's bad pixels, and note its coupling and the error of its dark."""
    if not isinstance(detector := options.detector, Detector):
        return cube
    if detector.shape not in (None, cube.shape[1:]):
        raise SutrError(
            f"detector has {detector.shape} pixels, but the corrected cube has {cube.shape[1:]}."
        )
    stream = raw_stream(cube)
    if detector.mask is not None:
        stream = stream.then(flag_pixels(detector.mask, bits.MASKED))
    result = pending(cube, stream, changed=False, judged=False)
    if detector.coupling:
        result.meta[COUPLING_CARD] = detector.coupling
    if detector.dark_error is not None:
        error = converted(cube, "dark_error", detector.dark_error, u.electron)
        state_of(result).rate_variance = np.nan_to_num(error) ** 2
    return finish(result, True, "mask_defects", mask=detector.mask)


def check_range(cube: RampCube, image: RateImage, options: Options) -> None:
    """Check that the linearity was not used far beyond the counts that it was measured on."""
    detector = options.detector
    if not isinstance(detector, Detector) or detector.linear_to is None or detector.gain is None:
        return
    limit = detector.linear_to.value * median(some_of(detector.gain.to_value(units.GAIN)))
    whole = some_of(np.asarray(image.flags)) & bits.SATURATED == 0
    charge = some_of(image.data) * state_of(cube).reads.means[-1]
    share = np.mean((charge > BEYOND * limit) & (whole | (detector.saturation is None)))
    check(
        "linearity_range",
        share,
        f"{share:.0%} of the pixels went far beyond the {detector.linear_to:.0f} up to which "
        "the detector's linearity is known. Calibrate it with brighter flats.",
    )
