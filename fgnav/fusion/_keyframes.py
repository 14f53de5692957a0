"""Poses that an IMU carries stay out of the graph, as a camera's frames between keyframes do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import gtsam
import numpy as np

from fgnav.fusion._prediction import Inertial, Prediction
from fgnav.fusion._source import VELOCITY_ERROR, Source
from fgnav.motion import ImuModel
from fgnav.solvers import Node, Smoother
from fgnav.solvers.internal import SAME_TIME, PoseEstimate, spread_evenly, version_of

_LONGEST_WAIT = 0.45  # seconds; over longer ones, the wheels' step is no longer one arc


class _Reached(NamedTuple):
    time: float
    key: int
    step: gtsam.Pose3


@dataclass(eq=False)
class _Carry:
    """A prediction from a keyframe, and once there is a later one, its step to that."""

    start: Node
    prediction: Prediction | None
    version: int
    last: float = 0.0
    end: _Reached | None = None


class Keyframes:
    """A pose that stays out is the navigator's own prediction from the newest one in the graph."""

    def __init__(self, smoother: Smoother, sources: Sequence[Source]) -> None:
        self._smoother, self._sources = smoother, sources
        self._between: dict[float, tuple[_Carry, gtsam.Pose3]] = {}
        self._open: list[_Carry] = []

    @property
    def last(self) -> float | None:
        """The time of the latest pose that stayed out, if no keyframe has followed it."""
        return self._open[-1].last if self._open else None

    def leave_out(self, time: float) -> PoseEstimate | None:
        """None if the graph needs a pose at this time."""
        smoother = self._smoother
        if not (smoother.times and SAME_TIME < time - smoother.times[-1] < _LONGEST_WAIT):
            return None
        imus = (each for each in smoother.models if isinstance(each, ImuModel))
        if any(each.started_at is None for each in imus):  # its forces have no heading yet
            return None
        if not self._can_wait(VELOCITY_ERROR * _LONGEST_WAIT / 2):
            return None
        if smoother._timeline.staged:  # a precise fix has a pose of its own
            smoother.commit()
            self.close()
        if (carry := self._carry()).prediction is None:
            return None
        motion = carry.prediction.at(time)
        covariance = motion.spread()[:6, :6]
        if not self._can_wait(covariance[3:, 3:].diagonal().min() ** 0.5):
            return None
        self._open += [carry] * (carry not in self._open)
        carry.last, self._between[time] = time, (carry, carry.start.pose.between(motion.pose))
        key, pose = carry.start.key, motion.pose
        return PoseEstimate(
            time, key, pose, covariance, "tracking", 0, 0, 0.0, (), is_keyframe=False
        )

    def close(self) -> None:
        """Poses may have entered the graph."""
        while self._open and self._open[0].last <= self._smoother.times[-1] + SAME_TIME:
            carry, timeline = self._open.pop(0), self._smoother._timeline
            assert carry.prediction is not None
            index = timeline.find(carry.last)[0]
            step = carry.start.pose.between(carry.prediction.at(timeline.times[index]).pose)
            carry.end = _Reached(timeline.times[index], timeline.keys[index], step)
            carry.prediction = None

    def pose(self, time: float) -> gtsam.Pose3:
        """Of one that stayed out, as the graph stands."""
        carry, relative = self._between[time]
        start, end, origin = carry.start, carry.end, self._smoother.pose(carry.start.key)
        if end is not None:
            now = origin.between(self._smoother.pose(end.key))
            share = (time - start.time) / (end.time - start.time)
            relative = spread_evenly(relative, end.step, now, share)
        return origin * relative

    def _can_wait(self, least_sigma: float) -> bool:
        """A fix may wait for the next keyframe if it is less sure than the pose, and than the
        place that it will get between two."""
        newest = self._smoother.times[-1] + SAME_TIME
        waiting = (each for each in self._smoother.waiting if each.time > newest)
        return all(each.position and each.position[2] > least_sigma for each in waiting)

    def _carry(self) -> _Carry:
        smoother, version = self._smoother, version_of(self._smoother.estimator)
        if self._open and self._open[-1].version == version:
            return self._open[-1]
        start = smoother.node(-1)
        steady = Prediction(start.time, start.pose, np.zeros((6, 6)), np.zeros(6))
        offers = (source._predict(smoother, steady, start.key) for source in self._sources)
        found = next(filter(None, offers), None)
        return _Carry(start, found if isinstance(found, Inertial) else None, version)
