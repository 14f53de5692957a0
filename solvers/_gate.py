"""Decides whether a measurement is plausible, given the estimate and its covariance."""

import math
from dataclasses import dataclass, field
from functools import cache

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.solvers._estimator import Estimator
from fgnav.solvers._record import Factor
from fgnav.solvers._runs import (
    LEAST_RUN,
    Innovation,
    consistent_tail,
    continues,
    estimate_has_drifted,
    has_lasted,
)
from fgnav.solvers._transaction import Transaction

_MOST_KEPT = 1000  # measurements of a run, and of those before it that it may outnumber


@cache
def limit(rows: int) -> float:
    """A chi-square gate at 99.9%, with the sigmas doubled, as real errors have long tails."""
    low, high = 0.0, 20.0 + 3 * rows
    for _ in range(50):  # by bisection, as SciPy takes longer to load than many runs do
        middle = (low + high) / 2
        low, high = (middle, high) if _tail(rows, middle / 2) > 1e-3 else (low, middle)
    return 4 * low


def _tail(rows: int, x: float) -> float:
    """P(chi^2 > 2 x) = Q(rows / 2, x), by Q(a + 1, x) = Q(a, x) + x^a exp(-x) / Gamma(a + 1)."""
    orders = (np.arange(rows % 2, rows, 2) / 2).tolist()
    terms = (math.exp(a * math.log(x) - x - math.lgamma(a + 1)) for a in orders)
    return rows % 2 * math.erfc(x**0.5) + sum(terms)


def whitened(factor: Factor, values: gtsam.Values) -> Floats | None:
    """The residual in sigmas, without a robust weight. None if it fails; the update says why."""
    try:
        return np.asarray(factor.noiseModel().unweightedWhiten(factor.unwhitenedError(values)))
    except Exception:
        return None


def mahalanobis(factor: Factor, estimator: Estimator) -> tuple[Floats, Floats, float] | None:
    """The whitened residual r, its Jacobian by the first variable, and sqrt(r' (J P J' + I)^-1 r).

    None if it brings variables of its own, which can explain anything, or if it fails.
    """
    values, keys = gtsam.Values(), list(factor.keys())
    if not all(key in estimator for key in keys):
        return None
    for key in keys:
        values.insert(key, estimator.estimate(key))
    if (residual := whitened(factor, values)) is None:
        return None
    try:
        rows, weighted = factor.linearize(values).jacobian()
    except Exception:
        return None
    rows = rows * np.linalg.norm(residual) / (np.linalg.norm(weighted) + 1e-300)  # undoes a weight
    expected = rows @ estimator.joint_covariance(keys) @ rows.T + np.eye(len(residual))
    square = residual @ np.linalg.solve(expected, residual)
    return (residual, rows[:, :6], math.sqrt(square)) if square >= 0 else None


@dataclass(frozen=True, eq=False)
class AcceptedRun:
    """A run that the estimate gives way to. The `outnumbered` earlier factors are taken out."""

    run: list[Innovation]
    outnumbered: list[Transaction]
    drifted: bool


@dataclass
class Gate:
    """The gate of one source.

    Attributes:
        run: The measurements that were refused since the last that was used.
    """

    run: list[Innovation] = field(default_factory=list)
    _used: list[Transaction] = field(default_factory=list)
    _last_used: float = -math.inf
    _interval: float = math.inf

    def note_used(self, time: float, transaction: Transaction) -> None:
        if time > self._last_used:
            gap = time - self._last_used
            self._interval = min(gap, 2 * self._interval)  # one outage hardly counts
            self._last_used = time
        if len(self._used) < _MOST_KEPT:
            self._used.append(transaction)
        self.run = []

    def judge(self, new: Innovation) -> bool | AcceptedRun:
        """Whether it is used by itself, is refused, or ends a run to which the estimate gives way.

        A covariance that has grown during a run would let the next of that run pass.
        """
        fits = new.distance**2 <= limit(len(new.residual))
        if fits and not (len(self.run) >= LEAST_RUN - 1 and continues(self.run, new)):
            return True
        self.run.append(new)
        del self.run[LEAST_RUN:-_MOST_KEPT]
        if len(self.run) < LEAST_RUN or not (tail := consistent_tail(self.run)):
            return False
        if not self._used:
            return AcceptedRun(tail, [], drifted=False)
        if len(tail) == len(self.run) and estimate_has_drifted(
            tail, self._last_used, self._interval
        ):
            return AcceptedRun(tail, [], drifted=True)
        if len(tail) > 2 * len(self._used):
            outnumbered, self._used = self._used, []
            return AcceptedRun(tail, outnumbered, drifted=False)
        if fits or new.fix is None or has_lasted(tail):
            return AcceptedRun(tail, [], drifted=False)
        return False
