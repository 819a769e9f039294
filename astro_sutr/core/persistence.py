"""How a detector's persistence depends on the light before it, and fades."""

import astropy.units as u
import numpy as np

from ..solvers.detector.afterglow import Law
from ..support import arguments, units
from ..support.exceptions import SutrError
from ..support.provenance import describe
from ..support.types import Duration, Measured, Number, Numbers

FIELDS = ("fluence", "rate", "time", "power", "delay", "error", "scale")


class Persistence:
    """A law of persistence: a table in the earlier exposure's fluence, and a power law in time.

    At a time t after that exposure ended, a pixel gains ``scale`` times the tabulated rate,
    times ``((t + delay) / (time + delay)) ** -power``. Several exposures add up. The attributes
    have the names of the parameters.

    Parameters
    ----------
    fluence : `~astropy.units.Quantity`
        Rising electrons that the pixel gathered, shape (k,). The table is interpolated linearly
        from 0, and extrapolated up to three times its end with an error of 50%.
    rate : `~astropy.units.Quantity`
        The persistence after each, at ``time``, in electron/s.
    time : `~astropy.units.Quantity`, optional
        By default 1000 s.
    power : float, optional
        How fast it fades.
    delay : `~astropy.units.Quantity`, optional
        By default none.
    error : float, optional
        The share by which a prediction may be off.
    scale : array-like, optional
        A factor for each pixel, if parts of the detector differ.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_sutr import Persistence
    >>> law = Persistence([40_000] * u.electron, [0.4] * u.electron / u.s)
    >>> law.at(20_000 * u.electron, 500 * u.s)
    <Quantity 0.4 electron / s>
    """

    def __init__(
        self,
        fluence: Measured,
        rate: Measured,
        *,
        time: Duration | None = None,
        power: Number = 1.0,
        delay: Duration | None = None,
        error: Number = 0.2,
        scale: Numbers | None = None,
    ) -> None:
        self.fluence: u.Quantity = np.atleast_1d(arguments.quantity("fluence", fluence, u.electron))
        self.rate: u.Quantity = np.atleast_1d(arguments.quantity("rate", rate, units.RATE))
        x, y = np.asarray(self.fluence), np.asarray(self.rate)
        if x.ndim != 1 or x.shape != y.shape or not len(x):
            raise SutrError(
                f"fluence and rate must be lists of one length, not {x.shape} and {y.shape}."
            )
        if not (np.all(np.diff(x, prepend=0) > 0) and np.all(y >= 0) and np.isfinite(x + y).all()):
            raise SutrError(
                "fluence must rise from above zero, and rate must be finite and not negative."
            )
        self.time = (1000 if time is None else arguments.positive("time", time, u.s)) * u.s
        self.power, self.error = (
            arguments.positive("power", power),
            arguments.positive("error", error),
        )
        seconds = 0 * u.s if delay is None else arguments.quantity("delay", delay, u.s)
        self.delay = arguments.single("delay", np.asarray(seconds.value)) * u.s
        self.scale = None if scale is None else arguments.numbers("scale", scale)
        if self.delay < 0 or (self.scale is not None and not np.all(self.scale >= 0)):
            raise SutrError("delay and scale must not be negative or masked.")

    def at(self, fluence: Measured, since: Duration) -> u.Quantity:
        """Return the persistence that a fluence leaves, without the ``scale``.

        Parameters
        ----------
        fluence : `~astropy.units.Quantity`
            Electrons, of any shape.
        since : `~astropy.units.Quantity`
            Time since that exposure ended, of a shape that broadcasts with it.

        Returns
        -------
        rate : `~astropy.units.Quantity`
            In electron/s.
        """
        law, seconds = law_of(self), arguments.quantity("since", since, u.s).value
        if np.any(seconds <= 0):
            raise SutrError("since must be above zero.")
        strength = law.strength(arguments.quantity("fluence", fluence, u.electron).value)[0]
        return strength * law.fading(seconds) * units.RATE

    def __repr__(self) -> str:
        return (
            f"<Persistence: {self.rate[-1]:.3g} at {self.time:g} after {self.fluence[-1]:.0f}, "
            f"fading with power {self.power:.2f}>"
        )


def law_of(law: Persistence) -> Law:
    """Return a law in plain numbers."""
    return Law(law.fluence.value, law.rate.value, law.time.value, law.power, law.delay.value)


@describe.register
def _describe(law: Persistence) -> dict[str, object]:
    return describe({name: getattr(law, name) for name in FIELDS})
