"""The package's errors and warnings."""

from astropy.units import UnitsError
from astropy.utils.exceptions import AstropyUserWarning

from .codes import OTHER


class SutrError(ValueError):
    """Input that cannot be used. The message names the file or argument, and the cure."""


class SutrUnitsError(SutrError, UnitsError, TypeError):
    """A missing or wrong unit; caught by the handlers that astropy's own unit errors are."""


class SutrWarning(AstropyUserWarning):
    """A result that was computed, but that you should look at before you trust it.

    Attributes
    ----------
    code : str
        The stable name of the check that failed; see :doc:`/checks`.
    """

    code: str = OTHER


class SutrMemoryError(SutrError, MemoryError):
    """Work that this machine has no room for."""
