"""The generalized least-squares fit of rates and jumps, for LANES pixels at a time.

The manual's page on the method has the equations. A pixel's covariance is A + X X', where A is
tridiagonal: the noise, and the white part of the light. With A = L D L', a forward sweep turns a
column x into y = L⁻¹x, and then x'A⁻¹z = Σ y_x y_z / D. An unusable difference gets 1/D = 0, which
also cuts the chain there. The mean curve and the columns of X are made orthonormal in that
product, with their priors, after which all results are sums along the ramp.
"""

from typing import Any

import numpy as np

from .jit import inlined, kernel
from .lanes import LANES, like, load, some_of, sqrt, store, where
from .tiles import aligned, finite, positive, put, take

# The rows of the results. PLAIN is the sum of the usable differences over that of their light.
# DROP is the largest fall in chi-squared from leaving out a difference, which is at PLACE.
RATE, ERROR, CHI2, DOF, LAG, PLAIN, DROP, PLACE, RESULTS = range(9)
# The settings. The margins multiply variances of the light in the weights, but not in the error.
MODE_MARGIN, WHITE_MARGIN, WHITE_FLOOR, TIME_COST, PAIR_COST, SETTINGS = range(6)
# An entry of the table of curves: the mean, two contrasts per unit of rate, the drift, and 1 for
# the intervals that the rate is averaged over.
MEAN, SKY, NEIGHBOR, DRIFT, SEEN, CURVES = range(6)
FIXED = 3  # columns of the model that every pixel has: the mean and the contrasts

# The rows of a `Timing`'s terms.
PER_TIME, READ, READ_OFF, BEFORE, WITHIN, AFTER, SHARED = range(7)
# The rows of the work space. DIAGONAL and OFF are the noise, and TARGET weighs the white light.
DATA, LIGHT, WHITE, DIAGONAL, OFF, LOWER, INVERSE, RESIDUAL, TARGET, TILT, WEIGHT, FIELDS = range(
    12
)
# The rows of the small work space, which has a value for each column.
FITTED, UNIT, FOLLOWING, VECTORS = range(4)

ROUNDING = 1e-13  # of a sum of squares, which a difference of such sums cannot resolve
TESTABLE = 1e-3  # A difference that the model absorbs but for this share cannot be tested.


@inlined
def _get(array: np.ndarray, row: int, i: int) -> Any:
    return load(array, (row * array.shape[1] + i) * LANES)


@inlined
def _set(array: np.ndarray, row: int, i: int, value: Any) -> None:
    store(array, (row * array.shape[1] + i) * LANES, value)


@kernel
def _grid(rows: int, length: int) -> np.ndarray:
    size = rows * length * LANES
    return aligned(size, np.float64)[:size].reshape(rows, length, LANES)


@inlined
def _factor(
    work: np.ndarray, read: Any, dark: Any, terms: np.ndarray, settings: np.ndarray
) -> None:
    """Store the noise that goes with the LIGHT, and the factors of A."""
    count = work.shape[1]
    inverse = last = like(0.0, read)
    for i in range(count):
        rate = positive(_get(work, LIGHT, i)) * terms[PER_TIME, i] + dark
        diagonal = read * terms[READ, i] + rate * terms[WITHIN, i] + last * terms[BEFORE, i]
        if terms[AFTER, i] > 0.0:
            following = positive(_get(work, LIGHT, i + 1)) * terms[PER_TIME, i + 1] + dark
            diagonal += following * terms[AFTER, i]
        off = read * terms[READ_OFF, i] + (last + rate) * terms[SHARED, i]
        white = (_get(work, WHITE, i) + diagonal * settings[WHITE_FLOOR]) * settings[WHITE_MARGIN]
        last, lower, d = rate, off * inverse, _get(work, DATA, i)
        inverse = where(d == d, 1.0 / (diagonal + white - lower * off), 0.0)
        _set(work, DIAGONAL, i, diagonal)
        _set(work, OFF, i, off)
        _set(work, TARGET, i, white)
        _set(work, LOWER, i, lower)
        _set(work, INVERSE, i, inverse)


@inlined
def _forward(work: np.ndarray, source: np.ndarray, row: int, out: np.ndarray, to: int) -> Any:
    """Store y = L⁻¹x for a row x, and return x'A⁻¹x."""
    y = square = like(0.0, work)
    for i in range(work.shape[1]):
        y = _get(source, row, i) - _get(work, LOWER, i) * y
        square += y * y * _get(work, INVERSE, i)
        _set(out, to, i, y)
    return square


