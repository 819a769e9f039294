"""Light curves of clouds, seeing and airglow."""

import numpy as np

SAMPLES = 8  # instants averaged in each interval
FLARE_PEAK, FLARE_RISE, FLARE_DECAY = 0.6, 0.04, 0.12  # of the exposure


def instants(reads: int, lag: np.ndarray) -> np.ndarray:
    """Return times (places, intervals, SAMPLES), with the exposure running from 0 to 1.

    ``lag`` is how late each place is read, as a fraction of an interval.
    """
    within = (np.arange(SAMPLES) + 0.5) / SAMPLES
    return (lag[:, None, None] + np.arange(reads - 1)[:, None] + within) / (reads - 1)


def wander(time: np.ndarray, rng: np.random.Generator, cycles: int, shared: bool) -> np.ndarray:
    """Return a random curve of rms 1 with up to ``cycles`` in the exposure, most power slow."""
    size = (cycles, 1 if shared else len(time), 1, 1)
    frequency = 0.75 * np.arange(1, cycles + 1).reshape(-1, 1, 1, 1)
    height, phase = rng.standard_normal(size) / frequency, rng.uniform(0, 2 * np.pi, size)
    total = np.sum(height * np.cos(2 * np.pi * frequency * time + phase), axis=0)
    return total / np.sqrt(np.sum(height**2, axis=0) / 2)


def cloud_cover(time: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one ragged cloud that passes during the exposure, from 0 (clear) to 1."""
    middle, width = rng.uniform(0.25, 0.75), rng.uniform(0.12, 0.25)
    cover = np.exp(-0.5 * ((time - middle) / width) ** 2) * (1 + 0.15 * wander(time, rng, 12, True))
    return (cover - cover.min()) / np.ptp(cover)


def averaged(light: np.ndarray) -> np.ndarray:
    """Return curves of mean 1, (places, intervals), from the light at `instants`."""
    b = np.maximum(light, 0).mean(axis=2)
    return b / b.mean(axis=1, keepdims=True)


def airglow(time: np.ndarray, rng: np.random.Generator, drift: float) -> np.ndarray:
    """Return sky curves that drift slowly, by about ``drift`` from lowest to highest."""
    shape = np.sin(2 * np.pi * (rng.uniform(0.3, 0.8) * time + rng.uniform()))
    return averaged(1 + drift * (shape - shape.mean()) / np.ptp(shape))


def seeing_and_pointing(
    time: np.ndarray, rng: np.random.Generator, seeing: float, jitter: float
) -> np.ndarray:
    """Return the factor on a star's width and its two shifts, (3, intervals, SAMPLES)."""
    width, down, across = (wander(time, rng, 12, True)[0] for _ in range(3))
    return np.array([np.exp(seeing * width), jitter * down, jitter * across])


def flare(time: np.ndarray) -> np.ndarray:
    """Return a flare of height 1 that rises quickly and fades slowly."""
    since = time - FLARE_PEAK
    return np.exp(np.where(since < 0, -((since / FLARE_RISE) ** 2), -since / FLARE_DECAY))


def tilted(light: np.ndarray, time: np.ndarray, tilt: float) -> np.ndarray:
    """Return the curves (2, places, intervals) at the two ends of spectra that tilt steadily."""
    return np.array([averaged(light * (1 + side * tilt * (time - 0.5))) for side in (-1, 1)])
