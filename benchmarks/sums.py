"""Print the pulls of sums of pixels against the truth of simulated detectors, over ten seeds.

python benchmarks/sums.py [spectra] [apertures]
"""

import sys
import warnings
from collections import defaultdict
from itertools import product

import numpy as np

import astro_sutr as sutr
from astro_sutr import simulate
from astro_sutr.simulate.exposure import READ_TIME, Light, observe

SEEDS = range(1, 11)
PINK = {"shared_noise": 8, "output_noise": 3}
NOISES = {"white": {}, "1/f": PINK, "1/f, reference pixels": PINK | {"border": 4}}


def rms(values: list[np.ndarray]) -> float:
    """Return the rms of all the values."""
    return float(np.sqrt(np.nanmean(np.concatenate(values) ** 2)))


def exposed(scene: simulate.Exposure, axis: int, flaws: dict[str, float], seed: int) -> dict:
    """Read a scene's light with a flawed detector. For axis 0 the light is turned first."""
    curves = scene.b[0 if scene.stars is None else scene.stars.argmax()], scene.sky
    sky, total = (one.value * READ_TIME for one in (scene.sky_rate, scene.rate))
    sky, total = (sky, total) if axis else (sky.T, total.T)
    frames = sum(map(np.multiply.outer, curves, (np.maximum(total - sky, 0), sky)))
    light, rng = Light.of_frames(frames, sky), np.random.default_rng([seed, 1])
    return observe(light, len(frames) + 1, rng, cosmic_rays=0.002, flaws=simulate.Flaws(**flaws))


def fiber_scene(flaws: dict[str, float], axis: int, seed: int) -> tuple:
    """Return a cube of faint stars dispersed along an axis, its traces, and the scene."""
    options = {"dark": 0, "brightness": (3, 300), "cloud": 0.6 * (seed % 2), "seed": seed}
    scene = simulate.fiber_exposure(48, 512, flaws=simulate.Flaws(**flaws), **options)
    if axis == 1:
        return scene.cube, scene.traces, scene
    return exposed(scene, 0, flaws, seed)["cube"], scene.traces.replace(dispersion_axis=0), scene


def mean_errors(spectra: list, truth: np.ndarray) -> np.ndarray:
    """Return how far each spectrum's mean is off, its points' error of that, and offset_error."""
    rows = []
    for one, true in zip(spectra, truth, strict=True):
        good = ~one.mask
        white = np.sqrt(np.sum(one.uncertainty.array[good] ** 2)) / good.sum()
        rows.append([np.mean((one.flux.value - true)[good]), white, one.meta["offset_error"]])
    return np.array(rows).T


def spectra() -> None:
    """Print the rms pulls of the means of spectra, without and with their offset_error."""
    print(f"{'Noise':23}axis scattered  without  faint  bright  less sky  offset over white")
    for (name, flaws), axis in product(NOISES.items(), (1, 0)):
        found = defaultdict(list)
        for seed in SEEDS:
            cube, traces, scene = fiber_scene(flaws, axis, seed)
            image = sutr.ramp_process(cube, traces).image
            stars, truth = scene.stars.value * READ_TIME, scene.spectra.value
            for scattered in (True, False):
                whole = sutr.extract_spectra(image, traces, scattered=scattered)
                error, white, offset = mean_errors(whole, truth)
                pull = error / np.hypot(white, offset)
                # A star's true mean is known over all columns, and the sky's ends may be masked.
                net = mean_errors(sutr.subtract_sky(whole), scene.stars.value)
                for key, values in {
                    "without": (error / white)[stars < 30],
                    "faint": pull[stars < 30],
                    "bright": pull[stars > 100],
                    "net": (net[0] / np.hypot(*net[1:]))[(stars > 0) & (stars < 30)],
                    "size": (offset / white)[stars < 30],
                }.items():
                    found[scattered, key].append(values)
        for scattered in (True, False):
            values = (rms(value) for key, value in found.items() if key[0] == scattered)
            print(f"{name:23}{axis:4}{scattered!s:>10}", *(f"{value:8.2f}" for value in values))


def aperture_weights(shape: tuple[int, ...], y: int, x: int) -> dict[str, np.ndarray]:
    """Return the weights of some apertures around a pixel."""
    radius = np.hypot(*(np.indices(shape) - np.array([y, x])[:, None, None]))
    ring = (radius > 8) & (radius < 14)
    return {
        "1 pixel": 1.0 * (radius < 1),
        "radius 5": 1.0 * (radius < 5),
        "less annulus": (radius < 5) - ring * np.sum(radius < 5) / ring.sum(),
        "radius 14": 1.0 * (radius < 14),
    }


def apertures() -> None:
    """Print the rms pulls of apertures on images, for independent pixels and by sum_error."""
    kinds = NOISES | {"2% coupling": {"coupling": 0.02}}
    names = "".join(f"{name:>14}" for name in aperture_weights((32, 32), 16, 16))
    print(f"\n{'Noise':23}sky (e/read){names}")
    for (name, flaws), sky in product(kinds.items(), (2, 200)):
        found = defaultdict(list)
        for seed in SEEDS:
            made = exposed(simulate.image_exposure(256, background=sky, seed=seed), 1, flaws, seed)
            known = {"detector": sutr.Detector(coupling=0.02)} if "coupling" in flaws else {}
            image = sutr.ramp_process(made["cube"], **known).image
            error = np.where(image.mask, 0, image.data - made["rate"].value)
            variance = np.where(image.mask, 0, image.uncertainty.array**2)
            for y, x in product(range(20, 240, 30), repeat=2):
                for key, weights in aperture_weights(image.shape, y, x).items():
                    if (white := np.sqrt(np.sum(weights**2 * variance))) > 0:
                        errors = np.array([white, image.sum_error(weights).value])
                        found[key].append(np.sum(weights * error) / errors)
        pulls = (np.sqrt(np.mean(np.square(values), axis=0)) for values in found.values())
        print(f"{name:23}{sky:12}", *(f"{old:7.2f} {new:5.2f}" for old, new in pulls))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sutr.SutrWarning)
    for part in (spectra, apertures):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