@inlined
def _product(work: np.ndarray, one: np.ndarray, j: int, other: np.ndarray, k: int) -> Any:
    total = like(0.0, work)
    for i in range(work.shape[1]):
        total += _get(one, j, i) * _get(work, INVERSE, i) * _get(other, k, i)
    return total


@inlined
def _add(out: np.ndarray, row: int, factor: Any, source: np.ndarray, k: int) -> None:
    for i in range(out.shape[1]):
        _set(out, row, i, _get(out, row, i) + factor * _get(source, k, i))


@inlined
def _project(
    work: np.ndarray, basis: np.ndarray, rank: int, y: np.ndarray, row: int, out: Any, to: int
) -> Any:
    """Take the first columns of the basis out of a row; store the parts, return their square."""
    square = like(0.0, work)
    for k in range(rank):
        part = _product(work, y, row, basis, k)
        square += part * part
        _set(out, to, k, part)
    for k in range(rank):
        _add(y, row, 0.0 - _get(out, to, k), basis, k)
    return square


@kernel
def _solve(
    work: np.ndarray,
    columns: np.ndarray,
    basis: np.ndarray,
    root: np.ndarray,
    small: np.ndarray,
    rank: int,
) -> None:
    """Make the basis, and store the data's RESIDUAL and their FITTED coefficients.

    ``root`` gets the Cholesky factor of the columns' Gram matrix, with its diagonal inverted.
    """
    for j in range(rank):
        square = _forward(work, columns, j, basis, j)
        rest = positive(square - _project(work, basis, j, basis, j, root, j))
        scale = 1.0 / sqrt(rest + (1.0 + square * ROUNDING) if j else rest)
        _set(root, j, j, scale)
        for i in range(work.shape[1]):
            _set(basis, j, i, _get(basis, j, i) * scale)
    for i in range(work.shape[1]):
        d = _get(work, DATA, i)
        _set(work, RESIDUAL, i, where(d == d, d, 0.0))
    _forward(work, work, RESIDUAL, work, RESIDUAL)
    _project(work, basis, rank, work, RESIDUAL, small, FITTED)
    for j in range(rank - 1, -1, -1):
        value = _get(small, FITTED, j)
        for k in range(j + 1, rank):
            value -= _get(root, k, j) * _get(small, FITTED, k)
        _set(small, FITTED, j, value * _get(root, j, j))


@inlined
def _assess(
    work: np.ndarray, columns: np.ndarray, curves: np.ndarray, rank: int, time: Any, margin: float
) -> Any:
    """Store the WEIGHT A⁻¹(TARGET); return the rate, its variance and its lag."""
    rate = variance = lag = w = lower = off = like(0.0, work)
    for i in range(work.shape[1] - 1, -1, -1):
        later, d = w, _get(work, DATA, i)
        w = _get(work, TARGET, i) * _get(work, INVERSE, i) - lower * later
        miss = w - _get(curves, SEEN, i) * time
        variance += w * (w * _get(work, DIAGONAL, i) + (later + later) * off)
        variance += miss * miss * _get(work, WHITE, i)
        rate += w * where(d == d, d, 0.0)
        lag += w * _get(curves, DRIFT, i)
        lower, off = _get(work, LOWER, i), _get(work, OFF, i)
        _set(work, WEIGHT, i, w)
    for j in range(1, rank):
        leak = like(0.0, work)
        for i in range(work.shape[1]):
            leak += _get(work, WEIGHT, i) * _get(columns, j, i)
        variance += leak * leak * (1.0 / margin)
    return rate, variance, lag


@inlined
def _target(work: np.ndarray, curves: np.ndarray) -> Any:
    """Turn TARGET into L⁻¹ of the white light's covariance with the rate; return 1 / exposure."""
    total = like(0.0, work)
    for i in range(work.shape[1]):
        total += _get(curves, MEAN, i) * _get(curves, SEEN, i)
    time = 1.0 / total
    for i in range(work.shape[1]):
        _set(work, TARGET, i, _get(work, TARGET, i) * _get(curves, SEEN, i) * time)
    _forward(work, work, TARGET, work, TARGET)
    return time


