"""The light curves of an exposure, and which of them reach each pixel."""

from dataclasses import dataclass

import numpy as np

from .bins import Curves
from .rates import CurveMap

# Narrows the prior on a pixel's share of sky from about 2.5 to 0.4.
NARROW = 0.16


@dataclass(frozen=True)
class Sky:
    """The sky's curve and covariance, and ``local`` (k, n) versions for parts of the field."""

    local: np.ndarray
    value: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class Light:
    """Curves of the sources and the sky, with a map from pixels to curves.

    Pixel (y, x) follows the three curves ``members[index[y, x]]``. These number the
    rows of a table: a constant, the sources, ``blends @ sources``, the local skies.
    The second member is the sky, if there is one. ``sky_share`` says for each entry
    of ``members`` about how much of its light that is, or NaN.
    """

    sources: Curves
    sky: Sky | None
    blends: np.ndarray
    members: np.ndarray
    index: np.ndarray
    sky_share: np.ndarray | None = None

    def table(self, use_source: np.ndarray, use_sky: bool) -> np.ndarray:
        """Return all curves, with a constant for those that are not used."""
        b = np.where(use_source[:, None], self.sources.b, 1.0)
        ones = np.ones((1, b.shape[1]))
        sky = self.sky.local if self.sky is not None and use_sky else ones
        rows = 1 + len(b) + len(self.blends)
        count = max(int(self.members.max()) + 1 - rows, len(sky))
        return np.vstack(
            [ones, b, 1 + self.blends @ (b - 1), np.broadcast_to(sky, (count, b.shape[1]))]
        )

    def curve_map(self, table: np.ndarray, *, narrow: bool) -> CurveMap:
        """Return each pixel's curves from a `table`.

        With steady stars, the sky's slow drift is all that a pixel can be wrong
        about, and leaving its share free costs more precision than that is worth.
        With ``narrow``, such pixels are held near the share that their fiber has.
        """
        curves = table[self.members]
        if narrow and self.sky_share is not None:
            steady = np.all(curves[:, ::2] == 1, axis=(1, 2)) & np.isfinite(self.sky_share)
            some = curves[steady]
            center = 1 + self.sky_share[steady, None, None] * (some[:, 1:2] - 1)
            curves[steady] = center + NARROW * (some - some.mean(axis=1, keepdims=True))
        return CurveMap(curves, self.index)
