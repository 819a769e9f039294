"""Count the hits that are found in romanisim's ramps, by astro_sutr and by stcal's likelihood fit.

python benchmarks/resultants.py [SEEDS]

It needs the ``benchmark`` extra, and romanisim.
"""

import logging
import sys
import warnings

import astropy.units as u
import galsim
import numpy as np
from romanisim import l1
from romanisim.models import parameters
from stcal.ramp_fitting.likely_fit import likely_ramp_fit
from stcal.ramp_fitting.ramp_fit_class import RampData

import astro_sutr as sutr

SIZE, READ_NOISE, GAIN = 256, 5.0, 2.0  # pixels, adu in a single read, and electrons per adu
PATTERNS = {5: parameters.read_pattern[3], 9: parameters.read_pattern[4]}
# romanisim counts hits over the area in square centimeters, at five times Roman's usual rate here.
HITS = {"flux": 40, "area": (SIZE * 1e-3) ** 2}
FLAGS = {"DO_NOT_USE": 1, "SATURATED": 2, "JUMP_DET": 4, "NO_GAIN_VALUE": 8, "UNRELIABLE_SLOPE": 16}
FLAGS |= {"CHARGELOSS": 32, "PERSISTENCE": 64}


def exposure(pattern: list[list[int]], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the resultants in adu of 60 stars on a sky of 1 electron/s, and a map of the hits."""
    rng, time = np.random.default_rng(seed), pattern[-1][-1] * parameters.read_time
    y, x = np.exp(-0.5 * ((np.arange(SIZE) - rng.uniform(0, SIZE, (2, 60, 1))) / 0.9) ** 2)
    rate = 1 + y.T * np.geomspace(1, 400, 60) @ x
    counts = galsim.Image(rng.poisson(rate * time).astype(float))
    options = {"read_noise": READ_NOISE, "gain": GAIN, "saturation": 1e6, "seed": seed}
    reads, quality = l1.make_l1(counts, pattern, crparam=HITS, **options)
    hit = quality[1:] & parameters.dqbits["jump_det"] > 0
    return np.asarray(reads, np.float32), hit.any(axis=0)


def ours(reads: np.ndarray, pattern: list[list[int]]) -> np.ndarray:
    """Map the pixels in which ramp_process finds a jump."""
    times = [np.array(group) * parameters.read_time for group in pattern]
    noise, gain = READ_NOISE * u.adu, GAIN * u.electron / u.adu
    cube = sutr.RampCube(reads, unit="adu", times=times, read_noise=noise, gain=gain)
    return sutr.ramp_process(cube).image.flags & sutr.Flag.JUMP > 0


def theirs(reads: np.ndarray, pattern: list[list[int]]) -> np.ndarray:
    """Map those in which stcal does. It takes the noise of a difference, and the same 4.5 sigma."""
    frame, data = reads.shape[1:], RampData()
    quality = np.zeros((1, *reads.shape), np.uint8), np.zeros(frame, np.uint32)
    data.set_arrays(reads[None].copy(), *quality, np.zeros(frame, np.float32))
    data.set_meta("WFI", parameters.read_time, parameters.read_time, 0, 1)
    data.set_dqflags(FLAGS)
    data.algorithm, data.rejection_threshold = "LIKELY", 4.5
    data.read_pattern = [[k * parameters.read_time for k in group] for group in pattern]
    noise, gain = (np.full(frame, value, np.float32) for value in (2**0.5 * READ_NOISE, GAIN))
    return likely_ramp_fit(data, noise, gain)[0]["dq"] & FLAGS["JUMP_DET"] > 0


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    seeds = range(1, 1 + (int(sys.argv[1]) if len(sys.argv) > 1 else 10))
    print("Resultants   hit pixels found: ours  stcal   ratio by seed    false: ours  stcal")
    for count, pattern in PATTERNS.items():
        rows = []
        for seed in seeds:
            reads, hit = exposure(pattern, seed)
            found = ours(reads, pattern), theirs(reads, pattern)
            rows.append([np.sum(one & where) for where in (hit, ~hit) for one in found])
        total, ratios = np.sum(rows, axis=0), np.divide(*np.transpose(rows)[:2])
        print(
            f"{count:10}{total[0]:25}{total[1]:7}{ratios.min():8.3f} to {ratios.max():.3f}"
            f"{total[2]:14}{total[3]:7}"
        )
