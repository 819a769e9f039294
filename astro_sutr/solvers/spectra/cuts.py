"""Cuts across the traces, and least squares on them with the fluxes and the background free."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import cholesky_banded
from scipy.ndimage import uniform_filter1d

from ...kernels.banded import overlaps, solve_many
from ...kernels.jit import plain
from ..base.layout import Layout
from ..base.robust import CLIP, median, quantile, ratio, spread
from .extraction import Frame

CUTS = 12  # along the traces: enough for a quadratic, and to outvote sky lines
PIXELS = 60_000  # in all cuts, whose noise then hardly shows in any one flux
WIDEST_CUT = 12  # columns, over which the background is taken as constant
KNOT_ROWS, KNOT_GAPS = 64, 1.5  # The background is smooth over so many rows and traces.
NEAR_ROWS = 9  # over which a row's neighbors count as its light
LEFT_SHARE = 0.5  # of the stripes' variance stays in the residuals; the fluxes take the rest
MOST_STRIPES = 0.3  # of a faint pixel's variance; more than that is a misfit
FLAT_ERROR = 0.003  # of a pixel's light, so that no few bright ones decide everything


def spline_basis(length: int, spacing: float) -> np.ndarray:
    """Return cubic B-splines (length, k) on even knots."""
    spans = max(round(length / spacing), 1)
    knots = np.arange(-3, spans + 4) * length / spans - 0.5
    return BSpline.design_matrix(np.arange(length), knots, 3).toarray()


def usual_gap(layout: Layout) -> float:
    """Return the rows between neighboring traces, or 0 for a single one."""
    return float(np.nan_to_num(median(np.diff(layout.centers[len(layout.centers) // 2]))))


@dataclass(frozen=True)
class Cut:
    """Some neighboring ``columns``: their pixels in one run, with infinite variance if bad.

    ``place`` runs from -1 to 1 along the traces, and ``smooth`` (pixels, k) spans any background.
    """

    columns: np.ndarray
    place: float
    data: np.ndarray
    variance: np.ndarray
    smooth: np.ndarray


def cuts_of(layout: Layout, frame: Frame) -> list[Cut]:
    """Sample a frame."""
    rows, length = frame.data.shape
    count = min(CUTS, length)
    width = int(np.clip(PIXELS // (count * rows), 1, min(WIDEST_CUT, length // count)))
    basis = spline_basis(rows, max(KNOT_ROWS, KNOT_GAPS * usual_gap(layout)))
    smooth, cuts = np.tile(basis, (width, 1)), []
    for k in range(count):
        columns = int((k + 0.5) * length / count - (width - 1) / 2) + np.arange(width)
        values, variance = frame.columns(columns)
        if np.isfinite(variance).any():
            place = 2 * columns.mean() / max(length - 1, 1) - 1
            cuts.append(Cut(columns, place, values.ravel(), variance.ravel(), smooth))
    return cuts


class Fit:
    """The fluxes and background that fit one cut, without the pixels that are far off.

    Far means beyond the noise, and beyond a ``tolerance`` on the light nearby. ``stripes`` is
    added to every variance; see `stripe_variance`. Arrays of shape
    (columns, fibers, width) go with the pixels that each profile covers.
    """

    def __init__(self, cut: Cut, layout: Layout, tolerance: float, stripes: float) -> None:
        self.cut, rows = cut, len(cut.data) // len(cut.columns)
        self._starts, self.profiles = layout.profiles(cut.columns, layout.half_width)
        y = self._starts[..., None] + np.arange(self.profiles.shape[2])
        self.offsets = y - layout.centers[cut.columns, :, None]
        self.inside = (y >= 0) & (y < rows) & layout.present[cut.columns, :, None]
        self.pixel = np.clip(y, 0, rows - 1) + rows * np.arange(len(y))[:, None, None]
        self._design = self.scattered(self.profiles)
        self._solve(1 / cut.variance)
        light = np.abs(self.light)
        nearby = np.maximum(light, np.maximum(np.roll(light, 1), np.roll(light, -1)))
        squares = self.residual**2 / (cut.variance + (tolerance * nearby) ** 2)
        squares /= CLIP**2 * max(float(median(squares[self.weight > 0])), 1)
        self._solve(1 / (cut.variance + stripes + (FLAT_ERROR * light) ** 2) / (1 + squares**2))

    def scattered(self, values: np.ndarray) -> sparse.csr_array:
        """Return the matrix (fluxes, pixels) that has ``values`` at each profile's pixels."""
        pointers = np.arange(0, values.size + 1, values.shape[2])
        parts = (values * self.inside).ravel(), self.pixel.ravel(), pointers
        return sparse.csr_array(parts, (len(pointers) - 1, len(self.cut.data)))

    def _solve(self, weight: np.ndarray) -> None:
        weighted = self.profiles * weight[self.pixel] * self.inside
        self.weight, self._weighted = weight, self.scattered(weighted)
        band = overlaps(self._starts, weighted, self.profiles)
        self.flux_error = ratio(np.ones(1), np.sqrt(band[0]), np.inf).reshape(self.pixel.shape[:2])
        band[0] += 1e-8 * band[0] + 1e-12 * band[0].max() + 1e-300
        self._factor = plain(cholesky_banded(band, lower=True, check_finite=False))
        smooth, data = self.cut.smooth, self.cut.data
        under = self._weighted @ smooth
        self._shared, gram = self._fluxes(under), self._in_background(weight[:, None] * smooth)
        ridge = (1e-6 * np.trace(gram) / len(gram) + 1e-300) * np.eye(len(gram))
        self._inverse = np.linalg.inv(gram - under.T @ self._shared + ridge)
        own = self._weighted @ data
        level = self._inverse @ (smooth.T @ (weight * data) - self._shared.T @ own)
        flux = self._fluxes(own) - self._shared @ level
        self.flux, self.light = flux.reshape(self.flux_error.shape), self._design.T @ flux
        self.background = smooth @ level
        self.residual = data - self.light - self.background

    def _fluxes(self, sums: np.ndarray) -> np.ndarray:
        solve_many(self._factor, solved := np.array(sums.reshape(len(sums), -1), order="C"))
        return solved.reshape(sums.shape)

    def _in_background(self, values: np.ndarray) -> np.ndarray:
        """Return ``smooth.T @ values``, using that all columns have the same splines."""
        by_row = values.reshape(len(self.cut.columns), -1, values.shape[1]).sum(axis=0)
        return self.cut.smooth[: len(by_row)].T @ by_row

    def normal(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal equations of some ``changes`` (pixels, k) to the model."""
        weighted, own = changes * self.weight[:, None], self._weighted @ changes
        level = self._in_background(weighted) - self._shared.T @ own
        matrix = changes.T @ weighted - own.T @ self._fluxes(own) - level.T @ self._inverse @ level
        return matrix, weighted.T @ self.residual

    def image(self, values: np.ndarray) -> np.ndarray:
        """Return the pixels' light, if the fibers had the profiles ``values``."""
        return self.scattered(values).T @ self.flux.ravel()

    @property
    def excess(self) -> float:
        """The factor by which the residuals' variance exceeds the noise's, and at least 1."""
        free = np.count_nonzero(self.weight) - np.isfinite(self.flux_error).sum()
        return max(float(self.weight @ self.residual**2) / max(free, 1), 1.0)


def stripe_variance(fits: list[Fit]) -> float:
    """Return a variance for each pixel that allows for the offsets that whole rows share.

    Those do not average down along the traces, and must not be taken for wings.
    """
    if len(fits) < 2:
        return 0.0
    sums = np.array(
        [
            np.reshape(
                [fit.weight * fit.residual, fit.weight, np.abs(fit.light)],
                (3, len(fit.cut.columns), -1),
            ).sum(axis=1)
            for fit in fits
        ]
    )
    one, other = (
        ratio(half[:, 0].sum(0), half[:, 1].sum(0), np.nan) for half in (sums[::2], sums[1::2])
    )
    light = uniform_filter1d(sums[:, 2].sum(axis=0), NEAR_ROWS)
    faint = light <= np.median(light)
    shared = (spread((one + other)[faint]) ** 2 - spread((one - other)[faint]) ** 2) / 4
    variance = np.concatenate([fit.cut.variance[::7] for fit in fits])
    most = MOST_STRIPES * quantile(np.where(np.isinf(variance), np.nan, variance), 0.1)
    return float(np.fmin(np.fmax(shared, 0) / LEFT_SHARE, most)) * sum(
        len(fit.cut.columns) for fit in fits
    )
