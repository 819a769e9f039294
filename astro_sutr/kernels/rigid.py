"""Optimal fluxes and jumps for three curves, for LANES pixels at a time.

With V = LDL', one forward sweep gives y = L⁻¹x, and then x'V⁻¹z = Σ y_x y_z / D.
An unusable difference gets 1/D = 0, which also cuts the chain there. Each fit
starts from the mean difference and takes two sweeps, of which the first only sets
the weights of the second. The second fits what the first leaves, so single precision can
serve both.

With ``offsets``, a kernel takes reads in place of differences; see `tiles.step`.

A pixel with three curves has the model ``c0 x0 + c1 x1 + c2 x2``. Here x0 is their
average and x1, x2 are contrasts between them, so c0 is the total flux. The contrasts
have a weak Gaussian prior, which keeps the fit defined when the curves coincide.
"""

from typing import Any

import numpy as np

from .jit import inlined, kernel
from .lanes import LANES, like, load, some_of, sqrt, store, where
from .tiles import (
    aligned,
    finite,
    positive,
    put,
    step,
    take,
    usable,
)

PRIOR_WIDTH = 3.0  # in units of the pixel's total flux
# The prior is wide so as not to bias. Real contrasts have only this share of its
# variance, and the flux's error counts no more than that.
REAL_VARIANCE = 0.1
EXACT_RIDGE, ROUGH_RIDGE = 1e-14, 1e-5  # above the rounding of sums in double and single precision
FAINT = 0.1  # of the read noise's variance, in the photons of one interval
RESCALE = 64  # differences, over which a minor that halves with each stays in single precision
TESTABLE = 1e-3  # A difference that the model absorbs but for this share cannot be tested.

# A tile has a row for each difference, and a row has these fields.
# STEADY is the part of V's diagonal that no light changes, and infinite where D is unusable.
D, STEADY, X0, X1, X2, LOWER, INV, YD, Y0, Y1, Y2, ROW = (k * LANES for k in range(12))
# A clock has the `Timing`'s terms for each difference in turn, then its parabolic weight.
PER_TIME, READ, READ_OFF, BEFORE, WITHIN, AFTER, SHARED, PARABOLA, TICK = range(9)


@inlined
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


