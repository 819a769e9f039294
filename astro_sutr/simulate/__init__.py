"""Simulated exposures with their truth: Poisson photons and Gaussian read noise."""

from .apogee import write_apz
from .ramps import ramp
from .scenes import Exposure, fiber_exposure, fiber_flat, image_exposure

__all__ = ["Exposure", "fiber_exposure", "fiber_flat", "image_exposure", "ramp", "write_apz"]
