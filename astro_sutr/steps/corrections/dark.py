"""Subtraction of dark current."""

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np

from ...core.cube import RampCube, rebuilt, state_of
from ...io.calibrations import load_calibration
from ...kernels import bits
from ...kernels.corrections import subtract_rate, subtract_scaled
from ...kernels.jit import plain
from ...solvers.base.stream import Block, Stream
from ...support import arguments, units
from ...support.checks import warn
from ...support.exceptions import SutrError
from ...support.types import Keyword, Map
from ...support.unpacking import unpack
from ..streams import (
    as_map,
    converted,
    corrected,
    deferred,
    finish,
    flag_pixels,
    frame_shape,
    judged_stream,
    raw_stream,
)
from .options import Options
from .reference import apply_reference

TIME_TOLERANCE = 0.02  # of an interval, for the times of a dark's reads; clocks jitter by less


def _as_ramp(cube: RampCube, dark: Any) -> RampCube | None:
    """Return a dark that is in counts as a cube, and None for one that is not."""
    if isinstance(dark, RampCube):
        return dark
    array, unit, mask = unpack("dark", dark)
    if unit is None or not any(units.converts(unit, counts) for counts in units.COUNTS):
        return None
    if array.ndim != len(cube.shape):
        raise SutrError(
            f"dark is in {unit} but is no ramp; give a rate in {unit}/s, or a cube of reads."
        )
    ramp = RampCube(array, unit=unit, mask=mask, read_time=1 * u.s)
    state_of(ramp).mark(untimed=True)
    return ramp


def _dark_reads(cube: RampCube, dark: RampCube) -> tuple[Stream, np.ndarray]:
    """Return the reads of a dark ramp that match the cube's, and their factor to its unit."""
    sizes = None
    if state_of(dark).processing.untimed:
        # It starts at the first read taken, whatever was lost or dropped from the cube since.
        numbers = state_of(cube).reads.numbers
        if dark.shape[0] <= numbers[-1]:
            raise SutrError(
                f"dark has {dark.shape[0]} reads; this exposure needs {numbers[-1] + 1}."
            )
    else:
        own, reads = state_of(dark).reads, state_of(cube).reads
        single = own.sizes.max() == 1 < reads.sizes.max()  # They are averaged as the cube's were.
        wanted, sizes = (reads.every, reads.sizes) if single else (reads.means, None)
        numbers = np.abs(own.means - wanted[:, None]).argmin(axis=1)
        if np.abs(own.means[numbers] - wanted).max() > TIME_TOLERANCE * np.diff(wanted).min():
            if own.means[-1] < wanted[-1] - np.diff(wanted).min() / 2:
                raise SutrError(
                    f"dark ends at {own.means[-1]:g} s, before this exposure; give a longer one, "
                    "or a rate."
                )
            raise SutrError("dark was not read at this exposure's times; give it as a rate.")
    if dark.shape[1:] != cube.shape[1:]:
        raise SutrError(f"dark has pixels {dark.shape[1:]}; it must have {cube.shape[1:]}.")
    one = u.Quantity(1.0, units.standard(dark.unit))
    stream = raw_stream(dark).keep(numbers)
    return stream if sizes is None else stream.averaged(sizes), as_map(
        cube, converted(cube, "dark", one, cube.unit)
    )


def subtract_dark(cube: RampCube, dark: Map | RampCube, *, add_keyword: Keyword = True) -> RampCube:
    """Subtract dark current, keeping its shot noise in the variance.

    The dark's own noise is not propagated, so use an average of many, or a fitted
    rate. A single dark ramp doubles the read variance.

    Parameters
    ----------
    cube : `RampCube`
        The exposure.
    dark : `~astropy.units.Quantity`, `~astropy.nddata.CCDData`, `RampCube` or path-like
        A rate in electron/s or adu/s, scalar or per pixel. Or a dark ramp in
        electrons or adu with at least this exposure's reads, to be subtracted read
        by read; its single reads are averaged for an exposure of groups.
    add_keyword : bool, str, dict or `~ccdproc.Keyword`, optional
        What to record in the metadata, as in ccdproc. By default, the call.

    Returns
    -------
    cube : `RampCube`
        With ``dark_rate`` set, which the fits treat as steady noise and never scale
        by b. Pixels whose dark is masked or not finite have `Flag.BAD_CALIBRATION`.
    """
    return _subtract(cube, dark, add_keyword, lambda ramp: ramp)


def _subtract(
    cube: RampCube, given: Any, add_keyword: Keyword, prepare: Callable[[RampCube], RampCube]
) -> RampCube:
    cube = rebuilt(cube)
    dark = load_calibration("dark", given, cube)
    stream, times = judged_stream(cube), state_of(cube).reads.means
    if (ramp := _as_ramp(cube, dark)) is not None:
        reads, factor = _dark_reads(cube, prepare(ramp))
        rate = np.empty(frame_shape(cube))

        def measure(block: Block) -> None:
            sound = np.isfinite(block.reads[[0, -1]]).all(axis=0) & ~block.flags[[0, -1]].any(
                axis=0
            )
            total = np.where(sound, block.reads[-1], np.nan) - np.where(sound, block.reads[0], 0)
            rate[block.window] = total * factor[block.window] / (times[-1] - times[0])

        reads.run(measure)

        def stage(block: Block) -> None:
            other = reads.fetch(block.window)
            own = block.flat()[0]
            subtract_scaled(
                own,
                plain(other.flat()[0], own.dtype),
                plain(factor[block.window], own.dtype).ravel(),
            )
            block.flags |= other.flags

        total = rate.reshape(cube.shape[1:])
    else:
        level = arguments.quantity("dark", dark, *units.COUNT_RATES)
        arguments.fits_pixels("dark", level.shape, cube.shape[1:])
        if not np.isfinite(level).any():
            raise SutrError("dark has no finite value; give the dark current as a rate.")
        total = converted(cube, "dark", level, cube.unit)
        rate = as_map(cube, total)

        def stage(block: Block) -> None:
            subtract_rate(block.flat()[0], plain(times), plain(rate[block.window]).ravel())

    stream = stream.then(stage).then(flag_pixels(~np.isfinite(rate), bits.BAD_CALIBRATION))
    result = corrected(cube, stream)
    if cube.dark_rate is not None:
        warn("dark_repeated", "A dark was subtracted from this cube already.")
        total = total + converted(cube, "dark_rate", cube.dark_rate, cube.unit)
    result.dark_rate = total * units.standard(cube.unit) / u.s
    return finish(result, add_keyword, "subtract_dark", dark=given)


def apply_dark(cube: RampCube, options: Options) -> RampCube:
    """Subtract the dark that the options name."""

    def like_the_cube(ramp: RampCube) -> RampCube:  # A raw dark has offsets of its own.
        raw = state_of(ramp).defaults.reference and not state_of(cube).defaults.reference
        return apply_reference(deferred(ramp), options) if raw else ramp

    return cube if options.dark is None else _subtract(cube, options.dark, True, like_the_cube)
