"""The fit of pixels that may depart from their curves, for LANES pixels at a time.

Beside the mixture of `ramps`, a pixel's light holds modes whose amplitudes have unit
priors, and a part that is new in every interval. That part joins V, but it is light:
the estimate is the best linear one of all that arrived. As the priors grow, it tends
to the last read minus the first.
"""

from typing import Any

import numpy as np

from .jit import inlined, kernel
from .lanes import LANES, like, load, sqrt, store, where
from .rigid import PRIOR_WIDTH, TESTABLE
from .tiles import aligned, finite, positive, put, take

# The priors are wider than the departure that is measured, by these factors in variance.
# A mode is shared by many pixels, so what leaks past its prior would add up as a bias.
MODE_MARGIN = 25.0
FREE_MARGIN = 4.0
# What the mixture could absorb is not among the modes, so its own prior must cover that.
SHARE_WIDTH = 20.0

# The rows of ``state`` for each difference, and those of ``small`` for each column.
D, LIGHT, FREE, LOWER, INV, YD, YT, FIELDS = range(8)
C, G, U, VECTORS = range(4)


@inlined
def _get(array: np.ndarray, i: int, j: int) -> Any:
    return load(array, (i * array.shape[1] + j) * LANES)


@inlined
def _set(array: np.ndarray, i: int, j: int, value: Any) -> None:
    store(array, (i * array.shape[1] + j) * LANES, value)


@kernel
def _grid(rows: int, columns: int) -> np.ndarray:
    return aligned(rows * columns * LANES, np.float64)[: rows * columns * LANES].reshape(
        rows, columns, LANES
    )


@kernel
def _sweep(
    state: np.ndarray, x: np.ndarray, y: np.ndarray, noise: np.ndarray, terms: np.ndarray
) -> None:
    """Factor V, and apply L⁻¹ to the columns, the data and the free part's variance."""
    count, columns = x.shape[:2]
    read, dark = load(noise, 0), load(noise, LANES)
    inv = yd = yt = last = like(0.0, read)
    for i in range(count):
        rate = positive(_get(state, i, LIGHT)) * terms[0, i] + dark
        diag = read * terms[1, i] + rate * terms[4, i] + last * terms[3, i] + _get(state, i, FREE)
        if terms[5, i] > 0.0:
            diag += (positive(_get(state, i + 1, LIGHT)) * terms[0, i + 1] + dark) * terms[5, i]
        off = read * terms[2, i] + (last + rate) * terms[6, i]
        last, lower, d = rate, off * inv, _get(state, i, D)
        inv = where(d == d, 1.0 / (diag - lower * off), 0.0)
        yd = where(d == d, d, 0.0) - lower * yd
        yt = _get(state, i, FREE) - lower * yt
        _set(state, i, LOWER, lower)
        _set(state, i, INV, inv)
        _set(state, i, YD, yd)
        _set(state, i, YT, yt)
        for j in range(columns):
            _set(y, i, j, _get(x, i, j) - lower * _get(y, i - 1, j) if i else _get(x, i, j))


@kernel
def _orthogonalize(state: np.ndarray, y: np.ndarray, chol: np.ndarray, small: np.ndarray) -> None:
    """Factor the Gram matrix, priors included, and divide it out of ``y`` column by column.

    ``chol`` gets the factor with its diagonal inverted, and ``small`` the projections of the data.
    """
    count, columns = y.shape[:2]
    zero = like(0.0, y)
    for j in range(columns):
        for k in range(j + 1):
            total = zero
            for i in range(count):
                total += _get(y, i, j) * _get(y, i, k) * _get(state, i, INV)
            _set(chol, j, k, total)
    for j in range(columns):
        for k in range(j + 1):
            total = own = _get(chol, j, k)
            for m in range(k):
                total -= _get(chol, j, m) * _get(chol, k, m)
            if k < j:
                _set(chol, j, k, total * _get(chol, k, k))
            else:  # The last term keeps the prior above the rounding of the sums.
                _set(chol, j, j, 1.0 / sqrt(positive(total) + 1.0 + own * 1e-13 if j else total))
        projection = zero
        for i in range(count):
            value = _get(y, i, j)
            for k in range(j):
                value -= _get(chol, j, k) * _get(y, i, k)
            value *= _get(chol, j, j)
            _set(y, i, j, value)
            projection += value * _get(state, i, INV) * _get(state, i, YD)
        _set(small, C, j, projection)


@kernel
def _back_substitute(chol: np.ndarray, small: np.ndarray, row: int) -> None:
    columns = len(chol)
    for j in range(columns - 1, -1, -1):
        value = _get(small, row, j)
        for k in range(j + 1, columns):
            value -= _get(chol, k, j) * _get(small, row, k)
        _set(small, row, j, value * _get(chol, j, j))


@inlined
def _estimate(
    state: np.ndarray, y: np.ndarray, chol: np.ndarray, small: np.ndarray, time: Any
) -> Any:
    """Return the rate over ``time``, and its error for the departure that was measured."""
    count, columns = y.shape[:2]
    zero = like(0.0, y)
    for j in range(columns):  # What the weights must add to those of the free part.
        value = like(0.0 if j else 1.0, y)
        for k in range(j):
            value -= _get(chol, j, k) * _get(small, U, k)
        value *= _get(chol, j, j)
        _set(small, U, j, value)
        for i in range(count):
            value -= _get(y, i, j) * _get(state, i, INV) * _get(state, i, YT) / time
        _set(small, G, j, value)
    rate = variance = w = lower = zero
    for i in range(count - 1, -1, -1):
        value, inv, free = _get(state, i, YT) / time, _get(state, i, INV), _get(state, i, FREE)
        for j in range(columns):
            value += _get(y, i, j) * _get(small, G, j)
        w, lower = value * inv - lower * w, _get(state, i, LOWER)
        miss = w - 1.0 / time
        rate += value * inv * _get(state, i, YD)
        variance += value * value * inv + free * (miss * miss / FREE_MARGIN - w * w)
    _back_substitute(chol, small, G)
    for j in range(1, columns):
        leak = _get(small, G, j)
        variance += leak * leak * (1.0 / MODE_MARGIN)
    return rate, sqrt(variance)


