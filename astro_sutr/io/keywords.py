"""The times and calibrations that a header gives, as its instrument's entry reads it."""

import contextlib
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time

from .. import checks
from ..exceptions import SutrError, SutrWarning
from ..provenance import text
from .containers import Container


class MissingTime(SutrError):
    """The file does not say when its reads were taken."""


def number(value: Any) -> float | None:
    """Return a header value as a finite number, if it is one."""
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        with contextlib.suppress(ValueError):
            return float(value) if abs(float(value)) < 1e30 else None
    return None


def parse_unit(name: Any) -> u.UnitBase | None:
    """Return the unit that a BUNIT card means, however it is spelled."""
    spelled = str(name or "").strip().lower()
    for pattern, standard in (
        (r"\b(electrons?|e-?)(?![a-z])", "electron"),
        (r"\b(adus?|dn|counts?|ct|data ?numbers?)\b", "adu"),
        (r"\b(sec|seconds?)\b", "s"),
        (r" */ *pix(el)?\b", ""),
    ):
        spelled = re.sub(pattern, standard, spelled.replace("e-1", "e^-1"))
    if not spelled:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return u.Unit(spelled)
    except (ValueError, TypeError):
        raise SutrError(
            f"BUNIT is {name!r}, which is no unit of counts; give it in adu or electron "
            "(for a ramp, with --unit)."
        ) from None


def lookup(found: Container, key: str) -> tuple[Any, str] | None:
    """Return the first value that the instrument's entry finds for ``key``, and its source."""
    rows, columns = found.frame

    def value_of(source: Any) -> float | None:
        return number(found.header.get(source.upper()) if isinstance(source, str) else source)

    for source in found.instrument.get(key, []):
        parts = next(iter(source.values())) if isinstance(source, Mapping) else [source]
        values = [value_of(part) for part in parts]
        # Zero is the usual placeholder for a value that nobody filled in.
        if not all(value is not None and value > 0 for value in values):
            continue
        names = ", ".join(part for part in parts if isinstance(part, str))
        origin = f"from {names}" if names else f"the {found.instrument['name']} default"
        if not isinstance(source, Mapping):
            return values[0], origin
        grid = np.array(values, float).reshape((2, 2) if "quadrants" in source else (1, -1))
        y, x = (
            np.arange(size) * n // size for size, n in zip((rows, columns), grid.shape, strict=True)
        )
        return grid[np.ix_(y if len(grid) > 1 else y[:1], x)], origin
    return None


def _per_read(found: Container, key: str) -> np.ndarray | None:
    """Return a keyword's value in every read, if it has one that changes."""
    values = [number(read.header.get(key.upper())) for read in found.reads]
    return None if None in values or len(set(values)) == 1 else np.array(values)


def _own_times(found: Container) -> tuple[np.ndarray, str] | None:
    for key in found.instrument.get("time", []):
        if (values := _per_read(found, key)) is not None:
            return (values * u.Unit(found.instrument.get("time_unit", "s"))).to_value(u.s), key
    return None


def in_time_order(found: Container, newest_first: bool | None) -> Container:
    """Return the container with its reads sorted."""
    if found.mean is not None:
        return found
    keys = _per_read(found, found.instrument.get("order", ""))
    if keys is None and (own := _own_times(found)) is not None:
        keys = own[0]
    if keys is not None:
        return replace(found, reads=[found.reads[k] for k in np.argsort(keys, kind="stable")])
    if found.instrument.get("newest_first") if newest_first is None else newest_first:
        return replace(found, reads=[replace(read, number=None) for read in found.reads[::-1]])
    return found


def _numbers_from_dates(found: Container, step: float) -> np.ndarray | None:
    key = found.instrument.get("read_date", "")
    try:
        dates = [datetime.fromisoformat(read.header[key]) for read in found.reads]
        steps = np.diff([(date - dates[0]).total_seconds() for date in dates]) / step
    except (KeyError, TypeError, ValueError):
        return None
    whole = np.rint(steps)
    return (
        np.cumsum([1, *whole]) if whole.min() == 1 and np.abs(steps - whole).max() < 0.25 else None
    )


