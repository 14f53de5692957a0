"""From the messages of a sensor's topics to those of its source, one at a time."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.sampling import is_dropout
from fgnav.errors import InputError
from fgnav.fusion import GeodeticFix, ImuSample, OdometrySample, WheelSample
from fgnav.fusion.internal import Rows
from fgnav.io._bags import logs
from fgnav.io._bags.bag import Bag, Topic
from fgnav.io._bags.messages import ROWS
from fgnav.io._files.notes import collected_notes
from fgnav.io._files.transforms import QUATERNION_TOLERANCE
from fgnav.io._logs.geodetic import typical_sigmas
from fgnav.io._logs.imu import ForceForm, force_form
from fgnav.io._sources.measurements import UNKNOWN_HEIGHT
from fgnav.io._sources.tables import SourceTable

_MOST_WAITING = 100  # turn rates, for an acceleration that is later


class Feed:
    """It is made from a few seconds of its `topics`, of which the first sets the times."""

    def __init__(self, table: SourceTable, topics: Sequence[Topic]) -> None:
        self.topics, self._row = [each.name for each in topics], ROWS[topics[0].kind]
        self.periods = [period_of(each) for each in topics]
        self.period = self.periods[0]
        self._spacing, self._kept_at = 0.999 / table.positive("rate", 1e12), -math.inf

    def take(self, topic: str, time: float, message: Any) -> Sequence[Any]:
        """Raises `InputError` for a message that holds no measurement."""
        raise NotImplementedError

    def restart(self, topic: str) -> None:
        """The messages come from another publisher from now on."""

    def _is_kept(self, time: float) -> bool:
        """Whether it keeps to the table's rate."""
        if is_kept := abs(time - self._kept_at) >= self._spacing:
            self._kept_at = time
        return is_kept


def period_of(topic: Topic) -> float:
    steps = np.diff(np.unique(topic.times))
    return float(np.median(steps)) if len(steps) else 1.0


class ImuFeed(Feed):
    """`gravity` stands in for the specific forces of a gyro that is alone."""

    def __init__(self, table: SourceTable, bag: Bag, gravity: Floats | None) -> None:
        keys = ("topic", "accel_topic") if "accel_topic" in table else ("topic",)
        super().__init__(table, topics := [table.topic(bag, logs.IMU, key=key) for key in keys])
        step = bag.mountings.between(topics[0].frame, topics[-1].frame) or gtsam.Pose3()
        self._gravity, self._gyro_R_accel = gravity, step.rotation().matrix()
        forces, turns = topics[-1].rows[:, 3:6], topics[-1].rows[:, 8:]
        whole = np.all(np.abs(forces) < 1e6, axis=1)
        with collected_notes():  # they came when its log was read
            self._form = force_form(forces[whole], turns[whole], table.place) or ForceForm()
        self._rates = deque[tuple[float, Floats]](maxlen=_MOST_WAITING)
        self._forces = deque[tuple[float, Floats]](maxlen=_MOST_WAITING)

    def take(self, topic: str, time: float, message: Any) -> Sequence[Any]:
        row = np.array(self._row(message))
        if self._gravity is not None:
            return [ImuSample(time, _measured(row[:3]), self._gravity)]
        if len(self.topics) == 1:
            return [ImuSample(time, _measured(row[:3]), self._force(row))]
        if topic == self.topics[0]:
            self._rates.append((time, _measured(row[:3])))
        else:
            self._forces.append((time, self._gyro_R_accel @ self._force(row)))
        return self._joined()

    def _force(self, row: Floats) -> Floats:
        return _measured(self._form.specific_forces(row[None, 3:6], row[None, 8:])[0])

    def _joined(self) -> list[ImuSample]:
        """Each turn rate that lies between two accelerations, with theirs interpolated."""
        rates, forces, samples = self._rates, self._forces, []
        while rates and len(forces) > 1:
            (start, before), (end, after) = forces[0], forces[1]
            if rates[0][0] > end:
                forces.popleft()
                continue
            time, rate = rates.popleft()
            if start <= time and start < end and not is_dropout(end - start, self.periods[1]):
                force = before + (after - before) * (time - start) / (end - start)
                samples.append(ImuSample(time, rate, force))
        return samples


