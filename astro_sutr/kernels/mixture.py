"""Pixels that follow a mixture of three light curves: their fluxes and their jumps.

A pixel's model is ``c0 x0 + c1 x1 + c2 x2``. Here x0 is the average of its curves
and x1, x2 are contrasts between them, so c0 is the total flux. The contrasts have
a weak Gaussian prior, which keeps the fit defined when the curves coincide.
"""

import numpy as np

from .bits import JUMP
from .jit import kernel

TILE = 32
PRIOR_WIDTH = 3.0  # in units of the pixel's total flux
MOST_JUMPS = 12  # per pixel

# Constant offsets into the work arrays let the compiler vectorize the pixel loops.
# `w` has one row per difference, between two rows of zeros; `a` holds the sums.
D, X0, X1, X2, RATE, LOWER, INV, YD, Y0, Y1, Y2, W_SIZE = (k * TILE for k in range(12))
READ, DARK, COUNT, C0, C1, C2, VAR, CHI2, DOF = (k * TILE for k in range(9))
L10, L20, L21, S0, S1, S2, BEST, WHERE, ZZ, PRIOR = (k * TILE for k in range(9, 19))
G00, G01, G02, G11, G12, G22, H0, H1, H2, DD, A_SIZE = (k * TILE for k in range(19, 30))


