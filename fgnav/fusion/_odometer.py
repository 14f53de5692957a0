"""A sensor that gives its own poses, such as a tracking camera or a lidar's odometry."""

import math
from collections.abc import Iterable, Sequence

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors import Odometry
from fgnav.fusion._health import Health
from fgnav.fusion._messages import OdometrySample
from fgnav.fusion._motion_source import MotionSource
from fgnav.fusion._prediction import History, Prediction, Rolling
from fgnav.fusion._source import Source
from fgnav.motion import OdometryModel
from fgnav.motion.internal import UNKNOWN_SPEED, UNKNOWN_TURN_RATE, between, drift_sigmas
from fgnav.solvers import Node, Smoother, Transaction
from fgnav.solvers.internal import Link, join


class Odometer(MotionSource):
    """Takes each `OdometrySample`, and joins the poses by the steps between them.

    Args:
        position_sigma, rotation_sigma: Of one step, in metres and radians. By default they grow
            with its length, by 2 cm after a metre and 0.02 rad after a radian.
        body_T_sensor: The mounting.

    Raises:
        InputError: Only one sigma is given, or one is not positive.
    """

    kind, message = "odometry", OdometrySample
    _gives_shape = True

    def __init__(
        self,
        name: str | None = None,
        *,
        position_sigma: float | None = None,
        rotation_sigma: float | None = None,
        body_T_sensor: gtsam.Pose3 | None = None,
    ) -> None:
        super().__init__(name)
        if (position_sigma is None) != (rotation_sigma is None):
            raise InputError("give both position_sigma and rotation_sigma, or neither")
        self._sigmas = [
            positive(s, "a sigma") for s in (position_sigma, rotation_sigma) if s is not None
        ]
        self._sensor_T_body = (body_T_sensor or gtsam.Pose3()).inverse()
        self._model, self._poses = _Continued(), History()
        self._last: OdometrySample | None = None

    def add(self, smoother: Smoother, message: OdometrySample) -> None:
        if (last := self._last) is None:
            self._model, self._is_linking = join(smoother, self._model), True
        elif message.time <= last.time:
            raise InputError("it came after a later sample")
        else:
            step, seconds = last.pose.between(message.pose), message.time - last.time
            judged = judged_step(self._health, message.time, seconds, step, self._sigmas)
            self._model.add(last.time, message.time, judged)
        self._last, self._span = message, [min(self._span[0], message.time), message.time]

    def warnings(self, smoother: Smoother) -> Iterable[str]:
        return self._gap_warnings((), smoother)

    def _connect(self, smoother: Smoother, sources: Sequence[Source]) -> None:
        self._model._source = self.name

    def _checked(self, message: OdometrySample) -> OdometrySample:
        if not isinstance(super()._checked(message).pose, gtsam.Pose3):
            raise InputError("its pose must be a gtsam.Pose3")
        finite_array(message.pose.matrix(), "its pose", (4, 4))
        return message._replace(pose=message.pose * self._sensor_T_body)

    def _remember(self, message: OdometrySample) -> None:
        times, poses = self._poses.times, self._poses.readings
        if times and message.time > times[-1]:
            step, seconds = poses[-1].between(message.pose), message.time - times[-1]
            rate = gtsam.Pose3.Logmap(step) / seconds
            self._remember_rate(message.time, seconds, rate, (slice(3, 6), slice(3)))
        self._poses.add(*message)

    def _before_pose(self, smoother: Smoother, time: float) -> None:
        self._link_late(smoother, self._model, self._span[1])

    def _predict(self, smoother: Smoother, steady: Prediction, key: int) -> Prediction | None:
        return Rolling(steady, self._history, np.eye(6), _noise) if self._history.times else None


def judged_step(
    health: Health, time: float, seconds: float, step: gtsam.Pose3, sigmas: Sequence[float]
) -> Odometry:
    """With these sigmas or else the usual ones; or if it is impossible, one that says nothing."""
    twist = gtsam.Pose3.Logmap(step)
    if health.is_possible(time, seconds, math.hypot(*twist[3:]), math.hypot(*twist[:3])):
        return Odometry(step, *(sigmas or drift_sigmas(twist, seconds)))
    return Odometry(gtsam.Pose3(), UNKNOWN_SPEED * seconds, UNKNOWN_TURN_RATE * seconds)


def _noise(twist: Floats, seconds: float) -> Floats:
    return np.repeat(drift_sigmas(twist, seconds)[::-1], 3)


class _Continued(OdometryModel):
    """Beyond the last step its twist goes on, with sigmas that grow until they say nothing."""

    def link(self, smoother: Smoother, before: Node, after: Node) -> Link | None:
        if (link := super().link(smoother, before, after)) or not self._steps:
            return link
        (start, end, last), seconds = self._steps[-1], after.time - before.time
        if after.time < end:
            return None
        twist = gtsam.Pose3.Logmap(last.previous_T_current) * seconds / (end - start)
        unseen = seconds * min(after.time - start, 1.0)
        step = Odometry(
            gtsam.Pose3.Expmap(twist), UNKNOWN_SPEED * unseen, UNKNOWN_TURN_RATE * unseen
        )
        return step, Transaction([between(before.key, after.key, step)], source=self._source)
