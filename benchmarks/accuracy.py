"""Score ramp_process against the truth of simulated detectors; the worst of ten seeds counts.

python benchmarks/accuracy.py [chips] [effects] [calibration] [seeing] [curves] [saturated] [sound]
"""

import sys
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import product

import astropy.units as u
import numpy as np
from numpy.polynomial import Polynomial
from scipy.ndimage import binary_dilation

import astro_sutr as sutr
from astro_sutr import simulate
from astro_sutr.simulate import weather
from astro_sutr.simulate.electronics import pixels_of
from astro_sutr.simulate.exposure import READ_TIME
from astro_sutr.validation.scene import (
    calibrated,
    known_of,
    pixel_classes,
    score,
    score_exposure,
    traces_of,
)
from astro_sutr.validation.seeing import score_stars

SEEDS = range(1, 11)


def fiber_scores(cloud: float, seed: int) -> dict[str, list[float]]:
    """Return each measure's values for one exposure, over its classes of pixel or fiber."""
    scene = simulate.fiber_exposure(cloud=cloud, flaws=simulate.Flaws.realistic(), seed=seed)
    result = sutr.ramp_process(scene.cube, traces_of(scene, seed), **known_of(scene))
    image, constant = result.image, sutr.fit_ramp(calibrated(scene))
    classes, found = pixel_classes(scene).values(), score_exposure(result, scene)
    bias, width, chi2 = zip(*(score(image, scene, where) for where in classes), strict=True)
    inflation = image.uncertainty.array / constant.uncertainty.array
    stars = scene.stars.value * READ_TIME
    rms = np.std([b.value for b in result.bvectors] - scene.b, axis=1)
    hits, hit = scene.hits[scene.hits["electrons"] > 600], np.zeros(image.shape, bool)
    hit[scene.hits["y"], scene.hits["x"]] = True
    clean = (scene.rate.value * READ_TIME > 10) & ~binary_dilation(hit)
    jumps = image.flags & sutr.Flag.JUMP > 0
    whole = image.flags[hits["y"], hits["x"]] & sutr.Flag.SATURATED == 0
    return {
        "mean error of a class (sigma)": bias,
        "the same, constant-flux fit": [score(constant, scene, where)[0] for where in classes],
        "pull width of a class": width,
        "chi2/dof of a class": chi2,
        "errors over the constant fit's": [np.nanmean(inflation[where]) for where in classes],
        "rms error of b, fibers above 300 e/read": rms[stars > 300],
        "rms error of b, fibers below 30 e/read": rms[stars < 30],
        "median chi2/dof of b": [found.curves],
        "fibers called variable (%)": [100 * result.applied.mean()],
        "fibers called chromatic (%)": [100 * result.chromatic.mean()],
        "rms pull of the spectra": [found.spectra],
        "largest mean pull of a fiber": [found.worst_fiber],
        "scale of the spectra": [found.scale],
        "hits above 600 e flagged (%)": [100 * jumps[hits["y"], hits["x"]][whole].mean()],
        "clean lit pixels flagged (%)": [100 * jumps[clean].mean()],
        "warnings": [len(result.warnings)],
        "image: mean error of a class (sigma)": image_bias(cloud, seed),
    }


