"""A recording's frames, with the odometry and the detections that belong to each."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera, Detection, Frame, Odometry
from fgnav.factors.internal import checked_frame
from fgnav.fusion._camera import Shot, track_shots
from fgnav.fusion._sources import ImuLog, Seen


@dataclass(frozen=True, eq=False)
class RecordedFrames:
    """Serves as `Sources.frames`: each call starts a pass.

    Attributes:
        seen: Frames of tracks; what starts a pass over shots; or None without a camera.
        rig, imu: For tracking the shots.
    """

    times: Floats
    seen: Sequence[Frame] | Callable[[], Iterable[Shot]] | None
    steps: Sequence[Odometry | None] | None = None
    detections: Sequence[Sequence[Detection]] | None = None
    rig: Sequence[Camera] = ()
    imu: ImuLog | None = None

    def __call__(self) -> Iterator[Seen]:
        frames: Iterable[Frame]
        if self.seen is None:
            nothing = np.zeros(0, np.int64), np.zeros((0, 2))
            frames = (checked_frame(time, *nothing, None) for time in self.times.tolist())
        else:
            frames = (
                track_shots(self.rig, self.seen(), self.imu) if callable(self.seen) else self.seen
            )
        return self.completed((frame, ()) for frame in frames)

    def completed(self, found: Iterable[Seen]) -> Iterator[Seen]:
        """Adds the recorded odometry and detections to what a front end found."""
        recorded = zip(self.steps or repeat(None), self.detections or repeat(()), strict=False)
        for (frame, own), (step, given) in zip(found, recorded, strict=False):
            yield frame if step is None else replace(frame, odometry=step), [*own, *given]