def _read_numbers(found: Container, step: float) -> np.ndarray:
    """Return each read's place in the ramp from 1, warning of any that are lost."""
    count, name = len(found.reads), text(found.paths[0])
    numbers = _per_read(found, found.instrument.get("read_number", ""))
    if numbers is None and found.reads[0].number is not None:
        numbers = np.array([read.number for read in found.reads], float)
        if len(found.paths) > 1:
            numbers += 1 - numbers[0]
    if numbers is None:
        numbers = _numbers_from_dates(found, step)
    if numbers is None:
        numbers = np.arange(1.0, count + 1)
    if np.any(np.diff(numbers) <= 0):
        raise SutrError("the reads' numbers repeat or fall; give the files of one ramp at a time.")
    if lost := int(numbers[-1] - numbers[0]) + 1 - count:
        after = numbers[:-1][np.diff(numbers) > 1].astype(int).tolist()
        message = (
            f"{name}: {lost} reads are missing, after reads {after}; the rest keep their times."
        )
        warnings.warn(message, SutrWarning, stacklevel=2)
    elif (stated := lookup(found, "count")) is not None and stated[0] > numbers[-1]:
        message = (
            f"{name}: the header counts {stated[0]:.0f} reads ({stated[1]}) but the file has {count}. "
            "They are taken to be the first; if one was lost between them, give times=."
        )
        warnings.warn(message, SutrWarning, stacklevel=2)
    return numbers


def read_times(found: Container, read_time: Any) -> tuple[Any, str]:
    """Return the ``times`` of a cube, and where they came from."""
    instrument = found.instrument
    if read_time is not None:
        step, origin = checks.positive("read_time", read_time, u.s), "as given"
    elif (own := _own_times(found)) is not None:
        return own[0], f"read times from {own[1]}"
    elif (stated := lookup(found, "read_time")) is not None:
        step, origin = u.Unit(instrument.get("read_time_unit", "s")).to(u.s, stated[0]), stated[1]
    else:
        keys = [
            key
            for key in instrument.get("read_time", []) + instrument.get("time", [])
            if isinstance(key, str)
        ]
        raise MissingTime(
            f"the header gives no time between reads (looked for {', '.join(keys) or 'nothing'} "
            "above zero); give read_time= (--read-time)."
        )
    numbers = _read_numbers(found, step)
    size, gap = (
        number(found.header.get(instrument.get(key, ""))) or 0
        for key in ("frames_per_group", "frames_between_groups")
    )
    if not (0 <= size <= 1000 and 0 <= gap <= 1e6):
        raise SutrError(f"the header has groups of {size:g} frames, {gap:g} apart; give times=.")
    size = max(int(size), 1)
    frames = (numbers[:, None] - 1) * (size + gap) + np.arange(1, size + 1)
    return step * frames, f"read time {step:g} s ({origin})"


def start_time(header: Mapping[str, Any]) -> Time | None:
    """Return the start of the exposure, if the header has it to the second."""
    scale = str(header.get("TIMESYS") or "utc").strip().lower()
    scale = scale if scale in ("tai", "tt") else "utc"
    date = str(header.get("DATE-OBS") or "").strip().rstrip("Z")
    if len(date) == 10 and header.get("TIME-OBS"):
        date = f"{date}T{header['TIME-OBS']}"
    with warnings.catch_warnings(), contextlib.suppress(ValueError):
        warnings.simplefilter("ignore")  # ERFA doubts years far from now
        if len(date) > 10:
            return Time(date.replace(" ", "T"), format="isot", scale=scale)
        if (mjd := number(header.get("MJD-OBS"))) and 0 < mjd < 1e6 and mjd % 1:
            return Time(mjd, format="mjd", scale=scale)
    return None


def outside_section(section: Any, frame: tuple[int, int]) -> np.ndarray | None:
    """Return the pixels outside a FITS section such as ``[5:2044,5:2044]``."""
    match = re.fullmatch(r"\[(\d+):(\d+),(\d+):(\d+)\]", str(section).replace(" ", ""))
    if match is None:
        return None
    x0, x1, y0, y1 = map(int, match.groups())
    outside = np.ones(frame, bool)
    outside[max(y0 - 1, 0) : y1, max(x0 - 1, 0) : x1] = False
    return outside if outside.any() else None
