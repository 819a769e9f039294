"""Reference pixel correction."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import log

from ...core.cube import RampCube, state_of
from ...core.state import Geometry
from ...kernels import bits
from ...solvers.detector.border import ARRANGEMENTS, EDGES, read_border
from ...solvers.detector.outputs import Readout, from_reference_output
from ...solvers.detector.reference import reference_correction
from ...support import arguments
from ...support.checks import warn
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
    arrangement: str | None = None,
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
        The exposure, shape (reads, rows, columns).
    outputs : int, optional
        Number of outputs. By default, the instrument's, like the next two.
    border : int, optional
        Width of the reference border; 4 if the instrument does not say.
    columns : int, optional
        Width of the array. Columns beyond it are cut off. If they are as wide as one output, like
        APOGEE's reference output, the noise that the array shares with them is subtracted.
    rows : bool, optional
        Whether to correct each row too.
    arrangement : {"beside", "above", "interleaved"}, optional
        How the outputs lie: side by side; one above the other, so that rows and columns
        trade places here; or taking the columns in turn. By default, as the instrument's do.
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
    arguments.instance("cube", cube, RampCube)
    given = {"outputs": outputs, "border": border, "columns": columns, "arrangement": arrangement}
    return _subtract(cube, given, arguments.switch("rows", rows), add_keyword, asked=True)


def _geometry(cube: RampCube, given: dict[str, Any]) -> Geometry:
    """Return the instrument's geometry with what is given, for this frame."""
    if len(cube.shape) != 3:
        raise SutrError(f"subtract_reference needs (reads, rows, columns), not {cube.shape}.")
    _, height, width = cube.shape
    known = state_of(cube).defaults.geometry or Geometry(height, width)
    values: dict[str, Any] = vars(known) | {"rows": height, "columns": min(known.columns, width)}
    values |= {name: value for name, value in given.items() if value is not None}
    if values["outputs"] is None:
        raise SutrError("the number of outputs is not known; give outputs= (--outputs).")
    arguments.choice("arrangement", values["arrangement"], ARRANGEMENTS)
    values |= {
        name: arguments.whole(name, values[name], 1) for name in ("outputs", "border", "columns")
    }
    values["edges"] = known.edges * known.is_whole((height, width))
    found = Geometry(**values)
    if found.columns > width or not _divides(found):
        size = (
            f"{height} rows"
            if found.arrangement == "above"
            else f"{found.columns} of {width} columns"
        )
        raise SutrError(f"{size} do not divide into outputs={found.outputs}.")
    if min(height, found.columns) <= 2 * found.border:
        raise SutrError(
            f"border={found.border} leaves nothing of {height} x {found.columns} pixels."
        )
    return found


def _divides(known: Geometry) -> bool:
    return (known.rows if known.arrangement == "above" else known.columns) % (
        known.outputs or 1
    ) == 0


def _subtract(
    cube: RampCube, given: dict[str, Any], rows: bool, add_keyword: Keyword, *, asked: bool
) -> RampCube:
    """Subtract the offsets. Unless it was ``asked`` for, a frame in doubt is left as it is."""
    known, stream, shared = _geometry(cube, given), judged_stream(cube), None
    columns, outputs, way = known.columns, known.outputs or 1, known.arrangement
    if rows and way == "beside" and cube.shape[2] - columns == columns // outputs:
        shared = from_reference_output(stream, Readout(columns, outputs))
    result = cropped(corrected(cube, stream if shared is None else stream.then(shared)), columns)
    names = dict(zip(EDGES, EDGES[2:] + EDGES[:2] if way == "above" else EDGES, strict=True))
    stream = raw_stream(result).turned() if way == "above" else raw_stream(result)
    found = read_border(stream, outputs, known.border, [names[one] for one in known.edges.split()])
    if found.steady and not asked:
        log.info("The frame's edges gain charge like the rest, so they are no reference pixels.")
        return cube
    if found.photons:
        warn(
            "reference_lit",
            "All edges of the frame see light, so it has no reference pixels and nothing was "
            "subtracted. Call subtract_reference before trimming.",
        )
    edges, state = [] if found.photons else [names[one] for one in found.edges], state_of(result)
    bottom, top, left, right = (known.border * (name in edges) for name in EDGES)
    edge = np.ones((known.rows, columns), bool)
    edge[bottom : known.rows - top, left : columns - right] = False
    if edges:
        stage, level = reference_correction(
            found, stream.shape, outputs, rows, way == "interleaved"
        )
        stream, level = stream.then(stage), level[:, None] if way == "above" else level
        state.level = np.broadcast_to(level, edge.shape)
    state.pending = (stream.turned() if way == "above" else stream).then(
        flag_pixels(edge, bits.MASKED)
    )
    state.expect(reference=False)
    parameters: dict[str, Any] = {"outputs": outputs, "border": known.border, "columns": columns}
    parameters |= {
        "rows": rows,
        "arrangement": way,
        "edges": edges,
        "reference_output": shared is not None,
    }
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
        if not _divides(known) or min(known.rows, known.columns) <= 2 * known.border:
            log.info("The frame is too small or uneven to have the instrument's reference pixels.")
            return cube
        return _subtract(cube, {}, True, True, asked=False)
    warn(
        "reference_subarray",
        f"Reference pixels were not subtracted: the cube has shape {cube.shape}, which is "
        "not the instrument's whole frame. Call subtract_reference before slicing.",
    )
    return cube


def apply_crop(cube: RampCube, options: Options) -> RampCube:
    """Cut off a reference output that another pipeline has used."""
    columns = state_of(cube).defaults.crop
    return cube if columns is None or cube.shape[-1] <= columns else cropped(cube, columns)
