"""Levenberg-Marquardt.

GTSAM's own optimiser ends at the first trial step that leaves a factor's domain, does not tell
giving up from converging, and copies all values for each call of a Python factor.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

DAMPINGS = tuple(10.0**power for power in range(-10, 16))
_FIRST_DAMPING = DAMPINGS.index(1e-5)
# A fall in cost that no measurement would show: that of one residual at a tenth of its sigma.
_NEGLIGIBLE = 0.005


@dataclass(frozen=True)
class SolveResult:
    """How a batch solve ended. A cost is half the sum of the squared whitened residuals.

    Attributes:
        converged: False if the iterations ran out, or if no step lowers the cost although the
            Jacobians say that one should. Check them then, with `check_jacobians`.
        cost: That of the estimate as it stands.
    """

    converged: bool
    iterations: int
    initial_cost: float
    cost: float


def cost_at(graph: gtsam.NonlinearFactorGraph, values: gtsam.Values) -> float:
    """Infinite outside a factor's domain."""
    try:
        cost = float(graph.error(values))
    except Exception:
        return math.inf
    return cost if math.isfinite(cost) else math.inf


def minimize(
    graph: gtsam.NonlinearFactorGraph,
    values: gtsam.Values,
    cost: float,
    max_iterations: int,
    tolerance: float,
    is_stiff: bool,
) -> tuple[gtsam.Values, SolveResult]:
    """Take steps (J'J + damping I) d = -J'r, with the least damping that lowers the `cost`."""
    initial, level, system = cost, _FIRST_DAMPING, _DampedSystem(values.dims(), is_stiff)
    for iteration in range(max_iterations):
        linear, enough = graph.linearize(values), tolerance * max(cost, 1.0)
        at_rest, first_step = linear.error(values.zeroVectors()), None
        while level < len(DAMPINGS):
            if (step := system.step(linear, DAMPINGS[level])) is not None:
                first_step = step if first_step is None else first_step
                trial = values.retract(step)
                trial_cost = cost_at(graph, trial)
                if trial_cost < cost or at_rest - linear.error(step) < enough:
                    break
            level += 1
        else:
            trial, trial_cost = values, cost
        if not cost - trial_cost > enough:
            converged = first_step is not None and _is_minimum(graph, values, linear, first_step)
            if trial_cost < cost:
                values, cost, iteration = trial, trial_cost, iteration + 1
            return values, SolveResult(converged, iteration, initial, cost)
        values, cost, level = trial, trial_cost, max(level - 1, 0)
    return values, SolveResult(False, max_iterations, initial, cost)


class _DampedSystem:
    """GTSAM's Cholesky refuses a stiff chain for its pivots within one clique. Taken one variable
    at a time it mostly passes, at half the cost of QR."""

    def __init__(self, sizes: dict[int, int], is_stiff: bool) -> None:
        self._sizes, self._is_stiff = sizes, is_stiff
        self._ordering: gtsam.Ordering | None = None

    def step(self, linear: gtsam.GaussianFactorGraph, damping: float) -> gtsam.VectorValues | None:
        system, precision = gtsam.GaussianFactorGraph(), gtsam.noiseModel.Isotropic.Precision
        system.push_back(linear)
        rows = {
            size: (np.eye(size), np.zeros(size), precision(size, damping))
            for size in set(self._sizes.values())
        }
        for key, size in self._sizes.items():
            system.add(key, *rows[size])
        if self._ordering is None:
            self._ordering = gtsam.Ordering.ColamdGaussianFactorGraph(system)
        if not self._is_stiff:
            with suppress(RuntimeError):
                return system.optimize(self._ordering)
        self._is_stiff = True
        with suppress(RuntimeError):
            return system.eliminateSequential(self._ordering).optimize()
        with suppress(RuntimeError):
            return system.optimize(self._ordering, gtsam.EliminateQR)
        return None


def _is_minimum(
    graph: gtsam.NonlinearFactorGraph, values: gtsam.Values, linear: Any, step: gtsam.VectorValues
) -> bool:
    """The cost has stopped falling. If the linear model still promises a fall along `step`, either
    it lacks the residuals' curvature, and has the right slope, or its Jacobians are wrong."""
    at_rest = linear.error(values.zeroVectors())
    if not at_rest - linear.error(step) > min(_NEGLIGIBLE, 0.01 * at_rest) + 1e-4 * at_rest + 1e-12:
        return True
    short = 1e-5 / max(step.norm(), 1e-2)

    def fall(cost: Callable[[gtsam.VectorValues], float]) -> float:
        return cost(step.scale(-short)) - cost(step.scale(short))

    promised = fall(linear.error)
    return abs(fall(lambda delta: cost_at(graph, values.retract(delta))) - promised) < promised / 2
