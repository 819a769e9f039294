"""From cubes to streams of blocks, and back.

A step that returns a cube adds a stage to its input's stream and calls `finish`,
which computes the result. `ramp_process` passes the same steps a `deferred` cube,
for which nothing is computed until a fit pulls the blocks through. So both ways
run the same code, and give the same numbers.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from ..core.cube import RampCube, held, rebuilt, state_of
from ..kernels import bits
from ..solvers.base.ramps import Ramps
from ..solvers.base.stream import Block, Stream, Window
from ..solvers.base.timing import Timing
from ..solvers.detector.saturation import saturating, within_converter
from ..support import arguments, units
from ..support.config import conf, thread_count
from ..support.exceptions import SutrError
from ..support.provenance import describe, log_step
from ..support.working import within_memory

Stage = Callable[[Block], None]

# No detector has a gain, noise or dark beyond these factors from 1; a filler in a map may.
GAIN_RANGE, NOISE_RANGE, DARK_RANGE = 1e6, 1e12, 1e20
FEW = 0.01  # of a block's pixels are flagged sooner one by one


def frame_shape(cube: RampCube) -> tuple[int, int]:
    """Return the pixel axes as rows and columns."""
    pixels = cube.shape[1:]
    return math.prod(pixels[:-1]), math.prod(pixels[-1:])


def as_map(cube: RampCube, value: Any) -> np.ndarray:
    """Return a scalar or per-pixel value as a read-only (rows, columns) array."""
    return np.broadcast_to(value, cube.shape[1:]).reshape(frame_shape(cube))


def working_dtype(cube: RampCube) -> np.dtype:
    """Return float32 where that holds the counts exactly, else float64."""
    return np.dtype(np.float32 if np.can_cast(held(cube).dtype, np.float32) else np.float64)


def _gain(cube: RampCube, why: str) -> np.ndarray:
    if cube.gain is None:
        raise SutrError(f"{why}, but no gain is known; give gain= in electron/adu (--gain).")
    gain = cube.gain.value
    return np.where((gain > 1 / GAIN_RANGE) & (gain < GAIN_RANGE), gain, np.nan)


def converted(cube: RampCube, name: str, value: u.Quantity, unit: u.UnitBase) -> np.ndarray:
    """Return counts or a count rate in ``unit``, electron or adu, by way of the gain."""
    to_electrons = units.standard(unit) == u.electron
    if (u.electron in value.unit.bases) == to_electrons:
        return value.value
    gain = _gain(cube, f"{name} is in {value.unit}")
    return value.value * gain if to_electrons else value.value / gain


def flag_pixels(where: np.ndarray, flag: int) -> Stage:
    """Return a stage that flags every read of the pixels in a boolean map."""
    rows = np.asarray(where.any(axis=1))

    def stage(block: Block) -> None:
        if not rows[block.window[0]].any():
            return
        if len(some := np.flatnonzero(where[block.window])) < FEW * block.flags[0].size:
            block.flags[:, *np.divmod(some, block.flags.shape[2])] |= np.uint8(flag)
        else:
            block.flags |= where[block.window] * np.uint8(flag)

    return stage


def _recorded(cube: RampCube) -> Stream:
    shape, dtype = (cube.shape[0], *frame_shape(cube)), working_dtype(cube)
    data, blank = held(cube).reshape(shape), state_of(cube).processing.blank
    mask, flags = (
        None if array is None else array.reshape(-1, *shape[1:])
        for array in (cube.mask, cube.flags)
    )

    def fetch(window: Window) -> Block:
        index = (slice(None), *window)
        with np.errstate(over="ignore", invalid="ignore"):
            reads = data[index].astype(dtype, order="C")
        marks = np.zeros(reads.shape, np.uint8)
        if flags is not None:
            marks |= flags[index]
        for bad in (
            None if mask is None else mask[index],
            None if blank is None else reads == blank,
        ):
            if bad is not None and bad.any():
                marks |= (bad & (marks & bits.UNUSABLE == 0)) * np.uint8(bits.MASKED)
        return Block(window, reads, marks)

    return Stream(
        shape, fetch, thread_count(), arguments.positive("conf.max_memory", conf.max_memory)
    )


def raw_stream(cube: RampCube) -> Stream:
    """Return the cube's reads, with its mask and flags."""
    return state_of(cube).pending or _recorded(cube)


def timing_of(cube: RampCube) -> Timing:
    """Return the covariance terms of the cube's reads."""
    return Timing(state_of(cube).reads.groups)


def is_image(cube: RampCube) -> bool:
    """Say whether pixels that lie side by side in the array do so on a detector."""
    return len(cube.shape) == 3


def _converter_range(cube: RampCube) -> tuple[float, float] | None:
    """Return the lowest and highest value that the reads can have, if they are still raw."""
    dtype = held(cube).dtype
    if (ends := state_of(cube).processing.range) is not None:
        return ends
    if dtype.kind in "iu" and dtype.itemsize <= 2 and cube.unit != u.electron:
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return None


def saturation_level(cube: RampCube, unit: u.UnitBase) -> np.ndarray:
    """Return the cube's level. A pixel can do without one if the converter's ceiling is known."""
    level = converted(cube, "saturation", cube.saturation, unit)
    return level if _converter_range(cube) is None else np.where(np.isnan(level), np.inf, level)


