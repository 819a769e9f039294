"""The error that all points of a spectrum share.

A spectrum's mean is a weighted sum of pixels: those of its trace, less those of its neighbors and
of the background. The weights change slowly along the traces, so they are summed in a few cells.
"""

import numpy as np
from scipy import fft, sparse
from scipy.linalg import cholesky_banded

from ...kernels.banded import inverse_band, overlaps
from ...kernels.jit import plain
from ..base.layout import Layout
from ..base.robust import ratio
from ..detector.covariance import SharedNoise, one_sided, padded_length, power_spectra
from .extraction import Background, Frame
from .scattered import background_weights, cell_width

VALUES, FEWEST_CELLS = 2**20, 4  # weights for all fibers together, which bounds the cost
SAMPLES = 6  # columns in a cell
RIDGE = 1e-6  # of a typical fiber's weight, for those that have no pixels


def _trace_weights(
    layout: Layout, columns: np.ndarray, variance: np.ndarray, shares: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return two matrices whose product (fibers, columns * rows) turns pixels into mean fluxes.

    The pixels of some ``columns`` have a ``variance``, and their fluxes count with ``shares``.
    """
    starts, profiles = layout.profiles(columns, min(layout.half_width, layout.core_width))
    (count, fibers, width), rows = profiles.shape, variance.shape[1]
    y = starts[..., None] + np.arange(width)
    profiles *= (y >= 0) & (y < rows)
    pixel = np.clip(y, 0, rows - 1) + rows * np.arange(count)[:, None, None]
    weighted = profiles / variance.take(pixel)
    normal = overlaps(starts, weighted, profiles)
    normal[0] += RIDGE * (normal[0].mean() or 1)
    band = inverse_band(plain(cholesky_banded(normal, lower=True)))
    size, points = count * fibers, np.arange(count * fibers)
    lower = sparse.dia_array((band, -np.arange(len(band))), (size, size)).tocsr()
    mean = sparse.csr_array((shares.ravel(), (points % fibers, points)), (fibers, size))
    pointers = width * np.arange(size + 1)
    return (
        mean @ (lower + sparse.tril(lower, -1).T),
        sparse.csr_array((weighted.ravel(), pixel.ravel(), pointers), (size, count * rows)),
    )


def _covariances(
    weights: np.ndarray, across: np.ndarray, along: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances of sums, and their covariances with the total of all of them.

    ``weights`` (sums, cells, rows) are spread evenly over the cells between ``edges``. The pixels'
    covariance is the sum of the products of ``across`` (k, rows) and ``along`` (k, columns).
    """
    # Summed twice over the lag, a correlation gives its mean between cells by differences.
    twice = np.pad(np.cumsum(np.cumsum(along, axis=1) - along[:, :1] / 2, axis=1), ((0, 0), (1, 0)))
    cells = -np.diff(np.diff(twice[:, np.abs(edges[:, None] - edges)], axis=1), axis=2)
    cells /= np.outer(np.diff(edges), np.diff(edges))
    length = padded_length(weights.shape[2])
    spectrum = np.tensordot(one_sided(power_spectra(across, length)).T, cells, 1)
    waves = np.ascontiguousarray(fft.rfft(weights, length).T)
    total, waves = waves.sum(axis=2, keepdims=True).view(np.float32), waves.view(np.float32)
    product = (spectrum.astype(np.float32) @ waves).reshape(-1, len(weights), 2)
    own = np.einsum("kj,kj->j", product.reshape(len(product), -1), waves.reshape(len(product), -1))
    shared = product.reshape(len(product), -1).T @ total.reshape(-1, 2)
    return own[::2] + own[1::2], shared[::2, 0] + shared[1::2, 1]


def offset_errors(
    layout: Layout,
    frame: Frame,
    known: np.ndarray,
    background: Background | None,
    noise: SharedNoise | None,
    faint: float,
    transposed: bool,
) -> np.ndarray:
    """Return the error (2, fibers) that each spectrum's points share, and the part that all share.

    ``known`` (fibers, columns) marks the points with a flux, in the layout's order. A ``faint``
    pixel's error is the unit of the ``noise``, whose rows cross the traces if ``transposed``.
    """
    (rows, length), fibers = frame.data.shape, len(known)
    noise = (
        noise if noise is not None and faint > 0 and (noise.common or noise.power.any()) else None
    )
    if (noise is None and background is None) or not known.any():
        return np.zeros((2, fibers))
    cells, width = max(VALUES // (fibers * rows), FEWEST_CELLS), cell_width(length)
    group = -(-length // (width * cells))
    edges = np.append(np.arange(0, length, group * width), length)
    places = (np.arange(SAMPLES) + 0.5) / SAMPLES
    columns = (edges[:-1, None] + np.diff(edges)[:, None] * places).astype(int).ravel()
    # A bad pixel in these columns must not stand for a whole cell.
    unit = faint if faint > 0 else frame.noise
    variance = frame.columns(columns)[1] / unit**2
    variance[np.isinf(variance)] = 1
    counts = np.add.reduceat(known, edges[:-1], axis=1, dtype=int)
    shares = np.repeat(ratio(counts, counts.sum(axis=1, keepdims=True)).T, SAMPLES, axis=0)
    sampled = known[:, columns].T.reshape(-1, SAMPLES, fibers)
    sampled = sampled | ~sampled.any(axis=1, keepdims=True)
    shares *= (sampled / sampled.sum(axis=1, keepdims=True)).reshape(shares.shape)
    inverse, pixels = _trace_weights(layout, columns, variance, shares)
    cell = pixels.indices // (SAMPLES * rows) * rows + pixels.indices % rows

    def binned(values: np.ndarray) -> np.ndarray:
        shape = pixels.shape[0], (len(edges) - 1) * rows
        sums = inverse @ sparse.csr_array((values, cell, pixels.indptr), shape)
        return sums.astype(np.float32).toarray().reshape(fibers, -1, rows)

    weights, own, shared = binned(pixels.data), np.zeros(fibers), np.zeros(fibers)
    under = np.zeros((), np.float32)
    if background is not None:
        under, own, shared = background_weights(background, weights, group)
        own, shared = own / unit**2, shared / unit**2
    if noise is not None:
        factors = noise.factors(length, rows)[::-1] if transposed else noise.factors(rows, length)
        line, more = noise.amplitudes(variance, 1.0)
        beside = more.reshape(-1, SAMPLES, rows).mean(axis=1, dtype=np.float32)
        parts = (
            np.float32(line) * (weights - under),
            binned(pixels.data * more.take(pixels.indices)) - under * beside,
        )
        for part in parts:
            found = _covariances(part, *factors, edges)
            own, shared = own + found[0], shared + found[1]
        level = parts[0].sum(axis=(1, 2), dtype=float) * noise.common**0.5 / line
        own, shared = own + level**2, shared + level * level.sum()
    others = max(int(known.any(axis=1).sum()) - 1, 1)
    between = (shared - own) / others
    common = ratio(between, max(between.sum() / (others + 1), 0) ** 0.5)
    error = np.sqrt(np.maximum(own, 0))
    return unit * np.array([error, np.clip(common, 0, error)])
