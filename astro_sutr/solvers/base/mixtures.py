"""The curves that each pixel is fitted with."""

from dataclasses import dataclass

import numpy as np

from ...kernels.single import fit_single
from .ramps import Pixels
from .timing import Timing


def mixture(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return the average of three curves and two orthonormal contrasts, (..., 3, n)."""
    average = a + ((b - a) + (c - a)) / 3  # exactly a, if they are all the same
    return np.stack([average, (a - b) / 2**0.5, ((a - c) + (b - c)) / 6**0.5], axis=-2)


@dataclass(frozen=True)
class CurveMap:
    """What every pixel is fitted with: ``shapes[index[y, x]]``, of shape (3, n).

    The first is the curve expected. The others are changes to it, whose amplitudes
    have a prior of width PRIOR_WIDTH times the pixel's flux.
    """

    shapes: np.ndarray
    index: np.ndarray

    @staticmethod
    def uniform(shape: tuple[int, int], b: np.ndarray, other: np.ndarray | None) -> "CurveMap":
        """Give all pixels the curve ``b`` and, if there is one, ``other``."""
        other = b if other is None else other
        index = np.broadcast_to(np.int32(0), shape)
        return CurveMap(mixture(b, other, (b + other) / 2)[None], index)

    def bases(self, timing: Timing) -> np.ndarray:
        """Return the light per unit of each coefficient, (entries, n, 3)."""
        return np.ascontiguousarray(np.swapaxes(self.shapes * timing.dt, 1, 2))

    @property
    def only_curve(self) -> np.ndarray | None:
        """The curve that all pixels follow, if there is just one."""
        first = self.shapes[0, 0]
        alike = np.all(self.shapes[:, 0] == first) and not self.shapes[:, 1:].any()
        return first if alike else None


def single_fit(
    pixels: Pixels, timing: Timing, b: np.ndarray, offsets: np.ndarray | None = None
) -> np.ndarray:
    """Return the optimal flux, error, chi-squared and dof, (4, pixels), for one curve."""
    out = np.empty((4, pixels.d.shape[1]))
    fit_single(pixels.d, pixels.read_var, pixels.dark, b * timing.dt, timing.bands(b), out, offsets)
    return out
