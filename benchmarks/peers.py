"""stcal's fitters, each given steady light in the form that it expects."""

import time
from functools import partial

import numpy as np

from astro_sutr import RampCube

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

    quality, pattern = np.zeros(cube.shape, np.int32), [[k + 1] for k in range(cube.shape[0])]
    noise, step = cube.read_noise.value, cube.read_time.value
    start = time.perf_counter()
    result = fit_ramps_casertano(cube.data, quality, noise, step, pattern, use_jump=jumps)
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


FITTERS = {
    "fit_ramps_casertano": partial(casertano, jumps=False),
    "fit_ramps_casertano with jumps": partial(casertano, jumps=True),
    "OLS_C": partial(jwst, algorithm="OLS_C"),
    "LIKELY": partial(jwst, algorithm="LIKELY"),
}
