"""Doubts about a result: each is warned of at once, and kept for whoever is collecting."""

import logging
import os
import re
import warnings
from collections.abc import Iterator, MutableMapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from typing import Any

from astropy import log

from .exceptions import SutrWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# Unlike Python's record of warnings, this is per thread and blind to the user's filters.
_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
_silent: ContextVar[bool] = ContextVar("silent", default=False)


def doubt(message: str) -> None:
    """Warn, in the name of the code that called this package."""
    if _silent.get():
        return
    for found in _collectors.get():
        if message not in found:
            found.append(message)
    frame, level = currentframe(), 1
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SutrWarning, stacklevel=level)


@contextmanager
def silence(wanted: bool = True) -> Iterator[None]:
    """Drop the doubts and notes of work that repeats, or whose result only serves another."""
    token, level = _silent.set(wanted), log.level
    log.setLevel(max(level, logging.WARNING) if wanted else level)
    try:
        yield
    finally:
        _silent.reset(token)
        log.setLevel(level)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Yield a list that gains each doubt raised inside the block."""
    found: list[str] = []
    token = _collectors.set((*_collectors.get(), found))
    try:
        yield found
    finally:
        _collectors.reset(token)


def note_doubts(meta: MutableMapping[str, Any], doubts: Sequence[str]) -> None:
    """Put doubts in a header, in place of any that it has."""
    for key in [key for key in meta if re.fullmatch(r"SUTRW\d{3}", str(key))]:
        del meta[key]
    meta["SUTRWARN"] = len(doubts)
    meta.update({f"SUTRW{k:03d}": message for k, message in enumerate(doubts, start=1)})