@inlined
def _estimate(
    work: np.ndarray, model: Any, root: np.ndarray, small: np.ndarray, settings: np.ndarray
) -> Any:
    """Return the rate, its variance and its lag."""
    curves, columns, basis, rank = model
    time = _target(work, curves)
    _project(work, basis, rank, work, TARGET, small, UNIT)
    for j in range(rank):  # The weights must give 1 for the mean curve.
        value = like(0.0 if j else 1.0, work)
        for k in range(j):
            value -= _get(root, j, k) * _get(small, UNIT, k)
        value *= _get(root, j, j)
        _set(small, UNIT, j, value)
        _add(work, TARGET, value, basis, j)
    rate, variance, lag = _assess(work, columns, curves, rank, time, settings[MODE_MARGIN])
    if not settings[TIME_COST] > 0.0:
        return rate, variance, lag

    # Removing all of the lag adds lag² / precision to the variance.
    square = _forward(work, curves, DRIFT, work, TILT)
    precision = positive(square - _project(work, basis, rank, work, TILT, small, UNIT))
    precision += square * ROUNDING
    allowed = variance * settings[TIME_COST]
    step = where(lag * lag > allowed * precision, allowed / lag, lag / precision)
    _add(work, TARGET, 0.0 - finite(step, 0.0), work, TILT)
    return _assess(work, columns, curves, rank, time, settings[MODE_MARGIN])


@inlined
def _test(
    work: np.ndarray, model: Any, small: np.ndarray, terms: np.ndarray, used: Any, pair_cost: float
) -> Any:
    """Return chi-squared, dof, and the largest drop from leaving out a difference, with its place.

    The drop is z²/M, where M is the precision of the residuals and z is M times the data. A hit
    inside an averaged group spoils two differences, so those pairs compete too, less
    ``pair_cost``. The place is i for one difference, and -1 - i for a pair.
    """
    _, _, basis, rank = model
    best = place = chi2 = lower = next_z = next_whole = next_m = zero = like(0.0, work)
    dof = used
    for j in range(rank):
        _set(small, FOLLOWING, j, zero)
    for i in range(work.shape[1] - 1, -1, -1):
        inverse, residual = _get(work, INVERSE, i), _get(work, RESIDUAL, i)
        m = whole = inverse + lower * lower * next_whole
        cross = 0.0 - lower * next_whole
        for j in range(rank):
            value, following = _get(basis, j, i), _get(small, FOLLOWING, j)
            u = value * inverse - lower * following
            dof -= value * value * inverse
            m, cross = m - u * u, cross - u * following
            _set(small, FOLLOWING, j, u)
        z = residual * inverse - lower * next_z
        chi2 += residual * inverse * residual
        m = where(m > whole * TESTABLE, m, 0.0)
        drop = z * z / m
        better = (m > 0.0) & (drop > best)
        best, place = where(better, drop, best), where(better, i, place)
        if terms[AFTER, i] > 0.0:
            rest, other = next_m - cross * cross / m, next_z - cross * z / m
            drop += other * other / rest - pair_cost
            better = (m > 0.0) & (rest > next_whole * TESTABLE) & (used > 3.0) & (drop > best)
            best, place = where(better, drop, best), where(better, -1 - i, place)
        next_z, next_whole, next_m, lower = z, whole, m, _get(work, LOWER, i)
    # Two differences can disagree, but it takes three to tell which is wrong.
    return chi2, dof, where(used > 2.0, best, 0.0), place


@inlined
def _load_curves(
    curves: np.ndarray, table: np.ndarray, index: np.ndarray, pixels: np.ndarray, held: np.ndarray
) -> None:
    """Give each lane its pixel's entry. ``held`` says which the lanes have, and then want."""
    for p in range(LANES):
        held[LANES + p] = index[pixels[min(p, len(pixels) - 1)]]
    for p in range(LANES):
        if held[p] != held[LANES + p]:
            entry = held[LANES + p]
            chosen, k = load(held, LANES) == entry, int(entry)
            store(held, 0, where(chosen, entry, load(held, 0)))
            for row in range(CURVES):
                for i in range(curves.shape[1]):
                    _set(curves, row, i, where(chosen, table[k, row, i], _get(curves, row, i)))


