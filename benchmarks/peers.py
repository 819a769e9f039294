"""stcal's fitters, each given steady light in the form that it expects."""

import multiprocessing
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from astro_sutr import RampCube

Fitter = Callable[[RampCube], tuple[float, np.ndarray]]
HEIGHTS, TRIAL_ROWS = (1, 3, 7, 15, 31, 63, 127), 64
_work: tuple[Fitter, RampCube, int]
_FLAGS = (
    "DO_NOT_USE",
    "SATURATED",
    "JUMP_DET",
    "NO_GAIN_VALUE",
    "UNRELIABLE_SLOPE",
    "CHARGELOSS",
    "PERSISTENCE",
)


def casertano(cube: RampCube, jumps: bool) -> tuple[float, np.ndarray]:
    """Return seconds and rates. This one takes electrons and the noise of a single read."""
    from stcal.ramp_fitting.ols_cas22_fit import fit_ramps_casertano

    data, quality = np.ascontiguousarray(cube.data), np.zeros(cube.shape, np.int32)
    noise, step = cube.read_noise.value, cube.read_time.value
    pattern, start = [[k + 1] for k in range(cube.shape[0])], time.perf_counter()
    result = fit_ramps_casertano(data, quality, noise, step, pattern, use_jump=jumps)
    return time.perf_counter() - start, result.parameters[..., 1]


def jwst(cube: RampCube, algorithm: str) -> tuple[float, np.ndarray]:
    """Return seconds and rates. These take the noise of a difference, and change their input."""
    from stcal.ramp_fitting.ramp_fit import ramp_fit_data
    from stcal.ramp_fitting.ramp_fit_class import RampData

    frame, step, data = cube.shape[1:], cube.read_time.value, RampData()
    data.algorithm = algorithm
    quality = np.zeros((1, *cube.shape), np.uint8), np.zeros(frame, np.uint32)
    data.set_arrays(cube.data[None].copy(), *quality, np.zeros(frame, np.float32))
    data.set_meta("NIRCAM", step, step, 0, 1)
    data.set_dqflags({name: 2**bit for bit, name in enumerate(_FLAGS)})
    data.start_row, data.num_rows = 0, frame[0]
    noise, gain = (
        np.full(frame, 2**0.5 * cube.read_noise.value, np.float32),
        np.ones(frame, np.float32),
    )
    start = time.perf_counter()
    image = ramp_fit_data(data, False, noise, gain, algorithm, "optimal", "1")[0]
    return time.perf_counter() - start, image["slope"]


def in_strips(
    fitter: Fitter, cube: RampCube, rows: int, threads: int = 1
) -> tuple[float, np.ndarray]:
    """Return seconds and rates for strips of so many rows. Cutting them out is not counted.

    These fitters hold Python's lock, so more threads are processes, with the time of the slowest.
    """
    global _work
    firsts = list(range(0, cube.shape[1], rows))
    _work = fitter, cube, rows
    if threads == 1:
        return _strips(firsts)
    with multiprocessing.get_context("fork").Pool(threads) as pool:
        seconds, rates = zip(*pool.map(_strips, np.array_split(firsts, threads)), strict=True)
    return max(seconds), np.vstack(rates)


def _strips(firsts: Sequence[int]) -> tuple[float, np.ndarray]:
    fitter, cube, rows = _work
    seconds, rates = zip(*(fitter(cube[:, y : y + rows]) for y in firsts), strict=True)
    return sum(seconds), np.vstack(rates)


def best_rows(fitter: Fitter, cube: RampCube) -> int:
    """Return the height of strip at which a fitter is fastest, tried on a part of the frame."""

    def cost(rows: int) -> float:
        part = cube[:, : rows * max(TRIAL_ROWS // rows, 1)]
        return min(in_strips(fitter, part, rows)[0] for _ in range(2)) / part.shape[1]

    return min(HEIGHTS, key=cost)


FITTERS = {
    "fit_ramps_casertano": partial(casertano, jumps=False),
    "fit_ramps_casertano with jumps": partial(casertano, jumps=True),
    "OLS_C": partial(jwst, algorithm="OLS_C"),
    "LIKELY": partial(jwst, algorithm="LIKELY"),
}
