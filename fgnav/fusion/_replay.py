"""Recorded sources through one smoother, in the order in which they arrived."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from fgnav.core.timing import stopwatch
from fgnav.errors import NoAnswerError
from fgnav.factors import Frame, Trajectory
from fgnav.fusion._measurement import Measurement
from fgnav.fusion._placing import Fixes
from fgnav.fusion._sources import Seen, Sources
from fgnav.motion import ConstantVelocityModel, OdometryModel
from fgnav.solvers import MotionModel, Smoother
from fgnav.solvers.internal import SAME_TIME, Navigation, PoseEstimate, online_trajectory
from fgnav.tracking import TargetTracker, TargetUpdate, Tracking

if TYPE_CHECKING:
    from fgnav.vision import VisualNavigator

_VELOCITY_ERROR = 2.0  # m/s, as at the end of a long outage


@dataclass(frozen=True, eq=False)
class Fused:
    """The body's path and the targets, and how many measurements of each source were used."""

    tracking: Tracking
    used: dict[str, int]
    set_aside: dict[str, int]
    warnings: tuple[str, ...]


def fuse(
    sources: Sources,
    *,
    lag: float | None = None,
    progress: Callable[[Iterable[Seen]], Iterable[Seen]] = iter,
) -> Fused:
    """Replay the sources through one graph. `progress` may wrap the frames, to watch or stop."""
    frames = iter(progress(sources.frames()))
    head = list(islice(frames, 2))
    if not head:
        raise NoAnswerError("there are no frames")
    moves = sources.camera is not None or head[-1][0].odometry is not None
    if not moves and not sources.measurements and len(sources.logs) == 1:
        raise NoAnswerError("one such sensor alone drifts without bound; add fixes or a camera")
    start, depth = _place(sources, head, frames, moves=moves)
    run = _Run(sources, Smoother(lag=lag, **start), scene_depth=depth)
    if not moves and not any(isinstance(model, MotionModel) for model in run.smoother.models):
        run.smoother.add(ConstantVelocityModel())
    tracking, smoother = run.through(chain(head, frames)), run.smoother
    by_frame = {text for each in tracking.navigation.estimates for text in each.warnings}
    warnings = [
        *sources.warnings,
        *tracking.navigation.warnings,
        *tracking.warnings,
        *(text for text in smoother.warnings if text.partition(" s: ")[2] not in by_frame),
        *(text for replay in run.replays for text in replay.warnings()),
    ]
    if smoother.waiting:
        warnings.append(f"{len(smoother.waiting)} measurements are later than the last pose")
    return Fused(tracking, dict(smoother.used), dict(smoother.set_aside), tuple(warnings))


class _Run:
    def __init__(self, sources: Sources, smoother: Smoother, scene_depth: float | None) -> None:
        self._sources, self.smoother = sources, smoother
        self._coming = deque(sorted(sources.measurements, key=lambda entry: entry[0]))
        self.replays = [log.attach(smoother) for log in sources.logs]
        self._odometry, self._frame_times = OdometryModel(), list[float]()
        self.navigator: VisualNavigator | None = None
        if sources.camera is not None:
            from fgnav import vision

            self.navigator = vision.VisualNavigator(
                sources.rig or sources.camera,
                pixel_sigma=sources.pixel_sigma,
                scene_depth=scene_depth,
                smoother=smoother,
            )

    def add_frame(self, frame: Frame) -> PoseEstimate:
        for replay in self.replays:
            replay.feed(frame.time)
        self._measure(frame.time + SAME_TIME)
        estimate = self.navigator.add_frame(frame) if self.navigator else self._add_pose(frame)
        if frame.time == self._sources.times[-1]:
            self._measure(np.inf)
        return estimate

    def path(self) -> Trajectory:
        if self.navigator is not None:
            return self.navigator.smooth()
        path = self.smoother.smooth()
        at_frames = np.isin(path.times, self._frame_times)
        return Trajectory(path.times[at_frames], path.poses[at_frames])

    def through(self, frames: Iterable[Seen]) -> Tracking:
        if self.navigator is not None and self._sources.camera is not None:
            from fgnav.tracking.internal import track_with

            tracker = TargetTracker(self.smoother, self._sources.camera, **self._sources.targets)
            return track_with(self.add_frame, self.navigator, tracker, frames)
        estimates, seconds = [], list[float]()
        for frame, _ in frames:
            with stopwatch(seconds.append):
                estimates.append(self.add_frame(frame))
        with stopwatch(seconds.append):
            paths = self.path(), online_trajectory(estimates)
        timing = np.array(seconds[:-1]), sum(seconds)
        verdict = self.smoother.verdict()
        navigation = Navigation(*paths, tuple(estimates), *timing, True, (), (), verdict=verdict)
        return Tracking(navigation, (TargetUpdate((), (), ()),) * len(estimates), (), ())

    def _measure(self, until: float) -> None:
        while self._coming and self._coming[0][0] <= until:
            measurement = self._coming.popleft()[1]
            if self._needs_own_pose(measurement, until):
                self.smoother.add_pose(measurement.time)
            self.smoother.measure(measurement)

    def _needs_own_pose(self, measurement: Measurement, coming: float) -> bool:
        """The motion to the nearest pose is taken from the estimate, and a precise fix would
        keep that error for good. An IMU can link a pose at the fix's own time instead."""
        if not (self.replays and measurement.position and self.smoother.times):
            return False
        apart = min(measurement.time - self.smoother.times[-1], coming - measurement.time)
        return coming < np.inf and apart * _VELOCITY_ERROR > measurement.position[2]

    def _add_pose(self, frame: Frame) -> PoseEstimate:
        smoother = self.smoother
        if frame.odometry is not None and self._frame_times:
            if self._odometry not in smoother.models:
                smoother.add(self._odometry)
            self._odometry.add(self._frame_times[-1], frame.time, frame.odometry)
            smoother.relink(self._odometry, self._frame_times[-1])
        self._frame_times.append(frame.time)
        key = smoother.add_pose(frame.time).key
        smoother.commit()
        pose, covariance = smoother.pose(key), smoother.estimator.covariance(key)
        return PoseEstimate(frame.time, key, pose, covariance, "tracking", 0, 0, 0.0, ())


def _place(
    sources: Sources, head: list[Seen], frames: Iterator[Seen], *, moves: bool
) -> tuple[dict[str, Any], float | None]:
    """The smoother's start, and a bare camera's scene depth. Frames looked at join `head`."""
    names, fixes = ("start", "start_sigmas"), Fixes.of(sources)
    given = dict(zip(names, sources.start or (), strict=False))
    if fixes is None or (given and (sources.camera is None or head[-1][0].odometry)):
        return given, None
    if not moves:
        return dict(zip(names, fixes.rough_start(float(sources.times[0])), strict=True)), None
    scout = _Run(replace(sources, measurements=(), logs=()), Smoother(), None)
    for count, seen in enumerate(chain(list(head), frames), 1):
        head[count - 1 : count] = [seen]
        scout.add_frame(seen[0])
        if fixes.are_enough(seen[0].time, count):
            break
    camera = scout.navigator
    metric = camera is None or camera.metric
    start, sigmas, scale = fixes.place(scout.path(), metric=metric)
    if metric:
        return given or dict(zip(names, (start, sigmas), strict=True)), None
    from fgnav.vision.internal import NOMINAL_DEPTH

    return given or dict(zip(names, (start, sigmas), strict=True)), scale * NOMINAL_DEPTH
