"""A whole log smoothed at once, with the robot's parameters and noise among the unknowns."""

import math
from copy import copy
from operator import attrgetter
from typing import Any

import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.core.planar import wrap_all
from fgnav.factors import Sensor, Sighting
from fgnav.factors.internal import (
    BEARING,
    RANGE,
    SENSOR_X,
    SENSOR_Y,
    Landmarks,
    linearize_sightings,
    pack,
)
from fgnav.solvers.internal import SAME_TIME
from fgnav.uncertainty._chain import ChainSolution, solve_chain
from fgnav.uncertainty._first_path import first_path
from fgnav.uncertainty._log import RobotLog
from fgnav.uncertainty._odometry import RANGES, TURN, LogOdometry
from fgnav.uncertainty._region import Region
from fgnav.uncertainty._smoothed_log import PARAMETERS, WORST_TURN_SIGMA, SmoothedLog

# The usual value of each of `PARAMETERS`, and how far from that an unknown robot may be.
_PRIOR_MEANS = np.array([1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0])
_PRIOR_SIGMAS = np.array([0.2, 0.2, 0.02, 0.3, 0.2, 0.2, 0.5, 0.3, 0.1])
_DELAY, _YAW, _SCALES = 3, 6, [0, 1, 8]  # places in `PARAMETERS`
_DIFFERENCES = (1e-4, 1e-4, 1e-6, 0.02)  # for the derivatives by the odometry's parameters
# The sigmas of the sources of noise in `_odometry`, which hold until the log says otherwise.
_LOOSE_SIGMAS = np.array([0.05, 0.2, 0.1, 0.1, 0.1, 0.1])
_PRIOR_SAMPLES = 2.0  # how many measured errors those sigmas count for
_LEAST_VARIANCE = 1e-4**2  # of a step, so that a robot at rest has a finite weight
# The sigmas at which a row's weight is halved: few while the noise is still overestimated, then
# many. Odometry's rows get this many times as much, as nothing else holds the path together.
_EARLY_CUTOFF, _CUTOFF, _ODOMETRY_TOLERANCE = 2.5, 6.0, 2.0
_INLIER_WEIGHT = 0.2  # a row with less is an outlier
_MOST_ITERATIONS = 25
_SUSPECTS = 2  # the worst-fitting landmarks that are tested for having moved; a solve each
_BLOCK_SECONDS = 10.0  # over which a landmark's residuals are summed, to show their correlation
# A knee in the ranges' errors needs so many of them, and this gain in twice the log-likelihood.
_KNEE_SAMPLES, _KNEE_GAIN = 30, 20
_SCORE_BLOCKS = 12  # parts of the log that count as independent in the sandwich covariance


def usable_sightings(log: RobotLog) -> list[Sighting]:
    """Those of the robot's one sensor that lie within the motion's times, in order."""
    begin, end = log._start_time - SAME_TIME, log.times[-1] + SAME_TIME
    own = (s for s in log.sightings if s.sensor is None and begin <= s.time <= end)
    return sorted(own, key=attrgetter("time"))


def smooth_log(log: RobotLog, landmarks: Landmarks, start: Region | None) -> SmoothedLog:
    """The log needs `usable_sightings`. A start helps to find the path, and holds it loosely."""
    problem = _LogSmoother(log, landmarks, start)
    problem.solve()
    if (second := problem.restarted()) is not None:
        second.solve()
        problem = min(problem, second, key=_LogSmoother.log_noise)
    problem.absorbed = problem.leverages
    # The path absorbs correlated errors. With less weight on them, more shows in the residuals.
    for _ in range(2):
        if problem.learn_correlation() | problem.learn_knee():
            problem.converge(_CUTOFF, tolerance=0.03)
    return problem.result()


def correlation_inflation(gaps: Floats, correlation_time: float) -> Floats:
    """By how much a variance grows for a sighting that comes `gaps` after its landmark's last.

    Errors with the correlation rho = exp(-gap / time) tell as much of a constant as independent
    ones whose variance is (1 + rho) / (1 - rho) = coth(gap / (2 time)) times as large.
    """
    if not correlation_time:
        return np.ones(len(gaps))
    return 1 / np.tanh(np.maximum(gaps / (2 * correlation_time), 1e-4))


