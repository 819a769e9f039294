"""Darks and evenly lit flats."""

import numpy as np

from ..support import arguments
from ..support.config import check_size
from ..support.exceptions import SutrError
from ..support.types import Number, Numbers, Seed
from . import amounts
from .exposure import Exposure, Light, observe
from .flaws import Flaws

VIGNETTING = 0.3  # of the light is lost in the corners


def calibration_exposure(
    shape: Numbers = (256, 256),
    reads: int = 30,
    *,
    brightness: Number = 0.0,
    dark: Number = 0.1,
    cosmic_rays: Number = 0.002,
    saturation: Number | None = 70_000,
    flaws: Flaws | None = None,
    previous: Exposure | None = None,
    seed: Seed = None,
) -> Exposure:
    """Simulate a dark, or a steady lamp that lights the whole detector.

    Parameters
    ----------
    shape : tuple of int, optional
        Rows and columns.
    reads : int, optional
        How many, at 10.647 s apart.
    brightness : float, optional
        Electrons per read in the middle; the corners get 70% of that. By default, none.
    dark : float, optional
        Dark current in electrons per read.
    cosmic_rays : float, optional
        Hits per pixel in the exposure.
    saturation : float or None, optional
        Electrons at which a pixel clips.
    flaws : `Flaws`, optional
        Those of the detector. With a ``gain``, the cube is raw, as
        `~astro_sutr.calibrate_detector` takes it.
    previous : `Exposure`, optional
        One that ended 200 s before this one starts, and leaves its persistence.
    seed : int or `~numpy.random.Generator`, optional
        Makes the result repeatable.

    Returns
    -------
    exposure : `Exposure`
    """
    sides, hidden = arguments.labels("shape", shape)
    if sides.shape != (2,) or hidden is not None or not sides.all():
        raise SutrError("shape must be the numbers of rows and columns.")
    reads, (rows, columns) = arguments.whole("reads", reads, 2), sides.tolist()
    check_size((reads, rows, columns))
    y, x = np.linspace(-1, 1, rows)[:, None], np.linspace(-1, 1, columns)
    lamp = amounts.light("brightness", brightness) * (1 - VIGNETTING * (x**2 + y**2) / 2)
    parts = observe(
        Light(lamp, 0 * lamp, lambda pixels: np.tile(lamp.ravel()[pixels], (reads - 1, 1))),
        reads,
        arguments.generator(seed),
        cosmic_rays=cosmic_rays,
        dark=amounts.light("dark", dark),
        saturation=saturation,
        flaws=None if flaws is None else arguments.instance("flaws", flaws, Flaws),
        previous=previous,
    )
    parts["cube"].meta["IMAGETYP"] = "Flat" if lamp.any() else "Dark"
    return Exposure(**parts, b=np.ones((1, reads - 1)), sky=np.ones(reads - 1))
