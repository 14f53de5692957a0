"""Decides whether a measurement is plausible, given the estimate and its covariance."""

from collections import Counter
from functools import cache

import gtsam
import numpy as np

from fgnav.solvers._estimator import Estimator
from fgnav.solvers._record import Factor

# After so many refusals in a row, it is more likely the estimate that is wrong.
_PATIENCE = 5


@cache
def _limit(rows: int) -> float:
    """The chi-square of 99.9%, with the sigmas doubled: real errors exceed their covariances."""
    from scipy.special import chdtri

    return 4 * float(chdtri(rows, 1e-3))


class Gate:
    def __init__(self) -> None:
        self._refusals: Counter[str] = Counter()

    def surely_admits(self, source: str, factor: Factor, values: gtsam.Values) -> bool:
        """Whether it would pass even if `values` were exact. This needs no covariance."""
        try:
            residual = factor.noiseModel().unweightedWhiten(factor.unwhitenedError(values))
        except Exception:
            return False
        if passes := bool(residual @ residual < _limit(len(residual))):
            self._refusals[source] = 0
        return passes

    def admits(self, source: str, factor: Factor, estimator: Estimator) -> bool:
        self._refusals[source] = 0 if _fits(factor, estimator) else self._refusals[source] + 1
        return not 0 < self._refusals[source] <= _PATIENCE


def _fits(factor: Factor, estimator: Estimator) -> bool:
    """The innovation test r' (J P J' + I)^-1 r, for the whitened residual r."""
    values, keys = gtsam.Values(), list(factor.keys())
    if not all(key in estimator for key in keys):
        return True  # it brings variables of its own, which can explain anything
    for key in keys:
        values.insert(key, estimator.estimate(key))
    try:
        rows, weighted = factor.linearize(values).jacobian()
        residual = factor.noiseModel().unweightedWhiten(factor.unwhitenedError(values))
    except Exception:
        return True  # the update will name the fault
    gain = np.linalg.norm(residual) / (np.linalg.norm(weighted) + 1e-300)  # undoes a robust weight
    expected = gain**2 * rows @ estimator.joint_covariance(keys) @ rows.T + np.eye(len(residual))
    return not residual @ np.linalg.solve(expected, residual) > _limit(len(residual))
