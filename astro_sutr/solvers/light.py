"""The light curves of an exposure, and which of them reach each pixel."""

from dataclasses import dataclass

import numpy as np

from .bins import Curves
from .rates import CurveMap


@dataclass(frozen=True)
class Sky:
    """The sky's curve and covariance, and ``local`` (k, n) versions for parts of the field."""

    local: np.ndarray
    value: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class Light:
    """Curves of the sources and the sky, with a map from pixels to curves.

    Pixel (y, x) follows the three curves ``members[index[y, x]]``. These number
    the rows of a table: a constant, the sources, ``blends @ sources``, the local skies.
    """

    sources: Curves
    sky: Sky | None
    blends: np.ndarray
    members: np.ndarray
    index: np.ndarray

    def table(self, use_source: np.ndarray, use_sky: bool) -> np.ndarray:
        """Return all curves, with a constant for those that are not used."""
        b = np.where(use_source[:, None], self.sources.b, 1.0)
        ones = np.ones((1, b.shape[1]))
        sky = self.sky.local if self.sky is not None and use_sky else ones
        rows = 1 + len(b) + len(self.blends)
        skies = np.broadcast_to(
            sky, (max(int(self.members.max()) + 1 - rows, len(sky)), b.shape[1])
        )
        return np.vstack([ones, b, 1 + self.blends @ (b - 1), skies])

    def curve_map(self, table: np.ndarray) -> CurveMap:
        """Return each pixel's curves from a `table`."""
        return CurveMap(table[self.members], self.index)
