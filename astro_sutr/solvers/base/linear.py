"""Estimators other than the optimal fit, for pixels that follow one curve.

Each returns an array (4, pixels) of flux, error, chi-squared and degrees of freedom.
"""

import numpy as np

from ...kernels.pool import spans
from ...kernels.tridiagonal import factor, solve
from .ramps import Pixels
from .robust import ratio
from .stream import BLOCK_VALUES
from .timing import Timing


def covariance_bands(pixels: Pixels, bands: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Return V's diagonal and sub-diagonal, (2, differences, pixels)."""
    amounts = np.array([pixels.read_var, pixels.dark, np.fmax(flux, 0)])
    return np.ascontiguousarray(np.tensordot(bands, amounts, (0, 0)))


def solve_bands(bands: np.ndarray, d: np.ndarray, *vectors: np.ndarray) -> list[np.ndarray]:
    """Return V⁻¹x for each vector, over the differences that ``d`` has."""
    inverse, lower = bands.copy()
    factor(inverse, lower, d)
    results = [np.ascontiguousarray(np.where(np.isnan(d), 0.0, vector)) for vector in vectors]
    for result in results:
        solve(inverse, lower, result)
    return results


def _quadratic(bands: np.ndarray, w: np.ndarray) -> np.ndarray:
    return np.sum(bands[0] * w**2, axis=0) + 2 * np.sum(bands[1, 1:] * w[1:] * w[:-1], axis=0)


def _apply(
    w: np.ndarray, pixels: Pixels, light: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scale weights to be unbiased; return them, the flux and the sum they had."""
    total = np.sum(w * light, axis=0)
    w = ratio(w, total, np.nan)
    return w, np.sum(w * np.nan_to_num(pixels.d), axis=0), total


def _result(
    pixels: Pixels, light: np.ndarray, bands: np.ndarray, flux: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    residual = np.nan_to_num(pixels.d - flux * light)
    chi2 = np.sum(residual * solve_bands(bands, pixels.d, residual)[0], axis=0)
    return np.array([flux, np.sqrt(variance), chi2, np.sum(~np.isnan(pixels.d), axis=0) - 1])


def equal_weights(pixels: Pixels, timing: Timing, b: np.ndarray) -> np.ndarray:
    """Fit the reads with equal weights, with the variance that this really has.

    That is least squares on the differences as if there were read noise alone.
    """
    light, bands = (b * timing.dt)[:, None], timing.bands(b)
    read_noise_only = np.repeat(bands[0][..., None], pixels.d.shape[1], axis=2)
    w, flux, _ = _apply(solve_bands(read_noise_only, pixels.d, light)[0], pixels, light)
    true = covariance_bands(pixels, bands, flux)
    return _result(pixels, light, true, flux, _quadratic(true, w))


def tridiagonal_part(covariance: np.ndarray) -> np.ndarray:
    """Return a covariance's two bands, with correlations cut back if they would be indefinite."""
    diagonal, below = np.diag(covariance), np.append(0, np.diag(covariance, -1))
    correlation = ratio(below[1:], np.sqrt(np.abs(diagonal[1:] * diagonal[:-1])))
    largest = np.linalg.eigvalsh(np.diag(correlation, -1), UPLO="L")[-1]
    return np.array([diagonal, below / max(largest, 1)])


def propagate_tridiagonal(
    pixels: Pixels, timing: Timing, b: np.ndarray, extra: np.ndarray, flux: np.ndarray
) -> np.ndarray:
    """Refit with ``flux² extra`` (two bands, in units of light) added to V."""
    light = (b * timing.dt)[:, None]
    for _ in range(2):
        bands = covariance_bands(pixels, timing.bands(b), flux)
        bands += extra[..., None] * np.nan_to_num(flux) ** 2
        _, flux, total = _apply(solve_bands(bands, pixels.d, light)[0], pixels, light)
    return _result(pixels, light, bands, flux, ratio(np.ones(1), total, np.nan))


def propagate_full(
    pixels: Pixels, timing: Timing, b: np.ndarray, extra: np.ndarray, flux: np.ndarray
) -> np.ndarray:
    """Refit with the dense ``flux² extra`` added to V, at a cost of reads³ per pixel."""
    count, total = pixels.d.shape
    out, i = np.empty((4, total)), np.arange(count)
    for span in spans(total, max(BLOCK_VALUES // count**2, 1)):
        part, f = pixels.take(span), flux[span]
        usable = ~np.isnan(part.d.T)
        vectors = np.stack([usable * b * timing.dt, np.nan_to_num(part.d.T)], axis=2)
        for _ in range(2):
            diagonal, below = covariance_bands(part, timing.bands(b), f)
            v = np.nan_to_num(f)[:, None, None] ** 2 * extra
            v[:, i[1:], i[:-1]] += below[1:].T
            v[:, i[:-1], i[1:]] += below[1:].T
            v *= usable[:, :, None] & usable[:, None, :]
            v[:, i, i] = (v[:, i, i] + diagonal.T) * (1 + 1e-14)
            gram = np.swapaxes(vectors, 1, 2) @ np.linalg.solve(v, vectors)
            variance = ratio(np.ones(1), gram[:, 0, 0], np.nan)
            f = gram[:, 0, 1] * variance
        out[:, span] = f, np.sqrt(variance), gram[:, 1, 1] - f * gram[:, 0, 1], usable.sum(1) - 1
    return out