@kernel
def _clock(terms: np.ndarray, tile: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the clock in the tile's precision, and whether any reads were averaged."""
    count, grouped = terms.shape[1], False
    clock = np.zeros((count + 1) * TICK, tile.dtype)
    for i in range(count):
        for k in range(PARABOLA):
            clock[i * TICK + k] = terms[k, i]
        clock[i * TICK + PARABOLA] = (i + 1) * (count - i)
        grouped |= terms[BEFORE, i] > 0.0 or terms[AFTER, i] > 0.0
    return clock, grouped


@inlined
def _term(clock: np.ndarray, i: int, field: int) -> float:
    return clock[np.uint64(i * TICK + field)]


@inlined
def _load_differences(
    tile: np.ndarray,
    values: np.ndarray,
    offsets: Any,
    clock: np.ndarray,
    noise: Any,
    pixels: np.ndarray,
    spare: np.ndarray,
) -> Any:
    """Copy pixels into a tile; return their mean flux and their number of differences.

    Last comes the flux with the parabolic weights that are best under read noise alone.
    """
    signal = exposure = used = top = bottom = like(0.0, tile)
    for i in range(len(clock) // TICK - 1):
        d = step(values, i, offsets, pixels, spare, tile)
        seen, light = usable(d, offsets, d), usable(d, offsets, load(tile, i * ROW + X0))
        steady = noise[0] * _term(clock, i, READ) + noise[1] * _term(clock, i, WITHIN)
        if offsets is None:
            steady = where(d == d, steady, np.inf)
        store(tile, i * ROW + D, seen)
        store(tile, i * ROW + STEADY, steady)
        signal, exposure, weight = signal + seen, exposure + light, _term(clock, i, PARABOLA)
        top, bottom = top + seen * weight, bottom + light * weight
        used += usable(d, offsets, 1.0)
    return finite(signal / exposure, 0.0), used, finite(top / bottom, 0.0)


@inlined
def _model(tile: np.ndarray, at: int, c: Any) -> Any:
    return c[0] * load(tile, at + X0) + c[1] * load(tile, at + X1) + c[2] * load(tile, at + X2)


@inlined
def _factor(tile: np.ndarray, timing: Any, noise: Any, c: Any) -> None:
    """Store the factors of V for the light of the coefficients ``c``, and what it leaves."""
    (clock, grouped), (read, dark) = timing, noise
    inv = last = small = like(0.0, tile)
    minor = earlier = like(1.0, tile)
    for i in range(len(clock) // TICK - 1):
        at = i * ROW
        model = _model(tile, at, c)
        rate = positive(model) * _term(clock, i, PER_TIME)
        diag = load(tile, at + STEADY) + rate * _term(clock, i, WITHIN)
        off = read * _term(clock, i, READ_OFF)
        if grouped:  # Only averaged groups reach into the neighboring intervals.
            following = positive(_model(tile, at + ROW, c)) * _term(clock, i + 1, PER_TIME)
            diag += (last + dark) * _term(clock, i, BEFORE)
            diag += (following + dark) * _term(clock, i, AFTER)
            off += (last + rate + dark + dark) * _term(clock, i, SHARED)
            last = rate
        # The pivots are ratios of minors, here scaled to a unit diagonal. So no division waits
        # for the one before.
        lower, link, small = off * inv, off * small, 1.0 / diag
        earlier, minor = minor, minor - (link * (off * small)) * earlier
        part = earlier / minor
        inv = part * small
        if i % RESCALE == RESCALE - 1:
            earlier, minor = part, like(1.0, tile)
        store(tile, at + LOWER, lower)
        store(tile, at + INV, inv)
        store(tile, at + YD, load(tile, at + D) - model)


@inlined
def _sweep_mixture(
    tile: np.ndarray, timing: Any, noise: Any, c: Any, ridge: float, keep: bool
) -> Any:
    """Fit what the coefficients ``c`` leave, with weights from them, in the tile's precision.

    Returns their changes; the factors L10, L20, L21 and inverse pivots of the
    Gram matrix; and chi-squared with the prior's precision. With ``keep``, the
    sweep's own factors stay in the tile.
    """
    _factor(tile, timing, noise, c)  # In one loop, the sums would not fit in AVX2's registers.
    yd = y0 = y1 = y2 = zero = like(0.0, tile)
    g00 = g01 = g02 = g11 = g12 = g22 = h0 = h1 = h2 = dd = zero
    for i in range(len(timing[0]) // TICK - 1):
        at = i * ROW
        lower, inv = load(tile, at + LOWER), load(tile, at + INV)
        yd = load(tile, at + YD) - lower * yd
        y0 = load(tile, at + X0) - lower * y0
        y1 = load(tile, at + X1) - lower * y1
        y2 = load(tile, at + X2) - lower * y2
        g00, g01, g02 = g00 + inv * y0 * y0, g01 + inv * y0 * y1, g02 + inv * y0 * y2
        g11, g12, g22 = g11 + inv * y1 * y1, g12 + inv * y1 * y2, g22 + inv * y2 * y2
        h0, h1, h2 = h0 + inv * y0 * yd, h1 + inv * y1 * yd, h2 + inv * y2 * yd
        dd += inv * yd * yd
        if keep:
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
    tile: np.ndarray, timing: Any, noise: Any, loaded: Any, least: float, ridge: float
) -> Any:
    """Return the coefficients of a sweep that is weighted by the mean flux.

    Whole ramps under ``least`` times the read variance need none: their parabolic mean serves.
    """
    mean, used, faint = loaded
    zero = like(0.0, mean)
    lit = where(used < len(timing[0]) // TICK - 1, np.inf, mean) > noise[0] * least
    if not some_of(lit):
        return faint, zero, zero
    c = _sweep_mixture(tile, timing, noise, (mean, zero, zero), ridge, False)[0]
    return (
        where(lit, finite(mean + c[0], mean), faint),
        where(lit, finite(c[1], 0.0), 0.0),
        where(lit, finite(c[2], 0.0), 0.0),
    )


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


@inlined
def _worst(tile: np.ndarray, timing: Any, fit: Any, used: Any, pair_cost: float) -> Any:
    """Return the largest drop in chi-squared from leaving out a difference, and its place.

    The drop is z²/M, with z = V⁻¹(residual) and M = V⁻¹ - U G⁻¹ U', U = V⁻¹X.
    A hit inside an averaged group spoils two differences, so those pairs compete
    too, less ``pair_cost``. The place is i for one difference, -1 - i for a pair.
    """
    (c0, c1, c2), (l10, l20, l21), (s0, s1, s2), _ = fit
    best = place = lower = like(0.0, tile)
    z_ = u0_ = u1_ = u2_ = zz_ = m_ = best  # of the following difference
    (clock, grouped), count = timing, len(timing[0]) // TICK - 1
    here = like(count, tile)
    for i in range(count - 1, -1, -1):
        at, here = i * ROW, here - 1.0
        inv, y0, y1 = load(tile, at + INV), load(tile, at + Y0), load(tile, at + Y1)
        y2 = load(tile, at + Y2)
        residual = load(tile, at + YD) - c0 * y0 - c1 * y1 - c2 * y2
        y1 -= l10 * y0
        y2 -= l20 * y0 + l21 * y1
        z = residual * inv - lower * z_
        u0, u1, u2 = y0 * inv - lower * u0_, y1 * inv - lower * u1_, y2 * inv - lower * u2_
        zz = inv + lower * lower * zz_
        m = zz - s0 * u0 * u0 - s1 * u1 * u1 - s2 * u2 * u2
        m = where(m > zz * TESTABLE, m, np.inf)
        drop = z * z / m
        best, place = where(drop > best, drop, best), where(drop > best, here, place)
        if grouped and _term(clock, i, AFTER) > 0.0:
            cross = 0.0 - lower * zz_ - s0 * u0 * u0_ - s1 * u1 * u1_ - s2 * u2 * u2_
            rest, other = m_ - cross * cross / m, z_ - cross * z / m
            drop += other * other / rest - pair_cost
            better = (m + m_ < np.inf) & (rest > zz_ * TESTABLE) & (used > 3.0) & (drop > best)
            best, place = where(better, drop, best), where(better, -1 - i, place)
        z_, u0_, u1_, u2_, zz_, m_, lower = z, u0, u1, u2, zz, m, load(tile, at + LOWER)
    # Two differences can disagree, but it takes three to tell which is wrong.
    return where(used > 2.0, best, 0.0), place


@kernel
def fit_mixture(
    d: np.ndarray,
    read_var: np.ndarray,
    dark: np.ndarray,
    index: np.ndarray,
    bases: np.ndarray,
    terms: np.ndarray,
    out: np.ndarray,
    offsets: np.ndarray | None,
    pair_cost: float,
) -> None:
    """Fill ``out`` (4, pixels) with total flux, its error, chi-squared and dof.

    Given six rows, it also gets the `_worst` drop and its place.

    Pixel p uses ``bases[index[p]]``, of shape (differences, 3). ``terms`` is that
    of `~astro_sutr.solvers.base.timing.Timing`. The sums have the precision of ``bases``,
    and in single precision a faint pixel takes one sweep.
    """
    count, total, search = terms.shape[1], d.shape[1], len(out) > 4
    tile, held = aligned((count + 1) * ROW, bases.dtype), np.full(2 * LANES, -1.0)
    ridge, least = ROUGH_RIDGE, FAINT * terms[0].min()
    if bases.itemsize == 8:
        ridge, least = EXACT_RIDGE, -np.inf
    every, spare, timing = np.arange(total), np.empty(LANES), _clock(terms, tile)
    rest = out[4:]
    for start in range(0, total, LANES):
        pixels = every[start : start + LANES]
        _load_curves(tile, pixels, index, bases, held)
        noise = (
            like(take(read_var, 0, pixels, spare), tile),
            like(take(dark, 0, pixels, spare), tile),
        )
        loaded = _load_differences(tile, d, offsets, timing[0], noise, pixels, spare)
        c = _first_guess(tile, timing, noise, loaded, least, ridge)
        fit, used = _sweep_mixture(tile, timing, noise, c, ridge, True), loaded[1]
        flux, error = like(c[0], out) + like(fit[0][0], out), like(_error(fit), out)
        put(out, pixels, spare, (flux, error, like(fit[3][0], out), like(_dof(used, fit), out)))
        if search:
            put(rest, pixels, spare, _worst(tile, timing, fit, used, pair_cost))
