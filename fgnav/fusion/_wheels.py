"""A vehicle's wheels as a source."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from statistics import median
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats, finite_array
from fgnav.core.sampling import is_dropout
from fgnav.errors import InputError
from fgnav.fusion._logs import WheelLog
from fgnav.fusion._messages import Rows, WheelSample
from fgnav.fusion._motion_source import MotionSource, Tape
from fgnav.fusion._prediction import Prediction, Rolling
from fgnav.fusion._source import Source
from fgnav.motion import WheelModel
from fgnav.motion.internal import rolling
from fgnav.solvers import Smoother, Transaction
from fgnav.solvers.internal import Parameter, join

_RATE_SPAN = 0.1  # seconds after a pose that a time offset's Jacobian needs
_PLANAR = slice(2), slice(2, 3)  # of a reading: its shift and its turn
_NEIGHBOURS = 9  # steps, whose median is the usual one


class Wheels(MotionSource):
    """Takes each `WheelSample`, and carries the state forward where no IMU does.

    Args:
        options: Those of `fgnav.motion.WheelModel`. If no IMU, camera or other wheels define the
            body's axes, these do, unless they state a `mounting_sigma`.

    Raises:
        InputError: As `WheelModel` does.
    """

    kind, message = "wheels", WheelSample | Rows
    _gives_shape, _needs_every_pose = True, False

    def __init__(self, name: str | None = None, **options: Any) -> None:
        super().__init__(name)
        self._options, self._model = options, WheelModel(**options)
        self._tape = Tape(5)  # a step's start and end, its distance, side and turn
        self._last: WheelSample | None = None
        self._periods = deque[float](maxlen=_NEIGHBOURS)
        self._gaps: list[tuple[float, float]] = []

    def add(self, smoother: Smoother, message: WheelSample | Rows) -> None:
        rows = message.rows if isinstance(message, Rows) else self._step_to(message)
        if not self._is_linking:
            self._model, self._is_linking = join(smoother, self._model), True
        self._span[0] = min(self._span[0], rows[0, 0] if len(rows) else message.time)
        rows = rows.copy()
        for index, (start, end, distance, side, turn) in enumerate(rows.tolist()):
            turn = None if math.isnan(turn) else turn
            sizes = math.hypot(distance, side), abs(turn or 0)
            if math.isnan(distance):
                self._gaps.append((start, end))
            elif self._health.is_possible(end, end - start, *sizes):
                self._model.add(start, end, distance, turn=turn, side=side)
                self._span[1] = end
            else:
                rows[index, 2:] = np.nan
        self._tape.extend(rows)

    def estimates(self, smoother: Smoother) -> dict[str, Parameter]:
        return self._model._parameters(smoother)

    def warnings(self, smoother: Smoother) -> Iterable[str]:
        return self._gap_warnings(self._gaps, smoother)

    def _step_to(self, sample: WheelSample) -> Floats:
        """By the trapezium rule; NaN across a dropout."""
        if (last := self._last) is not None and sample.time <= last.time:
            raise InputError("it came after a later sample")
        self._last = sample
        if last is None:
            return np.zeros((0, 5))
        seconds = sample.time - last.time
        step = (_rates(last) + _rates(sample)) / 2 * seconds
        if len(self._periods) > 1 and is_dropout(seconds, median(self._periods)):
            step[:] = np.nan
        self._periods.append(seconds)
        return np.array([[last.time, sample.time, *step]])

    def _measures_turns(self) -> bool:
        return self._model._turns

    def _log(self) -> WheelLog | None:
        if not len(rows := self._tape.rows()):
            return None
        steps = rows[:, 2 : 4 if np.isnan(rows[:, 4]).all() else 5]
        return WheelLog(np.append(rows[0, 0], rows[:, 1]), steps, self._options)

    def _connect(self, smoother: Smoother, sources: Sequence[Source]) -> None:
        kinds = ("imu", "camera", "wheels")
        if [each for each in sources if each.kind in kinds][:1] == [self] and not any(
            each.kind == "camera" for each in sources
        ):
            self._model = WheelModel(**{"mounting_sigma": 1e-3, **self._options})
        self._model._source = self.name

    def _checked(self, message: WheelSample | Rows) -> WheelSample | Rows:
        if isinstance(message := super()._checked(message), WheelSample):
            finite_array([message.speed, message.side_speed, message.turn_rate or 0], "it", (3,))
        return message

    def _remember(self, message: WheelSample | Rows) -> None:
        if isinstance(message, WheelSample):
            seconds = message.time - (self._history.times or [-math.inf])[-1]
            self._remember_rate(message.time, seconds, np.nan_to_num(_rates(message)), _PLANAR)
            return
        for start, end, *step in message.rows[np.isfinite(message.rows[:, 2])].tolist():
            self._remember_rate(end, end - start, np.nan_to_num(step) / (end - start), _PLANAR)

    def _before_pose(self, smoother: Smoother, time: float) -> None:
        reach = self._span[1]
        if self._options.get("estimate_time_offset") and self._model.key in smoother.estimator:
            reach += rolling(self._model, smoother)[2] - _RATE_SPAN
        self._link_late(smoother, self._model, reach)

    def _at_end(self, smoother: Smoother) -> Transaction:
        """iSAM2's steps leave the parameters, which all poses share, short of their optimum."""
        return Transaction(source="the final solve", batch=True)

    def _predict(self, smoother: Smoother, steady: Prediction, key: int) -> Prediction | None:
        if not self._history.times or self._model.key not in smoother.estimator:
            return None
        return Rolling(steady, self._history, *rolling(self._model, smoother))


def _rates(sample: WheelSample) -> Floats:
    turn = np.nan if sample.turn_rate is None else sample.turn_rate
    return np.array([sample.speed, sample.side_speed, turn], dtype=float)
