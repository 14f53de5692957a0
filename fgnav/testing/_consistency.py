"""Whether stated noise is the noise that a simulation shows."""

from collections.abc import Callable, Iterable
from typing import Any

import gtsam
import numpy as np
from scipy.special import chdtri

from fgnav.errors import InputError
from fgnav.evaluation import nees
from fgnav.factors import Odometry, Trajectory
from fgnav.fusion import Measurement
from fgnav.motion import OdometryModel
from fgnav.solvers import Smoother
from fgnav.testing._properties import Variables, values_for, whitened_residual
from fgnav.testing._worlds import Motion

_FALSE_ALARM = 1e-4  # the chance that a check fails what is right
_MOST_SET_ASIDE = 0.05
_DRIVE = Motion(
    gtsam.Pose3(), (0, 0, 0.15, 1, 0, 0), (0.05, 0.05, 0, 0, 1, 0.3), (1, 0.7, 0, 0, 0.5, 0.9)
)
_POSES = 8
_STEP_SIGMAS = 0.3, 0.01  # metres and radians


def _assert_chi_square(what: str, total: float, freedom: int, tests: int = 1) -> None:
    __tracebackhide__ = True
    tail = _FALSE_ALARM / (2 * tests)
    low, high = np.sqrt(chdtri(freedom, [1 - tail, tail]) / freedom)
    if not low <= (ratio := np.sqrt(total / freedom)) <= high:
        raise AssertionError(
            f"not consistent: {what} is {ratio:.2f} times its sigma, not {low:.2f} to {high:.2f}"
        )


def assert_factor_consistent(
    simulate: Callable[[np.random.Generator], tuple[Any, Variables]],
    *,
    runs: int = 500,
    seed: int = 0,
) -> None:
    """At the truth, each row of the residual has no bias and the sigma that the factor states.

    Args:
        simulate: Draws a noisy measurement, and gives its factor and the true variables.
        runs: With 500, a sigma that is a fifth off is found.

    Raises:
        AssertionError: A row is biased, or its scatter is not its sigma, or rows are correlated.
        InputError: The factors differ in their number of rows.
    """
    __tracebackhide__ = True
    rng = np.random.default_rng(seed)
    drawn = (simulate(rng) for _ in range(runs))
    rows = [whitened_residual(factor, values_for(factor, truth)) for factor, truth in drawn]
    if len(set(map(len, rows))) != 1:
        raise InputError("there must be some runs, and all their factors must have as many rows")
    residuals = np.array(rows)
    size = residuals.shape[1]
    tests = size * (size + 3) // 2
    most = np.sqrt(chdtri(1, _FALSE_ALARM / tests) / runs)
    for row, values in enumerate(residuals.T):
        if not abs(bias := values.mean()) <= most * max(values.std(), 1):
            raise AssertionError(f"not consistent: row {row} has a bias of {bias:.2f} sigmas")
        _assert_chi_square(f"the error of row {row}", values @ values, runs, tests)
    correlations = np.atleast_2d(np.corrcoef(residuals.T))
    for one, other in np.argwhere(np.triu(np.abs(correlations) > most, 1)):
        raise AssertionError(f"not consistent: rows {one} and {other} are correlated")


def assert_sensor_consistent(
    sensor: Callable[[np.random.Generator, Trajectory], Iterable[Measurement]],
    *,
    truth: Trajectory | None = None,
    runs: int = 50,
    seed: int = 0,
) -> None:
    """On a `Smoother` with poor odometry, the sensor leaves the last pose's covariance honest.

    That tests its factors, its variables and their priors together. Noise that is stated too small
    shows far sooner than noise that is stated too large.

    Args:
        sensor: Draws the noisy measurements of one run along the true path.
        truth: The path. By default it is 7 m of a hilly curve from the origin, a pose a second.

    Raises:
        AssertionError: A factor fails, the gate sets over 5% aside, or the NEES leaves its bounds.
    """
    __tracebackhide__ = True
    truth = _DRIVE.at(np.arange(float(_POSES))) if truth is None else truth
    rng, total, used, given = np.random.default_rng(seed), 0.0, 0, 0
    for _ in range(runs):
        measurements = list(sensor(rng, truth))
        smoother, key = _smoothed(rng, truth, measurements)
        error = smoother.pose(key).localCoordinates(gtsam.Pose3(truth.poses[-1]))
        total += float(nees(error, smoother.estimator.covariance(key)))
        used, given = used + sum(smoother.used.values()), given + len(measurements)
        if smoother.warnings and not smoother.used:
            raise AssertionError(f"no measurement was used: {smoother.warnings[0]}")
    if not used > (1 - _MOST_SET_ASIDE) * given:
        raise AssertionError(f"not consistent: only {used} of {given} measurements were used")
    _assert_chi_square("the last pose's error", total, 6 * runs)


def _smoothed(
    rng: np.random.Generator, truth: Trajectory, measurements: Iterable[Measurement]
) -> tuple[Smoother, int]:
    """The smoother after one run, and the last pose's key."""
    times, poses = truth.times.tolist(), [gtsam.Pose3(pose) for pose in truth.poses]
    sigmas = np.repeat(_STEP_SIGMAS[::-1], 3)
    smoother = Smoother(start=poses[0].retract(rng.normal(0, sigmas)), start_sigmas=sigmas)
    odometry = smoother.add(OdometryModel())
    for measurement in measurements:
        smoother.measure(measurement)  # it waits for its pose
    for index, time in enumerate(times):
        if index:
            step = poses[index - 1].between(poses[index]).retract(rng.normal(0, sigmas))
            odometry.add(times[index - 1], time, Odometry(step, *_STEP_SIGMAS))
        key = smoother.add_pose(time).key
        smoother.commit()
    smoother.smooth()
    return smoother, key
