"""Carries the newest estimate forward to the present, by what the sensors have sent since."""

from bisect import bisect_right
from collections.abc import Callable
from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats

_MOST_KEPT = 20_000  # samples
_COASTING = 0.011  # seconds after a sample, over which the velocity is taken to stay
_ACCELERATION, _TURN_ACCELERATION = 3.0, 1.0  # m/s^2 and rad/s^2, where nothing measures them


class Motion(NamedTuple):
    """`world_T_body`, its velocity in the world, and its turn rate on its own axes.

    `spread` gives the covariance (9, 9) of the rotation, the position and the velocity.
    """

    pose: gtsam.Pose3
    velocity: Floats
    turn_rate: Floats
    spread: Callable[[], Floats]


class History:
    """A sensor's latest readings in order of time, however they arrived."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.readings: list[Any] = []
        self.version = 0  # changes unless readings are only appended

    def add(self, time: float, reading: Any) -> None:
        index = bisect_right(self.times, time)
        if index and self.times[index - 1] == time:
            return
        self.version += index < len(self.times)
        self.times.insert(index, time)
        self.readings.insert(index, reading)
        if len(self.times) > 2 * _MOST_KEPT:
            del self.times[:_MOST_KEPT], self.readings[:_MOST_KEPT]

    def spans(self, start: float, end: float) -> list[tuple[float, Any, Any]]:
        """Each stretch's seconds, with the readings before and after it. The last one is held."""
        times, readings, spans = self.times, self.readings, []
        index, last = bisect_right(times, start), bisect_right(times, end) - 1
        while start < end:
            until = times[index] if index <= last else end
            spans.append(
                (until - start, readings[max(index - 1, 0)], readings[max(min(index, last), 0)])
            )
            start, index = until, index + 1
        return spans

    def newest(self, time: float) -> int:
        """The index of the last reading up to `time`, or of the first."""
        return max(bisect_right(self.times, time) - 1, 0)


class Prediction:
    """From an estimate at `time` on, the body keeps its twist, in rad/s and m/s on its own axes."""

    def __init__(self, time: float, pose: gtsam.Pose3, covariance: Floats, twist: Floats) -> None:
        self.time, self.pose, self.covariance, self.twist = time, pose, covariance, twist

    def at(self, time: float) -> Motion:
        seconds = time - self.time
        rates = np.repeat([_TURN_ACCELERATION, _ACCELERATION], 3) * (abs(seconds) + 0.1)
        return self._motion(
            gtsam.Pose3.Expmap(seconds * self.twist), self.twist, rates * seconds, rates
        )

    def _motion(self, step: gtsam.Pose3, twist: Floats, sigmas: Floats, rates: Floats) -> Motion:
        """After a `step` with these `sigmas`, at a `twist` with the sigmas `rates`."""
        pose = self.pose * step

        def spread() -> Floats:
            carry, turn, whole = (
                step.inverse().AdjointMap(),
                pose.rotation().matrix(),
                np.zeros((9, 9)),
            )
            whole[:6, :6] = carry @ self.covariance @ carry.T + np.diag(sigmas**2)
            by_turn = turn @ gtsam.SO3.Hat(twist[3:]).T
            whole[6:, 6:] = turn * rates[3:] ** 2 @ turn.T + by_turn @ whole[:3, :3] @ by_turn.T
            return whole

        return Motion(pose, pose.rotation().rotate(twist[3:]), twist[:3], spread)


