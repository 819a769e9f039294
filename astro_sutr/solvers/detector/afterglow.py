"""Persistence: the charge that comes back after a bright exposure."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

FARTHEST = 3.0  # times the highest fluence measured; traps are full well before that
GUESS_ERROR = 0.5  # of what is extrapolated beyond that fluence


@dataclass(frozen=True)
class Law:
    """Electrons per second after a fluence: ``rates`` at ``time``, interpolated in ``fluences``.

    The rate falls as (t + ``delay``) to the minus ``power``, with t since the exposure ended.
    """

    fluences: np.ndarray
    rates: np.ndarray
    time: float
    power: float
    delay: float

    def strength(self, fluence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rate at ``time``, and the error of the part that is extrapolated."""
        x, y = np.append(0, self.fluences), np.append(0, self.rates)
        slope = max((y[-1] - y[-2]) / (x[-1] - x[-2]), 0)
        beyond = slope * (np.clip(fluence, x[-1], FARTHEST * x[-1]) - x[-1])
        return np.interp(fluence, x, y) + beyond, GUESS_ERROR * beyond

    def fading(self, since: np.ndarray) -> np.ndarray:
        """Return the rate over that at ``time``."""
        return ((since + self.delay) / (self.time + self.delay)) ** -self.power

    def gathered(self, since: np.ndarray) -> np.ndarray:
        """Return the integral of `fading` from the first of some times to each."""
        start = since[0] + self.delay
        span = np.log((since + self.delay) / start)
        return self.fading(since[0]) * start * span * exprel((1 - self.power) * span)
