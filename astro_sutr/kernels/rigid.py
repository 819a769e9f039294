"""Optimal fluxes and jumps, for LANES pixels at a time.

With V = LDL', one forward sweep gives y = L⁻¹x, and then x'V⁻¹z = Σ y_x y_z / D.
An unusable difference gets 1/D = 0, which also cuts the chain there. Each fit
starts from the mean difference and takes two sweeps, of which the first only sets
the weights of the second. For a single curve, it runs in single precision. With three, the second
fits what the first leaves, so single precision can serve both.

With ``offsets``, a kernel takes reads in place of differences; see `tiles.step`.

A pixel with three curves has the model ``c0 x0 + c1 x1 + c2 x2``. Here x0 is their
average and x1, x2 are contrasts between them, so c0 is the total flux. The contrasts
have a weak Gaussian prior, which keeps the fit defined when the curves coincide.
"""

from typing import Any

import numpy as np

from .jit import inlined, kernel
from .lanes import LANES, WIDE, like, load, load_wide, some_of, sqrt, store, where
from .tiles import aligned, finite, positive, put, put_wide, step, step_wide, take, take_wide

PRIOR_WIDTH = 3.0  # in units of the pixel's total flux
# The prior is wide so as not to bias. Real contrasts have only this share of its
# variance, and the flux's error counts no more than that.
REAL_VARIANCE = 0.1
EXACT_RIDGE, ROUGH_RIDGE = 1e-14, 1e-5  # above the rounding of sums in double and single precision
FAINT = 0.1  # of the read noise's variance, in the photons of one interval
TESTABLE = 1e-3  # A difference that the model absorbs but for this share cannot be tested.

# A tile has a row for each difference, and a row has these fields.
D, X0, X1, X2, LOWER, INV, YD, Y0, Y1, Y2, ROW = (k * LANES for k in range(11))


@inlined
def _sweep_single(
    tile: np.ndarray, light: np.ndarray, bands: np.ndarray, read: Any, dark: Any, flux: Any
) -> Any:
    """Return x'V⁻¹x, x'V⁻¹d and d'V⁻¹d, in the tile's precision."""
    read, dark, flux = like(read, tile), like(dark, tile), like(positive(flux), tile)
    inv = yx = yd = xx = xd = dd = steady = off = like(0.0, read)
    for i in range(len(light)):
        if bands[3, 0, i]:
            steady = read * bands[0, 0, i] + dark * bands[1, 0, i]
            off = read * bands[0, 1, i] + dark * bands[1, 1, i] + flux * bands[2, 1, i]
        d = load_wide(tile, i * WIDE)
        lower = off * inv
        inv = where(d == d, 1.0 / (steady + flux * bands[2, 0, i] - lower * off), 0.0)
        yx = light[i] - lower * yx
        yd = where(d == d, d, 0.0) - lower * yd
        xx += yx * inv * yx
        xd += yx * inv * yd
        dd += yd * inv * yd
    return xx, xd, dd


