"""Calibration maps from files, and fitting them to a cube's frame."""

import errno
import os
import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import NDData

from ..core.cube import RampCube, rebuilt, state_of
from ..core.image import RateImage
from ..core.reduction import Reduction
from ..core.state import Defaults, Linearity, Processing
from ..support import arguments, units
from ..support.arguments import is_path
from ..support.exceptions import SutrError, SutrUnitsError
from ..support.paths import local
from ..support.provenance import file_record
from ..support.unpacking import unpack
from .archive.files import read_archive
from .files import kind_of, naming
from .fits.containers import expand
from .fits.hdus import HDU, scan
from .fits.keywords import MissingTime, parse_unit
from .instruments.apogee import hdf5

_UNITS = {"gain": units.GAIN, "read_noise": u.electron, "saturation": u.one, "dark_rate": u.one}
USABLE_WELL = 0.9  # ApogeeReduction.jl keeps to this share of its measured saturation levels.
_DETECTOR_HDUS = {"read_noise": 1, "gain": 2, "linearity": 3}


def detector_value(path: Any, name: str) -> np.ndarray:
    """Return the read noise, gain or linearity in an APOGEE ``apDetector`` file."""
    hdus, index = scan(path), _DETECTOR_HDUS[name]
    if len(hdus) <= index or not hdus[index].shape:
        raise SutrError(f"it has no {name} in HDU {index}; give an apDetector file.")
    return hdus[index].array().astype(float)


def _dark_ramp(path: Any, cube: RampCube) -> RampCube:
    """Read a dark as its exposure was read, unless it is a file of this package's."""
    ours = any("SUTRCUBE" in hdu.header for hdu in scan(expand(path)[0]))
    layout = {} if ours else state_of(cube).layout
    try:
        return RampCube.read(path, **layout)
    except MissingTime:  # A master dark that starts at the first read, as apDark does.
        dark = RampCube.read(path, **{**layout, "read_time": 1 * u.s})
    state = state_of(dark)
    state.defaults, state.processing = Defaults(), Processing(untimed=True)
    return dark


def _plain_map(name: str, images: list[HDU]) -> Any:
    """Return the first image with any MASK extension as its mask, as CCDData writes them."""
    values = images[0].array()
    mask = next((hdu.array() for hdu in images[1:] if hdu.name == "MASK"), None)
    if mask is None or mask.shape != values.shape:
        return mask if name == "mask" and mask is not None else values
    if name == "mask":
        return arguments.bad(name, NDData(values, mask=mask != 0))
    return np.ma.array(values, mask=mask != 0)


def _images(name: str, hdus: list[HDU]) -> list[HDU]:
    if not (images := [hdu for hdu in hdus if hdu.shape]):
        raise SutrError(f"it holds no image to use as {name}.")
    return images


def read_map(name: str, path: Any) -> Any:
    """Return the values and mask of an archive's image or of a FITS file, whatever their unit."""
    path = local(path)
    if kind_of(path) == "asdf":
        found = read_archive(path, (Reduction, RateImage))
        return getattr(found, "image", found)
    with naming(path):
        return _plain_map(name, _images(name, scan(path)))


def kind_by_name(path: Any) -> str | None:
    """Return what a calibration file's name says about how to read it."""
    match = re.match(r"apDetector|rdnoise(?=_(apo|lco)_)", os.path.basename(path))
    return match[0] if match else None


def _read(name: str, path: Any, cube: RampCube) -> Any:
    kind, named = kind_of(path), kind_by_name(path)
    if name == "dark" and len(expand(path)) > 1:
        return _dark_ramp(path, cube)
    if kind == "asdf":
        if name not in ("dark", "mask"):
            raise SutrError(f"an archive holds no {name}; give a FITS map.")
        found = read_archive(path, (Reduction, RateImage, RampCube))
        found = found.image if isinstance(found, Reduction) else found
        return (
            found
            if name == "dark"
            else np.zeros(found.shape, bool)
            if found.mask is None
            else found.mask
        )
    if kind == "hdf5":
        with hdf5(path) as file:
            return USABLE_WELL * file[f"{name}_values"][()] * u.adu
    if named == "apDetector" and name in _DETECTOR_HDUS:
        if name == "linearity":
            raise SutrError(
                "its polynomial is a response; give the file as detector= (--detector)."
            )
        return detector_value(path, name) * _UNITS.get(name, 1)

    hdus = scan(path)
    images = _images(name, hdus)
    first = images[0]
    stated = first.header.get("BUNIT") or hdus[0].header.get("BUNIT")
    if name == "dark":
        unit = parse_unit(stated)
        if unit is None or not any(units.converts(unit, rate) for rate in units.COUNT_RATES):
            if len(first.shape) > 2 or sum(hdu.shape == first.shape for hdu in images) > 2:
                return _dark_ramp(path, cube)
            raise SutrUnitsError(
                f"dark has BUNIT {stated!r}; a dark image must be in electron/s or adu/s."
            )
    elif name not in _UNITS:
        return _plain_map(name, images)
    elif named == "rdnoise":  # ApogeeReduction.jl: adu, with 1 for unknown
        return np.where(first.array() == 1, np.nan, first.array()) * u.adu
    else:
        unit = parse_unit(stated) or _UNITS[name]
    values = first.array().astype(float)
    for hdu in images:
        if hdu.name == "MASK" and hdu.shape == first.shape:
            values[hdu.array() != 0] = np.nan
    return values * unit