def effects() -> None:
    """Print the scores of 48 fibers with each flaw, with no calibration, over 20 exposures."""
    flaws = {
        "none": {},
        "1/f noise": {"shared_noise": 8, "output_noise": 3},
        "profile": {"apogee_profile": True, "wings": 0.02},
        "scattered light": {"scattered": 0.03},
        "settling": {"settling": 60},
    }
    flaws["all four"] = {key: value for one in flaws.values() for key, value in one.items()}
    flaws["with a border"] = flaws["all four"] | {"border": 4}
    print(f"\n{'Flaw':16}bias: mean  worst   chi2 of b  variable     rms pull  worst fiber")
    for name, chosen in flaws.items():
        runs, variable = [], []
        for seed, cloud in product(SEEDS, (0.6, 0)):
            options = {"cloud": cloud, "dark": 0, "flaws": simulate.Flaws(**chosen), "seed": seed}
            scene = simulate.fiber_exposure(48, 512, **options)
            if cloud:
                flat = sutr.ramp_process(simulate.fiber_flat(scene, seed=seed).cube).image
                traces = sutr.find_traces(flat).replace(sky=scene.traces.sky)
            runs.append(score_exposure(result := sutr.ramp_process(scene.cube, traces), scene))
            variable += [result.applied.mean()] * (not cloud)
        bias, chi2, pull, worst, _ = map(np.array, zip(*runs, strict=True))
        print(
            f"{name:16}{np.abs(bias.mean(axis=0)).max():10.2f}{np.abs(bias).max():7.2f}"
            f"{np.median(chi2):6.2f} ({chi2.min():.2f}-{chi2.max():.2f}){max(variable):10.0%}"
            f"{pull.min():9.2f}-{pull.max():.2f}{worst.max():13.2f}"
        )


def calibration() -> None:
    """Print how well 6 darks and 8 flats of 30 reads calibrate a detector of 256 x 256 pixels."""
    rows = []
    for seed in SEEDS:
        flaws = replace(simulate.Flaws.realistic(), gain=1.9, nonlinearity=0.03, serial=seed)
        flaws, rng = replace(flaws, hot=0.005, dead=0.002), np.random.default_rng(seed)
        expose = partial(simulate.calibration_exposure, flaws=flaws, seed=rng)
        flats = [expose(brightness=level) for level in np.geomspace(300, 4500, 8)]
        darks = [expose(previous=flats[6])]
        darks += [expose(previous=darks[0]), *(expose() for _ in range(4))]
        for one in flats[:6] + flats[7:] + darks[2:]:
            one.cube.start -= 1 * u.day
        found = sutr.calibrate_detector(*([one.cube for one in part] for part in (darks, flats)))
        lamps = [expose(brightness=level) for level in (200, 2000)]
        faint, bright = (sutr.ramp_process(lamp.cube, detector=found) for lamp in lamps)
        after = partial(sutr.ramp_process, expose(previous=lamps[1]).cube, detector=found)
        sums = [
            np.nansum(r.image.data) / lamp.rate.value[~r.image.mask].sum()
            for r, lamp in zip((faint, bright), lamps, strict=True)
        ]
        b = bright.bvectors[0].value
        rows.append(
            {
                "gain over the truth": np.median(found.gain.value) / 1.9,
                "read noise over 19 e": np.median(found.read_noise.value) / 19,
                "coupling (%)": 100 * found.coupling,
                "hot pixels masked (%)": 100
                * found.mask[pixels_of(found.shape, flaws).hot > 0].mean(),
                "trend of a lamp's b (%)": 100
                * np.ptp(Polynomial.fit(np.arange(len(b)), b, 2).linspace()[1]),
                "error of a tenfold ratio (%)": 100 * (sums[1] / sums[0] - 1),
                "persistence left (%)": 100
                * np.nanmean(after(previous=bright).image.data)
                / np.nanmean(after().image.data),
            }
        )
    print()
    for name in rows[0]:
        print(f"{name:32}{min(r[name] for r in rows):9.3f} to {max(r[name] for r in rows):.3f}")


def image_bias(cloud: float, seed: int) -> list[float]:
    """Return the mean pulls of sky, faint and bright pixels in an image."""
    scene = simulate.image_exposure(cloud=cloud, seed=seed)
    image, stars = (
        sutr.ramp_process(scene.cube).image,
        (scene.rate - scene.sky_rate).value * READ_TIME,
    )
    return [
        score(image, scene, where)[0]
        for where in (stars < 1, (stars > 5) & (stars < 50), stars > 50)
    ]


