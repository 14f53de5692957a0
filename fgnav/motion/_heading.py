"""Finds an IMU's heading from position fixes, whatever its mounting on the vehicle.

Only a change of acceleration shows it: the fixes see that in the world, and the IMU in its own
frame. The cost has false minima, so a small graph is solved from four headings.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, V, X

from fgnav.motion._preintegration import ImuSamples
from fgnav.solvers.internal import Timed

HEADING_SIGMA = 0.15  # radians: from here, iSAM2 converges
_LEAST_FIXES = 5
_LEAST_SPACING = 0.9  # seconds between the fixes that are used, so that the graph stays small
# A rival heading is ruled out if it costs this much more: a likelihood ratio of e^-5.
_MARGIN = 5.0


class FoundHeading(NamedTuple):
    """The body's orientation at `time`, and the IMU's bias."""

    time: float
    rotation: gtsam.Rot3
    bias: Any


def find_heading(
    samples: ImuSamples,
    measurements: Sequence[Timed],
    level: Callable[[float], gtsam.Rot3],
    bias_noise: Any,
) -> FoundHeading | None:
    """None while the fixes do not show it. `level` gives the orientation but for its heading.

    The part of the fixes' error that lasts is taken for a wander of the position itself.
    """
    fixes: list[Any] = []
    for each in reversed(measurements):
        if each.position and (not fixes or each.time < fixes[0][0] - _LEAST_SPACING):
            errors = getattr(each, "_short_term", None) or (each.position[2], 0.0)
            fixes.insert(0, (each.time, *each.position[:2], *errors))
    if len(fixes) < _LEAST_FIXES:
        return None
    times, points, levers, sigmas, wanders = (
        np.array(column) for column in zip(*fixes, strict=True)
    )
    slope, offset = np.polyfit(times - times[0], points, 1)
    at_constant_velocity = offset + np.outer(times - times[0], slope)
    misses = np.linalg.norm((points - at_constant_velocity)[:, :2], axis=1)
    if np.quantile(misses / np.hypot(sigmas, wanders), 0.75) < 2:
        return None  # at rest, or at constant velocity

    no_bias, last = gtsam.imuBias.ConstantBias(), len(times) - 1
    graph, rotations = gtsam.NonlinearFactorGraph(), list(map(level, times))
    graph.add(gtsam.PriorFactorConstantBias(B(0), no_bias, bias_noise))
    for i, (start, end) in enumerate(pairwise(times)):
        summary = samples.preintegrate(start, end, no_bias, wanders[i + 1])
        graph.add(gtsam.CombinedImuFactor(X(i), V(i), X(i + 1), V(i + 1), B(i), B(i + 1), summary))
    for i, (point, lever, sigma) in enumerate(zip(points, levers, sigmas, strict=True)):
        noise = gtsam.noiseModel.Isotropic.Sigma(3, sigma)
        graph.add(gtsam.GPSFactorArm(X(i), point, lever, noise))

    velocities, solutions = np.gradient(points, times, axis=0), []
    params = gtsam.LevenbergMarquardtParams()
    params.setMaxIterations(30)
    params.setAbsoluteErrorTol(0.01)
    for heading in np.arange(4) * math.pi / 2:
        values = gtsam.Values()
        for i, rotation in enumerate(rotations):
            values.insert(X(i), gtsam.Pose3(gtsam.Rot3.Rz(heading) * rotation, points[i]))
            values.insert(V(i), velocities[i])
            values.insert(B(i), no_bias)
        values = gtsam.LevenbergMarquardtOptimizer(graph, values, params).optimize()
        solutions.append((graph.error(values), values.atPose3(X(last)).rotation(), values))
    cost, rotation, values = min(solutions, key=lambda solution: solution[0])
    # Noise that is larger than stated makes every difference less telling.
    spread = max(2 * cost / (3 * len(times) - 9), 1.0)
    for other_cost, other, _ in solutions:
        differs = np.linalg.norm(rotation.localCoordinates(other)) > 3 * HEADING_SIGMA
        if differs and other_cost < cost + _MARGIN * spread:
            return None
    try:
        covariance = spread * gtsam.Marginals(graph, values).marginalCovariance(X(last))
    except RuntimeError:
        return None
    if not heading_sigma(rotation, covariance) < HEADING_SIGMA:
        return None
    return FoundHeading(times[-1], rotation, values.atConstantBias(B(last)))


def heading_sigma(rotation: gtsam.Rot3, covariance: Any) -> float:
    """sqrt(u' C u), with u the world's z on the body's axes and C the rotation's covariance."""
    up = rotation.matrix()[2]
    return float(np.sqrt(up @ covariance[:3, :3] @ up))