def judged_stream(cube: RampCube, spill: bool = True) -> Stream:
    """Return the cube's reads with saturation flagged, as it must be before any correction."""
    stream, ends = raw_stream(cube), _converter_range(cube)
    if state_of(cube).judged or (cube.saturation is None and ends is None):
        return stream
    limit = np.array(np.inf)
    if cube.saturation is not None:
        limit = saturation_level(cube, cube.unit)
        if not np.all(sensible := limit > 0):
            stream = stream.then(flag_pixels(as_map(cube, ~sensible), bits.BAD_CALIBRATION))
            limit = np.where(sensible, limit, np.inf)
    if ends is not None:
        stream, limit = within_converter(stream, *ends), np.fmin(limit, ends[1])

    # How far each group's last read lies beyond its mean, in units of the previous interval.
    timing = timing_of(cube)
    beyond = np.array([group[-1] for group in timing.groups]) - timing.times
    beyond[1:] /= timing.dt
    return saturating(stream, as_map(cube, limit), beyond, spill and is_image(cube))


def gain_stage(cube: RampCube) -> Stage:
    """Return a stage that turns adu into electrons."""
    gain = _gain(cube, "the reads are in adu")
    factor = as_map(cube, gain.astype(working_dtype(cube)))
    flag = flag_pixels(as_map(cube, np.isnan(gain)), bits.BAD_CALIBRATION)

    def stage(block: Block) -> None:
        block.reads *= gain.astype(block.reads.dtype) if gain.ndim == 0 else factor[block.window]
        flag(block)

    return stage


def ramps_of(cube: RampCube) -> Ramps:
    """Return what the solvers need of a cube: its reads in electrons, with their noise."""
    stream = judged_stream(cube)
    if cube.unit != u.electron:
        stream = stream.then(gain_stage(cube))
    if cube.read_noise is None:
        raise SutrError(
            "no read noise is known; give the single-read noise as read_noise= (--read-noise), "
            "or measure it with measure_read_noise (--read-noise measure)."
        )
    noise = converted(cube, "read_noise", cube.read_noise, u.electron)
    dark = np.zeros(())
    if cube.dark_rate is not None:
        dark = converted(cube, "dark_rate", cube.dark_rate, u.electron)
    good = (noise > 1 / NOISE_RANGE) & (noise < NOISE_RANGE) & (np.abs(dark) < DARK_RANGE)
    if not np.all(good):
        stream = stream.then(flag_pixels(as_map(cube, ~good), bits.BAD_CALIBRATION))
    read_var, dark = np.where(good, noise, 1.0) ** 2, np.where(good & (dark > 0), dark, 0.0)
    return Ramps(
        stream, timing_of(cube), as_map(cube, read_var), as_map(cube, dark), is_image(cube)
    )


def pending(cube: RampCube, stream: Stream, *, changed: bool, judged: bool = True) -> RampCube:
    """Return a cube whose reads and flags will come from ``stream``.

    ``changed`` says that the values are no longer those of ``cube``, and ``judged``
    that the stream flags saturation.
    """
    dtype = working_dtype(cube) if changed else held(cube).dtype
    shape = (stream.shape[0], *cube.shape[1:])
    new = rebuilt(cube, data=np.broadcast_to(np.zeros((), dtype), shape), mask=None, flags=None)
    state = state_of(new)
    state.pending, state.judged = stream, state.judged or judged
    state.mark(blank=None, range=None if changed else state.processing.range)
    return new


def corrected(cube: RampCube, stream: Stream) -> RampCube:
    """Return a pending cube of corrected values, to which the raw level no longer applies."""
    result = pending(cube, stream, changed=True)
    result.saturation = None
    state_of(result).mark(corrected=True)
    return result


def cropped(cube: RampCube, columns: int) -> RampCube:
    """Return a pending cube without the columns beyond ``columns``."""
    stream, new = raw_stream(cube), cube[:, :, :columns]
    state_of(new).history = state_of(cube).history  # This slice is part of a step.
    state_of(new).pending = replace(stream, shape=(*stream.shape[:2], columns))
    return new


def deferred(cube: RampCube) -> RampCube:
    """Return a cube whose steps compute nothing until a fit needs the reads."""
    new = pending(cube, raw_stream(cube), changed=False, judged=False)
    state_of(new).deferred = True
    return new


@within_memory()
def finish(
    cube: RampCube,
    add_keyword: Any,
    step: str,
    *,
    per_read: bool = False,
    given: Any = None,
    **parameters: Any,
) -> RampCube:
    """Log a step on a pending cube and, unless it is deferred, compute it.

    Mask and flags come out per read if ``per_read``, and otherwise as small as they can be.
    The log has the values that were used, and ``given`` any arguments that differ from those.
    """
    state, parameters = state_of(cube), describe(parameters)
    log_step(cube.meta, add_keyword, step, **parameters)
    if state.deferred:
        return cube
    stream = raw_stream(cube)
    data, flags = np.empty(stream.shape, held(cube).dtype), np.zeros(stream.shape, np.uint8)

    def work(block: Block) -> tuple[bool, bool]:
        data[:, *block.window] = block.reads
        if not block.flags.any():
            return False, False
        flags[:, *block.window] = block.flags
        return True, bool(np.any(block.flags != block.flags[0]))

    flagged, varying = np.any(list(stream.map(work)), axis=0)
    state.pending, state.judged = None, False
    state.history += ({"step": step, "parameters": parameters | describe(given or {})},)
    arrays = {"data": data.reshape(cube.shape)}
    if flagged or per_read:
        flags = flags.reshape(cube.shape)
        flags = flags if varying or per_read else np.array(flags[0])
        arrays |= {"flags": flags, "mask": np.asarray(flags & bits.UNUSABLE != 0)}
    return rebuilt(cube, **arrays)