@kernel
def _workspace(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return zeroed work arrays that start on a cache line, so that no vector spans two."""
    size = (count + 2) * W_SIZE
    both = np.zeros(size + A_SIZE + 8)
    both = both[-(np.int64(both.ctypes.data) // 8) % 8 :]
    return both[:size].reshape(count + 2, W_SIZE), both[size:]


@kernel
def _load(
    w: np.ndarray,
    a: np.ndarray,
    pixels: np.ndarray,
    d: np.ndarray,
    read_var: np.ndarray,
    dark: np.ndarray,
    index: np.ndarray,
    bases: np.ndarray,
    loaded: int,
) -> int:
    """Copy up to TILE pixels into the work arrays; return their basis if they share one."""
    size, first = len(pixels), pixels[0]
    shared = index[first]
    for p in range(TILE):
        q = pixels[min(p, size - 1)]
        a[READ + p] = read_var[q]
        a[DARK + p] = dark[q]
        if index[q] != shared:
            shared = -1
    neighbors = size == TILE and pixels[-1] - first == TILE - 1
    for i in range(len(d)):
        row = w[i + 1]
        if neighbors:
            source = d[i, first:]
            for p in range(TILE):
                row[D + p] = source[p]
        else:
            for p in range(size):
                row[D + p] = d[i, pixels[p]]
        if shared < 0:
            for p in range(size):
                k = index[pixels[p]]
                row[X0 + p] = bases[k, i, 0]
                row[X1 + p] = bases[k, i, 1]
                row[X2 + p] = bases[k, i, 2]
        elif shared != loaded:
            x0, x1, x2 = bases[shared, i, 0], bases[shared, i, 1], bases[shared, i, 2]
            for p in range(TILE):
                row[X0 + p] = x0
                row[X1 + p] = x1
                row[X2 + p] = x2
    return shared


@kernel
def _sweep(w: np.ndarray, a: np.ndarray, terms: np.ndarray) -> None:
    """Take weights from the current coefficients and replace those with a new fit."""
    count = len(w) - 2
    for i in range(count):
        row, per_second = w[i + 1], 1.0 / terms[0, i]
        for p in range(TILE):
            model = a[C0 + p] * row[X0 + p] + a[C1 + p] * row[X1 + p] + a[C2 + p] * row[X2 + p]
            row[RATE + p] = (model * per_second if model > 0.0 else 0.0) + a[DARK + p]
    a[G00:A_SIZE] = 0.0
    for i in range(count):
        last, row, following = w[i], w[i + 1], w[i + 2]
        read0, read1, before, own = terms[1, i], terms[2, i], terms[3, i], terms[4, i]
        after, cross = terms[5, i], terms[6, i]
        for p in range(TILE):
            usable = row[D + p] == row[D + p]
            diag = a[READ + p] * read0 + own * row[RATE + p]
            diag += before * last[RATE + p] + after * following[RATE + p]
            off = a[READ + p] * read1 + cross * (last[RATE + p] + row[RATE + p])
            lower = off * last[INV + p]
            row[LOWER + p] = lower
            row[INV + p] = (1.0 if usable else 0.0) / (diag - lower * off)
            row[YD + p] = (row[D + p] if usable else 0.0) - lower * last[YD + p]
            row[Y0 + p] = row[X0 + p] - lower * last[Y0 + p]
            row[Y1 + p] = row[X1 + p] - lower * last[Y1 + p]
            row[Y2 + p] = row[X2 + p] - lower * last[Y2 + p]
        for p in range(TILE):
            inv, yd, y0, y1, y2 = row[INV + p], row[YD + p], row[Y0 + p], row[Y1 + p], row[Y2 + p]
            a[G00 + p] += inv * y0 * y0
            a[G01 + p] += inv * y0 * y1
            a[G02 + p] += inv * y0 * y2
            a[H0 + p] += inv * y0 * yd
            a[G11 + p] += inv * y1 * y1
            a[G12 + p] += inv * y1 * y2
            a[H1 + p] += inv * y1 * yd
            a[G22 + p] += inv * y2 * y2
            a[H2 + p] += inv * y2 * yd
            a[DD + p] += inv * yd * yd
    for p in range(TILE):
        # LDL' of the 3 x 3 Gram matrix; s0, s1 and s2 are its inverse pivots.
        prior = a[PRIOR + p]
        s0 = 1.0 / a[G00 + p]
        l10, l20 = a[G01 + p] * s0, a[G02 + p] * s0
        s1 = 1.0 / (prior + max(a[G11 + p] - l10 * a[G01 + p], 0.0))
        g21 = a[G12 + p] - l10 * a[G02 + p]
        l21 = g21 * s1
        s2 = 1.0 / (prior + max(a[G22 + p] - l20 * a[G02 + p] - l21 * g21, 0.0))
        h0 = a[H0 + p]
        h1 = a[H1 + p] - l10 * h0
        h2 = a[H2 + p] - l20 * h0 - l21 * h1
        c2 = h2 * s2
        c1 = h1 * s1 - l21 * c2
        a[C0 + p] = h0 * s0 - l10 * c1 - l20 * c2
        a[C1 + p] = c1
        a[C2 + p] = c2
        a[VAR + p] = s0 + l10 * l10 * s1 + (l10 * l21 - l20) ** 2 * s2
        explained = h0 * h0 * s0 + h1 * h1 * s1 + h2 * h2 * s2
        a[CHI2 + p] = a[DD + p] - explained - prior * (c1 * c1 + c2 * c2)
        a[DOF + p] = a[COUNT + p] - 3.0 + prior * (s1 + (1.0 + l21 * l21) * s2)
        a[L10 + p], a[L20 + p], a[L21 + p] = l10, l20, l21
        a[S0 + p], a[S1 + p], a[S2 + p] = s0, s1, s2


@kernel
def _fit(w: np.ndarray, a: np.ndarray, terms: np.ndarray) -> None:
    """Fit the loaded pixels in two passes, starting from their mean difference."""
    a[COUNT:VAR] = 0.0
    for i in range(len(w) - 2):
        row = w[i + 1]
        for p in range(TILE):
            usable = row[D + p] == row[D + p]
            a[C0 + p] += row[D + p] if usable else 0.0
            a[C1 + p] += row[X0 + p] if usable else 0.0
            a[COUNT + p] += 1.0 if usable else 0.0
    for p in range(TILE):
        mean = a[C0 + p] / a[C1 + p]
        a[C0 + p] = mean if abs(mean) < np.inf else 0.0
        a[C1 + p] = 0.0
    for _ in range(2):
        for p in range(TILE):
            a[PRIOR + p] = 1.0 / ((PRIOR_WIDTH * a[C0 + p]) ** 2 + 1e-60)
        _sweep(w, a, terms)


@kernel
def fit_mixture(
    d: np.ndarray,
    read_var: np.ndarray,
    dark: np.ndarray,
    index: np.ndarray,
    bases: np.ndarray,
    terms: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out`` (4, pixels) with total flux, its error, chi-squared and dof.

    Pixel p uses ``bases[index[p]]``, of shape (differences, 3). ``terms`` is
    `~astro_sutr.solvers.timing.Timing.terms`.
    """
    count, total = d.shape
    w, a = _workspace(count)
    pixels = np.arange(total)
    loaded = np.int64(-1)
    for start in range(0, total, TILE):
        tile = pixels[start : start + TILE]
        loaded = _load(w, a, tile, d, read_var, dark, index, bases, loaded)
        _fit(w, a, terms)
        for p in range(len(tile)):
            out[0, start + p] = a[C0 + p]
            out[1, start + p] = np.sqrt(a[VAR + p])
            out[2, start + p] = a[CHI2 + p]
            out[3, start + p] = a[DOF + p]


@kernel
def _worst(w: np.ndarray, a: np.ndarray, terms: np.ndarray, pair_cost: float) -> None:
    """Find the difference whose omission lowers chi-squared most.

    The drop is z²/M, with z = V⁻¹(residual) and M = V⁻¹ - U G⁻¹ U', U = V⁻¹X.
    A hit inside an averaged group spoils two differences, so those pairs compete
    too, less ``pair_cost``. WHERE gets i for one difference, -1 - i for a pair.
    """
    count = len(w) - 2
    a[BEST:PRIOR] = 0.0
    for i in range(count - 1, -1, -1):
        row, following = w[i + 1], w[i + 2]
        for p in range(TILE):
            # The sweep's results are overwritten: YD by z, Y by U L'⁻¹, RATE by M.
            inv, lower = row[INV + p], following[LOWER + p]
            y0, y1, y2 = row[Y0 + p], row[Y1 + p], row[Y2 + p]
            residual = row[YD + p] - a[C0 + p] * y0 - a[C1 + p] * y1 - a[C2 + p] * y2
            y1 -= a[L10 + p] * y0
            y2 -= a[L20 + p] * y0 + a[L21 + p] * y1
            z = residual * inv - lower * following[YD + p]
            u0 = y0 * inv - lower * following[Y0 + p]
            u1 = y1 * inv - lower * following[Y1 + p]
            u2 = y2 * inv - lower * following[Y2 + p]
            zz = inv + lower * lower * a[ZZ + p]
            m = zz - a[S0 + p] * u0 * u0 - a[S1 + p] * u1 * u1 - a[S2 + p] * u2 * u2
            row[YD + p], row[Y0 + p], row[Y1 + p], row[Y2 + p] = z, u0, u1, u2
            row[RATE + p] = m
            a[G00 + p] = -lower * a[ZZ + p]
            a[ZZ + p] = zz
            drop = z * z / m
            better = (m > 1e-9 * zz) & (drop > a[BEST + p])
            a[BEST + p] = drop if better else a[BEST + p]
            a[WHERE + p] = np.float64(i) if better else a[WHERE + p]
        if i + 1 < count and terms[6, i + 1] > 0.0:
            for p in range(TILE):
                m01 = a[G00 + p] - a[S0 + p] * row[Y0 + p] * following[Y0 + p]
                m01 -= a[S1 + p] * row[Y1 + p] * following[Y1 + p]
                m01 -= a[S2 + p] * row[Y2 + p] * following[Y2 + p]
                z0, z1, m0, m1 = row[YD + p], following[YD + p], row[RATE + p], following[RATE + p]
                det = m0 * m1 - m01 * m01
                drop = (m1 * z0 * z0 - 2.0 * m01 * z0 * z1 + m0 * z1 * z1) / det - pair_cost
                valid = (m0 > 0.0) & (m1 > 0.0) & (det > 1e-9 * m0 * m1) & (a[COUNT + p] > 3.0)
                better = valid & (drop > a[BEST + p])
                a[BEST + p] = drop if better else a[BEST + p]
                a[WHERE + p] = -1.0 - i if better else a[WHERE + p]


@kernel
def find_jumps(
    d: np.ndarray,
    read_var: np.ndarray,
    dark: np.ndarray,
    index: np.ndarray,
    bases: np.ndarray,
    terms: np.ndarray,
    threshold: float,
    pair_cost: float,
    flags: np.ndarray,
) -> None:
    """Set JUMP in ``flags`` (reads, pixels) on the read after each jump. Spoils ``d``.

    Each round removes the worst difference of every pixel that has one above
    ``threshold`` (a drop in chi-squared), and only those pixels go on to the next.
    """
    count, total = d.shape
    w, a = _workspace(count)
    rounds = min(max(2, count // 4), MOST_JUMPS)
    drops, places = np.empty((rounds, total)), np.empty((rounds, total), np.int64)
    pixels, left = np.arange(total), total
    for found in range(rounds + 1):
        kept, loaded = 0, np.int64(-1)
        for start in range(0, left, TILE):
            tile = pixels[start : min(start + TILE, left)]
            loaded = _load(w, a, tile, d, read_var, dark, index, bases, loaded)
            _fit(w, a, terms)
            _worst(w, a, terms, pair_cost)
            for p in range(len(tile)):
                q, place = tile[p], int(a[WHERE + p])
                # Two differences can disagree, but it takes three to tell which is wrong.
                if found < rounds and a[BEST + p] > threshold and a[COUNT + p] > 2.0:
                    drops[found, q], places[found, q] = a[BEST + p], place
                    if place < 0:
                        d[-1 - place, q] = np.nan
                    d[abs(place), q] = np.nan
                    pixels[kept] = q
                    kept += 1
                elif found:
                    # If the rest still fits badly, the model is at fault. Then only
                    # what stands out from the pixel's own scatter is a jump.
                    chi2, dof = a[CHI2 + p], max(a[DOF + p], 1.0)
                    scale = chi2 / dof if chi2 > dof + 3.0 * np.sqrt(2.0 * dof) else 1.0
                    for k in range(found):
                        if drops[k, q] > threshold * scale:
                            flags[abs(places[k, q]) + 1, q] |= JUMP
                            if places[k, q] < 0:
                                flags[-places[k, q], q] |= JUMP
        left = kept
