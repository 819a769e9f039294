"""Telling what a file is, whichever pipeline made it."""

from . import apogee_calibrations, jwst, others
from .products import File, Product

RECOGNIZERS = jwst.recognize, apogee_calibrations.recognize, others.recognize


def recognize(file: File) -> Product | None:
    """Return the product that a FITS file is, or None for a raw file or a plain map."""
    if any("SUTRCUBE" in hdu.header for hdu in file.hdus[:2]):
        return None
    return next((found for test in RECOGNIZERS if (found := test(file)) is not None), None)
