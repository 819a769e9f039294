"""From adu to electrons."""

import astropy.units as u

from ...core.cube import RampCube, rebuilt, state_of
from ...io.calibrations import load_calibration
from ...support import units
from ...support.exceptions import SutrError
from ...support.types import Keyword, Map
from ..streams import converted, finish, gain_stage, judged_stream, pending, saturation_level
from .options import Options


def _with_gain(cube: RampCube, gain: Map | None) -> RampCube:
    cube = rebuilt(cube)
    if gain is not None:
        if cube.unit == u.electron:
            raise SutrError("the reads are in electrons already; leave out gain= (--gain).")
        cube.gain = load_calibration("gain", gain, cube)
    return cube


def gain_correct(
    cube: RampCube, gain: Map | None = None, *, add_keyword: Keyword = True
) -> RampCube:
    """Convert the reads and their calibrations from adu to electrons.

    The fitting steps do this by themselves when they are given adu.

    Parameters
    ----------
    cube : `RampCube`
        The exposure. One that is in electrons already comes back unchanged.
    gain : `~astropy.units.Quantity` or path-like, optional
        In electron/adu, scalar or per pixel. By default, the cube's.
    add_keyword : bool, str, dict or `~ccdproc.Keyword`, optional
        What to record in the metadata, as in ccdproc. By default, the call.

    Returns
    -------
    cube : `RampCube`
        In electrons: float32 for 16-bit or float32 input, else float64. Pixels whose
        gain is not positive are NaN, masked and have `Flag.BAD_CALIBRATION`.
    """
    cube = _with_gain(cube, gain)
    in_adu = cube.unit != u.electron
    stream = judged_stream(cube)
    result = pending(cube, stream.then(gain_stage(cube)) if in_adu else stream, changed=in_adu)
    result = rebuilt(result, unit=u.electron)
    for name, unit in (("read_noise", u.electron), ("dark_rate", units.RATE)):
        if (value := getattr(cube, name)) is not None:
            setattr(result, name, converted(cube, name, value, u.electron) * unit)
    if in_adu and (level := state_of(cube).level) is not None:
        state_of(result).level = converted(cube, "level", level * u.adu, u.electron)
    if cube.saturation is not None:
        result.saturation = saturation_level(cube, u.electron) * u.electron
    return finish(
        result,
        add_keyword,
        "gain_correct",
        given={"gain": gain},
        gain=cube.gain if in_adu else None,
    )


def take_gain(cube: RampCube, options: Options) -> RampCube:
    """Give the cube the gain that the options name."""
    return _with_gain(cube, options.gain)


def apply_gain(cube: RampCube, options: Options) -> RampCube:
    """Convert reads that are in adu."""
    return cube if cube.unit == u.electron else gain_correct(cube)
