"""The simulator's arguments as plain numbers, with light in electrons per read."""

from typing import Any

import astropy.units as u
import numpy as np

from ..support import arguments, units
from ..support.exceptions import SutrError
from ..support.unpacking import unpack

# As for APOGEE's detectors.
READ_TIME = 10.647  # seconds
READ_NOISE = 19.0  # electrons


def _amount(name: str, array: np.ndarray) -> float:
    if (value := arguments.single(name, array)) < 0:
        raise SutrError(f"{name} is {value:g}; it must be finite and not negative.")
    return value


def lights(name: str, value: Any) -> np.ndarray:
    """Return electrons per read, from those or from a rate."""
    unit = unpack(name, value).unit
    scale = READ_TIME if unit is not None and units.converts(unit, units.RATE) else 1
    array = scale * arguments.numbers(name, value, u.electron, units.RATE)
    if not np.all((array >= 0) & (array < np.inf)):
        raise SutrError(f"{name} must be finite and not negative.")
    return np.asarray(array)


def light(name: str, value: Any) -> float:
    """Return one of `lights`."""
    return _amount(name, lights(name, value))


def charge(name: str, value: Any) -> float:
    """Return electrons."""
    return _amount(name, arguments.numbers(name, value, u.electron))


def size(name: str, value: Any) -> float:
    """Return pixels."""
    return _amount(name, arguments.pixels(name, value))


def share(name: str, value: Any) -> float:
    """Return a ratio."""
    return _amount(name, arguments.numbers(name, value))


def signed(name: str, value: Any) -> float:
    """Return a ratio that may be negative."""
    return arguments.single(name, arguments.numbers(name, value))


def cover(value: Any) -> float:
    """Return the share of the light that a cloud takes."""
    if not 0 <= (cloud := signed("cloud", value)) < 1:
        raise SutrError(f"cloud is {cloud}; it must be from 0 (clear) to below 1.")
    return cloud


def gain(value: Any) -> float:
    """Return electrons per adu."""
    return _amount("gain", arguments.numbers("gain", value, units.GAIN))
