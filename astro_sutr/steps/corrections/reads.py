"""Steps that choose which reads to use."""

import numpy as np
from astropy import log

from ...core.cube import RampCube, rebuilt, state_of
from ...io.calibrations import load_calibration
from ...kernels import bits
from ...solvers.base.ramps import Ramps
from ...solvers.base.stream import Block
from ...solvers.detector.badreads import find_bad_reads
from ...support import arguments
from ...support.exceptions import SutrError
from ...support.types import Keyword, Map, Numbers
from ..streams import as_map, finish, judged_stream, pending, raw_stream, timing_of
from .options import Options


def drop_reads(
    cube: RampCube,
    first: int = 1,
    *,
    last: int = 0,
    reads: Numbers | None = None,
    add_keyword: Keyword = True,
) -> RampCube:
    """Remove reads, such as the first, which often has a reset anomaly.

    Parameters
    ----------
    cube : `RampCube`
        The exposure.
    first : int, optional
        How many reads to remove from the start. Pass 0 to remove only others.
    last : int, optional
        How many to remove from the end.
    reads : sequence of int, optional
        Indices of others to remove. Their neighbors then form one longer interval.
    add_keyword : bool, str, dict or `~ccdproc.Keyword`, optional
        What to record in the metadata, as in ccdproc. By default, the call.

    Returns
    -------
    cube : `RampCube`
        The remaining reads, which keep their times.
    """
    stream, count = raw_stream(cube), cube.shape[0]
    keep = np.zeros(count, bool)
    first, last = arguments.whole("first", first), arguments.whole("last", last)
    keep[first : max(count - last, 0)] = True
    if reads is not None:
        reads = np.asarray(
            arguments.index("reads", list(reads) if isinstance(reads, tuple) else reads)
        )
        if reads.size and (reads.dtype != bool or reads.any()):
            keep &= ~arguments.selection("reads", reads, (count,))
    numbers = np.flatnonzero(keep)
    if len(numbers) < 2:
        raise SutrError(
            f"drop_reads would leave {len(numbers)} of {count} reads; keep two or more."
        )
    result = pending(cube, stream.keep(numbers), changed=False, judged=False)
    state = state_of(result)
    state.reads = state.reads.keep(numbers)
    state.expect(drop=0)
    return finish(result, add_keyword, "drop_reads", first=first, last=last, reads=reads)


def flag_saturation(
    cube: RampCube,
    saturation: Map | None = None,
    *,
    spill: bool = True,
    add_keyword: Keyword = True,
) -> RampCube:
    """Flag and mask each pixel from its first saturated read onward.

    The level applies to raw values, so steps that change the values flag
    saturation first by themselves if the cube has a level. An averaged group is
    flagged if its last read must have been saturated, judging by the pixel's rate.

    Raw integers are saturated at the converter's ceiling whatever the level, and reads
    at its floor are masked.

    Parameters
    ----------
    cube : `RampCube`
        The exposure, before any correction.
    saturation : `~astropy.units.Quantity` or path-like, optional
        In electrons or adu, scalar or per pixel. By default, the cube's. A pixel gets
        `Flag.BAD_CALIBRATION` if its level is not positive, or is NaN or masked while the
        converter's ceiling is not known.
    spill : bool, optional
        Whether, on an image, the eight neighbors of a full pixel are flagged from the same
        read on, since its charge spills into them. A stuck pixel's are spared. Later
        steps keep this choice.
    add_keyword : bool, str, dict or `~ccdproc.Keyword`, optional
        What to record in the metadata, as in ccdproc. By default, the call.

    Returns
    -------
    cube : `RampCube`
        With `Flag.SATURATED` and the mask set per read.
    """
    cube, spill = rebuilt(cube), arguments.switch("spill", spill)
    state = state_of(cube)
    if saturation is not None:
        if state.processing.corrected:
            raise SutrError("saturation is judged on raw values; flag it before any correction.")
        cube.saturation, state.judged = load_calibration("saturation", saturation, cube), False
    elif cube.saturation is None and not state.processing.corrected:
        raise SutrError("no saturation level is known; give saturation= in adu or electrons.")
    result = pending(cube, judged_stream(cube, spill), changed=False)
    return finish(
        result,
        add_keyword,
        "flag_saturation",
        per_read=True,
        given={"saturation": saturation},
        saturation=cube.saturation,
        spill=spill,
    )


def flag_bad_reads(cube: RampCube, *, add_keyword: Keyword = True) -> RampCube:
    """Flag and mask whole reads that are corrupt, blank or repeated.

    Such a read spoils the differences on both its sides while their sum stays
    ordinary, which no change in the light can do. The test needs 5 reads and 32
    pixels, and no calibration. Run it before saturation is flagged, so that
    garbage does not saturate pixels for the rest of the ramp.

    Parameters
    ----------
    cube : `RampCube`
        The exposure.
    add_keyword : bool, str, dict or `~ccdproc.Keyword`, optional
        What to record in the metadata, as in ccdproc. By default, the call,
        with the indices of the reads found.

    Returns
    -------
    cube : `RampCube`
        With `Flag.BAD_READ` and the mask set per read.
    """
    stream, timing, unused = raw_stream(cube), timing_of(cube), as_map(cube, 0.0)
    found = np.flatnonzero(find_bad_reads(Ramps(stream, timing, unused, unused).sample().d, timing))

    def stage(block: Block) -> None:
        block.flags[found] |= bits.BAD_READ

    if len(found):
        log.info(f"Reads {found.tolist()} (counted from 0) are corrupt and will not be used.")
        stream = stream.then(stage)
    result = pending(cube, stream, changed=False, judged=False)
    return finish(result, add_keyword, "flag_bad_reads", per_read=True, found=found.tolist())


def apply_drop(cube: RampCube, options: Options) -> RampCube:
    """Drop reads at both ends. The instrument's choice yields to a ramp too short for it."""
    state, spare = state_of(cube), cube.shape[0] - 2
    numbers, defaults = state.reads.numbers, state.defaults
    last = 0 if defaults.end is None else min(int(np.sum(numbers >= defaults.end)), spare)
    if options.drop_last is not None:
        last = arguments.whole("drop_last", options.drop_last)
    first = max(min(int(np.sum(numbers < defaults.drop)), spare - last), 0)
    if options.drop is not None:
        first = arguments.whole("drop", options.drop)
    return drop_reads(cube, first, last=last) if first + last else cube


def apply_bad_reads(cube: RampCube, options: Options) -> RampCube:
    """Look for corrupt reads, unless told not to."""
    return flag_bad_reads(cube) if arguments.switch("bad_reads", options.bad_reads) else cube


def apply_saturation(cube: RampCube, options: Options) -> RampCube:
    """Flag saturation, if a level is known."""
    if options.saturation is None and cube.saturation is None:
        return cube
    return flag_saturation(cube, options.saturation)
