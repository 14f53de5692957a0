"""Recorded sources through one smoother, in the order in which they arrived."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.timing import stopwatch
from fgnav.errors import NoAnswerError
from fgnav.factors import Camera, Frame, Trajectory
from fgnav.fusion._axes import rates_beside_path, rates_beside_wheels
from fgnav.fusion._clock import OFFSET_SIGMA, ClockOffset
from fgnav.fusion._clock_check import ClockCheck
from fgnav.fusion._frames import RecordedFrames
from fgnav.fusion._measurement import Measurement
from fgnav.fusion._placing import Fixes
from fgnav.fusion._setup_check import (
    Findings,
    baseline_reasons,
    find_axes,
    may_be_degrees,
    refuse_degrees,
)
from fgnav.fusion._sources import ImuLog, Seen, Sources
from fgnav.fusion._survey import SurveyLayout, is_survey, lay_out
from fgnav.fusion._turn_check import TurnCheck
from fgnav.fusion._wheels import WheelLog
from fgnav.motion import ConstantVelocityModel, ImuModel, OdometryModel
from fgnav.solvers import MotionModel, Reason, Smoother, Transaction
from fgnav.solvers.internal import (
    SAME_TIME,
    Navigation,
    PoseEstimate,
    online_trajectory,
    residuals_of,
)
from fgnav.tracking import TargetTracker, TargetUpdate, Tracking

if TYPE_CHECKING:
    from fgnav.vision import VisualNavigator

_VELOCITY_ERROR = 2.0  # m/s, as at the end of a long outage
_CALIBRATION_FRAMES = 300
_MOST_POSES_WITHOUT_LAG, _LONG_RUN_LAG = 6000, 30.0  # poses, seconds
_POSES_PER_SKIP = 15


@dataclass(frozen=True, eq=False)
class Fused:
    """The body's path and the targets, and how many measurements of each source were used.

    Attributes:
        calibration: What was estimated of the sensors, each as a value and a sigma, under names
            such as `wheels.scale` and `fixes.time_offset`.
        refined_camera: The camera that was used, if the frames corrected its lens.
        residuals: For each source but the camera, rows of a time and an RMS residual in sigmas: a
            measurement's innovation, or a motion model's misfit to the estimate.
        imu_biases: Rows of a time, and the three biases of the accelerometer (m/s^2) and the three
            of the gyro (rad/s) as known then. None unless an IMU has started.
    """

    tracking: Tracking
    used: dict[str, int]
    set_aside: dict[str, int]
    warnings: tuple[str, ...]
    _: KW_ONLY
    calibration: dict[str, tuple[float, float]] = field(default_factory=dict)
    refined_camera: Camera | None = None
    residuals: dict[str, Floats] = field(default_factory=dict)
    imu_biases: Floats | None = None


def fuse(
    sources: Sources,
    *,
    lag: float | None = None,
    progress: Callable[[Iterable[Seen]], Iterable[Seen]] = iter,
    method: str = "lba",
    keyframes: bool | None = None,
    on_navigator: Callable[["VisualNavigator"], None] | None = None,
    on_pose: Callable[[PoseEstimate], None] | None = None,
) -> Fused:
    """Replay the sources through one graph.

    Args:
        lag: As the smoother's, in seconds. By default there is none, but for a long recording of
            an IMU or wheels without a camera.
        progress: May wrap the frames, to watch or stop.
        method: The camera's, one of `fgnav.vision.METHODS`.
        keyframes: Whether only the camera's keyframes enter the graph. By default they do for
            `lba` on a recording without targets, which need a pose in the graph for each frame.
        on_navigator: Is given the camera's navigator, before its first frame.
        on_pose: Is given each pose as soon as it is estimated.
    """
    if keyframes is None:
        own = sources.frames
        keyframes = method == "lba" and isinstance(own, RecordedFrames) and not own.detections
    frames, recorded = _Preview(progress(sources.frames())), sources
    moves, sources = _measures_motion(sources, frames), _with_image_sigma(sources)
    if sources.camera is not None:
        # Refuses bad options before any frame is read.
        _Run(replace(sources, logs=()), Smoother(lag=lag), method=method)
    survey, seconds, assumptions = None, list[float](), list[str]()
    doubts = list[Reason]()
    if lag is None and is_survey(sources, frames) and not frames.has_detections():
        with stopwatch(seconds.append):
            survey = lay_out(sources, list(frames))
    if survey is None:
        check_gyro_unit(sources, frames)
        sources, assumptions, doubts = _with_imu_axes(_with_lens(sources, frames), frames)
    else:
        sources, keyframes = replace(sources, camera=survey.camera, rig=(survey.camera,)), False
    if lag is None and (lag := _lag_of_long_run(sources)):
        assumptions.append(f"the recording is long, so a lag of {lag:.0f} s is used")
    start, depth = survey.start() if survey else _place(sources, frames, moves=moves)
    smoother = Smoother(lag=lag, **start)
    run = _Run(sources, smoother, method=method, keyframes=keyframes, depth=depth, on_pose=on_pose)
    if not moves and not any(isinstance(model, MotionModel) for model in run.smoother.models):
        run.smoother.add(ConstantVelocityModel())
    run.add_checks()
    smoother.add(Findings([*baseline_reasons(sources.rig), *doubts]))
    if run.navigator is not None and on_navigator is not None:
        on_navigator(run.navigator)
    tracking = run.at_once(survey, sum(seconds)) if survey else run.through(frames.rest())
    by_frame = {text for each in tracking.navigation.estimates for text in each.warnings}
    calibration = run.calibration()
    warnings = [
        *sources.warnings,
        *assumptions,
        *tracking.navigation.warnings,
        *tracking.warnings,
        *(text for text in smoother.warnings if text.partition(" s: ")[2] not in by_frame),
        *(text for replay in run.replays for text in replay.warnings()),
        *(
            f"{name.partition('.')[0]}: the motion hardly shows its time offset, {value:.2f} s "
            f"with a sigma of {sigma:.2f} s; that needs changes of speed or direction"
            for name, (value, sigma) in calibration.items()
            if name.endswith("time_offset") and sigma > OFFSET_SIGMA / 2
        ),
    ]
    if smoother.waiting:
        warnings.append(f"measurements later than the last pose: {len(smoother.waiting)}")
    return Fused(
        tracking,
        dict(smoother.used),
        dict(smoother.set_aside),
        tuple(warnings),
        calibration=calibration,
        refined_camera=None if sources.camera is recorded.camera else sources.camera,
        residuals=residuals_of(smoother),
        imu_biases=np.array(run.imu_biases) if run.imu_biases else None,
    )


class _Preview:
    """Frames of which the first can be looked at any number of times, before the run."""

    def __init__(self, frames: Iterable[Seen]) -> None:
        self._frames, self._head = iter(frames), deque[Seen]()

    def __iter__(self) -> Iterator[Frame]:
        yield from (frame for frame, _ in list(self._head))
        for seen in self._frames:
            self._head.append(seen)
            yield seen[0]

    def has_odometry(self) -> bool:
        return any(frame.odometry is not None for frame in islice(self, 2))

    def has_detections(self) -> bool:
        """This reads all frames."""
        deque(self, maxlen=0)
        return any(detections for _, detections in self._head)

    def rest(self) -> Iterator[Seen]:
        while self._head:
            yield self._head.popleft()
        yield from self._frames


class _Run:
    def __init__(
        self,
        sources: Sources,
        smoother: Smoother,
        *,
        method: str = "lba",
        keyframes: bool = False,
        depth: float | None = None,
        on_pose: Callable[[PoseEstimate], None] | None = None,
    ) -> None:
        self._sources, self.smoother, self._on_pose = sources, smoother, on_pose
        self._coming = deque(sorted(sources.measurements, key=lambda entry: entry[0]))
        self.replays = [log.attach(smoother) for log in sources.logs]
        self._clocks = {
            name: smoother.add(ClockOffset(smoother)) for name in sources.estimated_offsets
        }
        self._imu = next((each for each in smoother.models if isinstance(each, ImuModel)), None)
        self.imu_biases: list[Floats] = []
        self._turn_check: TurnCheck | None = None
        self._has_wheels = any(isinstance(log, WheelLog) for log in sources.logs)
        self._odometry, self._frame_times = OdometryModel(), list[float]()
        self.navigator: VisualNavigator | None = None
        if sources.camera is not None:
            from fgnav import vision

            self.navigator = vision.VisualNavigator(
                sources.rig or sources.camera,
                method=method,
                pixel_sigma=sources.pixel_sigma,
                correct_lens=sources.correct_lens,
                keyframes=keyframes,
                scene_depth=depth,
                smoother=smoother,
            )

    def add_checks(self) -> None:
        """The comparisons of sensors in pairs, for the verdict."""
        sources, fixes = self._sources, Fixes.of(self._sources)

        def has_stated_clocks(wheels: WheelLog) -> bool:
            return not (self._clocks or wheels.options.get("estimate_time_offset"))

        for log in sources.logs:
            if isinstance(log, ImuLog) and sources.camera is not None and self._imu is not None:
                self._turn_check = self.smoother.add(TurnCheck(sources.camera, log, self._imu))
            elif isinstance(log, WheelLog) and fixes is not None and has_stated_clocks(log):
                self.smoother.add(ClockCheck(fixes, log))

    def add_frame(self, frame: Frame) -> PoseEstimate:
        if self._turn_check is not None:
            self._turn_check.add(frame)
        for replay in self.replays:
            replay.feed(frame.time)
        self._measure(frame.time + SAME_TIME)
        estimate = self.navigator.add_frame(frame) if self.navigator else self._add_pose(frame)
        if self._on_pose is not None:
            self._on_pose(estimate)
        if self._imu is not None and self._imu.started_at is not None and estimate.is_keyframe:
            bias = self._imu.bias(self.smoother, estimate.key)
            self.imu_biases.append(np.append(frame.time, bias.vector()))
        if frame.time == self._sources.times[-1]:
            self._measure(np.inf)
        return estimate

    def calibration(self) -> dict[str, tuple[float, float]]:
        found = {f"{name}.time_offset": clock.estimate() for name, clock in self._clocks.items()}
        return found | {k: v for replay in self.replays for k, v in replay.estimates().items()}

    def path(self) -> Trajectory:
        if self.navigator is not None:
            return self.navigator.smooth()
        if self._has_wheels:  # their graph is relinearised seldom; see `_add_pose`
            self.smoother.commit(Transaction(source="the final solve", batch=True))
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
        if not estimates:
            raise NoAnswerError("there are no frames")
        with stopwatch(seconds.append):
            paths = self.path(), online_trajectory(estimates)
        timing = np.array(seconds[:-1]), sum(seconds)
        verdict = self.smoother.verdict()
        navigation = Navigation(*paths, tuple(estimates), *timing, True, (), (), verdict=verdict)
        return Tracking(navigation, (TargetUpdate((), (), ()),) * len(estimates), (), ())

    def at_once(self, survey: SurveyLayout, spent: float) -> Tracking:
        """A survey, whose starting poses took `spent` seconds."""
        from fgnav.vision.internal import add_placed, conclude

        assert self.navigator is not None
        seconds = [spent]
        with stopwatch(seconds.append):
            self._measure(np.inf)
            estimates = add_placed(self.navigator, survey.placed, survey.spread)
        if self._on_pose is not None:
            for estimate in estimates:
                self._on_pose(estimate)
        shares = [sum(seconds) / len(estimates)] * len(estimates)
        navigation = conclude(self.navigator, estimates, shares)
        return Tracking(navigation, (TargetUpdate((), (), ()),) * len(estimates), (), ())

    def _measure(self, until: float) -> None:
        while self._coming and self._coming[0][0] <= until:
            measurement = self._coming.popleft()[1]
            if clock := self._clocks.get(measurement.source):
                measurement = clock.retimed(measurement)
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
        if smoother.lag is None and self._has_wheels:
            # Their parameters move all poses, and to relinearise an early one redoes the chain.
            estimator, wanted = smoother.estimator, len(smoother.times) // _POSES_PER_SKIP
            estimator.relinearize_skip = max(estimator.relinearize_skip, wanted)
        key = smoother.add_pose(frame.time).key
        smoother.commit()
        pose, covariance = smoother.pose(key), smoother.estimator.covariance(key)
        return PoseEstimate(frame.time, key, pose, covariance, "tracking", 0, 0, 0.0, ())


def _measures_motion(sources: Sources, frames: _Preview) -> bool:
    """Whether the path has a shape without measurements of position."""
    wheels = [log for log in sources.logs if isinstance(log, WheelLog)]
    if sources.camera is not None or frames.has_odometry():
        return True
    if not sources.measurements and len(sources.logs) == 1:
        if not wheels:
            raise NoAnswerError(
                "one such sensor alone drifts without bound; add fixes or a calibrated camera"
            )
        if not wheels[0].measures_turns:
            raise NoAnswerError(
                "speed alone gives no heading; add omega, an IMU, fixes or a camera"
            )
    return bool(wheels)


def _lag_of_long_run(sources: Sources) -> float | None:
    """Without a camera no loop closes, and a step's time grows with the graph. The lag reaches
    across the longest outage, so that its end still corrects its start."""
    if (
        sources.camera is not None
        or not sources.logs
        or len(sources.times) <= _MOST_POSES_WITHOUT_LAG
    ):
        return None
    times = np.sort([measurement.time for _, measurement in sources.measurements])
    return _LONG_RUN_LAG + float(np.diff(times).max(initial=0))


def _trial_run(sources: Sources, *, with_logs: bool) -> _Run:
    """A run over the first frames, in a world of its own."""
    logs = sources.logs if with_logs else ()
    return _Run(replace(sources, measurements=(), estimated_offsets=(), logs=logs), Smoother())


def _with_image_sigma(sources: Sources) -> Sources:
    """Large images are searched at a lower resolution, whose pixel is then the default sigma."""
    if sources.camera is None or sources.camera.size is None or sources.pixel_sigma != 1:
        return sources
    from fgnav.vision.internal import reduction_of

    return replace(sources, pixel_sigma=reduction_of(sources.camera.size))


def _with_lens(sources: Sources, frames: _Preview) -> Sources:
    if not sources.refine_lens or sources.camera is None:
        return sources
    from fgnav.vision import refine_lens

    head = islice(frames, _CALIBRATION_FRAMES)
    camera = refine_lens(sources.camera, head, pixel_sigma=sources.pixel_sigma)
    return replace(sources, camera=camera, rig=(camera,))


def _first_paths(sources: Sources, frames: _Preview) -> Iterator[Trajectory]:
    """The camera's own path over ever more of the first frames."""
    trial = _trial_run(sources, with_logs=False)
    for count, frame in enumerate(islice(frames, _CALIBRATION_FRAMES), 1):
        trial.add_frame(frame)
        if count % (_CALIBRATION_FRAMES // 3) == 0 or count == len(sources.times):
            yield trial.path()


def check_gyro_unit(sources: Sources, frames: _Preview | None = None) -> None:
    """A gyro in deg/s would wreck the graph. Only another sensor tells it from a fast robot."""
    imu = next((log for log in sources.logs if isinstance(log, ImuLog) and log.has_axes), None)
    if imu is None or not may_be_degrees(imu):
        return
    for wheels in (log for log in sources.logs if isinstance(log, WheelLog)):
        refuse_degrees(rates_beside_wheels(imu, wheels), "wheels")
    if isinstance(own := sources.frames, RecordedFrames):  # such a gyro misleads the tracker too
        frames = _Preview(replace(own, imu=None)())
    for path in _first_paths(sources, frames) if sources.camera and frames else ():
        refuse_degrees(rates_beside_path(imu, path), "camera")


def _with_imu_axes(sources: Sources, frames: _Preview) -> tuple[Sources, list[str], list[Reason]]:
    """An IMU whose mounting is not known is turned to match the camera, or else left out."""
    imu = next((log for log in sources.logs if isinstance(log, ImuLog) and not log.has_axes), None)
    if imu is None:
        return sources, [], []
    turned, found, doubts = find_axes(imu, _first_paths(sources, frames))
    logs = [kept for log in sources.logs if (kept := turned if log is imu else log) is not None]
    return replace(sources, logs=logs), [f"imu: its mounting is not stated; {found}"], doubts


def _place(
    sources: Sources, frames: _Preview, *, moves: bool
) -> tuple[dict[str, Any], float | None]:
    """The smoother's start, and a bare camera's scene depth."""
    names, fixes = ("start", "start_sigmas"), Fixes.of(sources)
    given = dict(zip(names, sources.start or (), strict=False))
    if fixes is None or (given and (sources.camera is None or frames.has_odometry())):
        return given, None
    if not moves:
        return dict(zip(names, fixes.rough_start(float(sources.times[0])), strict=True)), None
    trial, level = _trial_run(sources, with_logs=True), bool(sources.logs)
    camera = trial.navigator
    for count, frame in enumerate(frames, 1):
        trial.add_frame(frame)
        if fixes.are_enough(frame.time, count if camera else 0, level=level):
            break
    metric = camera is None or camera.metric
    start, sigmas, scale = fixes.place(trial.path(), metric=metric, level=level)
    if metric:
        return given or dict(zip(names, (start, sigmas), strict=True)), None
    from fgnav.vision.internal import NOMINAL_DEPTH

    return given or dict(zip(names, (start, sigmas), strict=True)), scale * NOMINAL_DEPTH
