"""The chance of meeting a vehicle, whose future is the less certain the longer it is unseen."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from fgnav.core.arrays import Floats
from fgnav.tracking import TargetEstimate


class Forecast:
    """Where the vehicles may be, at each of the coming `seconds` (n,).

    Under white-noise acceleration of sigma a, a position has the mean p + t v and the covariance

        P(t) = P_pp + t (P_pv + P_vp) + t^2 P_vv + a^2 t^3 / 3 I.
    """

    def __init__(
        self, vehicles: Sequence[TargetEstimate], seconds: Floats, acceleration_sigma: float
    ) -> None:
        t = seconds[:, None, None]
        forward = np.eye(2, 6) + t * np.eye(2, 6, 3)
        states = np.array([np.append(each.position, each.velocity) for each in vehicles])
        covariances = forward @ np.array([each.covariance for each in vehicles])[:, None]
        covariances = covariances @ forward.mT + acceleration_sigma**2 * t**3 / 3 * np.eye(2)
        self._means = np.einsum("nij,vj->vni", forward, states)
        variances, self._axes = np.linalg.eigh(covariances)
        self._sigmas = np.sqrt(variances)

    def risks(self, paths: Floats, reach: ArrayLike) -> Floats:
        """For each path (k, n, 2), the greatest chance at any time of a vehicle within `reach`."""
        return np.asarray(self.chances(paths, reach).sum(axis=1).max(axis=1))

    def chances(self, paths: Floats, reach: ArrayLike) -> Floats:
        """(k, vehicles, n): that of each vehicle at each time. Each may have its own `reach`.

        The disc is bounded by a square on the covariance's axes, where the chance is a product:

            prod_i Phi((reach - d_i) / s_i) - Phi((-reach - d_i) / s_i).
        """
        reach = np.reshape(reach, (-1, 1, 1))
        d = np.abs(np.einsum("kvni,vnij->kvnj", paths[:, None] - self._means, self._axes))
        within = ndtr((reach - d) / self._sigmas) - ndtr((-reach - d) / self._sigmas)
        return np.asarray(within.prod(axis=3))
