"""How the light of a spectrograph's fibers falls on the detector."""

import numpy as np
from numpy.polynomial.polynomial import polyfit, polyval
from scipy import ndimage

from ..core.traces import Traces
from ..solvers.base.layout import gauss_hermite
from .exposure import Light
from .flaws import Flaws

CORE_REACH = 6  # sigma
WING_SCALE, WING_REACH = 4.0, 24  # pixels; what lies beyond is a quarter of a percent of the wings
SCATTER = 60.0  # sigma in pixels
COARSE = 8  # columns in one cell of the scattered light, which is smooth
# Gauss-Hermite heights across APOGEE's green chip at Apache Point, as ApogeeReduction.jl has them
# for fibers 30, 150 and 280.
APOGEE = polyfit(
    [-0.8, 0.0, 0.87],
    [
        [-0.0645, 0.0126, -0.0269, 0.0286, -0.0011, 0.0062],
        [-0.0626, 0.0028, -0.0163, 0.0176, 0.0009, 0.0055],
        [0.0334, 0.0130, 0.0215, 0.0299, 0.0021, 0.0066],
    ],
    2,
)


def _core(offsets: np.ndarray, sigma: np.ndarray, heights: np.ndarray | None) -> np.ndarray:
    """Return the share of a fiber's light in pixels at some offsets from its center."""
    if heights is None:
        return np.exp(-0.5 * (offsets / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
    return np.maximum(gauss_hermite(offsets, np.sqrt(sigma**2 - 1 / 12), heights), 0)


def _spread(
    traces: Traces, rows: int, spectra: np.ndarray, flaws: Flaws
) -> list[tuple[int, np.ndarray]]:
    """Return each fiber's first row and its light there, (components, rows, columns)."""
    assert traces.sigma is not None
    patches, wings = [], flaws.wings
    for center, sigma, light in zip(
        traces.centers, traces.sigma, np.swapaxes(spectra, 0, 1), strict=True
    ):
        reach = WING_REACH if wings else CORE_REACH * sigma.max()
        first = int(np.clip(center.min() - reach, 0, rows))
        y = np.arange(first, min(int(center.max() + reach) + 1, rows))[:, None]
        heights = polyval(2 * center.mean() / rows - 1, APOGEE) if flaws.apogee_profile else None
        profile = _core(y - center, sigma, heights)
        if wings:
            profile += wings * (
                np.exp(-np.abs(y - center) / WING_SCALE) / (2 * WING_SCALE) - profile
            )
        patches.append((first, light[:, None] * profile))
    return patches


def _drifting(
    traces: Traces, rows: int, spectra: np.ndarray, curves: np.ndarray, drift: float, flaws: Flaws
) -> Light:
    """Return the light of traces that move steadily across ``drift`` rows."""
    count, shape = curves.shape[2], (rows, spectra.shape[2])
    frames, sky = np.empty((count, *shape), np.float32), np.zeros(shape)
    for i in range(count):
        moved = traces.replace(centers=traces.centers + drift * ((i + 0.5) / count - 0.5))
        now = spectra * curves[:, :, i].T[:, :, None]
        light = Light.of_patches(_spread(moved, rows, now, flaws), curves, shape)
        frames[i] = light.total
        sky += light.sky / count
    return Light.of_frames(frames, sky)


def _with_haze(light: Light, traces: Traces, spectra: np.ndarray, curves: np.ndarray) -> Light:
    """Add the scattered light of ``spectra`` (2, fibers, columns), which follows their curves."""
    rows, columns = light.total.shape
    offsets = (np.arange(rows)[:, None] - traces.centers.mean(axis=1)) / SCATTER
    down = np.exp(-0.5 * offsets**2) / (SCATTER * np.sqrt(2 * np.pi))
    smooth = ndimage.gaussian_filter1d(spectra, SCATTER, axis=2, mode="constant")
    cell = np.arange(columns) // COARSE
    smooth = np.add.reduceat(smooth, np.arange(0, columns, COARSE), axis=2) / np.bincount(cell)
    mean = (down @ smooth)[:, :, cell]
    coarse = down @ np.einsum("kjx,jki->ijx", smooth, curves)

    def course(pixels: slice) -> np.ndarray:
        y, x = np.divmod(np.arange(pixels.start, pixels.stop), columns)
        return light.course(pixels) + coarse[:, y, cell[x]]

    return Light(light.total + mean.sum(axis=0), light.sky + mean[1], course)


def fiber_light(
    traces: Traces,
    rows: int,
    spectra: np.ndarray,
    curves: np.ndarray,
    flaws: Flaws | None,
    drift: float = 0,
) -> Light:
    """Return the light of star and sky ``spectra`` (2, fibers, columns) with their ``curves``."""
    flaws = flaws or Flaws()
    scattered = flaws.scattered
    direct, shape = spectra * (1 - scattered), (rows, spectra.shape[2])
    if drift:
        light = _drifting(traces, rows, direct, curves, drift, flaws)
    else:
        light = Light.of_patches(_spread(traces, rows, direct, flaws), curves, shape)
    return _with_haze(light, traces, spectra * scattered, curves) if scattered else light


def with_ends(
    spectra: np.ndarray, ends: np.ndarray, sky: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return spectra and curves for stars whose curves run from ``ends[0]`` to ``ends[1]``.

    ``share`` says how far along that each column is.
    """
    star, airglow = spectra
    return np.array([star * (1 - share), airglow, star * share]), np.stack(
        [ends[0], sky, ends[1]], axis=1
    )