class _LogSmoother:
    """The rows are each sighting's bearing and range, each step's three errors, and the start's."""

    def __init__(self, log: RobotLog, landmarks: Landmarks, start: Region | None) -> None:
        self._odometry, self._start = LogOdometry(log), start
        self._sightings = usable_sightings(log)
        self._rows = pack(self._sightings, landmarks, Sensor(range_sigma=1.0, bearing_sigma=0.1))
        self._seen = np.array([sighting.time for sighting in self._sightings])
        self._names = np.unique([s.landmark for s in self._sightings], return_inverse=True)[1]
        each_second = np.unique(np.floor(log.times - log.times[0]), return_index=True)[1]
        ends = [log._start_time, log.times[-1]]
        self._times = np.unique(np.concatenate([self._seen, log.times[each_second], ends]))
        self._nodes = np.searchsorted(self._times, self._seen)
        self._measured = np.isfinite(self._rows[:, [BEARING, RANGE]])
        self._gaps = np.full(len(self._seen), np.inf)
        for name in range(self._names.max() + 1):
            own = np.flatnonzero(self._names == name)
            self._gaps[own[1:]] = np.diff(self._seen[own])

        self._prior_means, self._prior_sigmas = _PRIOR_MEANS.copy(), _PRIOR_SIGMAS.copy()
        if self._odometry.commanded:
            self._prior_sigmas[2:4] = 1e-9
        self._begin(_PRIOR_MEANS)
        self._samples, self._correlation_time = np.zeros(6), 0.0
        self._knee: float | None = None
        self.leverages = self.absorbed = np.zeros(2 * len(self._rows) + 3 * len(self._times))
        self._solution: ChainSolution

    def _begin(self, parameters: Floats) -> None:
        """From a rough path for these scales, offsets and delay."""
        rows, steps = self._rows.copy(), self._odometry.steps(self._times, parameters[:4])
        rows[:, RANGE] = (rows[:, RANGE] - parameters[-2]) / parameters[-1]
        guess = None if self._start is None else np.array(self._start.likely)
        self._poses, yaw = first_path(rows, self._nodes, steps, np.diff(self._times), guess)
        self._prior_means[_YAW], self._variances = yaw, _LOOSE_SIGMAS**2
        self._parameters = np.concatenate([parameters[:4], self._prior_means[4:7], parameters[7:]])

    def solve(self) -> None:
        self.converge(_EARLY_CUTOFF, tolerance=0.1)
        self.converge(_CUTOFF, tolerance=0.02)

    def log_noise(self) -> float:
        """Less for the solution that needs less noise to explain the log."""
        return float(np.log(self._variances).sum())

    def restarted(self) -> "_LogSmoother | None":
        """For an unusual robot, the first path may have led to a false minimum."""
        found = self._parameters.copy()
        found[_DELAY] = self._odometry.best_delay(self._times, self._poses, found[:4])
        off = np.abs(found - self._prior_means) / self._prior_sigmas
        is_usual = max(off[_SCALES].max(), off[_DELAY] / 2) < 1
        if is_usual or found[_SCALES].min() < 1e-3:
            return None
        second = copy(self)
        second._prior_means = self._prior_means.copy()
        second._prior_means[_DELAY] = found[_DELAY]
        second._begin(found)
        return second

    def converge(self, cutoff: float, *, tolerance: float) -> None:
        """Gauss-Newton steps. A row that is z sigmas off weighs 1 / (1 + (z / cutoff)^4)."""
        count = 2 * len(self._rows)
        for _ in range(_MOST_ITERATIONS):
            nodes, A, B, r, variance_factors, fixed = self._linearize()
            variances = variance_factors @ self._variances + fixed
            z = r / np.sqrt(variances) / cutoff
            z[count:] /= _ODOMETRY_TOLERANCE
            weights = 1 / (1 + z**4)
            scale = np.sqrt(weights / variances)
            scale[:count] /= np.sqrt(
                correlation_inflation(self._gaps, self._correlation_time)
            ).repeat(2)
            prior = self._parameters - self._prior_means
            whitened = A * scale[:, None], B * scale[:, None], r * scale
            step = solve_chain(len(self._times), nodes, *whitened, prior, self._prior_sigmas)
            share = 1 / max(1.0, 2 * float(np.abs(step.pose_steps[:, 2]).max()))
            self._poses = self._poses + share * step.pose_steps
            self._parameters = self._parameters + share * step.parameter_steps
            moves = np.append(step.pose_steps, np.zeros(3))[3 * nodes[:, None] + np.arange(6)]
            left = r + share * (np.einsum("ij,ij->i", A, moves) + B @ step.parameter_steps)
            self._solution, self._weights, self._row_nodes = step, weights, nodes
            self._scale = scale
            self._residuals, self.leverages = left, step.leverages
            before = self._variances
            self._learn_noise(variance_factors, variances)
            moved = np.sqrt(np.mean(((left - r) * scale) ** 2))
            if max(moved, np.abs(np.log(self._variances / before)).max() / 2) < tolerance:
                return

    def _learn_noise(self, variance_factors: Floats, variances: Floats) -> None:
        """Variance components by restricted maximum likelihood (Foerstner's iteration).

            q <- q sum(a r^2 / v) / sum(a (1 - h))

        A row has the residual r, the variance v and the leverage h, and a is the source's share
        of v. The denominator counts the independent errors; with few, q stays near its prior.
        """
        shares = variance_factors * self._variances * (self._weights / variances)[:, None]
        samples = (1 - self.leverages) @ shares
        squares = (self._residuals**2 / variances) @ shares
        found = self._variances * (squares + 1e-6) / (samples + 1e-6)
        trust = samples / (samples + _PRIOR_SAMPLES)
        variances = np.maximum(found**trust * _LOOSE_SIGMAS ** (2 - 2 * trust), 1e-10)
        variances[TURN] = min(variances[TURN], WORST_TURN_SIGMA**2)
        if self._correlation_time:  # the sightings' leverages no longer tell what they lose
            variances[:2], samples[:2] = self._variances[:2], self._samples[:2]
        self._variances, self._samples = variances, samples

    def learn_correlation(self) -> bool:
        """The correlation time that explains how a landmark's residuals add up over some seconds.

        Independent ones have (sum r)^2 = sum r^2 on average.
        """
        from scipy.optimize import brentq

        blocks = ((self._seen - self._seen[0]) // _BLOCK_SECONDS).astype(int)
        groups = np.unique(blocks * (self._names.max() + 1) + self._names, return_inverse=True)[1]
        weighted = (self._residuals * self._weights)[: 2 * len(self._rows)].reshape(-1, 2).T
        ratio = max(np.sum(np.bincount(groups, r) ** 2) / (r @ r + 1e-300) for r in weighted)
        if ratio < 1 + 2 * math.sqrt(2 / (groups.max() + 1)):
            return False

        def excess(time: float) -> float:
            return 1 / float(np.mean(1 / correlation_inflation(self._gaps, time))) - float(ratio)

        longest = 3 * _BLOCK_SECONDS
        self._correlation_time = brentq(excess, 0, longest) if excess(longest) > 0 else longest
        return True

    def learn_knee(self) -> bool:
        """The range beyond which errors grow in proportion, if that is much likelier than none.

        With g = max(range / knee, 1), an error costs log(mean (e / g)^2) + 2 mean log g.
        """
        errors, inliers = self._errors()
        ranges, errors = self._rows[inliers[:, RANGES], RANGE], errors[inliers[:, RANGES], RANGES]
        if len(ranges) < _KNEE_SAMPLES or ranges.min() <= 0 or not errors.any():
            return False
        knees = np.quantile(ranges, [1, 0.9, 0.75, 0.5, 0.25, 0.1])
        growth = np.maximum(ranges / knees[:, None], 1)
        variances = np.mean((errors / growth) ** 2, axis=1)
        costs = np.log(variances) + 2 * np.log(growth).mean(axis=1)
        if (costs[0] - costs.min()) * len(ranges) * self._independent_share() <= _KNEE_GAIN:
            return False
        self._knee = float(knees[costs.argmin()])
        self._variances[RANGES] = variances[costs.argmin()]
        return True

    def _independent_share(self) -> float:
        return float(np.mean(1 / correlation_inflation(self._gaps, self._correlation_time)))

    def _errors(self) -> tuple[Floats, Bools]:
        """The sightings' errors and inliers, as in `SmoothedLog`."""
        count = 2 * len(self._rows)
        errors = (self._residuals / np.sqrt(1 - self.absorbed.clip(max=0.9)))[:count]
        fitting = self._weights[:count].reshape(-1, 2) > _INLIER_WEIGHT
        return np.where(self._measured, errors.reshape(-1, 2), np.nan), self._measured & fitting

    def _linearize(self) -> tuple[Ints, Floats, Floats, Floats, Floats, Floats]:
        """Each row's pose, derivatives by poses and parameters, residual, and variance's parts."""
        parts: Any = self._sighting_rows(), self._step_rows(), self._start_rows()
        nodes, A, B, r, variance_factors, fixed = map(np.concatenate, zip(*parts, strict=True))
        return nodes, A, B, r, variance_factors, fixed

    def _sighting_rows(self) -> tuple[Ints, Floats, Floats, Floats, Floats, Floats]:
        """The range's residual is range_offset + range_scale distance - range."""
        x, y, yaw, offset, scale = self._parameters[4:]
        rows, poses = self._rows.copy(), self._poses[self._nodes]
        rows[:, SENSOR_X], rows[:, SENSOR_Y] = x, y
        rows[:, BEARING] += yaw
        lines = linearize_sightings(rows, poses).reshape(-1, 2, 4)
        ranges = np.nan_to_num(rows[:, RANGE])
        distances = lines[:, 1, 0] + ranges
        lines[:, 1] *= scale
        lines[:, 1, 0] = offset + scale * distances - ranges
        B = np.zeros((len(rows), 2, len(PARAMETERS)))
        by_arm = (lines[..., 1] + 1j * lines[..., 2]) * np.exp(-1j * poses[:, 2:])
        B[..., 4], B[..., 5] = by_arm.real, by_arm.imag
        B[:, 0, _YAW], B[:, 1, 7], B[:, 1, 8] = -1, 1, distances
        used = self._measured.reshape(-1, 1)
        lines, variance_factors = (
            lines.reshape(-1, 4) * used,
            np.tile(np.eye(2, 6), (len(rows), 1)) * used,
        )
        variance_factors[1::2, RANGES] *= np.maximum(ranges / (self._knee or math.inf), 1) ** 2
        A, fixed = np.pad(lines[:, 1:], ((0, 0), (0, 3))), 1.0 - used[:, 0]
        return (
            self._nodes.repeat(2),
            A,
            B.reshape(len(A), -1) * used,
            lines[:, 0],
            variance_factors,
            fixed,
        )

    def _step_rows(self) -> tuple[Ints, Floats, Floats, Floats, Floats, Floats]:
        """r = R(-heading) (p' - p) - R(-s turn) step, and heading' - heading - turn.

        The heading is taken at the share s of the step at which the three errors are independent:
        its middle, or its end if the turn comes first.
        """
        share, count = 1.0 if self._odometry.commanded else 0.5, len(self._times) - 1

        def measured(parameters: Floats) -> Floats:
            ahead, left, turn = self._odometry.steps(self._times, parameters).T
            moved = (ahead + 1j * left) * np.exp(-1j * share * turn)
            return np.column_stack([moved.real, moved.imag, turn])

        own = self._parameters[:4]
        steps, (dx, dy, turned) = measured(own), np.diff(self._poses, axis=0).T
        misturn = wrap_all(turned - steps[:, 2])
        back = np.exp(-1j * (self._poses[:-1, 2] + share * (steps[:, 2] + misturn)))
        moved = (dx + 1j * dy) * back
        r = np.column_stack([moved.real - steps[:, 0], moved.imag - steps[:, 1], misturn])
        by_heading = -1j * moved
        by_poses = np.column_stack(
            [-back, -1j * back, (1 - share) * by_heading, back, 1j * back, share * by_heading]
        )
        A = np.stack([by_poses.real, by_poses.imag, np.tile([0, 0, -1, 0, 0, 1], (count, 1))], 1)
        B = np.zeros((3 * count, len(PARAMETERS)))
        for index, change in enumerate(np.diag(_DIFFERENCES)):
            before = measured(own - change) if index == _DELAY else steps
            width = _DIFFERENCES[index] * (1 + (index == _DELAY))
            B[:, index] = (before - measured(own + change)).ravel() / width
        variance_factors = self._odometry.variance_factors(self._times, own[_DELAY]).reshape(-1, 6)
        nodes, fixed = np.arange(count).repeat(3), np.full(3 * count, _LEAST_VARIANCE)
        return nodes, A.reshape(-1, 6), B, r.ravel(), variance_factors, fixed

    def _start_rows(self) -> tuple[Ints, Floats, Floats, Floats, Floats, Floats]:
        """A start's bounds count as one sigma. Without one, only the heading is kept finite."""
        r, sigmas = np.zeros(3), np.array([1e3, 1e3, math.pi])
        if (start := self._start) is not None:
            r = self._poses[0] - start.likely
            r[2] = wrap_all(r[2])
            reach = np.hypot(*(start._corners - start.likely[:2]).T).max()
            sigmas = np.maximum([reach, reach, np.ptp(start.headings) / 2], 1e-2)
        zeros = np.zeros((3, len(PARAMETERS)))
        return np.zeros(3, dtype=int), np.eye(3, 6), zeros, r, zeros[:, :6], sigmas**2

    def _shifts(self) -> dict[str, tuple[float, float]]:
        """Each suspect's place is set free in turn, since the path hides most of its error."""
        count, shifts = 2 * len(self._rows), {}
        nodes, A, B, r, _, _ = self._linearize()
        A, B, r = A * self._scale[:, None], B * self._scale[:, None], r * self._scale
        names = self._names.repeat(2)
        gradients = [np.bincount(names, A[:count, axis] * r[:count]) for axis in range(2)]
        information = np.bincount(names, np.sum(A[:count, :2] ** 2, axis=1)) + 1e-300
        prior = np.append(self._parameters - self._prior_means, [0, 0])
        for name in np.argsort(-(np.hypot(*gradients) ** 2) / information)[:_SUSPECTS]:
            own, by_place = np.flatnonzero(names == name), np.zeros((len(r), 2))
            by_place[own] = -A[own, :2]
            free, spread = np.hstack([B, by_place]), np.append(self._prior_sigmas, [1.0, 1.0])
            step = solve_chain(len(self._times), nodes, A, free, r, prior, spread)
            shift = step.parameter_steps[-2:]
            gain = shift @ np.linalg.solve(step.parameter_covariance[-2:, -2:], shift)
            total = r[:count] @ r[:count]
            noise = max(total - gain, 0.01 * total, 1e-300) / max(self._samples[:2].sum(), 1)
            size = math.sqrt(gain / noise / (len(own) / 2))
            shifts[self._sightings[own[0] // 2].landmark] = float(np.hypot(*shift)), size
        return shifts

    def result(self) -> SmoothedLog:
        """The parameters' covariance is C + C (sum of g g') C, with each stretch's gradient g.

        The second term is a block sandwich estimate. It takes in errors that stay correlated for
        longer than the model knows.
        """
        step = self._solution
        scores = np.zeros((_SCORE_BLOCKS, len(PARAMETERS)))
        np.add.at(scores, self._row_nodes * _SCORE_BLOCKS // len(self._times), step.scores)
        spread = (scores - scores.mean(axis=0)) @ step.parameter_covariance
        covariance = step.parameter_covariance + spread.T @ spread
        by_parameters = step.sensitivities @ covariance @ step.sensitivities.transpose(0, 2, 1)
        return SmoothedLog(
            self._odometry,
            self._times,
            self._poses,
            step.pose_covariances + by_parameters,
            self._parameters,
            covariance,
            np.sqrt(self._variances),
            self._samples,
            self._sightings,
            self._nodes,
            *self._errors(),
            self._shifts(),
            self._correlation_time,
            self._independent_share(),
            self._knee,
        )
