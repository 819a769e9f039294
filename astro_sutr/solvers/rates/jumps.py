"""The search of each pixel's ramp for differences that its model cannot explain."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri

from ...kernels import bits
from ...kernels.differences import HUGE, plain_rate, store_scores
from ...kernels.rigid import fit_mixture
from ..base.mixtures import CurveMap
from ..base.ramps import Chunk, Fit, Pixels, Ramps
from ..base.robust import LEAST_DOF, misfits
from ..base.stream import Block
from ..light.departure import Departure

MOST_JUMPS = 12  # per pixel
# Of a rate's variance: a difference from the plain mean that is much smaller does no harm.
HARMLESS = 0.1
SCORE_STEP = 0.25  # sigma, in the maps of scores

LARGEST_SCORE = 100  # steps, which a byte holds
JUMP_PART = 4  # At most one of so many differences is a jump; the rest must show the rate.
LARGEST_CHI2 = 1370.0  # whose probability is 1e-300, about the least that a float holds
DOF_STEP = 61  # pixels between those that give the typical degrees of freedom


@dataclass(frozen=True)
class Jumps:
    """Suspect differences: flat ``pixel``, ``interval``, electrons, and ``drop`` in chi-squared."""

    pixel: np.ndarray
    interval: np.ndarray
    value: np.ndarray
    drop: np.ndarray

    def take(self, which: np.ndarray) -> "Jumps":
        """Return some of them."""
        return Jumps(*(array[which] for array in vars(self).values()))

    @staticmethod
    def join(parts: list["Jumps"]) -> "Jumps":
        """Put lists together, in the order of their pixels and then of falling drops."""
        parts = [Jumps(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0)), *parts]
        every = Jumps(
            *(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0]))
        )
        return every.take(np.lexsort([-every.drop, every.pixel]))


@dataclass(frozen=True)
class Search:
    """What the search found, with maps of how each pixel fits without its jumps.

    ``chi2`` is per degree of freedom, of which a typical pixel has ``dof``. ``pull`` is the
    fit's distance from the plain mean, in steps of SCORE_STEP. ``halo`` marks known events.
    ``mean`` is the plain mean rate, jumps included.
    """

    jumps: Jumps
    chi2: np.ndarray
    dof: float
    pull: np.ndarray
    halo: np.ndarray
    mean: np.ndarray


def _peel(
    chunk: Chunk, examine: Fit, threshold: float, count: int
) -> tuple[Jumps, np.ndarray, np.ndarray]:
    """Remove the worst of each pixel's ``count`` differences while it is above ``threshold``.

    Returns the jumps, the first fit, and chi-squared per degree of freedom without them.
    """
    pixels: Chunk | Pixels = chunk
    which = np.arange(len(chunk.dark))
    first = fit = chunk.fit(examine)
    chi2, dof, found = first[2].copy(), first[3].copy(), []
    for _ in range(min(max(2, count // JUMP_PART), MOST_JUMPS)):
        above = np.flatnonzero(fit[4] > threshold)
        if not len(above):
            break
        pixels = pixels.take(above)
        which, drop, place = which[above], fit[4, above], fit[5, above].astype(int)
        pairs = np.flatnonzero(place < 0)
        for some, interval in ((np.arange(len(which)), np.abs(place)), (pairs, -1 - place[pairs])):
            found.append(Jumps(which[some], interval, pixels.d[interval, some], drop[some]))
            pixels.d[interval, some] = np.nan
        fit = examine(pixels, which, None)
        chi2[which], dof[which] = fit[2:4]
    jumps, dof = Jumps.join(found), np.fmax(dof, 1)
    # If the rest still fits badly, the model is at fault. Then only what
    # stands out from the pixel's own scatter is a jump.
    left, spare = chi2[jumps.pixel], dof[jumps.pixel]
    scatter = misfits(left, spare)
    return jumps.take(jumps.drop > threshold * scatter), first, chi2 / dof


def search_ramps(ramps: Ramps, model: CurveMap, departure: Departure, threshold: float) -> Search:
    """Test every difference against ``threshold`` sigma, given the curves and the departure."""
    timing, single = ramps.timing, float(threshold) ** 2
    bases, every = model.bases(timing), np.ones(len(timing.dt), bool)
    rough = bases.astype(np.float32)  # A yes or no needs no more.
    # A pair must be as improbable, with two degrees of freedom, as a single one.
    pair_cost = float(chdtri(2, max(chdtrc(1, single), 1e-300))) - min(single, LARGEST_CHI2)
    chi2, pull = np.empty(ramps.shape, np.float32), np.empty(ramps.shape, np.int8)
    halo, mean = np.empty(ramps.shape, bool), np.empty(ramps.shape, np.float32)

    def work(block: Block) -> tuple[Jumps, np.ndarray]:
        chunk, window, shape = ramps.chunk(block), block.window, block.reads.shape[1:]
        index, scale = model.index[window].flatten(), departure.scale[window].ravel()

        def examine(
            some: Pixels, which: np.ndarray | slice, offsets: np.ndarray | None
        ) -> np.ndarray:
            own, size = index[which], scale[which]
            out, loose = np.empty((6, len(own))), np.flatnonzero(size)
            if len(loose) < len(own):
                noise = some.read_var, some.dark
                fit_mixture(some.d, *noise, own, rough, timing.terms, out, offsets, pair_cost)
            if len(loose):
                pixels = (some if offsets is None else chunk).take(loose)
                out[:, loose] = departure.fit(
                    pixels, own[loose], size[loose], bases, timing, every, pair_cost
                )
            return out

        def summed(some: Pixels, _: np.ndarray | slice, offsets: np.ndarray | None) -> np.ndarray:
            sums = np.empty((2, len(some.dark)))
            plain_rate(some.d, timing.dt, sums, offsets)
            return sums

        jumps, first, misfit = _peel(chunk, examine, single, len(timing.dt))
        scores, dof = np.empty((2, len(index))), first[3]
        store_scores(first, chunk.fit(summed), chunk.read_var, chunk.dark, limits, scores)
        with np.errstate(all="ignore"):
            mean[window], pull[window] = scores.reshape(2, *shape)
            chi2[window] = np.where(dof >= LEAST_DOF, np.minimum(misfit, HUGE), np.nan).reshape(
                shape
            )
        halo[window] = (chunk.union & bits.JUMP > 0).reshape(shape)
        start = window[0].start * ramps.shape[1] + window[1].start
        return replace(jumps, pixel=jumps.pixel + start), dof[::DOF_STEP].copy()

    ends = 1 / timing.sizes[0] + 1 / timing.sizes[-1]
    limits = np.array([ends, HARMLESS, SCORE_STEP, LARGEST_SCORE, single])
    jumps, dof = zip(*ramps.stream.map(work), strict=True)
    typical = np.concatenate(dof)
    typical = typical[typical >= LEAST_DOF]
    return Search(
        Jumps.join(list(jumps)),
        chi2,
        float(np.median(typical)) if len(typical) else 1.0,
        pull,
        halo,
        mean,
    )
