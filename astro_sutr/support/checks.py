"""Making checks: each leaves a row for whoever is collecting, and a failure warns at once."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from inspect import currentframe
from math import inf, nan
from typing import Any

from astropy import log

from . import arguments
from .checktable import Row
from .codes import CHECKS, SETTABLE
from .exceptions import SutrError, SutrWarning

INCONCLUSIVE = "The value is beyond the limit, but these data cannot show that it is a fault."

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# Unlike Python's record of warnings, these are per thread and blind to the user's filters.
_collectors: ContextVar[tuple[list[Row], ...]] = ContextVar("collectors", default=())
_silent: ContextVar[bool] = ContextVar("silent", default=False)
_limits: ContextVar[Mapping[str, float] | None] = ContextVar("limits", default=None)


def limit(code: str, default: float | None = None) -> float:
    """Return the limit in force: the user's, else ``default``, else the usual one, else NaN.

    Call it in the step's own thread, since the pool's threads do not see the user's limits.
    """
    usual = CHECKS[code].limit if default is None else default
    return float((_limits.get() or {}).get(code, nan if usual is None else usual))


def check(
    code: str, value: float, message: str, *, significant: bool = True, default: float | None = None
) -> bool:
    """Compare a value with its limit, warn with ``message`` if it fails, and say if it passed.

    A value that is not ``significant`` passes. ``default`` is as for `limit`.
    """
    bound = limit(code, default)
    beyond = value < bound if CHECKS[code].minimum else value > bound
    if beyond and significant:
        _record(Row(code, float(value), bound, False, message))
        return False
    _record(Row(code, float(value), bound, True, INCONCLUSIVE if beyond else ""))
    return True


def warn(code: str, message: str, value: float = nan) -> None:
    """Record a failure, and warn of it."""
    _record(Row(code, float(value), limit(code), False, message))


def note(code: str, value: float = nan, message: str = "") -> None:
    """Record a check that passed, or a policy that was applied."""
    _record(Row(code, float(value), limit(code), True, message))


def warn_if(code: str, failed: Any, message: str, value: float = nan) -> None:
    """Record either outcome of a check that no limit decides."""
    if failed:
        warn(code, message, value)
    else:
        note(code, value)


def _record(row: Row) -> None:
    """Keep a row, and warn of a failure in the name of the code that called this package."""
    if _silent.get():
        return
    for found in _collectors.get():
        found.append(row)
    if row.passed:
        return
    frame, level = currentframe(), 1
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warning = SutrWarning(row.message)
    warning.code = row.code
    warnings.warn(warning, stacklevel=level)


@contextmanager
def silence(wanted: bool = True) -> Iterator[None]:
    """Drop the checks and notes of work that repeats, or whose result only serves another."""
    token, level = _silent.set(wanted), log.level
    log.setLevel(max(level, logging.WARNING) if wanted else level)
    try:
        yield
    finally:
        _silent.reset(token)
        log.setLevel(level)


@contextmanager
def collecting() -> Iterator[list[Row]]:
    """Yield a list that gains a row for each check made inside the block."""
    found: list[Row] = []
    token = _collectors.set((*_collectors.get(), found))
    try:
        yield found
    finally:
        _collectors.reset(token)


@contextmanager
def using_limits(limits: Mapping[str, float] | None) -> Iterator[None]:
    """Put `valid_limits` in force inside the block."""
    token = _limits.set(limits)
    try:
        yield
    finally:
        _limits.reset(token)


def valid_limits(name: str, given: Any) -> dict[str, float] | None:
    """Return a user's limits as plain numbers by code, or None if there are none."""
    found = {}
    for code, value in arguments.mapping(name, given).items():
        if code not in SETTABLE:
            fault = "has no limit that can be set" if code in CHECKS else "is the code of no check"
            close = [] if code in CHECKS else get_close_matches(str(code), SETTABLE, 1, 0.8)
            cure = f"did you mean {close[0]!r}?" if close else f"use {', '.join(SETTABLE)}."
            raise SutrError(f"{name} names {code!r}, which {fault}; {cure}")
        label = f"the value for {code!r} in {name}"
        # Provenance keeps infinity as text.
        array = arguments.numbers(
            label, inf if isinstance(value, str) and value == "inf" else value
        )
        if isinstance(value, bool) or array.size != 1 or not array.item() >= 0:
            raise SutrError(f"{label} is {value!r}; give one number, 0 or more.")
        found[str(code)] = float(array.item())
    return found or None