def seeing() -> None:
    """Print the worst of each measure for stars whose width and center wander."""
    image, slit = simulate.image_exposure, simulate.slit_exposure
    wander = {"seeing": 0.25, "jitter": 0.3}
    scenes = {
        "image, sky of 200 e/read": partial(image, 768, moffat=3, width=1.4, **wander),
        "image, sky of 5 e/read": partial(image, 768, moffat=3, background=5, **wander),
        "the same, 9 reads": partial(image, 768, 9, moffat=3, background=5, **wander),
        "slit": partial(slit, **wander),
        "slitless": partial(slit, sky_continuum=0, **wander),
    }
    print(f"\n{'Changing seeing':28}  bias  rms pull     over floor   false jumps  hits found")
    for name, scene in scenes.items():
        exposures = (scene(seed=seed) for seed in SEEDS)
        runs = [score_stars(sutr.ramp_process(one.cube).image, one) for one in exposures]
        bias, pull, floor, false, found = (np.array(values) for values in zip(*runs, strict=True))
        print(
            f"{name:28}{np.abs(bias).max():6.2f}  {pull.min():.2f} to {pull.max():.2f} "
            f"{floor.min():.2f} to {floor.max():.2f} {false.max():10.2%} {found.min():12.1%}"
        )


def curves() -> None:
    """Print the scores of flux-weighted times and of the stars' own curves, on 60 fibers."""
    found = defaultdict(list)
    for seed, flaws in product(SEEDS, (None, simulate.Flaws.realistic())):
        kind, scenes = "realistic" if flaws else "ideal", []
        for options in ({"tilt": 0.02}, {"flare": 0.15}):
            scene = simulate.fiber_exposure(60, 512, flaws=flaws, seed=seed, **options)
            scenes.append(
                (
                    scene,
                    sutr.ramp_process(
                        scene.cube, scene.traces.replace(refine=True), **known_of(scene)
                    ),
                )
            )
        (scene, result), (flaring, plain) = scenes
        table, bright = result.mid_times(4), scene.stars.value * READ_TIME > 300
        ends, middles = scene.traces.wavelength[:, [0, -1]], scene.cube.intervals.value.mean(axis=1)
        x = np.asarray(2 * (table["wavelength"] - ends[:, :1]) / np.diff(ends) - 1)
        truth = (scene.b[:, None] + x[..., None] * scene.tilt[:, None]) @ middles / len(middles)
        error = (table["time"].value - truth)[bright]
        table, star, z = (
            plain.light_curves(),
            flaring.stars.argmax(),
            error / table["error"].value[bright],
        )
        quiet = np.isfinite(table["relative"][0]) & (np.arange(60) != star)
        shape = weather.averaged(1 + 0.15 * weather.flare(weather.instants(33, np.zeros(1))))[0] - 1
        for name, value in {
            "rms error of mid-times (s)": np.sqrt(np.mean(error**2)),
            "their rms pull": np.sqrt(np.mean(z**2)),
            "chromatic with no tilt (%)": 100 * plain.chromatic.mean(),
            "flare over its true size": (table["relative"][:, star] - 1) @ shape / (shape @ shape),
            "flare named": table.meta["varied"][star],
            "rms pull of quiet stars": np.nanstd(
                ((table["relative"] - 1) / table["relative_error"])[:, quiet]
            ),
            "quiet stars named (%)": 100 * table.meta["varied"][quiet].mean(),
        }.items():
            found[name, kind].append(float(value))
    print()
    for (name, kind), values in found.items():
        print(
            f"{name:30}{kind:10}{min(values):8.2f} to {max(values):.2f}, mean {np.mean(values):.2f}"
        )


