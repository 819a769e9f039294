"""Loops across the fibers of a spectrograph.

Arrays here are column-major: images are (columns, rows), and ``profiles``
(columns, fibers, width) holds each fiber's share of light in the rows that begin
at ``starts`` (columns, fibers). Fibers are in order of increasing row.
"""

import numpy as np

from .jit import kernel, summing_kernel

TELLING = 0.02  # of a profile in a pixel, for its flags to go to the spectrum
LEAST_NOISE = 0.5  # of a pixel's variance is kept, whatever the model says


@kernel
def fiber_weights(
    centers: np.ndarray,
    starts: np.ndarray,
    profiles: np.ndarray,
    ivar: np.ndarray,
    rate: np.ndarray,
    level: bool,
    side: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Give each pixel to its nearest fiber, with a weight that is blind to the neighbors.

    With ``level`` it is blind to an even background too.
    ``side`` gets twice the fiber's index, plus 1 above its center. ``sums``
    (3, columns, fibers) gets Σ w profile, Σ w rate and Σ w²/ivar.
    """
    columns, fibers, width = profiles.shape
    rows = ivar.shape[1]
    shape, even = np.empty(width), np.empty(width)
    for x in range(columns):
        low = 0
        for j in range(fibers):
            high = rows
            if j + 1 < fibers:
                high = min(max(int(np.ceil(0.5 * (centers[x, j] + centers[x, j + 1]))), low), rows)
            for y in range(low, high):
                side[x, y] = 2 * j + (y > centers[x, j])
                weight[x, y] = 0.0
            start = starts[x, j]
            first, last = max(low, start), min(high, start + width)
            low = high
            own = 0.0
            for y in range(first, last):
                shape[y - start], even[y - start] = profiles[x, j, y - start], 1.0
                own += ivar[x, y] * shape[y - start] ** 2
            for other in (j - 1, j + 1):
                if 0 <= other < fibers and own > 0.0:
                    shift = starts[x, other]
                    overlap, flat, norm = 0.0, 0.0, 1e-7 * own
                    for y in range(max(first, shift), min(last, shift + width)):
                        w = ivar[x, y] * profiles[x, other, y - shift]
                        overlap += w * shape[y - start]
                        flat += w * even[y - start]
                        norm += w * profiles[x, other, y - shift]
                    for y in range(max(first, shift), min(last, shift + width)):
                        shape[y - start] -= overlap / norm * profiles[x, other, y - shift]
                        even[y - start] -= flat / norm * profiles[x, other, y - shift]
            if level and own > 0.0:
                overlap, flat = 0.0, 1e-7 * own
                for y in range(first, last):
                    overlap += ivar[x, y] * shape[y - start]
                    flat += ivar[x, y] * even[y - start]
                for y in range(first, last):
                    shape[y - start] -= overlap / flat * even[y - start]
            response, signal, variance = 0.0, 0.0, 0.0
            for y in range(first, last):
                w = ivar[x, y] * shape[y - start]
                weight[x, y] = w
                response += w * profiles[x, j, y - start]
                signal += w * rate[x, y]
                variance += w * shape[y - start]
            sums[0, x, j], sums[1, x, j], sums[2, x, j] = response, signal, variance


@summing_kernel
def _solve_column(
    starts: np.ndarray,
    profiles: np.ndarray,
    data: np.ndarray,
    ivar: np.ndarray,
    band: np.ndarray,
    flux: np.ndarray,
) -> None:
    """Fit all fibers of one column, leaving the banded LDL' (1/D first) in ``band``."""
    fibers, width = profiles.shape
    rows, reach, flat, weighted = len(data), band.shape[1], profiles.reshape(-1), np.empty(width)
    scaled = np.empty(reach)  # a row of L, times D
    for j in range(fibers):
        start = starts[j]
        first, last = max(start, 0), min(start + width, rows)
        total, own = 0.0, 0.0
        # Unsigned indices need no test for wrapping, so these loops become vectors.
        at, y = np.uint64(j * width + first - start), np.uint64(first)
        for q in range(np.uint64(max(last - first, 0))):
            weighted[q] = w = flat[at + q] * ivar[y + q]
            total += w * data[y + q]
            own += w * flat[at + q]
        band[j, 0] = own
        for k in range(1, reach):
            overlap = 0.0
            if k <= j:
                shift = starts[j - k]
                low = max(first, shift)
                at, y = np.uint64((j - k) * width + low - shift), np.uint64(low - first)
                for q in range(np.uint64(max(min(last, shift + width) - low, 0))):
                    overlap += weighted[y + q] * flat[at + q]
            band[j, k] = overlap
        pivot = own
        for k in range(min(reach - 1, j), 0, -1):
            value = band[j, k]
            for m in range(k + 1, min(reach, j + 1)):
                value -= scaled[m] * band[j - k, m - k]
            scaled[k] = value * (band[j - k, 0] > 0.0)
            band[j, k] = value * band[j - k, 0]
            pivot -= band[j, k] * value
            total -= band[j, k] * flux[j - k]
        # A fiber with no pixels of its own drops out of the system.
        band[j, 0] = 1.0 / pivot if pivot > 1e-10 * own and pivot > 1e-290 else 0.0
        flux[j] = total
    for j in range(fibers - 1, -1, -1):
        total = flux[j] * band[j, 0]
        for k in range(1, min(reach, fibers - j)):
            total -= band[j + k, k] * flux[j + k]
        flux[j] = total


@kernel
def _model_column(
    starts: np.ndarray, profiles: np.ndarray, flux: np.ndarray, model: np.ndarray
) -> None:
    """Fill ``model`` with the light of one column's fibers."""
    model[:] = 0.0
    width, flat = profiles.shape[1], profiles.reshape(-1)
    for j in range(len(starts)):
        first, last, light = max(starts[j], 0), min(starts[j] + width, len(model)), flux[j]
        at, y = np.uint64(j * width + first - starts[j]), np.uint64(first)
        for q in range(np.uint64(max(last - first, 0))):
            model[y + q] += light * flat[at + q]


@kernel
def extract(
    starts: np.ndarray,
    profiles: np.ndarray,
    data: np.ndarray,
    variance: np.ndarray,
    flags: np.ndarray,
    slope: float,
    reach: int,
    out: np.ndarray,
    union: np.ndarray,
) -> None:
    """Extract all fibers together; masked pixels have infinite ``variance``.

    The second pass takes photon noise (``slope`` per unit of data) from the model,
    as weights from the data would favor pixels that fluctuated low. ``out``
    (3, columns, fibers) gets the flux, its variance and the share of the profile
    on usable pixels. ``reach`` is the most fibers that touch one pixel.
    """
    columns, fibers, width = profiles.shape
    rows = data.shape[1]
    band, inverse = np.empty((fibers, reach)), np.empty((fibers, reach))
    ivar, model = np.empty(rows), np.empty(rows)
    for x in range(columns):
        flux, observed, noise = out[0, x], data[x], variance[x]
        for y in range(rows):
            ivar[y] = 1.0 / noise[y]
        _solve_column(starts[x], profiles[x], observed, ivar, band, flux)
        _model_column(starts[x], profiles[x], flux, model)
        for j in range(fibers):
            start, share, seen = starts[x, j], 0.0, 0
            at, row = np.uint64(max(-start, 0)), np.uint64(max(start, 0))
            for q in range(np.uint64(max(min(start + width, rows) - max(start, 0), 0))):
                value = profiles[x, j, at + q]
                share += value if ivar[row + q] > 0.0 else 0.0
                seen |= flags[x, row + q] if value > TELLING else 0
            out[2, x, j], union[x, j] = share, seen
        for y in range(rows):
            change = slope * (max(model[y], 0.0) - max(observed[y], 0.0))
            ivar[y] = 1.0 / max(noise[y] + change, LEAST_NOISE * noise[y])
        _solve_column(starts[x], profiles[x], observed, ivar, band, flux)

        # The band of the inverse follows from the factors alone (Takahashi's recursion).
        for j in range(fibers - 1, -1, -1):
            near = min(reach, fibers - j)
            for k in range(near - 1, -1, -1):
                total = 0.0 if k else band[j, 0]
                for m in range(1, near):
                    total -= band[j + m, m] * inverse[j + min(k, m), abs(k - m)]
                inverse[j, k] = total
            out[1, x, j] = inverse[j, 0] if band[j, 0] > 0.0 else np.inf


@kernel
def between_fibers(
    starts: np.ndarray,
    profiles: np.ndarray,
    data: np.ndarray,
    variance: np.ndarray,
    slope: float,
    tolerance: float,
    reach: int,
    out: np.ndarray,
) -> None:
    """Fill ``out`` (3, columns, rows) with what the fibers leave of the data, and of a constant 1.

    The third is each pixel's weight, which allows for a ``tolerance`` in the profiles.
    """
    columns, fibers, _ = profiles.shape
    rows = data.shape[1]
    band, flux = np.empty((fibers, reach)), np.empty(fibers)
    model, ones = np.empty(rows), np.ones(rows)
    for x in range(columns):
        observed, noise, ivar = data[x], variance[x], out[2, x]
        for y in range(rows):
            ivar[y] = 1.0 / noise[y]
        _solve_column(starts[x], profiles[x], observed, ivar, band, flux)
        _model_column(starts[x], profiles[x], flux, model)
        for y in range(rows):
            change = slope * (max(model[y], 0.0) - max(observed[y], 0.0))
            ivar[y] = 1.0 / (
                max(noise[y] + change, LEAST_NOISE * noise[y]) + (tolerance * model[y]) ** 2
            )
        for k in range(2):
            values = ones if k else observed
            _solve_column(starts[x], profiles[x], values, ivar, band, flux)
            _model_column(starts[x], profiles[x], flux, model)
            for y in range(rows):
                out[k, x, y] = values[y] - model[y]
