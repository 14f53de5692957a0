"""An IMU's samples, and their preintegration between any two times."""

import math
from bisect import bisect_right
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.motion._vibration import PERIOD, Vibration

# ImuSamples that are this many periods apart have a gap between them.
_GAP_PERIODS = 4.0
# How far the true readings may be from those at a gap's ends, in m/s^2 and rad/s.
_GAP_ACCELERATION, _GAP_TURN_RATE = 2.0, 0.3
# No step is surer than this, in metres: a short one would be too stiff for Cholesky.
_POSITION_FLOOR = 5e-4
_PERIOD_GAIN = 0.02  # the usual period is a running mean over about 50 samples
_FIRST_PERIODS = 3  # of which the shortest starts that mean
_LONGEST_FALL = 3.0  # seconds
_IDENTITY = np.eye(3)


class ImuSamples:
    """The readings so far, in order of time.

    Attributes:
        gaps: The start and the end of each stretch without samples.
        offset: What is added to the samples' times, to give those of the poses.
        vibration: If it is set, the accelerometer's noise follows it.
    """

    def __init__(self, params: gtsam.PreintegrationCombinedParams) -> None:
        self.params = params
        self._lever = -params.getBodyPSensor().inverse().translation()  # on the IMU's axes
        self.times: list[float] = []
        self.gaps: list[tuple[float, float]] = []
        # Specific force and turn rate from each sample on: the mean with the next, if there is one.
        self._readings: list[tuple[Floats, Floats]] = []
        self._period, self.offset = math.inf, 0.0
        self.vibration: Vibration | None = None

    def extend(self, times: Floats, rates: Floats, forces: Floats) -> None:
        stamps, rows = times.tolist(), np.stack([forces, rates], axis=1)
        if self.times:
            stamps, rows = [self.times[-1], *stamps], np.concatenate([self._readings[-1:], rows])
        periods = np.diff(stamps)
        if len(periods) and periods.min() <= 0:
            late = int(periods.argmin())
            raise InputError(
                f"an IMU's times must increase: {stamps[late + 1]} follows {stamps[late]}"
            )
        for count, (start, period) in enumerate(
            zip(stamps, periods.tolist(), strict=False), max(len(self.times), 1)
        ):
            if period > _GAP_PERIODS * self._period:
                self.gaps.append((start, start + period))
            usual = min(self._period, period) if count < _FIRST_PERIODS else self._period
            self._period = usual + _PERIOD_GAIN * (min(period, _GAP_PERIODS * usual) - usual)
        changes = np.diff(rows[:, 1], axis=0)
        rows[:-1] = (rows[:-1] + rows[1:]) / 2
        if self._lever.any():  # GTSAM takes out the centripetal force, but not the tangential one
            rows[:-1, 0] -= np.cross(changes / periods[:, None], self._lever)
        self.times[-1:], self._readings[-1:] = stamps, zip(rows[:, 0], rows[:, 1], strict=True)

    def drop_before(self, time: float) -> None:
        first = self._index(time - self.offset)
        del self.times[:first], self._readings[:first]

    def mean_force(self, start: float, end: float) -> Floats:
        """In the body's frame."""
        first, last = self._index(start - self.offset), self._index(end - self.offset)
        readings = self._readings[first : last + 1]
        force = np.mean([force for force, _ in readings], axis=0)
        return np.asarray(self.params.getBodyPSensor().rotation().rotate(force))

    def usual_force(self) -> float:
        """The mean size of the specific force; NaN unless there are some seconds of samples."""
        if len(self.times) < 2 or self.times[-1] - self.times[0] < _LONGEST_FALL:
            return math.nan
        forces = [force for force, _ in self._readings[:: len(self.times) // 500 + 1]]
        return float(np.linalg.norm(forces, axis=1).mean())

    def turn_rates(self, start: float, end: float) -> tuple[Floats, Floats]:
        """The samples' own times, and the rate in the body's frame that holds from each on."""
        rows = slice(self._index(start), self._index(end) + 2)
        rates = np.array([rate for _, rate in self._readings[rows]])
        imu_R_body = self.params.getBodyPSensor().rotation().transpose()
        return np.array(self.times[rows]), rates @ imu_R_body

    def measure_noise(self, time: float) -> None:
        """From the samples up to this time alone, so that later ones change no estimate."""
        if (vibration := self.vibration) is None or time < vibration.until + PERIOD:
            return
        first, last = (self._index(each - self.offset) for each in (time - PERIOD, time))
        vibration.until = time
        if last > first:
            forces = np.array([force for force, _ in self._readings[first:last]])
            vibration.add(forces, (self.times[last] - self.times[first]) / (last - first))
            self.params.setAccelerometerCovariance(vibration.density**2 * _IDENTITY)

    def preintegrate(self, start: float, end: float, bias: Any, wander: float = 0.0) -> Any:
        """The position may also `wander` by so many metres in a second."""
        start, end = start - self.offset, end - self.offset
        density = _POSITION_FLOOR**2 / (end - start) + wander**2
        self.params.setIntegrationCovariance(density * _IDENTITY)
        summary = gtsam.PreintegratedCombinedMeasurements(self.params, bias)
        times, index, longest = self.times, self._index(start), _GAP_PERIODS * self._period
        if start < times[0]:
            self._bridge(summary, 0, min(end, times[0]) - start, times[0] - start)
        while index < len(times) and times[index] < end:
            following = times[index + 1] if index + 1 < len(times) else end
            seconds = min(following, end) - max(times[index], start)
            if following - times[index] > longest or seconds == end - start:
                self._bridge(summary, index, seconds, following - times[index])
            elif seconds > 0:
                summary.integrateMeasurement(*self._readings[index], seconds)
            index += 1
        return summary

    def _bridge(self, summary: Any, index: int, seconds: float, gap: float) -> None:
        """An error s that lasts through a gap of T seconds counts as a noise density s sqrt(T)."""
        params, is_gap = self.params, gap > _GAP_PERIODS * self._period
        lasting = gap * is_gap * _IDENTITY
        accelerometer = np.array(params.getAccelerometerCovariance())
        gyroscope = np.array(params.getGyroscopeCovariance())
        params.setAccelerometerCovariance(accelerometer + _GAP_ACCELERATION**2 * lasting)
        params.setGyroscopeCovariance(gyroscope + _GAP_TURN_RATE**2 * lasting)
        # In one step, position and velocity would share a single error.
        for _ in range(steps := max(4, math.ceil(seconds / 0.02))):
            summary.integrateMeasurement(*self._readings[index], seconds / steps)
        params.setAccelerometerCovariance(accelerometer)
        params.setGyroscopeCovariance(gyroscope)

    def _index(self, time: float) -> int:
        return max(bisect_right(self.times, time) - 1, 0)