@kernel
def fit_pixels(
    d: np.ndarray,
    read_var: np.ndarray,
    dark: np.ndarray,
    index: np.ndarray,
    table: np.ndarray,
    scales: np.ndarray,
    modes: np.ndarray,
    owner: np.ndarray,
    white: np.ndarray,
    local: np.ndarray,
    terms: np.ndarray,
    settings: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out`` (RESULTS, pixels) from the differences ``d`` (n, pixels), NaN where unusable.

    Pixel p has the curves ``table[index[p]]``, (CURVES, n). Each learned term has a row of
    ``scales`` (terms, pixels), per unit of which ``modes`` (k, n) holds the rms light of those
    that it is the ``owner`` (k,) of, and ``white`` (terms, n) that of the rest. ``local`` adds
    to the white variance; it is (n, pixels), or empty. ``terms`` is a `Timing`'s.
    """
    count, total = d.shape
    most, width = FIXED + len(modes), settings[MODE_MARGIN] ** 0.5
    work, curves = _grid(FIELDS, count), _grid(CURVES, count)
    columns, basis = _grid(most, count), _grid(most, count)
    root, small = _grid(most, most), _grid(VECTORS, most)
    every, spare, held = np.arange(total), np.empty(LANES), np.full(2 * LANES, -1.0)
    for start in range(0, total, LANES):
        pixels = every[start : start + LANES]
        _load_curves(curves, table, index, pixels, held)
        read, steady = take(read_var, 0, pixels, spare), take(dark, 0, pixels, spare)
        signal = exposure = time = used = zero = like(0.0, work)
        whole_exposure = whole_time = zero
        for i in range(count):
            value = take(d, i * total, pixels, spare)
            signal += where(value == value, value, 0.0)
            exposure += where(value == value, _get(curves, MEAN, i), 0.0)
            used += where(value == value, zero + 1.0, 0.0)
            time += where(value == value, zero + 1.0 / terms[PER_TIME, i], 0.0)
            whole_exposure += _get(curves, SEEN, i) * _get(curves, MEAN, i)
            whole_time += _get(curves, SEEN, i) / terms[PER_TIME, i]
            _set(work, DATA, i, value)
            _set(work, WHITE, i, take(local, i * total, pixels, spare) if len(local) else zero)
        flux = plain = finite(signal / exposure, 0.0)
        for i in range(count):
            _set(work, LIGHT, i, plain * _get(curves, MEAN, i))
            _set(columns, MEAN, i, _get(curves, MEAN, i))

        # A scale that was measured on dim intervals alone is too low for the whole exposure.
        dimmed = finite((time * whole_exposure) / (exposure * whole_time), 1.0)
        dimmed = where(dimmed > 1.0, dimmed, 1.0)
        # The modes fit a part of a ramp too well to be trusted far beyond it.
        lost = positive(finite(1.0 - exposure / whole_exposure, 0.0))
        rank = FIXED  # Columns of zeros would change nothing.
        for term in range(len(scales)):
            scale = take(scales, term * total, pixels, spare) * dimmed
            if some_of(scale > 0.0):
                for i in range(count):
                    light = scale * white[term, i]
                    _set(work, WHITE, i, _get(work, WHITE, i) + light * light)
                for k in range(len(modes)):
                    if owner[k] == term:
                        for i in range(count):
                            light = scale * modes[k, i]
                            _set(columns, rank, i, light * width)
                            _set(
                                work,
                                WHITE,
                                i,
                                _get(work, WHITE, i) + (light * lost) * (light * lost),
                            )
                        rank += 1

        # The first fit only sets the photon noise and the contrasts' size for the second. Equal
        # weights count all the light, also that which the curves miss, so the plain mean serves.
        for final in range(int(settings[WHITE_FLOOR] > 0.0), 2):
            for j in range(1, FIXED):
                for i in range(count):
                    _set(columns, j, i, flux * width * _get(curves, j, i))
            _factor(work, read, steady, terms, settings)
            _solve(work, columns, basis, root, small, rank)
            if not final:
                _target(work, curves)
                white_light = _product(work, work, TARGET, work, RESIDUAL)
                flux = finite(_get(small, FITTED, MEAN) + white_light, plain)
                for i in range(count):
                    light = flux * _get(curves, MEAN, i)
                    for j in range(1, FIXED):
                        light += finite(_get(small, FITTED, j), 0.0) * _get(columns, j, i)
                    _set(work, LIGHT, i, light)
        model = curves, columns, basis, rank
        chi2, dof, drop, place = _test(work, model, small, terms, used, settings[PAIR_COST])
        rate, variance, lag = _estimate(work, model, root, small, settings)
        put(out, pixels, spare, (rate, sqrt(variance), chi2, dof, lag, plain, drop, place))
