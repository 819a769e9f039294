"""All that the search for jumps and the fit need to know of an exposure's light."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.mixtures import CurveMap
from ..light.survey import Survey
from .model import Model


@dataclass(frozen=True)
class Owners:
    """Which of ``count`` curves is the ``source`` of each entry's light, or -1 for the sky.

    Any spectra run along ``axis``.
    """

    source: np.ndarray
    count: int
    axis: int | None


@dataclass(frozen=True)
class Plan:
    """The ``model`` of an exposure, with its ``survey`` and a map of the sources' ``excess`` rate.

    All of it is for the intervals between the ``reads``, of which some pixel has ``seen`` some.
    The reads left out have the flags ``lost``. A ``constant`` plan asks for the steady-light
    rates, and uses the model for the jumps alone. The curves of a ``given`` one are the user's.
    Rates that are no averages over the exposure are fitted with the ``normalized`` curves.
    """

    survey: Survey
    model: Model
    excess: np.ndarray
    seen: np.ndarray
    reads: np.ndarray
    lost: int = 0
    constant: bool = False
    given: bool = False
    normalized: CurveMap | None = None
    owners: Owners | None = None

    @property
    def for_rates(self) -> Model:
        """The model that the rates are fitted with."""
        model = self.model
        if self.constant:
            steady = CurveMap.uniform(self.excess.shape, np.ones(len(model.seen)), None)
            return Model(steady, model.timing, model.seen)
        return model if self.normalized is None else replace(model, curves=self.normalized)
