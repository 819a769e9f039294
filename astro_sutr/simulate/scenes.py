"""Whole detectors: a fiber spectrograph, its flat, and a camera."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.time import Time

from .. import checks
from ..config import check_size
from ..cube import RampCube
from ..exceptions import SutrError
from ..traces import Traces
from . import weather
from .ramps import Seed, expose

# Like APOGEE's detectors. Brightness below is in electrons per read of this length.
READ_TIME = 10.647
READ_NOISE = 19.0
SPACING = 6.6
START = "2026-01-15T06:00:00"


@dataclass(frozen=True, repr=False)
class Exposure:
    """A simulated exposure and its truth. Rates are averages over the exposure."""

    cube: RampCube
    """The reads, in electrons."""

    rate: u.Quantity
    """True rate of each pixel, without dark current."""

    sky_rate: u.Quantity
    """The part of that which is sky."""

    dark: u.Quantity
    """Dark current, which the reads include."""

    b: np.ndarray
    """True curve of each fiber, shape (fibers, differences); one row for an image."""

    sky: np.ndarray
    """True curve of the sky at mid-detector."""

    hits: Table
    """The cosmic rays: ``read`` (the first that shows it), ``y``, ``x`` and ``electrons``."""

    traces: Traces | None = None
    """The true traces."""

    spectra: u.Quantity | None = None
    """True light of each fiber, star plus sky, shape (fibers, columns)."""

    stars: u.Quantity | None = None
    """Mean rate of each fiber's star in one column; 0 for sky and dead fibers."""

    def __repr__(self) -> str:
        what = "an image" if self.traces is None else f"{len(self.traces)} fibers"
        return f"<Exposure: {what}, {self.cube.shape[0]} reads, {len(self.hits)} cosmic rays>"


