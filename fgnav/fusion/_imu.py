"""An IMU as a source."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, finite_array
from fgnav.errors import InputError
from fgnav.fusion._axes import axes_from_turns, axes_on_vehicle, shows_heading
from fgnav.fusion._logs import ImuLog
from fgnav.fusion._messages import ImuSample, Rows
from fgnav.fusion._motion_source import MotionSource, Tape
from fgnav.fusion._prediction import History, Inertial, Prediction
from fgnav.fusion._source import Source
from fgnav.fusion._wheels import Wheels
from fgnav.motion import ImuModel
from fgnav.motion.internal import USUAL_OFFSET, follow_vibration, inertial_state, levelled
from fgnav.solvers import Smoother
from fgnav.solvers.internal import Parameter, PoseEstimate, join

_AXES_PERIOD = 2.0  # seconds between two looks for its axes
_AXES_GROWTH = 1.1  # of the time for which it has looked, between later ones


class Imu(MotionSource):
    """Takes each `ImuSample`, and carries the state forward by it.

    Args:
        find_axes: Whether the mounting's rotation is unknown. The IMU is then used from the time
            at which the wheels' changes of speed, the camera's turns, or else gravity show it.
        options: Those of `fgnav.motion.ImuModel`. Beside a camera, the time offset is estimated
            unless they say otherwise.

    Raises:
        InputError: As `ImuModel` does.
    """

    kind, message = "imu", ImuSample | Rows
    _guides_images = _needs_every_pose = False

    def __init__(self, name: str | None = None, *, find_axes: bool = False, **options: Any) -> None:
        super().__init__(name)
        self._options, self._model = options, ImuModel(**options)
        self._has_axes, self._is_linking = not find_axes, False
        self._tape, self._unfed = Tape(7), list[Floats]()
        self._prepared = History()  # in order of time, unlike `_history`
        self._looks_at, self._found = -math.inf, ""
        self._biases: list[Floats] = []

    def add(self, smoother: Smoother, message: Rows) -> None:
        rows = message.rows
        if rows[0, 0] <= self._span[1]:
            raise InputError("it came after a later sample")
        if not len(rows := rows[self._health.alive(rows)]):
            return
        self._span = [min(self._span[0], rows[0, 0]), rows[-1, 0]]
        if not self._has_axes:
            self._tape.extend(rows)
        if self._has_axes or self._find_axes(smoother):
            self._unfed.append(rows)
        if self._has_axes and not self._is_linking:
            self._feed()
            self._model, self._is_linking = join(smoother, self._model), True

    def estimates(self, smoother: Smoother) -> dict[str, Parameter]:
        is_estimated = self._is_linking and self._options.get("estimate_time_offset")
        offset = Parameter(*self._model.time_offset, 0.0, USUAL_OFFSET)
        return {"time_offset": offset} if is_estimated else {}

    def warnings(self, smoother: Smoother) -> Iterator[str]:
        if not self._is_linking:
            yield f"{self.name}: it is left out, as no motion showed its axes; give its transform"
            return
        if self._found:
            yield f"{self.name}: {self._found}"
        yield from self._gap_warnings(self._model.gaps, smoother)
        if self._model.started_at is None:
            yield (
                f"{self.name}: the motion never showed the heading, which needs a change of "
                "acceleration between fixes; it is arbitrary, and the path rests on the fixes"
            )

    def _log(self) -> ImuLog:
        rows = self._tape.rows()
        return ImuLog(rows[:, 0], rows[:, 1:4], rows[:, 4:], self._options, self._has_axes)

    def _mounting(self) -> gtsam.Rot3:
        return (self._options.get("body_T_imu") or gtsam.Pose3()).rotation()

    def _connect(self, smoother: Smoother, sources: Sequence[Source]) -> None:
        self._wheels = next((each for each in sources if isinstance(each, Wheels)), None)
        self._has_camera = any(each.kind == "camera" for each in sources)
        # A camera shows an IMU's offset so sharply that it is always looked for.
        self._configure({"estimate_time_offset": self._has_camera, **self._options})

    def _configure(self, options: dict[str, Any]) -> None:
        self._options, self._model = options, ImuModel(**options)
        self._model._source = self.name
        if "accel_noise" not in options:
            follow_vibration(self._model)

    def _checked(self, message: ImuSample | Rows) -> Rows:
        if isinstance(message := super()._checked(message), Rows):
            return message
        readings = finite_array([message.gyro, message.accel], "its gyro and accel", (2, 3))
        return Rows(message.time, np.append(message.time, readings)[None])

    def _remember(self, message: Rows) -> None:
        for row in message.rows:
            self._history.add(float(row[0]), row[1:])

    def _prepare(self, message: Rows) -> Rows:
        for row in message.rows if self._guides_images else ():
            self._prepared.add(float(row[0]), row[1:4])
        return message

    def _turn(self, start: float, end: float) -> gtsam.Rot3 | None:
        """The body's rotation by the gyro, bias and all: a tracker absorbs what is steady."""
        times, turn = self._prepared.times, gtsam.Rot3()
        if not (self._has_axes and times and times[0] <= start and times[-1] > (start + end) / 2):
            return None
        for seconds, before, after in self._prepared.spans(start, end):
            turn = turn.expmap(self._mounting().rotate(seconds * (before + after) / 2))
        return turn

    def _find_axes(self, smoother: Smoother) -> bool:
        first, now = self._span
        if now < max(self._looks_at, first + _AXES_PERIOD):
            return False
        self._looks_at = max(now + _AXES_PERIOD, first + _AXES_GROWTH * (now - first))
        log, wheels = self._log(), self._wheels._log() if self._wheels else None
        if self._has_camera and self._wheels is None:
            turned = axes_from_turns(log, smoother.trajectory()) if smoother.times else None
            found = "its mounting is not stated; the camera's turns show it"
        elif self._wheels is None or (wheels is not None and shows_heading(log, wheels)):
            turned, found = axes_on_vehicle(log, wheels)
        else:
            return False
        if turned is not None:
            self._configure(dict(turned.options))
            self._has_axes, self._found = True, f"{found}; it is used from {now:.3f} s on"
            rows = self._tape.rows()
            self._unfed = [rows[rows[:, 0] > now - _AXES_PERIOD]]
        return False

    def _feed(self) -> None:
        if self._unfed:
            rows, self._unfed = np.vstack(self._unfed), []
            self._model.add(rows[:, 0], rows[:, 1:4], rows[:, 4:])

    def _before_pose(self, smoother: Smoother, time: float) -> None:
        if self._is_linking:
            self._feed()
            self._link_late(smoother, self._model, self._span[1] + self._model.time_offset[0])

    def _after_pose(self, smoother: Smoother, estimate: PoseEstimate) -> None:
        if self._model.started_at is not None and estimate.is_keyframe:
            bias = self._model.bias(smoother, estimate.key)
            self._biases.append(np.append(estimate.time, bias.vector()))

    def _first_rotation(self) -> gtsam.Rot3 | None:
        if not (self._has_axes and self._history.times):
            return None
        return levelled(gtsam.Rot3(), self._mounting().rotate(self._history.readings[0][3:]))

    def _predict(self, smoother: Smoother, steady: Prediction, key: int) -> Prediction | None:
        if not (self._is_linking and self._history.times):
            return None
        found = inertial_state(self._model, smoother, key, steady.time, steady.covariance)
        if found is None or (self._model.started_at is None and self._wheels is not None):
            return None
        velocity, covariance, summary = found
        rest = self._history, summary, self._mounting(), self._model.time_offset[0]
        return Inertial(steady, velocity, covariance, *rest)