class SpeedFeed(Feed):
    """A turn rate that has always been zero may be one that the driver does not set. It counts as
    measured all the same, unless another sensor can give the heading."""

    def __init__(self, table: SourceTable, bag: Bag, *, is_alone: bool) -> None:
        super().__init__(table, [table.topic(bag, logs.ODOMETRY, *logs.TWISTS)])
        self._measures_turns = is_alone

    def take(self, topic: str, time: float, message: Any) -> Sequence[Any]:
        speed, side, turn = _measured(np.array(self._row(message)[-3:])).tolist()
        self._measures_turns |= turn != 0
        return [WheelSample(time, speed, turn if self._measures_turns else None, side)]


class OdometryFeed(Feed):
    """Only the steps between one publisher's poses count, since a new one begins at its origin."""

    def __init__(self, table: SourceTable, bag: Bag, *, is_planar: bool) -> None:
        super().__init__(table, [table.topic(bag, logs.ODOMETRY)])
        self._is_planar, self._has_moved = is_planar, False
        self._time, self._last, self._sum = -math.inf, None, gtsam.Pose3()

    def restart(self, topic: str) -> None:
        self._last = None

    def take(self, topic: str, time: float, message: Any) -> Sequence[Any]:
        row = np.array(self._row(message))
        if time <= self._time:
            raise InputError("it came after a later sample")
        pose = _pose(row[:7]) if np.isfinite(row[:7]).all() or self._has_moved else gtsam.Pose3()
        start, last, self._time, self._last = self._time, self._last, time, pose
        step = None if last is None else last.between(pose)
        self._has_moved |= last is not None and not last.equals(pose, 1e-12)
        if step is not None and not self._has_moved:  # at rest, a driver that gives only a twist
            ahead, side, turn = np.nan_to_num(row[7:]) * (time - start)  # looked like any other
            step = gtsam.Pose3(gtsam.Pose2.Expmap(np.array([ahead, side, turn])))
        if not self._is_planar:
            self._sum *= step or gtsam.Pose3()
            return [OdometrySample(time, self._sum)] if self._is_kept(time) else []
        if start == -math.inf:
            return [Rows(time, np.zeros((0, 5)))]
        rolled = [math.nan] * 3 if step is None else gtsam.Pose3.Logmap(step)[[3, 4, 2]]
        return [Rows(time, np.array([[start, time, *rolled]]))]


class FixFeed(Feed):
    def __init__(self, table: SourceTable, bag: Bag) -> None:
        super().__init__(table, [table.topic(bag, logs.FIX)])
        usual = typical_sigmas(np.full(1, np.nan))[0]
        self._sigmas = np.full(3, table.positive("sigma")) if "sigma" in table else usual
        self._height: float | None = None

    def take(self, topic: str, time: float, message: Any) -> Sequence[Any]:
        latitude, longitude, height, *variances = self._row(message)
        if not (math.isfinite(latitude + longitude) and (latitude or longitude)):
            raise InputError("the receiver has no fix")
        stated = np.sqrt(np.clip(variances, 0, None))
        sigmas = np.where((stated > 0) & (stated < np.inf), stated, self._sigmas)
        if abs(height) < 1e7:
            self._height = height
        elif self._height is not None:
            sigmas[2] = UNKNOWN_HEIGHT
        fix = GeodeticFix(time, latitude, longitude, self._height or 0.0, sigmas)
        return [fix] if self._is_kept(time) else []


def _measured(values: Floats) -> Floats:
    if not np.abs(values).max() < 1e6:
        raise InputError("a value is missing, or beyond all measure")
    return values


def _pose(row: Floats) -> gtsam.Pose3:
    if not (np.abs(row).max() < 1e9 and abs(math.hypot(*row[3:]) - 1) < QUATERNION_TOLERANCE):
        raise InputError("it holds no pose")
    x, y, z, w = row[3:] / math.hypot(*row[3:])
    return gtsam.Pose3(gtsam.Rot3.Quaternion(w, x, y, z), row[:3])
