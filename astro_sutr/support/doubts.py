"""A warning without a code, for steps/jumps.py and steps/light.py alone."""

from .checks import warn
from .codes import OTHER


def doubt(message: str) -> None:
    """Warn under the generic code."""
    warn(OTHER, message)
