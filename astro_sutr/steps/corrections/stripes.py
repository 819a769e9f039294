"""Removal of 1/f noise with the help of unlit pixels."""

import numpy as np

from ...core.cube import RampCube, rebuilt, state_of
from ...io.calibrations import load_calibration
from ...solvers.base.ramps import Ramps
from ...solvers.detector.outputs import Readout, subtracting
from ...solvers.detector.stripes import measure_stripes
from ...support import arguments
from ...support.checks import warn
from ...support.exceptions import SutrError
from ...support.types import Keyword, Mask, Path
from ...support.unpacking import unpack
from ..streams import as_map, corrected, finish, judged_stream, timing_of
from .options import Options


def subtract_stripes(
    cube: RampCube,
    where: Mask | Path | None = None,
    *,
    outputs: int | None = None,
    add_keyword: Keyword = True,
) -> RampCube:
    """Remove the noise that pixels share with those read at about the same time (1/f).

    Unlit pixels serve as reference pixels: for their row, for stretches of it, and for the same
    place in every other output. Each scale is subtracted only as far as it stands out of the
    white noise. The frame's mean is kept, and so is light that is even over 64 pixels.

    Light on those pixels that is fainter than the stripes is subtracted with them. So do not
    use this on closely packed fibers, whose curves and spectra allow for stripes by themselves.

    Parameters
    ----------
    cube : `RampCube`
        The exposure, shape (reads, rows, columns), read row by row.
    where : array of bool or path-like, optional
        True for the pixels that get no light, or only a smooth background. By default,
        those away from any source that the exposure shows.
    outputs : int, optional
        Number of outputs side by side, every other one read in reverse. By default, the
        instrument's. If that is not known, nothing is taken from one output for another.
    add_keyword : bool, str, dict or `~ccdproc.Keyword`, optional
        What to record in the metadata, as in ccdproc. By default, the call.

    Returns
    -------
    cube : `RampCube`
        Its ``read_noise`` is unchanged, and may now be too high; see `measure_read_noise`.

    Warns
    -----
    SutrWarning
        If the pixels turn out to be lit, or none is usable. Nothing is subtracted then.
    """
    cube = rebuilt(cube)
    if len(cube.shape) != 3:
        raise SutrError(f"subtract_stripes needs (reads, rows, columns), not {cube.shape}.")
    known, columns = state_of(cube).defaults.geometry, cube.shape[2]
    if outputs is None:
        outputs = (
            known.outputs or 1
            if known and (known.columns, known.arrangement) == (columns, "beside")
            else 1
        )
    if columns % (outputs := arguments.whole("outputs", outputs, 1)):
        raise SutrError(f"{columns} columns do not divide into outputs={outputs}.")
    chosen = None
    if where is not None:
        values = arguments.relative("where", load_calibration("stripes", where, cube))
        chosen = arguments.selection("where", np.nan_to_num(values) != 0, cube.shape[1:])
    stream, timing, unused = judged_stream(cube), timing_of(cube), as_map(cube, 0.0)
    live, readout = Ramps(stream, timing, unused, unused).reads_in_use(), Readout(columns, outputs)
    found = None
    if len(live) > 1:
        found = measure_stripes(stream.keep(live), timing.times[live], readout, chosen)
    if found is None or found.lit:
        warn(
            "stripes_skipped",
            "No stripes were subtracted, as the pixels to measure them on "
            + ("are all unusable" if found is None else "have light that is not even")
            + "; name unlit ones with where= (stripes= in ramp_process).",
        )
    else:
        for values, index in ((found.shared, readout.cell), (found.own, readout.output)):
            every = np.zeros((cube.shape[0], *values.shape[1:]), np.float32)
            every[live] = values
            stream = stream.then(subtracting(every, index))
    return finish(
        corrected(cube, stream), add_keyword, "subtract_stripes", where=where, outputs=outputs
    )


def apply_stripes(cube: RampCube, options: Options) -> RampCube:
    """Subtract stripes, if the options ask for it."""
    asked = options.stripes
    if arguments.is_path(asked) or (asked is not None and unpack("stripes", asked).array.ndim):
        return subtract_stripes(cube, asked)
    return subtract_stripes(cube) if arguments.switch("stripes", asked) else cube
