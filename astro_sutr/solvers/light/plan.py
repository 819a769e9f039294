"""The light curves of an exposure, and which of them reach each pixel."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...kernels.rigid import PRIOR_WIDTH
from ..base import curves
from ..base.mixtures import CurveMap, mixture
from .bins import Curves
from .colors import Colors
from .departure import Departure
from .relative import Own
from .survey import Survey

WIDEST = 0.8  # of the uninformed prior, which spans both curves and not their difference


@dataclass(frozen=True)
class Sky:
    """The sky's curve and covariance, and ``local`` (k, n) versions for parts of the field."""

    local: np.ndarray
    value: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class Plan:
    """All that the search for jumps and the fit need to know of an exposure's light.

    ``search`` has every significant curve. ``fit`` has those that are applied, and ``wide``
    the same without informed priors. A ``constant`` plan asks for the steady-light fit,
    and the curves of a ``given`` one are the user's.

    All of it is for the intervals between the ``reads``. Those left out have the flags ``lost``.
    """

    survey: Survey
    search: CurveMap
    fit: CurveMap
    wide: CurveMap
    departure: Departure
    excess: np.ndarray
    seen: np.ndarray
    reads: np.ndarray
    lost: int = 0
    constant: bool = False
    given: bool = False


@dataclass(frozen=True)
class Tints:
    """What is added (k, n) to the curves of some ``sources`` (k,) in parts of their spectra."""

    sources: np.ndarray
    changes: np.ndarray


@dataclass(frozen=True)
class Photometry:
    """Each source's ``own`` curve, and any ``colors`` with its trace's ``span`` in the spectrum.

    ``chromatic`` says where the colors were applied. The curves are for the intervals between
    the ``reads``.
    """

    own: Own
    reads: np.ndarray
    colors: Colors | None
    span: np.ndarray
    chromatic: np.ndarray


@dataclass(frozen=True)
class Light:
    """Curves of the sources and the sky, with a map from pixels to curves.

    Pixel (y, x) follows the three curves ``members[index[y, x]]``. These number the
    rows of a table: a constant, the sources, ``blends @ sources``, the local skies, and
    last, counted back from -1, the ``tints``.
    They are the pixel's own source, the sky, and a neighbor.

    Leaving their shares free is safe but costs precision, so ``priors`` (entries, 4)
    says what is known, or NaN: the sky's share in the own source's light and in the
    neighbor's, and how uncertain the pixel's shares of neighbor and sky are.

    ``excess`` maps the sources' rate, and ``level`` any background's that was told from it.
    """

    sources: Curves
    sky: Sky | None
    blends: np.ndarray
    members: np.ndarray
    index: np.ndarray
    priors: np.ndarray
    excess: np.ndarray
    level: np.ndarray | None
    own: Own | None = None
    tints: Tints = field(default_factory=lambda: Tints(np.zeros(0, int), np.zeros((0, 1))))

    def over(self, seen: np.ndarray, dt: np.ndarray) -> "Light":
        """Return the light with its curves scaled to the intervals ``seen``, and 1 in the rest."""
        if seen.all() or not seen.any():
            return self
        b, covariance = curves.confine(self.sources.b, self.sources.covariance, seen, dt)
        sky = self.sky
        if sky is not None:
            local = curves.confine(sky.local, sky.covariance, seen, dt)[0]
            sky = Sky(local, *curves.confine(sky.value, sky.covariance, seen, dt))
        changes = self.tints.changes * seen
        tints = replace(self.tints, changes=changes - np.outer(changes @ dt / (seen @ dt), seen))
        return replace(
            self, sources=replace(self.sources, b=b, covariance=covariance), sky=sky, tints=tints
        )

    def table(self, use_source: np.ndarray, use_sky: bool, use_tints: bool = True) -> np.ndarray:
        """Return all curves, with a constant for those that are not used."""
        b = np.where(use_source[:, None], self.sources.b, 1.0)
        ones = np.ones((1, b.shape[1]))
        sky = self.sky.local if self.sky is not None and use_sky else ones
        rows = 1 + len(b) + len(self.blends)
        count = max(int(self.members.max()) + 1 - rows, len(sky))
        sky, tinted = np.broadcast_to(sky, (count, b.shape[1])), b[self.tints.sources]
        tinted += use_tints * self.tints.changes
        return np.vstack([ones, b, 1 + self.blends @ (b - 1), sky, tinted[::-1]])

    def curve_map(self, table: np.ndarray, *, informed: bool) -> CurveMap:
        """Return each pixel's model from a `table`, with the priors if ``informed``."""
        own, sky, neighbor = table[self.members.T]
        shapes = mixture(own, sky, neighbor)
        if informed:
            own_share, neighbor_share, *widths = self.priors.T[..., None]
            expected = own + own_share * (sky - own)
            spill = neighbor + neighbor_share * (sky - neighbor) - expected
            changes = np.minimum(np.array(widths) / PRIOR_WIDTH, WIDEST) * [spill, sky - own]
            known = ~np.isnan(self.priors).any(axis=1)
            shapes[known] = np.stack([expected, *changes], axis=1)[known]
        return CurveMap(shapes, self.index)
