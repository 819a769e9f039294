"""Correction of nonlinearity."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import astropy.units as u
import numpy as np

from ...core.cube import RampCube, rebuilt, state_of
from ...io.calibrations import load_calibration, response_map
from ...io.instruments.products import Polynomial
from ...kernels import bits
from ...kernels.corrections import level_at_reset, linearize
from ...kernels.jit import plain
from ...solvers.base.robust import median, thinned
from ...solvers.base.stream import Block
from ...support import arguments, units
from ...support.checks import warn
from ...support.exceptions import SutrError
from ...support.paths import local
from ...support.types import Keyword, Map, Numbers, Path
from ..streams import (
    as_map,
    converted,
    corrected,
    finish,
    flag_pixels,
    frame_shape,
    judged_stream,
    working_dtype,
)
from .options import Options

FAR_FROM_ONE = 10  # a factor on the linear term that suggests another order of the terms


def _terms(cube: RampCube, coefficients: Any) -> np.ndarray:
    # A CCDData must have a unit, and that of the polynomial's value is the cube's.
    return arguments.numbers("coefficients", coefficients, u.one, cube.unit)


def _coefficient_maps(cube: RampCube, coefficients: Any) -> np.ndarray:
    """Return coefficients as (terms, rows, columns), from any of the accepted shapes."""
    array, pixels = _terms(cube, coefficients), cube.shape[1:]
    if array.ndim == 2 and len(pixels) == 2 and array.size and pixels[1] % array.shape[1] == 0:
        array = np.repeat(array, pixels[1] // array.shape[1], axis=1)[:, None]
    if array.ndim == 0 or len(array) == 0:
        raise SutrError("coefficients must list a polynomial's terms, lowest power first.")
    arguments.fits_pixels("each of coefficients", array.shape[1:], pixels)
    array = array.reshape(len(array), *(array.shape[1:] or [1] * len(pixels)))
    array = array.astype(working_dtype(cube))
    return np.broadcast_to(array, (len(array), *pixels)).reshape(len(array), *frame_shape(cube))


def _bias(cube: RampCube, bias: Any, raw: bool) -> np.ndarray:
    """Return what to subtract from the cube's counts to get the polynomial's."""
    removed = state_of(cube).level
    if bias is None:
        return -removed if raw and removed is not None else np.zeros(())
    if isinstance(bias, str) and not os.path.lexists(local(bias)) and "." not in bias:
        arguments.choice("bias", bias, ["extrapolate"])
    offset = arguments.quantity("bias", load_calibration("bias", bias, cube), *units.COUNTS)
    arguments.fits_pixels("bias", offset.shape, cube.shape[1:])
    level = converted(cube, "bias", offset, cube.unit)
    if removed is None:
        return level
    # A bias may have been measured before the reference correction or after it. The counts tell.
    stream, times = judged_stream(cube), state_of(cube).reads.means
    windows = stream.sample_windows()
    reset = np.concatenate(
        [
            one.ravel()
            for one in stream.map(
                lambda block: level_at_reset(*block.flat(), plain(times)), windows
            )
        ]
    )

    def distance(choice: np.ndarray) -> float:
        return float(
            median(
                np.abs(reset - np.concatenate([as_map(cube, choice)[w].ravel() for w in windows]))
            )
        )

    return min(level, level - removed, key=distance)


def correct_linearity(
    cube: RampCube,
    coefficients: Numbers | Path,
    *,
    bias: Map | None = None,
    response: bool = False,
    add_keyword: Keyword = True,
) -> RampCube:
    """Correct the detector's nonlinearity with a polynomial.

    With x the counts above ``bias``, the result is ``c[0] + c[1] x + c[2] x² + ...``.
    Left uncorrected, nonlinearity shows as a b that falls steadily.

    Parameters
    ----------
    cube : `RampCube`
        The exposure, in the unit that the polynomial is for.
    coefficients : array-like or path-like
        Lowest power first: shape (terms,), (terms, outputs) for outputs side by
        side, or (terms, ...) per pixel. A pipeline's own file is read by its own conventions,
        which include a default for ``bias`` and any level of saturation; see :doc:`/formats`.
    bias : `~astropy.units.Quantity`, path-like or "extrapolate", optional
        The level at reset, scalar or per pixel; none by default. "extrapolate"
        takes it from each pixel's first two usable reads. After `subtract_reference`, a raw
        level is lowered by what that took away.
    response : bool, optional
        If True, the polynomial is the detector's response, and the result is x
        divided by it. APOGEE's ``apDetector`` files have this form.
    add_keyword : bool, str, dict or `~ccdproc.Keyword`, optional
        What to record in the metadata, as in ccdproc. By default, the call.

    Returns
    -------
    cube : `RampCube`
        Pixels whose coefficients are not finite have `Flag.BAD_CALIBRATION`, and so
        do reads at which the result would not rise with the counts.
        The read noise is left as it is.
    """
    cube, response = rebuilt(cube), arguments.switch("response", response)
    found = load_calibration("linearity", coefficients, cube)
    found = found if isinstance(found, Polynomial) else Polynomial(found)
    maps, bias = _coefficient_maps(cube, found.coefficients), found.bias if bias is None else bias
    stream, own = judged_stream(cube), isinstance(bias, str) and bias == "extrapolate"
    zero = as_map(cube, _bias(cube, None if own else bias, found.raw))
    limit, shifted = None if found.limit is None else as_map(cube, found.limit), bool(np.any(zero))
    times = plain(state_of(cube).reads.means)

    typical = median(thinned(maps[min(int(not response), len(maps) - 1)]).ravel())
    sense = -1 if typical < 0 else 1  # A polynomial may turn falling counts the right way up.

    def stage(block: Block) -> None:
        x, (reads, flags) = block.reads, block.flat()
        if own:
            reads -= level_at_reset(reads, flags, times)
        elif shifted:
            x -= zero[block.window].astype(x.dtype)
        if limit is not None and np.any(
            full := (x >= limit[block.window]) & (block.flags & bits.UNUSABLE == 0)
        ):
            block.flags |= np.maximum.accumulate(full) * np.uint8(bits.SATURATED)
        terms = np.array(maps[:, *block.window], reads.dtype, order="C").reshape(len(maps), -1)
        linearize(reads, flags, terms, response, float(sense))

    bad = ~(
        np.isfinite(maps).all(axis=0) & np.isfinite(zero) & maps[0 if response else 1 :].any(axis=0)
    )
    if bad.all():
        raise SutrError("coefficients give no signal; the polynomial for no change is [0, 1].")
    if not response and not 1 / FAR_FROM_ONE < typical < FAR_FROM_ONE:
        warn(
            "linear_term",
            "The linear term is far from 1. The polynomial for no change is [0, 1].",
            float(typical),
        )
    result = corrected(cube, stream.then(stage).then(flag_pixels(bad, bits.BAD_CALIBRATION)))
    state_of(result).expect(linearity=None)
    if isinstance(coefficients, list | tuple):  # A long list is logged by its hash too.
        coefficients = _terms(cube, coefficients)
    logged: dict[str, Any] = {"coefficients": coefficients, "bias": bias, "response": response}
    return finish(result, add_keyword, "correct_linearity", **logged)


def apply_linearity(cube: RampCube, options: Options) -> RampCube:
    """Correct the nonlinearity, as the options or else the instrument say."""
    asked: Any = options.linearity
    if asked is None and (known := state_of(cube).defaults.linearity) is not None:
        asked = asdict(known)
        if isinstance(known.coefficients, str):
            asked["coefficients"] = response_map(known.coefficients, cube)
    if isinstance(asked, Mapping) and not {"unit", "sha256"} & set(asked):  # as a record has
        return correct_linearity(cube, **arguments.keywords("linearity", asked, correct_linearity))
    return cube if asked is None or asked is False else correct_linearity(cube, asked)