def _spread(traces: Traces, rows: int, spectra: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Return each fiber's first row and its light there, (components, rows, columns)."""
    assert traces.sigma is not None
    patches = []
    for center, sigma, light in zip(
        traces.centers, traces.sigma, np.swapaxes(spectra, 0, 1), strict=True
    ):
        reach = 6 * sigma.max()
        first = int(np.clip(center.min() - reach, 0, rows))
        y = np.arange(first, min(int(center.max() + reach) + 1, rows))[:, None]
        profile = np.exp(-0.5 * ((y - center) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
        patches.append((first, light[:, None] * profile))
    return patches


def _observe(
    patches: list[tuple[int, np.ndarray]],
    curves: np.ndarray,
    shape: tuple[int, int],
    dark: float,
    cosmic_rays: float,
    saturation: float | None,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Expose patches of (source, sky) light that follow ``curves`` (patches, 2, n)."""
    reads, (_, columns) = curves.shape[2] + 1, shape
    curves = np.concatenate([curves[..., :1], curves], axis=2)  # from reset to the first read
    rates = np.zeros((2, *shape))
    for first, light in patches:
        rates[:, first : first + light.shape[1]] += light

    def expected(pixels: slice) -> np.ndarray:
        mean = np.full((reads, pixels.stop - pixels.start), float(dark))
        for (first, light), curve in zip(patches, curves, strict=True):
            start = first * columns
            low, high = max(pixels.start, start), min(pixels.stop, start + light[0].size)
            if low < high:
                part = light.reshape(2, -1)[:, low - start : high - start]
                mean[:, low - pixels.start : high - pixels.start] += curve.T @ part
        return mean

    noise = np.full(rates[0].size, READ_NOISE)
    data = expose(expected, np.ones(reads, int), noise, rng, np.float32).reshape(reads, *shape)
    count = rng.poisson(cosmic_rays * noise.size)
    read, y, x = (
        rng.integers(low, high, count) for low, high in ((1, reads), (0, shape[0]), (0, columns))
    )
    electrons = np.exp(rng.uniform(np.log(100), np.log(20_000), count))
    for k in range(1, reads):
        np.add.at(data[k], (y[read <= k], x[read <= k]), electrons[read <= k])
    if saturation is not None:
        np.minimum(data, saturation, out=data)
    cube = RampCube(
        data,
        unit=u.electron,
        read_time=READ_TIME * u.s,
        read_noise=READ_NOISE * u.electron,
        saturation=None if saturation is None else saturation * u.electron,
        start=Time(START),
        meta={"OBJECT": "simulated", "DATE-OBS": START},
    )
    per_read = checks.RATE / READ_TIME
    return {
        "cube": cube,
        "rate": rates.sum(axis=0) * per_read << checks.RATE,
        "sky_rate": rates[1] * per_read << checks.RATE,
        "dark": dark * per_read << checks.RATE,
        "hits": Table({"read": read, "y": y, "x": x, "electrons": electrons}),
    }


def _lines(x: np.ndarray, centers: np.ndarray, heights: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((x[:, None] - centers) / width) ** 2) @ heights


def _template(name: str, values: Any, columns: int) -> np.ndarray:
    values = checks.numbers_in(name, values)
    if values.shape != (columns,) or not (np.all(values >= 0) and np.median(values) > 0):
        raise SutrError(f"{name} must hold {columns} values, none negative.")
    return values / np.median(values)


def _geometry(rows: np.ndarray, columns: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return curved traces with their widths, and each fiber's shift along the spectrum."""
    x = (np.arange(columns) - columns / 2) / 1024
    side = (rows - rows.mean())[:, None] / 1024
    return {
        "centers": rows[:, None] + 1.5 * x + (1 + 4 * side) * x**2,
        "sigma": 1.1 + 0.08 * x**2 + 0.08 * side**2 + rng.normal(0, 0.02, side.shape),
        "shift": 6 * side**2 + rng.uniform(-0.5, 0.5, side.shape),
    }


def _check_sizes(reads: int, cloud: float, **sizes: int) -> None:
    for name, size in sizes.items():
        checks.whole(name, size, 1)
    checks.whole("reads", reads, 2)
    if not 0 <= cloud < 1:
        raise SutrError(f"cloud is {cloud}; it must be from 0 (clear) to below 1.")


def fiber_exposure(
    fibers: int = 300,
    columns: int = 2048,
    reads: int = 33,
    *,
    cloud: float = 0.6,
    gradient: float = 0.1,
    scatter: float | None = None,
    sky_drift: float = 0.15,
    brightness: tuple[float, float] = (3, 3000),
    sky_continuum: float = 5.0,
    sky_fibers: float = 0.12,
    dead_fibers: float = 0.01,
    dark: float = 0.1,
    cosmic_rays: float = 0.002,
    saturation: float | None = 35_000,
    star_spectrum: Any = None,
    sky_spectrum: Any = None,
    rows: Any = None,
    seed: Seed = None,
) -> Exposure:
    """Simulate a fiber spectrograph like APOGEE under a passing cloud.

    Reads come every 10.647 s with 19 electrons of noise, and rows are read in turn.
    Traces are curved, overlap, and lie 6.6 rows apart. Light is in electrons per
    read, summed across a fiber in one column.

    Parameters
    ----------
    fibers, columns, reads : int, optional
        The size. 300 fibers take 2048 rows.
    cloud : float, optional
        The share of starlight that the cloud takes at its thickest.
    gradient : float, optional
        How much thicker, as a fraction, the cloud is at the field's edge.
    scatter : float, optional
        The rms of each fiber's own variation; by default 0.003 + 0.012 ``cloud``.
    sky_drift : float, optional
        The fraction by which the sky drifts.
    brightness : tuple of float, optional
        Faintest and brightest star; they are spread evenly in magnitude.
    sky_continuum : float, optional
        The sky between its lines, which reach 300 times as high.
    sky_fibers, dead_fibers : float, optional
        The fractions of fibers that see only sky, and nothing.
    dark : float, optional
        Dark current in each pixel.
    cosmic_rays : float, optional
        Hits per pixel in the exposure, of 100 to 20,000 electrons.
    saturation : float or None, optional
        Electrons at which a pixel clips.
    star_spectrum, sky_spectrum : array-like, optional
        Shapes to use, with one value for each column; their medians are scaled to
        a star's brightness and to ``sky_continuum``.
    rows : array-like, optional
        Each fiber's row at mid-detector, in place of ``fibers``.
    seed : int or `~numpy.random.Generator`, optional
        Makes the result repeatable.

    Returns
    -------
    exposure : `Exposure`
    """
    _check_sizes(reads, cloud, fibers=fibers, columns=columns)
    check_size((reads, 7 * fibers * columns))
    rng = np.random.default_rng(seed)
    if rows is None:
        height = 2048 if fibers == 300 else int(SPACING * fibers) + 24
        offsets = SPACING * (np.arange(fibers) - (fibers - 1) / 2)
        rows = height / 2 + offsets + rng.normal(0, 0.08, fibers)
    else:
        rows = checks.numbers_in("rows", rows)
        fibers, height = len(rows), 2048 if 1900 < rows.max() < 2040 else int(rows.max()) + 14
    geometry = _geometry(rows, columns, rng)
    is_sky, dead = np.zeros((2, fibers), bool)
    is_sky[
        ((np.arange(count := round(sky_fibers * fibers)) + 0.5) * fibers / max(count, 1)).astype(
            int
        )
    ] = True
    inner = np.flatnonzero(~is_sky[1:-1]) + 1
    dead[rng.permutation(inner)[: round(dead_fibers * fibers)]] = True
    radius, angle = np.sqrt(rng.uniform(size=fibers)), rng.uniform(0, 2 * np.pi, fibers)
    positions = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    x = np.arange(columns, dtype=float)
    along = x + geometry.pop("shift")
    wavelength = (16156.84 - 0.28244 * (along - 1023)) * u.AA
    traces = Traces(**geometry, wavelength=wavelength, sky=is_sky, positions=positions)  # type: ignore[arg-type]

    if star_spectrum is None:
        depth = _lines(
            x, rng.uniform(0, columns, columns // 20), rng.exponential(0.2, columns // 20), 1.8
        )
        star_spectrum = np.exp(-depth) * (1 - 0.15 * ((x - columns / 2) / 1024) ** 2)
    if sky_spectrum is None:
        heights = np.exp(rng.uniform(np.log(2), np.log(300), columns // 45 + 1))
        sky_spectrum = 1 + _lines(x, rng.uniform(0, columns, len(heights)), heights, 1.2)
    star, sky = (
        _template("star_spectrum", star_spectrum, columns),
        _template("sky_spectrum", sky_spectrum, columns),
    )
    stars = rng.permutation(np.geomspace(brightness[1], brightness[0], fibers)) * ~(is_sky | dead)
    velocity, throughput = rng.uniform(-20, 20, (fibers, 1)), rng.uniform(0.85, 1.15, (fibers, 1))
    starlight = np.interp(along + velocity, x, star)
    starlight *= (stars / starlight.mean(axis=1))[:, None]
    spectra = np.array(
        [starlight, sky_continuum * throughput * ~dead[:, None] * np.interp(along, x, sky)]
    )

    time = weather.instants(reads, rows / height - 0.5)
    depth = np.clip(cloud * (1 + gradient * positions[:, 0]), 0, 1)[:, None, None]
    own = (0.003 + 0.012 * cloud if scatter is None else scatter) * weather.wander(
        time, rng, 8, False
    )
    b = weather.averaged((1 - depth * weather.cloud_cover(time, rng)) * (1 + own))
    airglow = weather.airglow(time, rng, sky_drift)
    patches, curves = _spread(traces, height, spectra), np.stack([b, airglow], axis=1)
    per_read = checks.RATE / READ_TIME
    return Exposure(
        **_observe(patches, curves, (height, columns), dark, cosmic_rays, saturation, rng),
        b=b,
        sky=airglow[fibers // 2],
        traces=traces,
        spectra=spectra.sum(axis=0) * per_read << checks.RATE,
        stars=stars * per_read << checks.RATE,
    )


def fiber_flat(
    exposure: Exposure, reads: int = 8, *, brightness: float = 6000, seed: Seed = None
) -> Exposure:
    """Simulate a steady lamp through the fibers of an exposure; dead fibers stay dark.

    Parameters
    ----------
    exposure : `Exposure`
        From `fiber_exposure`.
    reads : int, optional
        How many reads to take.
    brightness : float, optional
        Electrons per read in one column of a fiber.
    seed : int or `~numpy.random.Generator`, optional
        Makes the result repeatable.

    Returns
    -------
    flat : `Exposure`
    """
    if exposure.traces is None or exposure.spectra is None:
        raise SutrError("exposure has no fibers; use one from fiber_exposure.")
    rng, traces = np.random.default_rng(seed), exposure.traces.replace(sky=None)
    levels = brightness * rng.uniform(0.8, 1.2, len(traces)) * exposure.spectra.value.any(axis=1)
    lamp = levels[:, None] * np.linspace(0.9, 1.1, traces.centers.shape[1])
    curves, shape = (
        np.ones((len(traces), 2, checks.whole("reads", reads, 2) - 1)),
        exposure.rate.shape,
    )
    patches = _spread(traces, shape[0], np.array([lamp, 0 * lamp]))
    parts = _observe(patches, curves, shape, 0, 2e-4, None, rng)
    parts["cube"].meta["IMAGETYP"] = "QuartzFlat"
    per_read = checks.RATE / READ_TIME
    return Exposure(
        **parts,
        b=curves[:, 0],
        sky=curves[0, 1],
        traces=traces,
        spectra=lamp * per_read << checks.RATE,
        stars=levels * per_read << checks.RATE,
    )


def image_exposure(
    size: int = 512,
    reads: int = 33,
    *,
    cloud: float = 0.6,
    background: float = 200.0,
    sky_drift: float = 0.15,
    cosmic_rays: float = 0.002,
    seed: Seed = None,
) -> Exposure:
    """Simulate an image of stars under a passing cloud, on a sky that the cloud does not dim.

    Parameters
    ----------
    size, reads : int, optional
        Pixels on a side, and reads. There is a star for every 1000 pixels, with a peak
        of 10 to 2000 electrons per read.
    cloud : float, optional
        The share of starlight that the cloud takes at its thickest.
    background : float, optional
        The sky, in electrons per read in each pixel.
    sky_drift : float, optional
        The fraction by which the sky drifts.
    cosmic_rays : float, optional
        Hits per pixel in the exposure.
    seed : int or `~numpy.random.Generator`, optional
        Makes the result repeatable.

    Returns
    -------
    exposure : `Exposure`
    """
    _check_sizes(reads, cloud, size=size)
    check_size((reads, size, size))
    rng, count, axis = np.random.default_rng(seed), size**2 // 1000 + 1, np.arange(size)
    y, x = (np.exp(-0.5 * ((axis - rng.uniform(0, size, (count, 1))) / 2.0) ** 2) for _ in "yx")
    stars = y.T * np.geomspace(2000, 10, count) @ x
    time = weather.instants(reads, np.zeros(1))
    b = weather.averaged(1 - cloud * weather.cloud_cover(time, rng))
    sky = weather.airglow(time, rng, sky_drift)
    light = np.array([stars, np.full_like(stars, background)])
    parts = _observe(
        [(0, light)], np.stack([b, sky], axis=1), (size, size), 0, cosmic_rays, None, rng
    )
    return Exposure(**parts, b=b, sky=sky[0])