def saturated() -> None:
    """Print the scores of the saturated cores of stars whose width and center wander."""
    rows = []
    for seed, cloud in product(SEEDS, (0.6, 0)):
        options = {"seeing": 0.25, "jitter": 0.3, "moffat": 3, "background": 20, "spill": 1}
        scene = simulate.image_exposure(cloud=cloud, saturation=8000, seed=seed, **options)
        light = sutr.fit_illumination(scene.cube)
        cube = sutr.flag_jumps(scene.cube, light)
        image, truth = sutr.fit_ramp(cube, light, fallback=True), scene.rate.value
        stars = (scene.rate - scene.sky_rate).value * READ_TIME > 100  # Hits saturate the sky too.
        full = (image.flags & sutr.Flag.SATURATED > 0) & ~image.mask & stars
        ours, steady = ((one.data / truth)[full] for one in (image, sutr.fit_ramp(cube)))
        pulls = ((image.data - truth) / image.uncertainty.array)[full]
        error = np.linalg.norm(ours - 1) / np.linalg.norm(steady - 1)
        rows.append((ours.min(), error, np.sqrt(np.mean(pulls**2))))
    names = "least rate over the truth", "error over the constant fit's", "rms pull"
    print()
    for name, values in zip(names, np.transpose(rows), strict=True):
        print(f"Saturated cores: {name:32}{values.min():6.2f} to {values.max():.2f}", end="")
        print(f", rms {np.sqrt(np.mean(values**2)):.2f}")


def sound_exposure(seed: int) -> tuple[simulate.Exposure, dict]:
    """Return an exposure of a random kind that has nothing wrong with it, and its keywords."""
    rng = np.random.default_rng([seed, 19])
    reads, cloud = int(np.geomspace(4, 64, 100)[rng.integers(100)]), rng.choice([0, 0.2, 0.6, 0.9])
    common = {"reads": reads, "cloud": cloud, "cosmic_rays": rng.uniform(0, 0.005), "seed": seed}
    common["sky_drift"], unsteady = rng.uniform(0, 0.3), rng.random() < 0.7
    air = {"seeing": unsteady * rng.uniform(0, 0.3), "jitter": unsteady * rng.uniform(0, 0.5)}
    if seed % 4 == 0:
        star = {"width": rng.uniform(0.9, 2.5), "moffat": rng.choice([None, 2.5, 4])}
        sky = 10 ** rng.uniform(0, 3)
        return simulate.image_exposure(192, background=sky, **star, **air, **common), {}
    if seed % 4 == 1:
        peaks, sky = (
            10 ** rng.uniform(1, 3, rng.integers(1, 4)),
            10 ** rng.uniform(0, 1) * 30 / reads,
        )
        sky = min(sky, 10)
        return simulate.slit_exposure(64, 384, peaks=peaks, sky_continuum=sky, **air, **common), {}
    flaws = simulate.Flaws.realistic() if seed % 4 == 2 else None
    if flaws and reads < 12:  # So short a ramp cannot tell the settling from its light.
        flaws = replace(flaws, settling=0)
    light = {"brightness": (3, 10 ** rng.uniform(2, 3.2)), "drift": rng.choice([0, 0, 0.2])}
    light["sky_continuum"] = min(rng.uniform(1, 8), 150 / reads)
    scene = simulate.fiber_exposure(int(rng.integers(12, 50)), 256, flaws=flaws, **light, **common)
    return scene, {"traces": scene.traces.replace(refine=True), **known_of(scene)}


def sound() -> None:
    """Print the warnings that 400 varied exposures get, none of which deserves one."""
    warned = {}
    for seed in range(400):
        scene, options = sound_exposure(seed)
        checks = sutr.ramp_process(scene.cube, **options).checks
        if not checks["passed"].all():
            warned[seed] = checks["code"][~checks["passed"]].tolist()
    print(f"\n{len(warned)} of 400 sound exposures get a warning: {warned}")


def chips() -> None:
    """Print the range of each measure, under a cloud and under a clear sky."""
    ranges = defaultdict(str)
    for cloud in (0.6, 0):
        runs = [fiber_scores(cloud, seed) for seed in SEEDS]
        for name in runs[0]:
            values = np.concatenate([run[name] for run in runs])
            ranges[name] += f"{f'{values.min():.4f} to {values.max():.4f}':>22}"
    print(f"{'Simulated data':42}{'60% cloud':>22}{'clear sky':>22}")
    for name, line in ranges.items():
        print(f"{name:42}{line}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sutr.SutrWarning)
    for part in (chips, effects, calibration, seeing, curves, saturated, sound):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
