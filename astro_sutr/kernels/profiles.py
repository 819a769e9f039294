"""The share of each fiber's light in each pixel, in the arrays that `extraction` takes."""

import numpy as np

from .jit import kernel

LOOKUP = 4  # even cells for each of a table's offsets, which then need no search
SUPPORT = 4  # cubic splines that reach any one place


@kernel
def gaussian_profiles(
    centers: np.ndarray, sigma: np.ndarray, starts: np.ndarray, profiles: np.ndarray
) -> None:
    """Fill ``profiles`` with Gaussians sampled at pixel centers and summing to 1."""
    columns, fibers, width = profiles.shape
    half = width // 2
    for x in range(columns):
        for j in range(fibers):
            # Ratios of neighboring samples form a geometric series: two exponentials do.
            curvature = 1.0 / sigma[x, j] ** 2
            shrink = np.exp(-curvature)
            up = np.exp(curvature * (centers[x, j] - starts[x, j] - half - 0.5))
            down = shrink / up
            above, below, total = 1.0, 1.0, 1.0
            profiles[x, j, half] = 1.0
            for k in range(1, half + 1):
                above, below = above * up, below * down
                up, down = up * shrink, down * shrink
                profiles[x, j, half + k], profiles[x, j, half - k] = above, below
                total += above + below
            scale = 1.0 / total
            for k in range(width):
                profiles[x, j, k] *= scale


@kernel
def tabulated_profiles(
    centers: np.ndarray,
    sigma: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    nodes: np.ndarray,
    profiles: np.ndarray,
) -> None:
    """Fill ``profiles`` from ``values`` (fibers, nodes, offsets), interpolated and summing to 1.

    ``nodes`` is each column's place among the nodes, and ``offsets`` are in units of ``sigma``.
    """
    columns, fibers, width = profiles.shape
    last, cells, one = len(offsets) - 1, LOOKUP * len(offsets), np.uint64(1)
    density, steps = cells / (offsets[last] - offsets[0]), 1.0 / np.diff(offsets)
    lookup = np.searchsorted(offsets, offsets[0] + np.arange(cells + 1) / density, "right") - 1
    lookup = np.minimum(lookup, last - 1).astype(np.uint64)
    low, high, flat, out = offsets[0], offsets[last], values.reshape(-1), profiles.reshape(-1)
    for j in range(fibers):
        for x in range(columns):
            node, row = int(nodes[x]), j * values.shape[1]
            here = np.uint64((row + node) * len(offsets))
            there = np.uint64((row + min(node + 1, values.shape[1] - 1)) * len(offsets))
            far, scale, total = nodes[x] - node, 1.0 / sigma[x, j], 0.0
            first, at = starts[x, j] - centers[x, j], np.uint64((x * fibers + j) * width)
            for k in range(np.uint64(width)):
                z, value = (first + np.int64(k)) * scale, 0.0
                if low <= z <= high:
                    i = lookup[np.uint64(np.int64((z - low) * density))]
                    while offsets[i + one] < z:
                        i += one
                    a, b = flat[here + i], flat[here + i + one]
                    a, b = a + far * (flat[there + i] - a), b + far * (flat[there + i + one] - b)
                    value = a + (b - a) * (z - offsets[i]) * steps[i]
                out[at + k] = value
                total += value
            scale = 1.0 / max(total, 1e-300)
            for k in range(np.uint64(width)):
                out[at + k] *= scale


@kernel
def add_splines(
    z: np.ndarray,
    pixel: np.ndarray,
    peaks: np.ndarray,
    heights: np.ndarray,
    offsets: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to ``out`` (pixels, powers, splines) each fiber's splines, times powers of its height.

    ``z`` and ``pixel`` are (columns, fibers, width), and ``table`` has the splines at ``offsets``.
    """
    last, count = len(offsets) - 1, table.shape[1]
    first = np.array([np.argmax(table[i] + table[i + 1] > 0.0) for i in range(last)])
    for x in range(z.shape[0]):
        for j in range(z.shape[1]):
            i = 0
            for k in range(z.shape[2]):
                if not offsets[0] < z[x, j, k] < offsets[last]:
                    continue
                while offsets[i + 1] < z[x, j, k]:
                    i += 1
                far = (z[x, j, k] - offsets[i]) / (offsets[i + 1] - offsets[i])
                for m in range(first[i], min(first[i] + SUPPORT, count)):
                    value = peaks[x, j] * (table[i, m] + far * (table[i + 1, m] - table[i, m]))
                    for power in range(out.shape[1]):
                        out[pixel[x, j, k], power, m] += value
                        value *= heights[j]
