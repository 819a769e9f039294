"""The ways in which a real detector and spectrograph depart from the model."""

from dataclasses import dataclass, fields
from typing import Any, Self

from ..support import arguments
from ..support.exceptions import SutrError
from . import amounts

_CHARGES = ("shared_noise", "output_noise", "odd_even", "settling")


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """What a simulated instrument does beyond the model. By default, nothing.

    Charges are in electrons, and lengths in pixels.

    Examples
    --------
    >>> from astro_sutr import simulate
    >>> simulate.fiber_exposure(8, 64, 5, flaws=simulate.Flaws(shared_noise=8), seed=1).cube.shape
    (5, 76, 64)
    """

    outputs: int = 4
    """Outputs side by side, read at once; every other one is read in reverse."""

    border: int = 0
    """Width of a border of reference pixels, which `~astro_sutr.ramp_process` will use."""

    shared_noise: float = 0.0
    """The rms of 1/f noise that all outputs share. White noise makes up the rest of the 19."""

    output_noise: float = 0.0
    """The rms of each output's own 1/f noise."""

    odd_even: float = 0.0
    """The rms offset of an output's odd columns in each read; the even ones get its opposite."""

    settling: float = 0.0
    """What the light-sensitive pixels gain after the first read, with a time scale of one read."""

    telegraph: float = 0.0
    """The share of pixels that flip between two levels, 100 electrons apart."""

    coupling: float = 0.0
    """The share of a pixel's charge that shows in each of its four neighbors."""

    nonlinearity: float = 0.0
    """The share of the charge that is not counted at 60,000 electrons; it grows in proportion."""

    persistence: float = 0.0
    """The share of the previous exposure's charge that comes back in each e-fold of time."""

    wings: float = 0.0
    """The share of a fiber's light in wings that fall off by a factor of e in 4 pixels."""

    scattered: float = 0.0
    """The share of the fibers' light that is scattered, with a Gaussian sigma of 60 pixels."""

    apogee_profile: bool = False
    """Whether fibers have the profile of APOGEE's green chip, which changes with the row."""
    shift: float = 0.0
    """Rows by which the traces lie above those of the flat."""
    hot: float = 0.0
    """The share of pixels with a dark current of 10 to 1000 electrons per read."""
    dead: float = 0.0
    """The share of pixels that see no light."""
    gain: float = 0.0
    """Electrons per adu. Unless it is 0, cubes are raw integers with a bias and no calibration."""
    serial: int = 0
    """The detector's number, which fixes its bias and its hot, dead and telegraph pixels."""

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value: Any = getattr(self, name)
            if name in ("outputs", "border", "serial"):
                value = arguments.whole(name, value, int(name == "outputs"))
            elif name == "apogee_profile":
                value = arguments.switch(name, value)
            elif name == "gain":
                value = amounts.gain(value)
            elif name == "shift":
                value = arguments.single(name, arguments.pixels(name, value))
            elif name in _CHARGES:
                value = amounts.charge(name, value)
            elif (value := amounts.share(name, value)) > (
                most := 0.2 if name == "coupling" else 0.5
            ):
                raise SutrError(f"{name} is {value:g}; it is a share, and must be at most {most}.")
            object.__setattr__(self, name, value)
        if self.shared_noise**2 + self.output_noise**2 > amounts.READ_NOISE**2:
            raise SutrError("shared_noise and output_noise must add up to at most 19 electrons.")

    @classmethod
    def realistic(cls) -> Self:
        """Return flaws of the sizes that an H2RG behind a fiber spectrograph may have.

        Returns
        -------
        flaws : `Flaws`
            Change any with `dataclasses.replace`.
        """
        return cls(
            border=4,
            shared_noise=8,
            output_noise=3,
            odd_even=2,
            settling=60,
            telegraph=0.002,
            coupling=0.015,
            nonlinearity=0.01,
            persistence=0.01,
            wings=0.02,
            scattered=0.03,
            apogee_profile=True,
            shift=0.1,
        )
