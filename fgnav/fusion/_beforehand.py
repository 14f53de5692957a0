"""What is learnt from a whole recording before its run: a lens, an IMU's axes, a survey."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, tee

import numpy as np

from fgnav.core.timing import stopwatch
from fgnav.factors import Frame, Trajectory
from fgnav.fusion._axes import rates_beside_path, rates_beside_wheels
from fgnav.fusion._frames import RecordedFrames
from fgnav.fusion._logs import ImuLog, WheelLog
from fgnav.fusion._scatter import Scatter
from fgnav.fusion._setup_check import find_axes, may_be_degrees, refuse_degrees
from fgnav.fusion._sources import Seen, Sources
from fgnav.fusion._survey import SurveyLayout, is_survey, lay_out
from fgnav.solvers import Reason

_LENS_FRAMES, _AXES_FRAMES = 200, 300
_WINDOW, _MOST_POSES_AT_ONCE = 12.0, 40_000  # seconds; poses, which take about a gigabyte
_INERTIAL_WINDOW = 4.0  # an IMU gets the rotations right at once, so nothing is linearised anew


@dataclass(eq=False)
class Learnt:
    """The sources as they are to be run, with the frames that are still to come."""

    sources: Sources
    frames: Iterator[Seen]
    lag: float | None
    keeps_past: bool = False
    survey: SurveyLayout | None = None
    seconds: float = 0.0  # that the survey's layout took
    warnings: list[str] = field(default_factory=list)
    doubts: list[Reason] = field(default_factory=list)

    def head(self) -> Iterator[Frame]:
        """The frames from the first on. Those that are looked at are kept for the run."""
        self.frames, own = tee(self.frames)
        return (frame for frame, _ in own)

    def note(self, what: str, **changes: object) -> None:
        ahead = (*self.sources.looked_ahead, what)
        self.sources = replace(self.sources, looked_ahead=ahead, **changes)  # type: ignore[arg-type]


def learn(found: Learnt) -> None:
    if found.lag in (None, math.inf) and is_survey(found.sources, found.head()):
        _lay_out(found)
    if found.survey is None:
        check_gyro_unit(found.sources, found.head())
        _refine_lens(found)
        _prepare_imus(found)
        _measure_scatter(found)
    if found.lag is None and found.sources.camera is None and found.sources.logs:
        _choose_window(found)


def check_gyro_unit(sources: Sources, frames: Iterable[Frame] | None = None) -> None:
    """A gyro in deg/s would wreck the graph. Only another sensor tells it from a fast robot."""
    for imu in (log for log in sources.logs if isinstance(log, ImuLog) and log.has_axes):
        if not may_be_degrees(imu):
            continue
        for wheels in (log for log in sources.logs if isinstance(log, WheelLog)):
            refuse_degrees(rates_beside_wheels(imu, wheels), "wheels")
        if isinstance(own := sources.frames, RecordedFrames):  # such a gyro misleads the tracker
            frames = (frame for frame, _ in replace(own, imu=None)())
        for path in _first_paths(sources, frames) if sources.camera and frames else ():
            refuse_degrees(rates_beside_path(imu, path), "camera")


def _lay_out(found: Learnt) -> None:
    found.frames, own = tee(found.frames)
    seen, spent = deque(own), list[float]()
    if not any(detections for _, detections in seen):
        with stopwatch(spent.append):
            found.survey = lay_out(found.sources, [frame for frame, _ in seen])
    if (survey := found.survey) is not None:
        start, found.seconds = (survey.placed[0].pose, survey.start_sigmas), spent[0]
        what = "the survey's matches, lens and starting poses"
        found.note(what, camera=survey.camera, rig=(survey.camera,), start=start)


def _refine_lens(found: Learnt) -> None:
    if (sources := found.sources).refine_lens and sources.camera is not None:
        from fgnav.vision import refine_lens

        head = islice(found.head(), _LENS_FRAMES)
        camera = refine_lens(sources.camera, head, pixel_sigma=sources.pixel_sigma)
        found.note("the lens", camera=camera, rig=(camera,))


def _prepare_imus(found: Learnt) -> None:
    """One whose mounting is not known is turned to match the camera, or else left out."""
    for given in [log for log in found.sources.logs if isinstance(log, ImuLog)]:
        log: ImuLog | None = given
        if not given.has_axes:
            log, text, doubts = find_axes(given, _first_paths(found.sources, found.head()))
            found.warnings.append(f"{given.name}: its mounting is not stated; {text}")
            found.doubts += doubts
            found.note(f"the axes of {given.name}")
        if log is not None and len((measured := log.as_measured()).times) < len(log.times):
            log = measured
            found.note(f"the samples of {given.name} that only fill its gaps")
        logs = [kept for each in found.sources.logs if (kept := log if each is given else each)]
        found.sources = replace(found.sources, logs=logs)


def _measure_scatter(found: Learnt) -> None:
    """A receiver that is worse than it states is then distrusted from its first fix on."""
    scatters = defaultdict[str, Scatter](Scatter)
    for _, fix in found.sources.measurements:
        if fix.position and fix._sigmas is not None:
            scatters[fix.source].add(fix.time, fix.position[0], fix._sigmas)
    for name, scatter in scatters.items():
        if scatter.widening > 1:
            found.note(
                f"the sigma of {name}",
                _excess={**found.sources._excess, name: scatter.widening},
            )


def _first_paths(sources: Sources, frames: Iterable[Frame]) -> Iterator[Trajectory]:
    """The camera's own path over ever more of the first frames."""
    from fgnav.vision import VisualNavigator

    assert sources.camera is not None
    options = {"pixel_sigma": sources.pixel_sigma, "correct_lens": sources.correct_lens}
    camera = VisualNavigator(sources.rig or sources.camera, **options)  # type: ignore[arg-type]
    for count, frame in enumerate(islice(frames, _AXES_FRAMES), 1):
        camera.add_frame(frame)
        if count % (_AXES_FRAMES // 3) == 0 or count == len(sources.times):
            yield camera.smooth()


def _choose_window(found: Learnt) -> None:
    """Without a camera no loop closes, so steps need only a window, and one solve smooths all.

    If that is too large, the window reaches across the longest outage, to correct its start."""
    arrivals = found.sources.measurements
    found.keeps_past = len(found.sources.times) <= _MOST_POSES_AT_ONCE
    has_imu = any(isinstance(log, ImuLog) for log in found.sources.logs)
    found.lag = _INERTIAL_WINDOW if has_imu and found.keeps_past else _WINDOW
    found.lag += max((arrived - each.time for arrived, each in arrivals), default=0)
    if not found.keeps_past:
        found.lag += float(np.diff(np.sort([each.time for _, each in arrivals])).max(initial=0))
        found.warnings.append(f"the recording is long, so a lag of {found.lag:.0f} s is used")
        found.note("the lag")
