"""Telling hits from changing light, by their shape among neighbors and by their rate."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...kernels import bits
from ...kernels.neighborhoods import box_sums
from ..base.mixtures import CurveMap
from ..base.ramps import Ramps
from ..base.robust import MAD_TO_SIGMA, median, some_of
from ..base.stream import Block
from ..light.plan import Plan
from .jumps import LARGEST_SCORE, SCORE_STEP, Jumps, Search, search_ramps
from .unmodeled import neighbors, spikes

# Squares of pixels that misfit together. No pixel counts for more than MOST_SCORE sigma,
# so the few that a hit covers are never enough.
HALF_WIDTHS, MOST_SCORE, MISFIT = (1, 3), 3.0, 5.5
NOISIEST = 3.5  # how much wider than expected the sums may be for noise that pixels share
MARGIN = 2  # pixels around a misfit that hold its wings

# Patches of neighboring jumps that are light.
MOVING_AREA, MOVING_SPREAD = 5, 0.45  # pixels, and the rms of their intervals
WIDE_AREA, THICK = 40, 5  # pixels, and the neighbors that one of them has in the patch
RIM = 0.05  # A wide patch with this share of its pixels beside a snowball is part of that.
STARLIKE_AREA = 13  # A smaller patch is a hit, but from this size on that is in doubt.
STAR_AREA, STAR_EDGE = 3, 0.6  # pixels, and the brightest one beside them over their mean

# Hits fall on lit and unlit pixels alike.
CLASSES = (5, 25, 125)  # sigma of the sources' light, between classes of pixel
EXCESS_FACTOR, EXCESS_SHARE, EXCESS_SIGMA = 3.0, 0.01, 6.0
FEWEST_JUMPS = 8
HIT_RATE = 2e-4  # per pixel and second, as in space
# The share of pixels that can be hit besides: under measured curves, under curves that
# the user vouches for, and where the model is known to be wrong.
MOST_HIT, MOST_HIT_GIVEN, MOST_HIT_UNMODELED = 0.15, 0.3, 0.03

SAME_TIME = 1.5  # intervals between neighbors' jumps, for a moving source to link them
SURE_DROP = 100  # in chi-squared, from which a jump's interval is certain
TELLING_PART = 10  # One of so many pixels must be unlit, to show the rate of hits.


@dataclass(frozen=True)
class Verdict:
    """The ``hits``, and a map of the pixels that follow no curve.

    So many pixels had jumps that were ``kept``, and so many hits were ``starlike``.
    """

    hits: Jumps
    unmodeled: np.ndarray
    kept: int
    starlike: int

    def flag(self, block: Block) -> None:
        """Set JUMP after each hit, and POOR_FIT on all reads of the pixels without a model."""
        (y, x), flags = block.window, block.flat()[1]
        start = y.start * self.unmodeled.shape[1] + x.start
        some = slice(*np.searchsorted(self.hits.pixel, [start, start + flags.shape[1]]))
        flags[self.hits.interval[some] + 1, self.hits.pixel[some] - start] |= bits.JUMP
        flags[:, np.flatnonzero(self.unmodeled[y, x])] |= bits.POOR_FIT


def _coherent(scores: np.ndarray, both_ways: bool) -> np.ndarray:
    """Map where the scores of neighbors add up to more than chance allows."""
    most = int(MOST_SCORE / SCORE_STEP)
    scores, sums = np.clip(scores, -most, most), np.empty(scores.shape, np.int16)
    found = np.zeros(scores.shape, bool)
    for half in HALF_WIDTHS:
        box_sums(scores, half, sums)
        expected = (2 * half + 1) / SCORE_STEP
        some = some_of(sums)
        width = np.clip(MAD_TO_SIGMA * np.median(np.abs(some)), expected, NOISIEST * expected)
        found |= (np.abs(sums) if both_ways else sums) > MISFIT * width
    return found


def _misfits(search: Search) -> np.ndarray:
    """Map the places where the fits are bad, or biased, in many neighbors at once."""
    some = some_of(search.chi2)
    # The cube root of chi-squared is nearly normal (Wilson and Hilferty 1931).
    width = np.sqrt(2 / (9 * search.dof))
    usual = np.fmax(np.cbrt(median(some)) / (1 - width**2), 1)
    scores = np.maximum(search.chi2, np.finfo(np.float32).tiny)
    np.log(scores, out=scores)  # Without AVX-512, numpy's cbrt is not vectorized.
    scores /= 3
    np.exp(scores, out=scores)
    scores *= np.float32(1 / (usual * width * SCORE_STEP))
    scores -= np.float32((1 - width**2) / (width * SCORE_STEP))
    np.rint(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE, out=scores), out=scores)
    scores[np.isnan(scores)] = 0
    return _coherent(scores.astype(np.int8), False) | _coherent(search.pull, True)


def _light_patches(
    search: Search, excess: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat pixels whose jumps form patches that move, are wide, or are a star.

    Also returns one pixel of each other patch that could be a star.
    """
    jumps, shape = search.jumps, excess.shape
    pixel, first = np.unique(jumps.pixel, return_index=True)
    if len(pixel) < STAR_AREA:
        return pixel[:0], pixel[:0]
    # The two differences around a group have one drop, and the hit lies between them.
    second = np.minimum(first + 1, len(jumps.pixel) - 1)
    paired = (jumps.pixel[second] == pixel) & (jumps.drop[second] == jumps.drop[first])
    when = (jumps.interval[first] + jumps.interval[np.where(paired, second, first)]) / 2
    y, x = np.divmod(pixel, shape[1])
    links, beside, near_halo = [], np.zeros(len(pixel)), np.zeros(len(pixel), bool)
    for j, k in np.ndindex(3, 3):
        other = np.ravel_multi_index((y + j - 1, x + k - 1), shape, mode="clip")
        place = np.minimum(np.searchsorted(pixel, other), len(pixel) - 1)
        linked = (pixel[place] == other) & (np.abs(when[place] - when) <= SAME_TIME)
        links.append(np.array([np.flatnonzero(linked), place[linked]]))
        beside = np.maximum(beside, ~linked * excess.flat[other])
        near_halo |= search.halo.flat[other]
    ends = np.hstack(links)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(pixel),) * 2)
    count, patch = connected_components(graph, directed=False)

    def mean(values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        weights = np.broadcast_to(weights, patch.shape)
        return np.bincount(patch, values * weights) / np.bincount(patch, weights)

    def largest(values: np.ndarray) -> np.ndarray:
        out = np.zeros(count)
        np.maximum.at(out, patch, values)
        return out

    # The interval of a weak jump is uncertain.
    area, weights = np.bincount(patch), np.minimum(jumps.drop[first], SURE_DROP)
    spread = np.sqrt(mean((when - mean(when, weights)[patch]) ** 2, weights))
    touching = np.bincount(ends[0]) - 1
    most_links, alone = largest(touching), mean(near_halo) < RIM
    thick = most_links >= THICK
    light = mean(excess.flat[pixel])
    moving = (
        (area >= MOVING_AREA) & (spread > MOVING_SPREAD) & (thick | (spread > 2 * MOVING_SPREAD))
    )
    wide = (area >= WIDE_AREA) & (mean(touching) >= THICK - 1) & alone
    star = (
        (area >= STAR_AREA)
        & (light > CLASSES[0] * mean(noise.flat[pixel]))
        & (largest(beside) < STAR_EDGE * light)
    )
    is_light = moving | wide | star
    starlike = ~is_light & (area >= STARLIKE_AREA) & (most_links == 8) & alone
    return pixel[is_light[patch]], pixel[np.unique(patch, return_index=True)[1][starlike]]


def _implausible(jumps: Jumps, kind: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Say which kinds of pixel have too many jumps for those to be hits.

    ``kind`` maps each pixel's, where 0 is unlit and well fitted. ``most`` has each
    one's plausible share, which is raised to what the unlit pixels show.
    """
    sizes = np.array([np.count_nonzero(kind == k) for k in range(len(most))])
    counts = np.bincount(kind.flat[np.unique(jumps.pixel)], minlength=len(most))[: len(most)]
    usual = (counts[0] + 1) / (sizes[0] + 1) * sizes
    beside = EXCESS_FACTOR * usual + EXCESS_SHARE * sizes + EXCESS_SIGMA * np.sqrt(usual)
    known = sizes[0] > sizes.sum() / TELLING_PART and counts[0] <= most[0] * sizes[0]
    allowed = np.minimum(beside, (most.max() if known else most) * sizes)
    return (counts > allowed) & (counts >= FEWEST_JUMPS)


def _by_neighbors(ramps: Ramps, model: CurveMap, where: np.ndarray, threshold: float) -> Jumps:
    """Return the differences of some pixels that stand above their neighbors'."""
    timing = ramps.timing

    def work(block: Block) -> Jumps:
        window, which = block.window, np.flatnonzero(where[block.window])
        light = model.shapes[model.index[window].ravel()[which], 0] * timing.dt
        chunk = ramps.chunk(block)
        pixels, guide = chunk.take(which), neighbors(ramps, window, chunk, which, light)
        found, interval = np.nonzero(spikes(pixels, timing, light, guide, threshold))
        start = window[0].start * ramps.shape[1] + window[1].start
        return Jumps(
            which[found] + start, interval, pixels.d[interval, found], np.zeros(len(found))
        )

    windows = [window for window in ramps.stream.windows() if where[window].any()]
    return Jumps.join(list(ramps.stream.map(work, windows)))


def find_hits(ramps: Ramps, plan: Plan, threshold: float) -> Verdict:
    """Search the ramps, and decide which jumps are hits."""
    survey, departure, dt = plan.survey, plan.departure, ramps.timing.dt
    search, classes = search_ramps(ramps, plan.search, departure, threshold), len(CLASSES) + 1
    shares = np.repeat([MOST_HIT_GIVEN if plan.given else MOST_HIT, MOST_HIT_UNMODELED], classes)
    light = search.mean - survey.lasting + plan.excess

    def classify(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.add.reduce([values > edge * noise for edge in CLASSES], dtype=np.uint8)

    brightness, empty = classify(light, survey.noise), np.isnan(search.mean)

    def implausible(hits: Jumps, loose: np.ndarray) -> np.ndarray:
        # A pixel must not count as lit for its hits.
        pixel, place = np.unique(hits.pixel, return_inverse=True)
        extra = np.bincount(place, hits.value - survey.lasting.flat[hits.pixel] * dt[hits.interval])
        kind = brightness.copy()
        kind.flat[pixel] = classify(light.flat[pixel] - extra / dt.sum(), survey.noise.flat[pixel])
        kind += np.uint8(classes) * loose
        kind[empty] = len(shares)
        wrong = _implausible(hits, kind, shares + HIT_RATE * dt.sum())
        return np.append(wrong, False)[kind] if wrong.any() else np.zeros(ramps.shape, bool)

    hits, unmodeled, starlike = search.jumps, np.zeros(ramps.shape, bool), np.zeros(0, int)
    loose = departure.scale > 0 if departure.loose else unmodeled
    if ramps.image:
        seeds, sums = _misfits(search), np.empty(ramps.shape, np.int16)
        patches, starlike = _light_patches(search, plan.excess, survey.noise)
        seeds.flat[patches] = True
        box_sums(seeds.view(np.int8), MARGIN, sums)
        unmodeled = sums > 0
        unmodeled |= implausible(hits.take(~unmodeled.flat[hits.pixel]), loose | unmodeled)
        hits, loose = hits.take(~unmodeled.flat[hits.pixel]), loose | unmodeled
        hits = Jumps.join([hits, _by_neighbors(ramps, plan.search, loose, threshold)])
    wrong = implausible(hits, loose) if loose.any() or not ramps.image else unmodeled
    kept, unmodeled = wrong.flat[hits.pixel], unmodeled | wrong
    counts = len(np.unique(hits.pixel[kept])), int(np.sum(~unmodeled.flat[starlike]))
    return Verdict(hits.take(~kept), unmodeled, *counts)