def _fitted(name: str, value: Any, cube: RampCube) -> Any:
    """Adapt a map for the instrument's outputs, or its array with or without border."""
    if name == "saturation" and getattr(value, "unit", None) == u.one:  # in the unit of the reads
        value = value * cube.unit
    geometry, frame = state_of(cube).defaults.geometry, cube.shape[1:]
    if geometry is None or geometry.outputs is None or len(frame) != 2:
        return value
    if value is None or isinstance(value, RampCube):
        return value
    rows, columns, border = geometry.rows, geometry.columns, geometry.border
    if name == "mask":
        value = arguments.bad(name, value)
    array, unit, hidden = unpack(name, value)
    if array.shape[-2:] == frame or frame[0] != rows or frame[1] < columns:
        return value

    def fit(array: np.ndarray) -> np.ndarray:
        if array.shape == (geometry.outputs,) and name in _UNITS:
            array = np.repeat(array, columns // len(array))[None]
        elif array.shape[-2:] == (rows - 2 * border, columns - 2 * border):
            array = np.pad(array, [(0, 0)] * (array.ndim - 2) + [(border, border)] * 2, "edge")
        elif array.ndim < 2 or array.shape[-2] != rows or array.shape[-1] < columns:
            return array
        extra = max(frame[1] - array.shape[-1], 0)
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)], "edge")[..., : frame[1]]

    if (fitted := fit(array)) is array:
        return value
    if unit is None and hidden is None:
        return fitted
    return NDData(fitted, unit=unit, mask=None if hidden is None else fit(hidden))


def _check(name: str, value: Any, cube: RampCube) -> None:
    """Refuse now, while the file's name can be given, what a step would refuse."""
    shape = value.shape if isinstance(value, RampCube) else unpack(name, value).array.shape
    if name in _UNITS:
        setattr(rebuilt(cube), name, value)
    elif name == "dark" and not isinstance(value, RampCube):
        arguments.quantity(name, value, *units.COUNT_RATES)
    if name == "linearity" and (
        len(shape) == 1 or (len(shape) == 2 and cube.shape[-1] % shape[1] == 0)
    ):
        return
    if isinstance(value, RampCube):
        if len(shape) == 3 and state_of(value).defaults.reference:
            return
        shape = shape[1:]
    arguments.fits_pixels(name, shape[1:] if name == "linearity" else shape, cube.shape[1:])


def load_calibration(name: str, value: Any, cube: RampCube) -> Any:
    """Return a calibration for the cube. A path is read, and recorded among the cube's inputs."""
    if not is_path(value):
        return _fitted(name, value, cube)
    path = local(value)
    if not any(map(os.path.lexists, expand(path))):
        raise FileNotFoundError(errno.ENOENT, f"No such file, for {name}", os.fspath(value))
    with naming(path):
        result = _fitted(name, _read(name, path, cube), cube)
        _check(name, result, cube)
    state_of(cube).inputs += tuple(file_record(one, name) for one in expand(path))
    return result


def apply_detector(cube: RampCube, path: Any) -> None:
    """Give a cube the noise, gain and linearity of an APOGEE ``apDetector`` file."""
    with naming(path):
        if kind_of(path) == "asdf":
            raise SutrError("this is no apDetector file; give a Detector to ramp_process.")
        for name in ("read_noise", "gain"):
            setattr(cube, name, _fitted(name, detector_value(path, name) * _UNITS[name], cube))
        response = detector_value(path, "linearity") if len(scan(path)) > 3 else np.ones((1, 1))
        if response.ndim != 2 or not np.isfinite(response).all():
            raise SutrError(
                f"its linearity has shape {response.shape}; it must be (terms, outputs)."
            )
    if response[0].all() and (np.any(response[0] != 1) or response[1:].any()):
        state_of(cube).expect(linearity=Linearity(response.tolist(), "extrapolate", response=True))
    state_of(cube).inputs += (file_record(path, "detector"),)
