"""The smooth light under and between the traces: scattered light, dark current and stripes."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import cholesky_banded, solveh_banded

from ...kernels.banded import solve_many
from ...kernels.extraction import between_fibers
from ...kernels.jit import plain
from ...kernels.pool import ordered_map, spans
from ..base.layout import Layout
from ..base.robust import CLIP, median, spread
from .cuts import KNOT_GAPS, spline_basis, usual_gap
from .extraction import Background, Frame

KNOT_ROWS, CELL_COLUMNS = 20, 32  # the finest scales; a fiber's neighbors hide anything finer
MOST_CELLS = 32  # along the traces; the solution costs the cube of their number
PIXELS = 2**19  # that are looked at, whose noise adds under 1% to a flux's
TOLERANCE = 0.01  # of the light in a pixel, for errors of the profile
STIFFNESS = 10.0 ** np.arange(-1, 5)  # penalties to try, over a coefficient's weight
DETECTION = 6.0  # sigma
LEAST_LEVEL = 0.05  # of a pixel's noise; less moves a flux by under a tenth of its error
LEAST_ROOM = 0.05  # of the weight must lie between the fibers, or they hide the background


def cell_width(length: int) -> int:
    """Return how many columns of traces of this length make one cell of the background."""
    return max(CELL_COLUMNS, -(-length // MOST_CELLS))


def _sums(layout: Layout, frame: Frame, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' middles, and their rows' sums (cells, halves, 4, rows).

    Those are the weighted background, its weight, the weight that there would be without fibers,
    and the pixels' own weight in the fit. The halves are alternate columns, so that one can test a
    fit to the other.
    """
    rows, length = frame.data.shape
    width = cell_width(length)
    step = int(np.clip(rows * length // PIXELS, 1, width // 4))
    half, reach = layout.half_width, layout.reach

    def work(cell: slice) -> tuple[float, np.ndarray]:
        columns = np.arange(length)[cell][::step]
        out = np.empty((3, len(columns), rows))
        profiles = layout.profiles(columns, half)
        between_fibers(*profiles, *frame.columns(columns), frame.slope, TOLERANCE, reach, out)
        left, response, weight = out
        known = weight > 0
        # Hot pixels and hits stand out from their row, whatever the background is.
        level = np.nan_to_num(median(np.where(known, left, np.nan), axis=0))
        pulls = (left - level) * np.sqrt(weight)
        weight *= np.abs(pulls) < CLIP * np.fmax(spread(pulls[known][::7]), 1)
        terms = np.array(
            [weight * response * left, weight * response**2, weight, weight * response]
        )
        return columns.mean(), np.array([terms[:, k::2].sum(axis=1) for k in range(2)])

    middles, sums = zip(*ordered_map(work, spans(length, width), threads), strict=True)
    return np.array(middles), np.array(sums)


def _bending(count: int) -> list[np.ndarray]:
    """Return the diagonals of the penalty on second differences."""
    bend = np.diff(np.eye(count), 2, axis=0)
    return [np.diagonal(bend.T @ bend, k) for k in range(min(3, count))]


class _Surface:
    """Splines down each cell, with penalties on their bending in both directions."""

    def __init__(self, basis: np.ndarray, sums: np.ndarray) -> None:
        (cells, _, _), count = sums.shape, basis.shape[1]
        self.basis, self.shape = basis, (cells, count)
        self.right, self.band = (sums[:, 0] @ basis).T.ravel(), np.zeros((4, cells, count))
        for k in range(4):
            self.band[k, :, : count - k] = sums[:, 1] @ (basis[:, k:] * basis[:, : count - k])
        self.scale, self.bends = float(self.band[0].mean()), (_bending(count), _bending(cells))

    def normal(self, down: float, along: float) -> np.ndarray:
        """Return the lower band of the normal matrix, in which the cells count fastest."""
        cells, count = self.shape
        band = np.zeros((3 * cells + 1, count, cells))
        band[::cells] = np.swapaxes(self.band, 1, 2)
        band[0] += 1e-6 * self.scale
        for k, bend in enumerate(self.bends[0]):
            band[k * cells, : count - k] += self.scale * down * bend[:, None]
        for k, bend in enumerate(self.bends[1]):
            band[k, :, : cells - k] += self.scale * along * bend
        return band.reshape(len(band), -1)

    def fit(self, down: float, along: float) -> np.ndarray:
        """Return the background (cells, rows)."""
        solved = solveh_banded(self.normal(down, along), self.right, lower=True, check_finite=False)
        return solved.reshape(self.shape[::-1]).T @ self.basis.T


def _gain(level: np.ndarray, sums: np.ndarray) -> float:
    """Return the fall in chi-squared that a background gives."""
    return float(np.sum(level * (2 * sums[:, 0] - level * sums[:, 1])))


def fit_background(layout: Layout, frame: Frame, threads: int) -> Background | None:
    """Return the background, or None if there is none to speak of.

    It is as smooth as serves best to predict half of the columns from the rest.
    """
    middles, sums = _sums(layout, frame, threads)
    (rows, length), whole = frame.data.shape, sums.sum(axis=1)
    if not min(sums[:, :, 1].sum(axis=(0, 2))) > LEAST_ROOM * sums[:, 0, 2].sum():
        return None
    basis = spline_basis(rows, max(KNOT_ROWS, KNOT_GAPS * usual_gap(layout)))
    half, tried = _Surface(basis, sums[:, 0]), {}

    def score(choice: tuple[int, int]) -> float:
        if choice not in tried:
            level = half.fit(*STIFFNESS[list(choice)])
            tried[choice] = _gain(level, sums[:, 1]), np.sum(level**2 * sums[:, 1, 1])
        return tried[choice][0]

    best = (len(STIFFNESS) // 2,) * 2
    for move in ((0, -1), (-1, 0), (0, 1), (1, 0)):
        while True:
            other = best[0] + move[0], best[1] + move[1]
            if not 0 <= min(other) <= max(other) < len(STIFFNESS) or score(other) <= score(best):
                break
            best = other
    gain, power = tried[best]
    # Without a background, the gain would be minus the power, give or take twice its root.
    if gain + power < 2 * DETECTION * np.sqrt(power):
        return None
    stiffness = STIFFNESS[list(best)] / 2
    level = _Surface(basis, whole).fit(*stiffness)
    if np.sqrt(np.average(level**2, weights=whole[:, 1])) < LEAST_LEVEL * frame.noise:
        return None
    if len(middles) == 1:
        return Background(np.ones((length, 1)), level, whole, basis, stiffness)
    across = CubicSpline(middles, np.eye(len(middles)), bc_type="natural")(np.arange(length))
    return Background(across, level, whole, basis, stiffness)


def background_weights(
    background: Background, weights: np.ndarray, group: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights with which pixels enter some weighted sums over a background.

    Both are (sums, cells, rows), with ``group`` of the background's cells in one. Also return the
    variance that independent pixels give each sum, and its covariance with the total of them all.
    """
    sums = np.add.reduceat(background.sums, np.arange(0, len(background.sums), group))
    surface, (down, along) = _Surface(background.basis, sums), background.stiffness
    factor = cholesky_banded(surface.normal(down, along / group**4), lower=True)
    basis, count = background.basis.astype(np.float32), len(weights)
    right = (weights.reshape(-1, len(basis)) @ basis).reshape(count, *surface.shape)
    solve_many(plain(factor), solved := plain(right.T).reshape(-1, count))
    # The weights can be far from 1 in the image's unit, and single precision is narrow.
    solved = (solved * surface.scale).reshape(right.T.shape).T.astype(np.float32, order="C")
    level = (solved.reshape(-1, basis.shape[1]) @ basis.T).reshape(count, -1)
    information, pixels = (sums[:, k].ravel() / surface.scale for k in (1, 3))
    weighted = level * information.astype(np.float32)
    variances = np.einsum("jp,jp->j", weighted, level), weighted @ level.sum(axis=0)
    own, shared = np.array(variances, float) / surface.scale
    return (level * pixels.astype(np.float32)).reshape(weights.shape), own, shared
