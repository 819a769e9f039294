"""What a flawed detector does between the charge in its wells and its reads."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..support.exceptions import SutrError
from .amounts import READ_NOISE, READ_TIME
from .flaws import Flaws

NONLINEAR_AT = 60_000  # electrons
TELEGRAPH_STEP, TELEGRAPH_RATE = 100.0, 0.2  # electrons, and flips per read
HOT = 10.0, 1000.0  # electrons per read
BIAS = 8000, 200  # adu, and their scatter between pixels
PAUSE = 200.0  # seconds between exposures, so that a ramp of 33 reads spans an e-fold of time


def sensitive(shape: tuple[int, ...], flaws: Flaws) -> np.ndarray:
    """Map the pixels that see light."""
    if min(shape) <= 2 * flaws.border:
        raise SutrError(f"border={flaws.border} leaves nothing of {shape} pixels.")
    return np.pad(np.ones(np.subtract(shape, 2 * flaws.border), bool), flaws.border)


def coupled(image: np.ndarray, flaws: Flaws) -> np.ndarray:
    """Return an image as interpixel capacitance shows it. Reference pixels are not coupled."""
    share, edge = flaws.coupling, flaws.border
    if not share:
        return image
    kernel = np.array([[0, share, 0], [share, 1 - 4 * share, share], [0, share, 0]])
    inner, out = tuple(slice(edge, size - edge) for size in image.shape), image.copy()
    out[inner] = ndimage.convolve(image[inner], kernel, mode="nearest")
    return out


def afterglow(reads: int, since: float, flaws: Flaws) -> np.ndarray:
    """Return the share of a charge, ``since`` seconds old at reset, that each read gets back."""
    return flaws.persistence * np.diff(np.log(since + READ_TIME * np.arange(reads + 1)))


class Pixels(NamedTuple):
    """What one detector's pixels are like in every exposure; ``hot`` is in electrons per read."""

    hot: np.ndarray
    dead: np.ndarray
    telegraph: np.ndarray


def pixels_of(shape: tuple[int, ...], flaws: Flaws) -> Pixels:
    """Draw the bad pixels of the detector with this serial number."""
    rng, lit = np.random.default_rng([flaws.serial, 0]), sensitive(shape, flaws)
    luck, level = rng.random((2, *shape), np.float32)
    return Pixels(
        HOT[0] * (HOT[1] / HOT[0]) ** level * (lit & (luck < flaws.hot)),
        lit & (luck > 1 - flaws.dead),
        np.abs(luck - 0.5) < flaws.telegraph / 2,
    )


def digitized(data: np.ndarray, flaws: Flaws) -> np.ndarray:
    """Return reads in electrons as the converter gives them."""
    bias = np.random.default_rng([flaws.serial, 1]).normal(*BIAS, data.shape[1:])
    return np.array([np.clip(np.rint(read / flaws.gain + bias), 0, 65535) for read in data], "u2")


def _pink(count: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Return some streams of 1/f noise with an rms of 1, down to one cycle in each."""
    amplitude = np.maximum(np.arange(samples // 2 + 1, dtype=np.float32), 1) ** -0.5
    scale = np.sqrt(samples / (2 * np.sum(amplitude**2) - amplitude[0] ** 2))
    white = fft.rfft(rng.standard_normal((count, samples), np.float32))
    return fft.irfft(white * (amplitude * scale), samples)


def _output_noise(shape: tuple[int, ...], flaws: Flaws, rng: np.random.Generator) -> np.ndarray:
    """Return one read's 1/f noise, which follows the order in which pixels are read."""
    rows, width = shape[0], shape[1] // flaws.outputs
    streams = _pink(flaws.outputs + 1, rows * width, rng).reshape(-1, rows, width)
    outputs = flaws.shared_noise * streams[0] + flaws.output_noise * streams[1:]
    outputs[1::2] = outputs[1::2, :, ::-1]
    return np.hstack(list(outputs))


def read_out(data: np.ndarray, flaws: Flaws, rng: np.random.Generator) -> None:
    """Turn the charge (reads, rows, columns) into reads, in place."""
    shape, pink = data.shape[1:], flaws.shared_noise or flaws.output_noise
    if (pink or flaws.odd_even or flaws.border) and shape[1] % flaws.outputs:
        raise SutrError(f"{shape[1]} columns do not divide into outputs={flaws.outputs}.")
    white = np.sqrt(READ_NOISE**2 - flaws.shared_noise**2 - flaws.output_noise**2)
    lit, parity = sensitive(shape, flaws), np.resize([1, -1], shape[1])
    flipping = np.flatnonzero(pixels_of(shape, flaws).telegraph)
    high = rng.random(len(flipping)) < 0.5
    for k, read in enumerate(data):
        read *= lit
        read[...] = coupled(read - read**2 * (flaws.nonlinearity / NONLINEAR_AT), flaws)
        read += lit * np.float32(-flaws.settling * np.expm1(-k))
        high ^= rng.random(len(flipping)) < TELEGRAPH_RATE
        read.flat[flipping] += TELEGRAPH_STEP * high
        read += white * rng.standard_normal(shape, np.float32)
        if pink:
            read += _output_noise(shape, flaws, rng)
        if flaws.odd_even:
            offsets = rng.normal(0, flaws.odd_even, flaws.outputs)
            read += parity * np.repeat(offsets, shape[1] // flaws.outputs)
