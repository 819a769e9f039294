"""Score ramp_process on stars that GalSim draws through phase screens, with hits and tracks.

python benchmarks/turbulence.py [SEEDS]

It needs the ``benchmark`` extra.
"""

import sys
import warnings
from pathlib import Path
from tempfile import gettempdir

import astropy.units as u
import galsim
import numpy as np
from scipy import ndimage

import astro_sutr as sutr

SIZE, STAMP, INTERVALS, STARS = 256, 32, 20, 6
READ_NOISE, SKY, COUPLING, FULL = 15.0, 20.0, 0.015, 95_000.0
SCREEN_TIME = 0.06  # seconds between the instants that are averaged
# Instants in an interval, and arcseconds per pixel. Few instants leave strong speckles.
SCENES = {"speckles": (4, 0.12), "long reads": (16, 0.2)}


def stamps(seed: int, instants: int, scale: float) -> np.ndarray:
    """Return (STARS, INTERVALS, STAMP, STAMP) images through a 3.5 m telescope in the H band."""
    path = Path(gettempdir()) / f"astro_sutr_turbulence_{seed}_{instants}_{scale}.npy"
    if path.exists():
        return np.load(path)
    rng = np.random.default_rng(seed)
    air = galsim.Atmosphere(
        screen_size=51.2,
        screen_scale=0.1,
        altitude=[0, 5, 11],
        r0_500=0.16,
        r0_weights=[0.6, 0.25, 0.15],
        L0=25,
        speed=rng.uniform(6, 20, 3).tolist(),
        direction=[angle * galsim.degrees for angle in rng.uniform(0, 360, 3)],
        rng=galsim.BaseDeviate(seed),
    )
    pupil = galsim.Aperture(3.5, obscuration=0.3, pupil_plane_scale=0.03, pupil_plane_size=7.68)
    found = np.empty((STARS, INTERVALS, STAMP, STAMP))
    for star, angles in enumerate(rng.uniform(-40, 40, (STARS, 2))):
        options = {"aper": pupil, "theta": tuple(one * galsim.arcsec for one in angles)}
        options |= {"exptime": instants * SCREEN_TIME, "time_step": SCREEN_TIME}
        shift = rng.uniform(-0.5, 0.5, 2)
        for i in range(INTERVALS):
            psf = air.makePSF(1600, t0=i * options["exptime"], **options)
            found[star, i] = psf.drawImage(nx=STAMP, ny=STAMP, scale=scale, offset=shift).array
    np.save(path, found := np.maximum(found, 0))
    return found


def coupled(frames: np.ndarray) -> np.ndarray:
    """Apply interpixel capacitance."""
    kernel = COUPLING * np.array([[0, 1, 0], [1, 1 / COUPLING - 4, 1], [0, 1, 0]])
    return ndimage.convolve(frames, kernel[None], mode="nearest")


def starlight(seed: int, scene: str, faintest: float, brightest: float) -> np.ndarray:
    """Return the electrons (INTERVALS, SIZE, SIZE) of 36 stars, under a cloud for odd seeds."""
    rng, images = np.random.default_rng([seed, 1]), stamps(seed, *SCENES[scene])
    light = np.zeros((INTERVALS, SIZE, SIZE))
    for k, flux in enumerate(rng.permutation(np.geomspace(faintest, brightest, 36))):
        y, x = 41 * np.array(divmod(k, 6)) + rng.integers(0, 16, 2)
        light[:, y : y + STAMP, x : x + STAMP] += flux * np.rot90(images[k % STARS], k // 6, (1, 2))
    time = np.linspace(0, 1, INTERVALS)[:, None, None]
    return light * (1 - 0.6 * (seed % 2) * np.exp(-0.5 * ((time - rng.random()) / 0.15) ** 2))


def hits_of(rng: np.random.Generator) -> np.ndarray:
    """Return the charge of 300 hits of one pixel, and of 20 tracks of up to 40."""
    charge = np.zeros((INTERVALS, SIZE, SIZE))
    for length in [1] * 300 + list(range(2, 42, 2)):
        angle, steps = rng.uniform(0, np.pi), np.arange(length)
        y, x = (rng.uniform(0, SIZE) + steps * side(angle) for side in (np.sin, np.cos))
        size = np.exp(rng.uniform(np.log(300), np.log(20_000))) * rng.uniform(0.8, 1.2, length)
        charge[rng.integers(INTERVALS), y.astype(int) % SIZE, x.astype(int) % SIZE] = size
    return charge


def observed(charge: np.ndarray, rng: np.random.Generator, full: float = np.inf) -> sutr.RampCube:
    """Return the reads of the charge in each interval, a second apart."""
    reads = coupled(np.concatenate([0 * charge[:1], charge]).cumsum(axis=0))
    reads = np.minimum(reads + rng.normal(0, READ_NOISE, reads.shape), 1.05 * full)
    return sutr.RampCube(
        reads * u.electron,
        read_time=1 * u.s,
        read_noise=READ_NOISE * u.electron,
        saturation=full * u.electron if np.isfinite(full) else None,
    )


def rms(values: np.ndarray) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(values**2)))


def scores(seed: int, scene: str) -> dict[str, float]:
    """Return the measures of one exposure with hits, and of one that saturates."""
    rng, stars = np.random.default_rng([seed, 2]), starlight(seed, scene, 300, 60_000)
    hits, photons = hits_of(rng), rng.poisson(stars + SKY).astype(float)
    cube, truth = observed(photons + hits, rng), coupled(stars + SKY).mean(axis=0)
    result = sutr.ramp_process(cube)
    image, jump = result.image, result.image.flags & sutr.Flag.JUMP > 0
    clean = (truth > SKY + 10) & ~ndimage.binary_dilation(hits.any(axis=0))
    floor = (cube.data[-1] - cube.data[0]) / INTERVALS - truth
    found = {
        "lit pixels: error over last minus first": rms((image.data - truth)[clean])
        / rms(floor[clean]),
        "lit pixels: rms pull": rms(((image.data - truth) / image.uncertainty.array)[clean]),
        "lit pixels: false jumps (%)": 100 * jump[clean].mean(),
        "hits above 1,000 e found (%)": 100 * jump[hits.max(axis=0) > 1000].mean(),
        "warnings": len(result.warnings),
    }

    stars = starlight(seed, scene, 2000, 2_000_000)
    cube = observed(rng.poisson(stars + SKY).astype(float), rng, FULL)
    image, truth = sutr.ramp_process(cube).image, coupled(stars + SKY).mean(axis=0)
    full = (image.flags & sutr.Flag.SATURATED > 0) & ~image.mask
    ours, steady = ((one.data / truth)[full] for one in (image, sutr.fit_ramp(cube)))
    return found | {
        "saturated: least rate over the truth": ours.min(),
        "saturated: error over the constant fit's": rms(ours - 1) / rms(steady - 1),
        "saturated: rms pull": rms(((image.data - truth) / image.uncertainty.array)[full]),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sutr.SutrWarning)
    seeds = range(1, 1 + (int(sys.argv[1]) if len(sys.argv) > 1 else 10))
    for scene in SCENES:
        runs = [scores(seed, scene) for seed in seeds]
        print(f"\n{scene}")
        for name in runs[0]:
            values = np.array([run[name] for run in runs])
            print(f"{name:44}{values.min():8.3f} to {values.max():.3f}, mean {values.mean():.3f}")
