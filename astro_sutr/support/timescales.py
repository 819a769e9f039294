"""The time scales that headers and tables name."""

from typing import Any

import astropy.units as u
from astropy.time import Time

GPS_BEHIND_TAI = 19 * u.s
# UT1 is within 0.9 s of UTC, and telling them apart would need a download.
SCALES = {name: name for name in ("utc", "tai", "tt", "tdb", "tcg", "tcb", "gps")} | {
    **dict.fromkeys(("ut", "gmt", "ut1"), "utc"),
    **dict.fromkeys(("tdt", "et"), "tt"),
    "iat": "tai",
}


def scale_named(word: Any) -> str | None:
    """Return the scale that a word such as ``TT(TAI)`` names, or None."""
    return SCALES.get(str(word).partition("(")[0].strip().lower())


def on_scale(value: Any, format: str, scale: str) -> Time:
    """Return dates that are written on one of `SCALES`."""
    if scale == "gps":
        return Time(value, format=format, scale="tai") + GPS_BEHIND_TAI
    return Time(value, format=format, scale=scale)