@inlined
def _worst(
    state: np.ndarray, y: np.ndarray, small: np.ndarray, terms: np.ndarray, used: Any, cost: float
) -> Any:
    """Return chi-squared, dof, and the worst drop with its place, as `ramps._worst` defines it."""
    count, columns = y.shape[:2]
    best = place = chi2 = lower = z_ = zz_ = m_ = zero = like(0.0, y)
    dof = used
    for j in range(columns):
        _set(small, U, j, zero)
    for i in range(count - 1, -1, -1):
        inv, residual = _get(state, i, INV), _get(state, i, YD)
        m = zz = inv + lower * lower * zz_
        cross = 0.0 - lower * zz_
        for j in range(columns):
            value, following = _get(y, i, j), _get(small, U, j)
            u = value * inv - lower * following
            residual -= value * _get(small, C, j)
            dof -= value * value * inv
            m, cross = m - u * u, cross - u * following
            _set(small, U, j, u)
        z = residual * inv - lower * z_
        chi2 += residual * inv * residual
        m = where(m > zz * TESTABLE, m, 0.0)
        drop = z * z / m
        better = (m > 0.0) & (drop > best)
        best, place = where(better, drop, best), where(better, i, place)
        if terms[5, i] > 0.0:
            rest, other = m_ - cross * cross / m, z_ - cross * z / m
            drop += other * other / rest - cost
            better = (m > 0.0) & (rest > zz_ * TESTABLE) & (used > 3.0) & (drop > best)
            best, place = where(better, drop, best), where(better, -1 - i, place)
        z_, zz_, m_, lower = z, zz, m, _get(state, i, LOWER)
    return chi2, dof, where(used > 2.0, best, 0.0), place


@kernel
def fit_flexible(
    d: np.ndarray,
    read_var: np.ndarray,
    dark: np.ndarray,
    index: np.ndarray,
    bases: np.ndarray,
    scale: np.ndarray,
    modes: np.ndarray,
    free: np.ndarray,
    seen: np.ndarray,
    terms: np.ndarray,
    pair_cost: float,
    refine: bool,
    out: np.ndarray,
) -> None:
    """Fill ``out`` (6, pixels) as `~astro_sutr.kernels.rigid.fit_mixture` does.

    Per unit of a pixel's ``scale``, ``modes`` (differences, k) holds the rms light of modes
    that sum to zero, and ``free`` (differences,) that of the rest. The rate is that of the
    intervals ``seen``.

    With ``refine``, the photon noise follows the fitted light. A test of single
    differences needs that, but weights that follow the data bias the rate low.
    """
    count, total = d.shape
    columns = 3 + modes.shape[1]
    state, x, y = _grid(count, FIELDS), _grid(count, columns), _grid(count, columns)
    chol, small, noise = _grid(columns, columns), _grid(VECTORS, columns), np.empty(2 * LANES)
    flat, every, spare = d.reshape(-1), np.arange(total), np.empty(LANES)
    for start in range(0, total, LANES):
        pixels = every[start : start + LANES]
        for p in range(LANES):
            entry = index[pixels[min(p, len(pixels) - 1)]]
            for i in range(count):
                for j in range(3):
                    x[i, j, p] = bases[entry, i, j]
        store(noise, 0, take(read_var, 0, pixels, spare))
        store(noise, LANES, take(dark, 0, pixels, spare))
        size = take(scale, 0, pixels, spare)
        signal = exposure = time = used = like(0.0, x)
        for i in range(count):
            value, light = take(flat, i * total, pixels, spare), _get(x, i, 0)
            _set(state, i, D, value)
            signal += where(value == value, value, 0.0)
            exposure += where(value == value, light, 0.0)
            used += where(value == value, like(1.0, x), 0.0)
            time += light * (1.0 if seen[i] else 0.0)
        mean = finite(signal / exposure, 0.0)
        for i in range(count):
            _set(state, i, LIGHT, mean * _get(x, i, 0))
            _set(state, i, FREE, size * size * (FREE_MARGIN * free[i] ** 2))
            for j in range(1, 3):
                _set(x, i, j, _get(x, i, j) * (positive(mean) * PRIOR_WIDTH + size * SHARE_WIDTH))
            for j in range(3, columns):
                _set(x, i, j, size * (MODE_MARGIN**0.5 * modes[i, j - 3]))

        _sweep(state, x, y, noise, terms)
        _orthogonalize(state, y, chol, small)
        if refine:
            _back_substitute(chol, small, C)
            for i in range(count):
                light = like(0.0, x)
                for j in range(columns):
                    light += _get(x, i, j) * _get(small, C, j)
                _set(state, i, LIGHT, finite(light, _get(state, i, LIGHT)))
            _sweep(state, x, y, noise, terms)
            _orthogonalize(state, y, chol, small)
        rate, error = _estimate(state, y, chol, small, time)
        chi2, dof, drop, place = _worst(state, y, small, terms, used, pair_cost)
        put(out, pixels, spare, (rate, error, chi2, dof, drop, place))
