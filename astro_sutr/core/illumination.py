"""All the light curves of one exposure."""

from typing import Any

import numpy as np

from ..solvers.light.plan import Photometry
from ..solvers.rates.plan import Plan
from ..support.provenance import describe, digest
from .bvector import BVector


class Illumination:
    """The light curves of an exposure, and which of them reach each pixel.

    `fit_illumination` makes it. Pass it as ``b`` to `flag_jumps` and `fit_ramp`.

    Attributes
    ----------
    bvectors : list of `BVector`
        As measured: one per fiber or region, or one in all. A source with too little
        light of its own has the field's curve, and ``meta["measured"]`` False.
    sky : `BVector` or None
        The curve of the sky or background, if it has light enough to have one.
    applied : `~numpy.ndarray` of bool
        Which of ``bvectors`` `fit_ramp` will use. The others count as constant.
    variability : float
        Median `~BVector.amplitude` of the measured curves, counting as 0 those that
        are consistent with steady light.
    photometry : object
        The sources' own curves and colors. Give it to a `Reduction` that you build.
    """

    def __init__(
        self,
        bvectors: list[BVector],
        sky: BVector | None,
        applied: np.ndarray,
        variability: float,
        *,
        _plan: Plan,
        photometry: Photometry | None = None,
    ) -> None:
        self.bvectors, self.sky, self.applied = bvectors, sky, applied
        self.variability = variability
        self.photometry, self._plan = photometry, _plan

    @property
    def model(self) -> str:
        """``"variable"`` if any of ``bvectors`` is applied, else ``"constant"``."""
        return "variable" if self.applied.any() else "constant"

    def __repr__(self) -> str:
        return (
            f"<Illumination: {len(self.bvectors)} curves ({self.applied.sum()} applied), "
            f"variability {self.variability:.1%}, {'no' if self.sky is None else 'a'} sky curve>"
        )


def plan_of(light: Illumination) -> Plan:
    """Return what the solvers need of an exposure's light."""
    return light._plan  # noqa: SLF001 (the one way to it)


@describe.register
def _describe(light: Illumination) -> dict[str, Any]:
    applied, checksum = int(light.applied.sum()), digest(plan_of(light).for_rates.curves.shapes)
    return {"curves": len(light.bvectors), "applied": applied, "sha256": checksum}
