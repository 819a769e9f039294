"""All that the search for jumps and the fit need to know of an exposure's light."""

from dataclasses import dataclass

import numpy as np

from ..light.survey import Survey
from .model import Model


@dataclass(frozen=True)
class Plan:
    """The ``model`` of an exposure, with its ``survey`` and a map of the sources' ``excess`` rate.

    All of it is for the intervals between the ``reads``, of which some pixel has ``seen`` some.
    The reads left out have the flags ``lost``. A ``constant`` plan asks for the steady-light
    rates, and uses the model for the jumps alone. The curves of a ``given`` one are the user's.
    """

    survey: Survey
    model: Model
    excess: np.ndarray
    seen: np.ndarray
    reads: np.ndarray
    lost: int = 0
    constant: bool = False
    given: bool = False
