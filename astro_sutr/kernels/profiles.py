"""The share of each fiber's light in each pixel, in the arrays that `extraction` takes."""

import numpy as np

from .jit import kernel
from .lanes import LANES, like, load, some_of, store, sum_of, where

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
    steps, count = 1.0 / np.diff(offsets), LOOKUP * len(offsets)
    marks = np.linspace(offsets[0], offsets[-1], count + 1)
    lookup = np.clip(np.searchsorted(offsets, marks, "right") - 1, 0, len(offsets) - 2)
    density, length = count / (offsets[-1] - offsets[0]), len(offsets)
    below, above = np.nextafter(offsets[0], -np.inf), np.nextafter(offsets[-1], np.inf)
    # From column to column a pixel seldom leaves its cell of the table, so the cell is kept:
    # its ends, its start, and the value and slope there at this node and their rise to the next.
    size = -(-width // LANES) * LANES
    cell, row, pixel = np.zeros((7, size)), np.zeros(size), np.arange(float(size))
    for j in range(fibers):
        held = -1
        for x in range(columns):
            node, first, scale = int(nodes[x]), starts[x, j] - centers[x, j], 1.0 / sigma[x, j]
            far, total = nodes[x] - node, like(0.0, row)
            for at in range(0, size, LANES):
                z = (load(pixel, at) + first) * scale
                left = where(
                    z < load(cell, at), 1.0, where(z > load(cell, size + at), like(1.0, z), 0.0)
                )
                if node != held or some_of(left > 0.0):
                    other = min(node + 1, values.shape[1] - 1)
                    store(row, at, z)
                    for k in range(at, at + LANES):
                        own = row[k]
                        if node == held and cell[0, k] <= own <= cell[1, k]:
                            continue
                        if k >= width or not offsets[0] <= own <= offsets[length - 1]:
                            cell[0, k] = above if k < width and own > below else -np.inf
                            cell[1, k] = below if k < width and own < above else np.inf
                            cell[3, k] = cell[4, k] = cell[5, k] = cell[6, k] = 0.0
                            continue
                        i = lookup[int((own - offsets[0]) * density)]
                        while offsets[i + 1] < own:
                            i += 1
                        a, b = values[j, node, i], values[j, node, i + 1]
                        rise, end = values[j, other, i] - a, values[j, other, i + 1] - b
                        cell[0, k], cell[1, k], cell[2, k] = offsets[i], offsets[i + 1], offsets[i]
                        cell[3, k], cell[4, k] = a, (b - a) * steps[i]
                        cell[5, k], cell[6, k] = rise, (end - rise) * steps[i]
                value = load(cell, 3 * size + at) + load(cell, 5 * size + at) * far
                slope = load(cell, 4 * size + at) + load(cell, 6 * size + at) * far
                value += slope * (z - load(cell, 2 * size + at))
                store(row, at, value)
                total += value
            held, scale, out = node, 1.0 / max(sum_of(total), 1e-300), profiles[x, j]
            for k in range(width):
                out[k] = row[k] * scale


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