class Rolling(Prediction):
    """Follows measured twists.

    Args:
        history: Each reading holds since the one before it.
        to_body: (6, n), from a reading to the body's twist.
        noise: Takes a reading's integral and its seconds, and gives six sigmas.
        offset: What is added to the sensor's stamps.
    """

    def __init__(
        self,
        steady: Prediction,
        history: History,
        to_body: Floats,
        noise: Callable[[Floats, float], Floats],
        offset: float = 0.0,
    ) -> None:
        super().__init__(steady.time, steady.pose, steady.covariance, steady.twist)
        self._history, self._to_body, self._noise, self._offset = history, to_body, noise, offset

    def at(self, time: float) -> Motion:
        history, start, end = self._history, self.time - self._offset, time - self._offset
        step, total = gtsam.Pose3(), np.zeros(self._to_body.shape[1])
        for seconds, _, reading in history.spans(min(start, end), max(start, end)):
            step *= gtsam.Pose3.Expmap(self._to_body @ (seconds * reading))
            total += seconds * reading
        reading = history.readings[history.newest(end)]
        sigmas, rates = self._noise(total, abs(end - start)), self._noise(reading, 1.0)
        step = step if end >= start else step.inverse()
        return self._motion(step, self._to_body @ reading, sigmas, rates)


class Inertial(Prediction):
    """Integrates an IMU's specific forces and turn rates, each sample once.

    Args:
        covariance: (15, 15), of the pose, the velocity and the two biases.
    """

    def __init__(
        self,
        steady: Prediction,
        velocity: Floats,
        covariance: Floats,
        history: History,
        summary: gtsam.PreintegratedCombinedMeasurements,
        body_R_imu: gtsam.Rot3,
        offset: float,
    ) -> None:
        super().__init__(steady.time, steady.pose, covariance, steady.twist)
        self._start, self._bias = gtsam.NavState(steady.pose, velocity), summary.biasHat()
        self._history, self._summary, self._mounting = history, summary, body_R_imu
        self._offset, self._reached, self._version = offset, steady.time - offset, history.version

    def at(self, time: float) -> Motion:
        history, end, summary = self._history, time - self._offset, self._summary
        newest, start = history.newest(end), self.time - self._offset
        # With a time offset, every state lies between two samples. To hold the last reading until
        # then would make each of them integrate all samples again.
        rest = end - max(history.times[newest], start) if end >= start else end - start
        rest, end = (rest, max(history.times[newest], start)) if rest < _COASTING else (0.0, end)
        if end < self._reached or self._version != history.version:
            summary.resetIntegration()
            self._reached, self._version = start, history.version
        for seconds, before, after in history.spans(self._reached, end):
            mean = (before + after) / 2
            summary.integrateMeasurement(mean[3:], mean[:3], seconds)
        self._reached = max(end, self._reached)
        self._version -= end > history.times[newest]  # a held reading must give way to the next
        state, seconds = summary.predict(self._start, self._bias), time - self.time
        rate = self._mounting.rotate(history.readings[newest][:3] - self._bias.gyroscope())
        pose, velocity, noise = state.pose(), state.velocity(), summary.preintMeasCov()
        shift, change = summary.deltaPij(), summary.deltaVij()
        if rest:
            turned = pose.rotation().expmap(rest * rate)
            pose = gtsam.Pose3(turned, pose.translation() + rest * velocity)
        return Motion(
            pose, velocity, rate, lambda: self._spread(pose, shift, change, seconds, noise)
        )

    def _spread(
        self, pose: gtsam.Pose3, shift: Floats, change: Floats, seconds: float, noise: Floats
    ) -> Floats:
        """J P J' + Q, for R' = R dR, p' = p + v t + g t^2 / 2 + R dp and v' = v + g t + R dv."""
        first, last = self.pose.rotation().matrix(), pose.rotation().matrix()
        back, imu = last.T @ first, self._mounting.matrix()
        J, to_state = np.zeros((9, 15)), np.zeros((9, 9))
        J[:3, :3], J[:3, 12:] = back, -seconds * imu
        J[3:6, :3], J[3:6, 3:6] = back @ gtsam.SO3.Hat(shift).T, back
        J[3:6, 6:9], J[3:6, 9:12] = seconds * last.T, -(seconds**2) / 2 * back @ imu
        J[6:, :3], J[6:, 6:9] = first @ gtsam.SO3.Hat(change).T, np.eye(3)
        J[6:, 9:12] = -seconds * first @ imu
        to_state[:3, :3], to_state[3:6, 3:6], to_state[6:, 6:] = np.eye(3), back, first
        return np.asarray(J @ self.covariance @ J.T + to_state @ noise[:9, :9] @ to_state.T)
