"""A recording's frames, with the odometry and the detections that belong to each."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, repeat
from typing import TYPE_CHECKING, Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.bursts import in_bursts
from fgnav.core.images import loaded
from fgnav.factors import Camera, Detection, Frame, Odometry
from fgnav.factors.internal import checked_frame
from fgnav.fusion._logs import ImuLog
from fgnav.fusion._messages import Shot
from fgnav.fusion._sources import Seen

if TYPE_CHECKING:
    from fgnav.vision import FeatureTracker

_TURN_STEP = 0.01  # seconds
_VIDEO_PERIOD = 0.15  # seconds; images that are further apart may need SIFT from the first on


@dataclass(frozen=True, eq=False)
class RecordedFrames:
    """Serves as `Sources.frames`: each call starts a pass.

    Attributes:
        seen: Frames of tracks; what starts a pass over shots; or None without a camera.
        rig, imu: For tracking the shots.
        describes, forgets: As in `tracker_for`.
    """

    times: Floats
    seen: Sequence[Frame] | Callable[[], Iterable[Shot]] | None
    steps: Sequence[Odometry | None] | None = None
    detections: Sequence[Sequence[Detection]] | None = None
    rig: Sequence[Camera] = ()
    imu: ImuLog | None = None
    describes: bool = False
    forgets: bool = False

    def __call__(self) -> Iterator[Seen]:
        if callable(self.seen):
            tracker = tracker_for(self, describes=self.describes, forgets=self.forgets)
            # No robot waits for these, so decoder, tracker and graph each take several in a row.
            shots = in_bursts(self.shots(deferred=True))
            found = in_bursts(track_shots(self.rig, shots, self.imu, tracker=tracker))
            return self.with_steps(found)
        nothing = np.zeros(0, np.int64), np.zeros((0, 2))
        frames = self.seen or (checked_frame(time, *nothing, None) for time in self.times.tolist())
        return self.with_steps(zip(frames, self.detections or repeat(()), strict=False))

    def shots(self, *, deferred: bool = False) -> Iterator[Shot]:
        """The images, with their detections. Tracks have none.

        Args:
            deferred: For a tracker alone, which may not need the others: all but the first
                camera's may be `Deferred`.
        """
        shots = self.seen() if callable(self.seen) else ()
        for shot, found in zip(shots, self.detections or repeat(()), strict=False):
            (first, *others), depth = shot.images, shot.depth
            if found or not deferred:
                others, depth = list(map(loaded, others)), loaded(depth)
            yield Shot(shot.time, [loaded(first), *others], depth, found)

    def rows(self, rows: slice) -> "RecordedFrames":
        """Only these frames. No step leads to the first of them."""
        seen, steps = self.seen, self.steps and [None, *self.steps[rows][1:]]
        if callable(shots := seen):
            seen = lambda: islice(shots(), rows.start, rows.stop)  # noqa: E731
        elif shots is not None:
            seen = shots[rows]
        detections = self.detections and self.detections[rows]
        return replace(self, times=self.times[rows], seen=seen, steps=steps, detections=detections)

    def with_steps(self, found: Iterable[Seen]) -> Iterator[Seen]:
        """Adds the recorded odometry to what a front end found."""
        for (frame, detections), step in zip(found, self.steps or repeat(None), strict=False):
            yield frame if step is None else replace(frame, odometry=step), detections


def tracker_for(
    recorded: RecordedFrames, *, describes: bool, forgets: bool, **options: Any
) -> "FeatureTracker":
    """For a memory it `describes` each keyframe, and under a lag it `forgets` old places."""
    from fgnav.vision import FeatureTracker

    tracker = FeatureTracker(recorded.rig, **options)
    tracker._is_video = np.diff(recorded.times[:2]).min(initial=np.inf) < _VIDEO_PERIOD
    tracker._describes, tracker._forgets = describes, forgets
    return tracker


def track_shots(
    rig: Sequence[Camera],
    shots: Iterable[Shot],
    imu_log: ImuLog | None = None,
    *,
    loops: bool = True,
    tracker: "FeatureTracker | None" = None,
) -> Iterator[Seen]:
    """A frame for each shot, and its boxes with their depths. The gyro guides the `tracker`."""
    from fgnav.tracking import RangeFinder
    from fgnav.vision import FeatureTracker

    tracker, ranges, last = tracker or FeatureTracker(rig, loops=loops), RangeFinder(rig), None
    for time, images, depth, detections in shots:
        turn = None if imu_log is None or last is None else _turn(imu_log, last, time)
        frame = tracker.add_image(time, images[0], others=images[1:], depth=depth, turn=turn)
        yield frame, ranges.from_images(detections, images, depth)
        last = time


def _turn(log: ImuLog, start: float, end: float) -> gtsam.Rot3 | None:
    """The body's rotation by the gyro, bias and all: the tracker absorbs what is steady."""
    if not log.times[0] <= start < end <= log.times[-1]:
        return None
    first, last = np.searchsorted(log.times, [start, end])
    rows = slice(max(first - 1, 0), last + (log.times[last] <= end))  # none that comes later
    edges = np.linspace(start, end, int((end - start) / _TURN_STEP) + 2)
    middles, turn = (edges[:-1] + edges[1:]) / 2, gtsam.Rot3()
    rates = np.transpose([np.interp(middles, log.times[rows], axis) for axis in log.gyro[rows].T])
    mounting = (log.options.get("body_T_imu") or gtsam.Pose3()).rotation().matrix()
    for step in (edges[1] - edges[0]) * rates @ mounting.T:
        turn *= gtsam.Rot3.Expmap(step)
    return turn
