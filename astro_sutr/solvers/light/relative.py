"""Each star's own curve over that of the other stars, and whether it varied."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import chdtrc

from ..base.robust import ratio
from .bins import Curves
from .field import cosines, polynomials

FALSE_ALARM = 1e-4  # for one star
SUSPECT = 3e-3  # Left among the steady stars, one that varied would hide in the scatter it adds.
ROUNDS = 4  # of leaving out the stars that varied
STEPS = 5  # in which a scatter settles
CAP = 9.0  # times its variance, at most, is what one star adds to a scatter at first
LEAST_LIGHT, DETECTED = 0.02, 5  # of the mean, and sigma: with less, no ratio is taken
NO_NOISE = 1e-12


@dataclass(frozen=True)
class Own:
    """Curves (sources, n) before they borrow from the field, NaN where not measured.

    Their noise is in ``variance``, and in ``mode_variance`` for the `cosines`.
    """

    b: np.ndarray
    variance: np.ndarray
    mode_variance: np.ndarray

    @staticmethod
    def of(found: Curves) -> "Own":
        """Keep what is needed of some curves."""
        modes, known = cosines(found.b.shape[1]), found.seen & found.measured[:, None]
        mode_variance = np.array(
            [np.sum(modes * (one @ modes), axis=0) for one in found.covariance]
        )
        b, variance = (
            np.where(known, x, np.nan) for x in (found.b, np.diagonal(found.covariance, 0, 1, 2))
        )
        return Own(b, variance, np.where(found.measured[:, None], mode_variance, np.nan))

    def take(self, index: np.ndarray) -> "Own":
        """Return the curves of some sources."""
        return Own(self.b[index], self.variance[index], self.mode_variance[index])


@dataclass(frozen=True)
class Relative:
    """Curves (sources, n) of mean 1 with their errors, and each one's test against a constant."""

    value: np.ndarray
    error: np.ndarray
    chi2: np.ndarray
    dof: int

    @property
    def probability(self) -> np.ndarray:
        """The chance of a larger chi-squared for a steady star."""
        return chdtrc(max(self.dof, 1), self.chi2)


def _others(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the matrix that predicts each star's value from those of the rest."""
    gram = (design.T * weight) @ design
    without = gram - weight[:, None, None] * design[:, :, None] * design[:, None]
    ridge = 1e-9 * np.trace(gram) * np.diag(np.arange(len(gram)) > 0)
    hat = np.linalg.solve(without + ridge, design[..., None])[..., 0] @ (design.T * weight)
    return hat * (1 - np.eye(len(hat)))


def _scatter(squares: np.ndarray, noise: np.ndarray, gain: np.ndarray, cap: float) -> np.ndarray:
    """Return the variance (k,) that explains ``squares`` (stars, k) as ``noise + gain * it``."""
    scatter = np.zeros(squares.shape[1])
    for _ in range(STEPS * (1 + 2 * (cap < np.inf))):
        total = noise + gain * scatter + NO_NOISE
        terms = gain * (np.minimum(squares, cap * total) - noise) / total**2, (gain / total) ** 2
        pull, information = (np.nansum(one, axis=0) for one in terms)
        scatter = np.maximum(ratio(pull, information), 0)
    # Few stars leave it uncertain, and too small a value would name steady ones.
    least = np.sqrt(ratio(np.ones(1), information))
    return (
        np.maximum(
            scatter, np.minimum(uniform_filter1d(scatter, 3, mode="nearest"), scatter + 2 * least)
        )
        + least / 2
    )


def against_others(own: Own, places: np.ndarray, weights: np.ndarray) -> Relative:
    """Divide each curve by the field's at its place, as the other steady stars show it."""
    value, error = np.full((2, *own.b.shape), np.nan)
    chi2, stars = np.full(len(value), np.nan), np.flatnonzero(np.isfinite(own.b).any(axis=1))
    if len(stars) < 2 or len(weights) < 2:
        return Relative(value, error, chi2, 0)
    own, places = own.take(stars), places[stars]
    known = np.isfinite(own.b)
    precision = 1 / (np.nanmean(own.mode_variance, axis=1) + NO_NOISE)
    weight = np.minimum(precision, np.median(precision))
    steady, cap = np.ones(len(stars), bool), CAP
    mean = ratio(weight @ np.nan_to_num(own.b), weight @ known, 1.0)
    b, noise = np.where(known, own.b, mean), np.where(known, own.variance, 0)
    # The first mode has the cloud's shape, whose depth may differ from star to star.
    cosine = cosines(len(weights))
    turn = np.linalg.qr(np.column_stack([(mean - 1) @ cosine, np.eye(len(weights) - 1)]))[0]
    mode_noise = own.mode_variance @ turn**2
    for count in range(ROUNDS):
        hat = _others(polynomials(places, int(steady.sum())), weight * steady)
        field, gain = hat @ b, 1 + np.sum(hat**2, axis=1, keepdims=True)
        scale = ratio(np.sum(b * known * weights, 1), np.sum(field * known * weights, 1), 1.0)[
            :, None
        ]
        residual = (b - scale * field) * known
        squares, modes = (residual @ cosine @ turn) ** 2, mode_noise + hat**2 @ mode_noise
        scatter = _scatter(squares[steady], modes[steady], gain[steady], cap)
        found = np.sum(squares / (modes + gain * scatter + NO_NOISE), axis=1)
        weight = 1 / (1 / precision + scatter.mean())
        if count < ROUNDS - 1:
            steady = chdtrc(len(scatter), found) > SUSPECT
            steady |= steady.sum() <= max(len(steady) / 2, 1)
            cap = np.inf if count == ROUNDS - 2 else cap
    blur = hat**2 @ noise
    squares = np.where(known, residual, np.nan)[steady] ** 2
    guiding = _scatter(squares, (noise + blur)[steady], gain[steady], np.inf)
    guiding = uniform_filter1d(guiding, 3, mode="nearest")
    seen = known & (field > LEAST_LIGHT) & (field > DETECTED * np.sqrt(blur))
    field = np.where(seen, field, np.nan)
    level = ratio(np.nansum(b / field * weights, axis=1), seen @ weights, np.nan)[:, None]
    value[stars], chi2[stars] = b / field / level, found
    error[stars] = np.sqrt(noise + blur + gain * guiding) / field / np.abs(level)
    return Relative(value, error, chi2, len(weights) - 1)