@kernel
def fit_single(
    d: np.ndarray,
    read_var: np.ndarray,
    dark: np.ndarray,
    light: np.ndarray,
    bands: np.ndarray,
    out: np.ndarray,
    offsets: np.ndarray | None = None,
) -> None:
    """Fit ``d = flux * light``; ``out`` (4, pixels) gets flux, error, chi-squared and dof.

    ``bands`` (3, 2, differences) holds the diagonal and sub-diagonal of V per unit
    of read variance, dark rate and flux.
    """
    count, total = len(light), d.shape[1]
    exact, rough = aligned(count * WIDE, np.float64), aligned(count * WIDE, np.float32)
    every, spare = np.arange(total), np.empty(WIDE)
    # A fourth band marks where the steady part of V changes: for even reads, almost nowhere.
    marked = np.ones((4, 2, count))
    for i in range(count):
        same = i > 0
        for k in range(6):
            marked[k // 2, k % 2, i] = bands[k // 2, k % 2, i]
            now, before = bands[k // 2, k % 2, i], bands[k // 2, k % 2, i - 1]
            same &= k == 4 or abs(now - before) <= 1e-12 * abs(now)
        marked[3, 0, i] = not same

    for start in range(0, total, WIDE):
        pixels = every[start : start + WIDE]
        signal = exposure = used = like(0.0, load_wide(rough, 0))
        for i in range(count):
            value = step_wide(d, i, offsets, pixels, spare)
            store(exact, i * WIDE, value)
            low = like(value, rough)
            store(rough, i * WIDE, low)
            one = where(low == low, like(1.0, low), 0.0)
            signal += where(low == low, low, 0.0)
            exposure += one * light[i]
            used += one
        read, steady = take_wide(read_var, 0, pixels, spare), take_wide(dark, 0, pixels, spare)
        guess = finite(signal / exposure, 0.0)
        first = _sweep_single(rough, light, marked, read, steady, guess)
        guess = finite(first[1] / first[0], guess)
        xx, xd, dd = _sweep_single(exact, light, marked, read, steady, guess)
        variance = 1.0 / xx
        flux = xd * variance
        put_wide(
            out, pixels, spare, (flux, sqrt(variance), dd - flux * xd, like(used, exact) - 1.0)
        )


@kernel
def _load_curves(
    tile: np.ndarray, pixels: np.ndarray, index: np.ndarray, bases: np.ndarray, held: np.ndarray
) -> None:
    """Give each lane its pixel's basis. ``held`` says which the lanes have, and then want."""
    count = bases.shape[1]
    for p in range(LANES):
        held[LANES + p] = index[pixels[min(p, len(pixels) - 1)]]
    for p in range(LANES):
        if held[p] != held[LANES + p]:
            entry = held[LANES + p]
            chosen, k = load(held, LANES) == entry, int(entry)
            store(held, 0, where(chosen, entry, load(held, 0)))
            for i in range(count):
                for field in range(3):
                    at = i * ROW + X0 + field * LANES
                    store(tile, at, where(chosen, bases[k, i, field], load(tile, at)))


@inlined
def _load_differences(
    tile: np.ndarray, values: np.ndarray, offsets: Any, count: int, pixels: np.ndarray, spare: Any
) -> Any:
    """Copy pixels into a tile; return their mean flux and their number of differences.

    Last comes the flux with the parabolic weights that are best under read noise alone.
    """
    signal = exposure = used = top = bottom = like(0.0, tile)
    for i in range(count):
        d = like(step(values, i, offsets, pixels, spare), tile)
        store(tile, i * ROW + D, d)
        seen, light = where(d == d, d, 0.0), where(d == d, load(tile, i * ROW + X0), 0.0)
        signal, exposure, weight = signal + seen, exposure + light, (i + 1.0) * (count - i)
        top, bottom = top + seen * weight, bottom + light * weight
        used += where(d == d, like(1.0, tile), 0.0)
    return finite(signal / exposure, 0.0), used, finite(top / bottom, 0.0)


@inlined
def _model(tile: np.ndarray, at: int, c: Any) -> Any:
    return c[0] * load(tile, at + X0) + c[1] * load(tile, at + X1) + c[2] * load(tile, at + X2)


@inlined
def _sweep_mixture(
    tile: np.ndarray, terms: np.ndarray, read: Any, dark: Any, c: Any, ridge: float, keep: bool
) -> Any:
    """Fit what the coefficients ``c`` leave, with weights from them, in the tile's precision.

    Returns their changes; the factors L10, L20, L21 and inverse pivots of the
    Gram matrix; and chi-squared with the prior's precision. With ``keep``, the
    sweep's own factors stay in the tile.
    """
    count, zero = terms.shape[1], like(0.0, read)
    inv = yd = y0 = y1 = y2 = last = zero
    g00 = g01 = g02 = g11 = g12 = g22 = h0 = h1 = h2 = dd = zero
    for i in range(count):
        at = i * ROW
        model = _model(tile, at, c)
        rate = positive(model) * terms[0, i] + dark
        diag, off = read * terms[1, i] + rate * terms[4, i], read * terms[2, i]
        if terms[3, i] > 0.0:  # Only averaged groups reach into the neighboring intervals.
            diag += last * terms[3, i]
            off += (last + rate) * terms[6, i]
        if terms[5, i] > 0.0:
            diag += (positive(_model(tile, at + ROW, c)) * terms[0, i + 1] + dark) * terms[5, i]
        last, lower, d = rate, off * inv, load(tile, at + D)
        inv = where(d == d, 1.0 / (diag - lower * off), 0.0)
        yd = where(d == d, d - model, 0.0) - lower * yd
        y0 = load(tile, at + X0) - lower * y0
        y1 = load(tile, at + X1) - lower * y1
        y2 = load(tile, at + X2) - lower * y2
        g00, g01, g02 = g00 + inv * y0 * y0, g01 + inv * y0 * y1, g02 + inv * y0 * y2
        g11, g12, g22 = g11 + inv * y1 * y1, g12 + inv * y1 * y2, g22 + inv * y2 * y2
        h0, h1, h2 = h0 + inv * y0 * yd, h1 + inv * y1 * yd, h2 + inv * y2 * yd
        dd += inv * yd * yd
        if keep:
            store(tile, at + LOWER, lower)
            store(tile, at + INV, inv)
            store(tile, at + YD, yd)
            store(tile, at + Y0, y0)
            store(tile, at + Y1, y1)
            store(tile, at + Y2, y2)

    # ``ridge`` keeps the prior above the rounding of the sums.
    prior = 1.0 / (c[0] * c[0] * PRIOR_WIDTH**2 + 1e-20) + (g11 + g22) * ridge
    s0 = 1.0 / g00
    l10, l20 = g01 * s0, g02 * s0
    s1 = 1.0 / (prior + positive(g11 - l10 * g01))
    g12 -= l10 * g02
    l21 = g12 * s1
    s2 = 1.0 / (prior + positive(g22 - l20 * g02 - l21 * g12))
    h1 -= l10 * h0 + prior * c[1]
    h2 -= l20 * h0 + l21 * h1 + prior * c[2]
    c2 = h2 * s2
    c1 = h1 * s1 - l21 * c2
    chi2 = dd - h0 * h0 * s0 - h1 * h1 * s1 - h2 * c2
    chi2 -= prior * (c1 * (c1 + c[1] * 2.0) + c2 * (c2 + c[2] * 2.0))
    return (h0 * s0 - l10 * c1 - l20 * c2, c1, c2), (l10, l20, l21), (s0, s1, s2), (chi2, prior)


@inlined
def _first_guess(
    tile: np.ndarray, terms: np.ndarray, read: Any, dark: Any, mean: Any, ridge: float
) -> Any:
    """Return the coefficients of a sweep that is weighted by the mean flux."""
    c = _sweep_mixture(tile, terms, read, dark, (mean, mean * 0.0, mean * 0.0), ridge, False)[0]
    return finite(mean + c[0], mean), finite(c[1], 0.0), finite(c[2], 0.0)


@inlined
def _dof(used: Any, fit: Any) -> Any:
    _, (_, _, l21), (_, s1, s2), (_, prior) = fit
    return used - 3.0 + prior * (s1 + (l21 * l21 + 1.0) * s2)


@inlined
def _error(fit: Any) -> Any:
    _, (l10, l20, l21), (s0, s1, s2), (_, prior) = fit
    # The first row of the inverse Gram matrix.
    lean = l10 * l21 - l20
    g00, g01, g02 = s0 + l10 * l10 * s1 + lean * lean * s2, l10 * s1 + lean * l21 * s2, lean * s2
    return sqrt(g00 - prior * (1.0 - REAL_VARIANCE) * (g01 * g01 + g02 * g02))


@kernel
def fit_mixture(
    d: np.ndarray,
    read_var: np.ndarray,
    dark: np.ndarray,
    index: np.ndarray,
    bases: np.ndarray,
    terms: np.ndarray,
    out: np.ndarray,
    offsets: np.ndarray | None = None,
) -> None:
    """Fill ``out`` (4, pixels) with total flux, its error, chi-squared and dof.

    Pixel p uses ``bases[index[p]]``, of shape (differences, 3). ``terms`` is that
    of `~astro_sutr.solvers.base.timing.Timing`. The sums have the precision of ``bases``.
    """
    count, total = terms.shape[1], d.shape[1]
    tile, held = aligned(count * ROW, bases.dtype), np.full(2 * LANES, -1.0)
    ridge = EXACT_RIDGE if bases.itemsize == 8 else ROUGH_RIDGE
    every, spare = np.arange(total), np.empty(LANES)
    for start in range(0, total, LANES):
        pixels = every[start : start + LANES]
        _load_curves(tile, pixels, index, bases, held)
        mean, used, _ = _load_differences(tile, d, offsets, count, pixels, spare)
        read = like(take(read_var, 0, pixels, spare), tile)
        steady = like(take(dark, 0, pixels, spare), tile)
        c = _first_guess(tile, terms, read, steady, mean, ridge)
        fit = _sweep_mixture(tile, terms, read, steady, c, ridge, False)
        flux, rest = (
            like(c[0], out) + like(fit[0][0], out),
            (_error(fit), fit[3][0], _dof(used, fit)),
        )
        put(out, pixels, spare, (flux, like(rest[0], out), like(rest[1], out), like(rest[2], out)))


@inlined
def _worst(tile: np.ndarray, terms: np.ndarray, fit: Any, used: Any, pair_cost: float) -> Any:
    """Return the largest drop in chi-squared from leaving out a difference, where, and chi-squared.

    The drop is z²/M, with z = V⁻¹(residual) and M = V⁻¹ - U G⁻¹ U', U = V⁻¹X.
    A hit inside an averaged group spoils two differences, so those pairs compete
    too, less ``pair_cost``. The place is i for one difference, -1 - i for a pair.
    """
    (c0, c1, c2), (l10, l20, l21), (s0, s1, s2), _ = fit
    best = place = chi2 = lower = like(0.0, tile)
    z_ = u0_ = u1_ = u2_ = zz_ = m_ = best  # of the following difference
    for i in range(terms.shape[1] - 1, -1, -1):
        at = i * ROW
        inv, y0, y1 = load(tile, at + INV), load(tile, at + Y0), load(tile, at + Y1)
        y2 = load(tile, at + Y2)
        residual = load(tile, at + YD) - c0 * y0 - c1 * y1 - c2 * y2
        y1 -= l10 * y0
        y2 -= l20 * y0 + l21 * y1
        z = residual * inv - lower * z_
        u0, u1, u2 = y0 * inv - lower * u0_, y1 * inv - lower * u1_, y2 * inv - lower * u2_
        zz = inv + lower * lower * zz_
        m = zz - s0 * u0 * u0 - s1 * u1 * u1 - s2 * u2 * u2
        chi2 += residual * inv * residual
        m = where(m > zz * TESTABLE, m, 0.0)
        drop = z * z / m
        better = (m > 0.0) & (drop > best)
        best, place = where(better, drop, best), where(better, i, place)
        if terms[5, i] > 0.0:
            cross = 0.0 - lower * zz_ - s0 * u0 * u0_ - s1 * u1 * u1_ - s2 * u2 * u2_
            rest, other = m_ - cross * cross / m, z_ - cross * z / m
            drop += other * other / rest - pair_cost
            better = (m > 0.0) & (rest > zz_ * TESTABLE) & (used > 3.0) & (drop > best)
            best, place = where(better, drop, best), where(better, -1 - i, place)
        z_, u0_, u1_, u2_, zz_, m_, lower = z, u0, u1, u2, zz, m, load(tile, at + LOWER)
    # Two differences can disagree, but it takes three to tell which is wrong.
    return where(used > 2.0, best, 0.0), place, chi2


@kernel
def examine_mixture(
    d: np.ndarray,
    read_var: np.ndarray,
    dark: np.ndarray,
    index: np.ndarray,
    bases: np.ndarray,
    terms: np.ndarray,
    pair_cost: float,
    out: np.ndarray,
    offsets: np.ndarray | None = None,
) -> None:
    """Fill ``out`` (6, pixels) as `fit_mixture` does, then with the worst drop and its place.

    A yes or no needs only single precision, and on a faint pixel only one sweep.
    """
    count, total = terms.shape[1], d.shape[1]
    tile, held = aligned(count * ROW, np.float32), np.full(2 * LANES, -1.0)
    least = FAINT * terms[0].min()
    every, spare = np.arange(total), np.empty(LANES)
    for start in range(0, total, LANES):
        pixels = every[start : start + LANES]
        _load_curves(tile, pixels, index, bases, held)
        mean, used, faint = _load_differences(tile, d, offsets, count, pixels, spare)
        read = like(take(read_var, 0, pixels, spare), tile)
        steady = like(take(dark, 0, pixels, spare), tile)
        c, lit = (faint, mean * 0.0, mean * 0.0), mean > read * least
        if some_of(lit):
            own = _first_guess(tile, terms, read, steady, mean, ROUGH_RIDGE)
            c = where(lit, own[0], faint), where(lit, own[1], 0.0), where(lit, own[2], 0.0)
        fit = _sweep_mixture(tile, terms, read, steady, c, ROUGH_RIDGE, True)
        drop, place, chi2 = _worst(tile, terms, fit, used, pair_cost)
        put(out, pixels, spare, (c[0] + fit[0][0], _error(fit), chi2, _dof(used, fit), drop, place))
