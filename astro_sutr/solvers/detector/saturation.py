"""Reads beyond the range of a pixel or of the converter, and the charge that full pixels spill."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...kernels import bits
from ...kernels.differences import first_saturated
from ..base.stream import Block, Stream, Window, grown

# A pixel that is full from the start may just be stuck. If it spilled, its neighbors would
# gain an eighth of a well or more in each read; one that gains under this share is spared.
LEAST_SPILL = 0.02

ZERO_SAMPLE = 1024  # pixels that show whether the first read is zero throughout


def within_converter(stream: Stream, floor: float, ceiling: float) -> Stream:
    """Mask the reads at the converter's floor, and a first read that falls from its ceiling."""
    first = (stream.fetch(window).reads[0] for window in stream.sample_windows(ZERO_SAMPLE))
    zeroed = floor == 0 and not any(read.any() for read in first)  # subtracted from the others

    def stage(block: Block) -> None:
        reads, flags = block.reads, block.flags
        if not reads.min() > floor:
            low = (reads <= floor) & (flags & bits.UNUSABLE == 0)
            low[0] &= not zeroed
            flags[low] |= bits.MASKED
        flags[0][(reads[0] >= ceiling) & (reads[1] < ceiling)] |= bits.MASKED

    return stream.then(stage)


def _spilled(block: Block, limit: np.ndarray, full: np.ndarray) -> np.ndarray:
    """Return the first read in which each pixel is full or has a full neighbor."""
    count = len(block.reads)
    reached = ndimage.minimum_filter(full, 3, mode="nearest")
    if reached.min() < 2 < count:
        with np.errstate(invalid="ignore", over="ignore"):
            gain = np.where(full > 2, block.reads[2] - block.reads[1], np.inf)
            gain[~np.isfinite(gain) | (block.flags[1:3] & bits.UNUSABLE).any(axis=0)] = np.inf
            extra = gain - ndimage.minimum_filter(gain, 3, mode="nearest")
            spared = extra < LEAST_SPILL * (limit - block.reads[0])
        later = ndimage.minimum_filter(np.where(full < 2, count, full), 3, mode="nearest")
        reached[spared] = later[spared]
    return reached


def saturating(stream: Stream, limit: np.ndarray, beyond: np.ndarray, spill: bool) -> Stream:
    """Flag each pixel from the first read in which it reaches ``limit``, or a neighbor does.

    Flags that the reads had already do not spread, so this can be done twice.
    """
    count, shape = stream.shape[0], stream.shape[1:]
    onset = np.full(shape, -1, np.int16)  # worked out when a block is first asked for

    def fetch(window: Window) -> Block:
        if onset[window].min() >= 0:
            block = stream.fetch(window)
        else:
            outer, inner = grown(window, shape, int(spill))
            wide = stream.fetch(outer)
            found = np.empty((2, *wide.reads.shape[1:]), np.int16)
            if not beyond.any() and wide.reads.max() < limit[outer].min() and not wide.flags.any():
                found[:] = count
            else:
                first_saturated(*wide.flat(), limit[outer].flatten(), beyond, found.reshape(2, -1))
            if spill and found[0].min() < count:
                found[0] = _spilled(wide, limit[outer], found[0])
            onset[window] = found.min(axis=0)[inner]
            parts = (np.ascontiguousarray(part[:, *inner]) for part in (wide.reads, wide.flags))
            block = Block(window, *parts)
        first = onset[window].ravel()
        if len(full := np.flatnonzero(first < count)):
            marks = (np.arange(count)[:, None] >= first[full]) * np.uint8(bits.SATURATED)
            block.flat()[1][:, full] |= marks
        return block

    return replace(stream, fetch=fetch)
