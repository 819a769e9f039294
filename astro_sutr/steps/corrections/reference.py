"""Reference pixel correction."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import log

from ...core.cube import RampCube, state_of
from ...core.state import Geometry
from ...kernels import bits
from ...solvers.detector.border import read_border
from ...solvers.detector.outputs import Readout, from_reference_output
from ...solvers.detector.reference import reference_correction
from ...support import arguments
from ...support.doubts import doubt
from ...support.exceptions import SutrError
from ...support.types import Keyword
from ..streams import corrected, cropped, finish, flag_pixels, judged_stream, raw_stream
from .options import Options


def subtract_reference(
    cube: RampCube,
    *,
    outputs: int | None = None,
    border: int | None = None,
    columns: int | None = None,
    rows: bool = True,
    add_keyword: Keyword = True,
) -> RampCube:
    """Remove offsets of the electronics, using the reference pixels around the array.

    In each read, the top and bottom reference rows give each output's offset, its slope
    along the rows' order, and the step between its odd and even columns. The side columns
    give an offset for each row. All but the first are subtracted only as far as they stand
    out of the noise, so they add none on a detector that does not need them.

    An edge that sees light, as on a subarray, is not used. Nor are reference pixels that
    drift, are noisy or are masked, unless the mask marks their whole border.

    Parameters
    ----------
    cube : `RampCube`
        The exposure, shape (reads, rows, columns), with outputs side by side.
    outputs : int, optional
        Number of outputs. By default, the instrument's, like the next two.
    border : int, optional
        Width of the reference border; 4 if the instrument does not say.
    columns : int, optional
        Width of the array. Columns beyond it are cut off. If they are as wide as one output, like
        APOGEE's reference output, the noise that the array shares with them is subtracted.
    rows : bool, optional
        Whether to correct each row too.
    add_keyword : bool, str, dict or `~ccdproc.Keyword`, optional
        What to record in the metadata, as in ccdproc. By default, the call.

    Returns
    -------
    cube : `RampCube`
        With the reference pixels kept but masked, so that pixels keep their coordinates.

    Warns
    -----
    SutrWarning
        If all four edges see light. Nothing is subtracted then.
    """
    return _subtract(cube, outputs, border, columns, rows, add_keyword, asked=True)


def _subtract(
    cube: RampCube,
    outputs: Any,
    border: Any,
    columns: Any,
    rows: Any,
    add_keyword: Keyword,
    *,
    asked: bool,
) -> RampCube:
    """Subtract the offsets. Unless it was ``asked`` for, a frame in doubt is left as it is."""
    known, rows = state_of(cube).defaults.geometry, arguments.switch("rows", rows)
    if len(cube.shape) != 3:
        raise SutrError(f"subtract_reference needs (reads, rows, columns), not {cube.shape}.")
    _, height, width = cube.shape
    known = known or Geometry(height, width)
    if outputs is None and known.outputs is None:
        raise SutrError("the number of outputs is not known; give outputs= (--outputs).")
    outputs = arguments.whole("outputs", known.outputs if outputs is None else outputs, 1)
    border = arguments.whole("border", known.border if border is None else border, 1)
    columns = arguments.whole(
        "columns", min(known.columns, width) if columns is None else columns, 1
    )
    if columns > width or columns % outputs:
        raise SutrError(f"{columns} of {width} columns do not divide into outputs={outputs}.")
    if min(height, columns) <= 2 * border:
        raise SutrError(f"border={border} leaves nothing of {height} x {columns} pixels.")

    stream, shared = judged_stream(cube), None
    if rows and width - columns == columns // outputs:
        shared = from_reference_output(stream, Readout(columns, outputs))
    result = cropped(corrected(cube, stream if shared is None else stream.then(shared)), columns)
    stream = raw_stream(result)
    found = read_border(stream, outputs, border)
    if found.steady and not asked:
        log.info("The frame's edges gain charge like the rest, so they are no reference pixels.")
        return cube
    if found.photons:
        doubt(
            "All edges of the frame see light, so it has no reference pixels and nothing was "
            "subtracted. Call subtract_reference before trimming."
        )
    edges = [] if found.photons else list(found.edges)
    bottom, top, left, right = (
        border * (name in edges) for name in ("bottom", "top", "left", "right")
    )
    edge = np.ones((height, columns), bool)
    edge[bottom : height - top, left : columns - right] = False
    if edges:
        stream = stream.then(reference_correction(found, stream.shape, outputs, rows))
    state_of(result).pending = stream.then(flag_pixels(edge, bits.MASKED))
    state_of(result).expect(reference=False)
    parameters: dict[str, Any] = {"outputs": outputs, "border": border, "columns": columns}
    parameters |= {"rows": rows, "edges": edges, "reference_output": shared is not None}
    return finish(result, add_keyword, "subtract_reference", **parameters)


def apply_reference(cube: RampCube, options: Options) -> RampCube:
    """Subtract the reference pixels, as the options or else the instrument say."""
    asked, defaults = options.reference, state_of(cube).defaults
    if isinstance(asked, Mapping):
        return subtract_reference(
            cube, **arguments.keywords("reference", asked, subtract_reference)
        )
    if asked is not None:
        return subtract_reference(cube) if arguments.switch("reference", asked) else cube
    if not defaults.reference:
        return cube
    if (known := defaults.geometry) is not None and known.is_whole(cube.shape[1:]):
        if (
            known.columns % (known.outputs or 1)
            or min(known.rows, known.columns) <= 2 * known.border
        ):
            log.info("The frame is too small or uneven to have the instrument's reference pixels.")
            return cube
        return _subtract(cube, None, None, None, True, True, asked=False)
    doubt(
        f"Reference pixels were not subtracted: the cube has shape {cube.shape}, which is "
        "not the instrument's whole frame. Call subtract_reference before slicing."
    )
    return cube


def apply_crop(cube: RampCube, options: Options) -> RampCube:
    """Cut off a reference output that another pipeline has used."""
    columns = state_of(cube).defaults.crop
    return cube if columns is None or cube.shape[-1] <= columns else cropped(cube, columns)
