"""The navigator's work in one thread: messages in order of time become poses on one smoother."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.timing import stopwatch
from fgnav.fusion._poses import add_bare_pose
from fgnav.fusion._prediction import Prediction
from fgnav.fusion._source import Source
from fgnav.motion import ConstantVelocityModel
from fgnav.solvers import SensorModel, Smoother, Transaction
from fgnav.solvers.internal import (
    SAME_TIME,
    FrameChange,
    PoseEstimate,
    begin_unplaced,
    is_placed,
    join,
    place,
    provisional_change,
)


class Graph(SensorModel):
    """A camera sets the poses' times. Where none does, they follow at `rate`, or at each
    measurement if nothing measures the motion.

    Attributes:
        estimates: Each pose as known at its time, but in today's world frame.
        handed: The same in the world frame of its own time, as a robot was given it.
        setters, seconds: For each, the source that set it, if one did, and how long it took.
        change: From the graph's frame to the world, where they differ.
        heard: The first and the newest time of each source that has come up.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        smoother: Smoother,
        *,
        has_start: bool,
        rate: float,
        on_pose: Callable[[PoseEstimate], None],
    ) -> None:
        self.sources, self.smoother = sources, smoother
        self._has_start, self._period, self._on_pose = has_start, 1 / rate, on_pose
        self.estimates: list[PoseEstimate] = []
        self.handed: list[PoseEstimate] = []
        self.setters: list[Source | None] = []
        self.seconds: list[float] = []
        self.heard: dict[Source, list[float]] = {}
        self.change: FrameChange | None = None
        self._found: tuple[int, FrameChange | None] | None = None  # the first corrected pose
        self._earliest = self._due = math.inf  # for a pose of the graph's own
        self._first, self._count = 0.0, 0  # of the present run of those
        self._newest, self._twist = -math.inf, np.zeros(6)
        self._from_key = gtsam.Pose3()  # from the newest pose in the graph to the newest of all
        self._was_lost = False
        smoother.add(self)
        for source in sources:
            source._connect(smoother, sources)

    @property
    def is_lost(self) -> bool:
        """Whether it has yet to find itself in a map."""
        return any(source._is_lost for source in self.sources)

    def in_hindsight(self) -> list[PoseEstimate]:
        """The poses as they were handed out, but the first ones in the world that came later."""
        count, change = self._found or (len(self.estimates), None)
        first = self.estimates[:count]
        return [moved_estimate(each, change) for each in first] + self.handed[count:]

    def smoothed(self, index: int) -> gtsam.Pose3:
        """That of one of the `estimates`, as the graph stands."""
        estimate, setter = self.estimates[index], self.setters[index]
        if setter is None:
            return self.smoother.pose(estimate.key)
        return setter._smoothed(self.smoother, estimate)

    def add(self, source: Source, message: Any) -> None:
        time = message.time
        self.advance(time - SAME_TIME)
        self._newest = max(self._newest, time)
        if source not in self.heard:
            self._come_up(source, time)
        self.heard[source][1] = max(self.heard[source][1], time)
        if source._sets_poses:
            self._earliest, self._due = self._newest + source._patience, math.inf
            self._add_poses(time, source, partial(source._add_poses, self.smoother, message))
        else:
            source.add(self.smoother, message)
            if self._due == math.inf and time >= self._earliest and self._can_go_on():
                self._due, self._first, self._count = time, time, 0

    def advance(self, until: float) -> None:
        """Make the poses of its own that are due before this time."""
        while (time := self._due) < until:
            self._count, self._due = self._count + 1, math.inf
            if time > self._newest and until > self._newest + Source._patience:
                return  # all sensors were silent
            if any(source._measures_motion for source in self.heard):
                self._due = self._first + self._count * self._period
            self._earliest = time + 2 * SAME_TIME
            self._add_poses(time, None, lambda: [add_bare_pose(self.smoother, time)])

    def close(self) -> None:
        """No more messages will come."""
        self.advance(self._newest + SAME_TIME)
        for source in self.heard if self.estimates else ():
            source._before_pose(self.smoother, math.inf)

    def prediction(self) -> Prediction:
        """From the newest pose on, by the sensor that carries it best."""
        time, last = self.estimates[-1].time, self.estimates[-1]
        steady = Prediction(time, last.world_T_body, last.covariance, self._twist)
        live = (
            each for each in self.sources if self.heard.get(each, (0, -math.inf))[1] > time - 0.5
        )
        offers = (source._predict(self.smoother, steady, last.key) for source in live)
        return next(filter(None, offers), steady)

    def _come_up(self, source: Source, time: float) -> None:
        self.heard[source] = [time, time]
        join(self.smoother, source)
        if not self.estimates:
            unheard = [each for each in self.sources if each not in self.heard]
            awaited = [
                each._patience for each in unheard if each._sets_poses or each._measures_motion
            ]
            first = min(times[0] for times in self.heard.values())
            self._earliest = first + max(Source._patience, *awaited) if awaited else time

    def _can_go_on(self) -> bool:
        """An IMU alone drifts without bound, and positions alone give a camera no start."""
        is_led = any(source._sets_poses for source in self.sources)
        others = [each for each in (self.heard if is_led else self.sources) if not each._sets_poses]
        is_carried = any(each._measures_motion for each in others)
        led = (times[1] for each, times in self.heard.items() if each._sets_poses)
        if (led_until := max(led, default=None)) is not None:  # what ended with it does not count
            others = [each for each in others if self.heard[each][1] > led_until]
        is_bounded = any(each._gives_shape or not each._measures_motion for each in others)
        return is_bounded and (is_carried or bool(self.estimates) or not is_led)

    def _add_poses(
        self, time: float, setter: Source | None, make: Callable[[], Sequence[PoseEstimate]]
    ) -> None:
        smoother, spent = self.smoother, list[float]()
        with stopwatch(spent.append):
            if not smoother.times:
                self._begin()
            for source in self.heard:
                source._before_pose(smoother, time)
            made = make()
            self._note_twist(made[-1])
            self.estimates += made
            self.setters += [setter] * len(made)
            for source in self.heard:
                source._after_pose(smoother, made[-1])
            corrections = (source._correction() for source in self.heard)
            self.change = change = place(smoother) or next(filter(None, corrections), None)
        if change and is_placed(smoother) and (self._found is None or self._was_lost):
            self._found = len(self.handed), change if self._was_lost and not self.is_lost else None
        self._was_lost = self.is_lost
        self.seconds += [spent[0] / len(made)] * len(made)
        for estimate in self.estimates[-len(made) :]:
            self.handed.append(moved_estimate(estimate, change))
            self._on_pose(self.handed[-1])

    def _begin(self) -> None:
        sources, smoother = self.sources, self.smoother
        has_shape = any(source._gives_shape for source in self.heard)
        if not any(each._gives_shape or each._measures_motion for each in sources):
            smoother.add(ConstantVelocityModel())
        lacks_scale = any(source._lacks_scale for source in self.heard)
        if any(source._places for source in sources) and (lacks_scale or not self._has_start):
            begin_unplaced(smoother, has_shape=has_shape)

    def _note_twist(self, new: PoseEstimate) -> None:
        """From the last step. Both its ends are taken as they stand, so no correction shows."""
        if self.estimates and (last := self.estimates[-1]).time < new.time:
            before = self.smoother.pose(last.key) * self._from_key
            self._twist = gtsam.Pose3.Logmap(before.between(new.world_T_body)) / (
                new.time - last.time
            )
        self._from_key = self.smoother.pose(new.key).between(new.world_T_body)

    def _before_moving(self, smoother: Smoother, change: FrameChange, moves: Transaction) -> None:
        change = provisional_change(smoother) or change  # its uncertainty is the fit's own
        self.estimates = [moved_estimate(estimate, change) for estimate in self.estimates]
        stretch: Floats = np.repeat([1, change.scale], 3)
        self._twist = self._twist * stretch
        self._from_key = gtsam.Pose3.Expmap(gtsam.Pose3.Logmap(self._from_key) * stretch)


def moved_estimate(estimate: PoseEstimate, change: FrameChange | None) -> PoseEstimate:
    if change is None:
        return estimate
    pose = change.pose(estimate.world_T_body)
    return replace(
        estimate, world_T_body=pose, covariance=change.covariance(pose, estimate.covariance)
    )
