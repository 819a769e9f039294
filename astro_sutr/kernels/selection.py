"""Quantiles of long rows. Sorting them costs up to ten times as much, depending on the CPU."""

import numpy as np

from .jit import inlined, kernel

STRIDE = 0.6180339887  # between pivots, which no order in the data can follow


@inlined
def _split(row: np.ndarray, low: int, high: int, limit: float) -> int:
    """Move the values below ``limit`` to the front, with no branch; return where the rest begin."""
    end = np.uint64(low)
    for i in range(np.uint64(low), np.uint64(high)):
        value = row[i]
        row[i], row[end] = row[end], value
        end += np.uint64(value < limit)
    return np.int64(end)  # type: ignore[return-value]


@inlined
def _select(row: np.ndarray, rank: int) -> float:
    """Return the value of this ``rank``, and leave none that is smaller after it."""
    low, high, place = 0, len(row), 0.5
    while high - low > 1:
        place = (place + STRIDE) % 1.0
        a, b, c = row[low], row[low + int(place * (high - low))], row[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        middle = _split(row, low, high, pivot)
        if middle == low:  # The pivot is the least value, and may have many equals.
            middle = _split(row, low, high, np.nextafter(pivot, np.inf))
            if rank < middle or middle == low:
                break
        low, high = (low, middle) if rank < middle else (middle, high)
    return row[rank]


@kernel
def row_quantiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the quantiles (shares, rows) of what is not NaN in each row."""
    out, spare = np.full((len(shares), len(values)), np.nan), np.empty(values.shape[1])
    for j, row in enumerate(values):
        count = 0
        for value in row:
            spare[np.uint64(count)] = value
            count += value == value
        for k in range(len(shares) if count else 0):
            place = shares[k] * (count - 1)
            rank = int(place)
            low = high = _select(spare[:count], rank)
            if place > rank:
                high = np.inf
                for value in spare[rank + 1 : count]:
                    high = value if value < high else high
            out[k, j] = low + (high - low) * (place - rank)
    return out
