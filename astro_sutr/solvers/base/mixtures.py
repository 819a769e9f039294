"""The curves that each pixel is fitted with."""

from dataclasses import dataclass

import numpy as np

from ...kernels.single import fit_single
from .ramps import Pixels
from .timing import Timing

MEAN, CONTRASTS, SOURCE = 0, slice(1, 3), 3  # the rows of a pixel's shapes
UNKNOWN_SHARE = 0.5  # the rms of a contrast between curves whose shares are not known


def mixture(source: np.ndarray, sky: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the `CurveMap` shapes (..., 4, n) of three curves whose shares are not known."""
    mean = source + ((sky - source) + (other - source)) / 3  # exactly the source, if all are alike
    contrasts = (source - sky) / 2**0.5, ((source - other) + (sky - other)) / 6**0.5
    return np.stack([mean, *(UNKNOWN_SHARE * one for one in contrasts), source], axis=-2)


@dataclass(frozen=True)
class CurveMap:
    """What every pixel is fitted with: ``shapes[index[y, x]]``, of shape (4, n).

    The first is the curve expected. The next two are the rms changes to it from errors in the
    shares of sky and neighbor. The last is the curve of the pixel's own source.
    """

    shapes: np.ndarray
    index: np.ndarray

    @staticmethod
    def uniform(shape: tuple[int, int], b: np.ndarray, other: np.ndarray | None) -> "CurveMap":
        """Give all pixels the curve ``b`` and, if there is one, ``other``."""
        other = b if other is None else other
        index = np.broadcast_to(np.int32(0), shape)
        return CurveMap(mixture(b, other, (b + other) / 2)[None], index)

    @property
    def only_curve(self) -> np.ndarray | None:
        """The curve that all pixels follow, if there is just one."""
        first = self.shapes[0, 0]
        alike = np.all(self.shapes[:, 0] == first) and not self.shapes[:, CONTRASTS].any()
        return first if alike else None


def single_fit(
    pixels: Pixels, timing: Timing, b: np.ndarray, offsets: np.ndarray | None = None
) -> np.ndarray:
    """Return the optimal flux, error, chi-squared and dof, (4, pixels), for one curve."""
    out = np.empty((4, pixels.d.shape[1]))
    fit_single(pixels.d, pixels.read_var, pixels.dark, b * timing.dt, timing.bands(b), out, offsets)
    return out
