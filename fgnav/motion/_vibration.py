"""An accelerometer's white noise, as its own samples show it.

The force, linear between samples h seconds apart, is averaged over spans of w such periods. A
second difference of those means takes out the body's motion. Of noise with the density s, it leaves
the variance (6 w - 5) s^2 / (w^2 h).
"""

import numpy as np

from fgnav.core.arrays import Floats

_SPAN = 0.03  # seconds: too short for a vehicle's motion, and longer than a sensor's own filter
PERIOD, _MEMORY = 1.0, 5  # seconds between two measurements; how many of them are averaged
# Of the default. Errors of scale and alignment do not show in the samples, and need the rest.
_LEAST_SHARE = 0.5


class Vibration:
    """A density that is too large shortens a lone camera's path: the noise of the camera's steps
    then passes for accelerations that the IMU did not feel.

    Attributes:
        until: The time up to which it has seen the samples.
    """

    def __init__(self, default: float) -> None:
        self._default, self._variance, self._count = default, default**2, 0
        self.until = -np.inf

    @property
    def density(self) -> float:
        return float(np.clip(self._variance**0.5, _LEAST_SHARE * self._default, self._default))

    def add(self, forces: Floats, period: float) -> None:
        """(n, 3): the means of each two successive samples, which are `period` seconds apart."""
        width = max(round(_SPAN / period), 1)
        means = forces[: len(forces) // width * width].reshape(-1, width, 3).mean(axis=1)
        if len(means) > 2:
            left = float(np.mean(np.diff(means, 2, axis=0) ** 2))
            variance = left * width**2 * period / (6 * width - 5)
            self._count = min(self._count + 1, _MEMORY)
            self._variance += (variance - self._variance) / self._count
