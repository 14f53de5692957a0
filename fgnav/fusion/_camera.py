"""A recording's images, turned into frames of feature tracks."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Image
from fgnav.factors import Camera, Frame
from fgnav.fusion._sources import ImuLog

if TYPE_CHECKING:
    from fgnav.vision import FeatureTracker

_TURN_STEP = 0.01  # seconds


class Shot(NamedTuple):
    """What a rig saw at one time.

    Attributes:
        images: One grey image for each camera; None for one that is lost.
        depth: The first camera's depth image in metres, 0 or NaN where it has none.
    """

    time: float
    images: Sequence[Image | None]
    depth: Floats | None = None


def track_shots(
    rig: Sequence[Camera],
    shots: Iterable[Shot],
    imu_log: ImuLog | None = None,
    *,
    loops: bool = True,
    tracker: "FeatureTracker | None" = None,
) -> Iterator[Frame]:
    """A frame for each shot, one at a time. The IMU's gyro guides the `tracker`."""
    from fgnav.vision import FeatureTracker

    tracker, last = tracker or FeatureTracker(rig, loops=loops), None
    for time, (image, *others), depth in shots:
        turn = None if imu_log is None or last is None else _turn(imu_log, last, time)
        yield tracker.add_image(time, image, others=others, depth=depth, turn=turn)
        last = time


def _turn(log: ImuLog, start: float, end: float) -> gtsam.Rot3 | None:
    """The body's rotation by the gyro, bias and all: the tracker absorbs what is steady."""
    if not log.times[0] <= start < end <= log.times[-1]:
        return None
    first, last = np.searchsorted(log.times, [start, end])
    rows = slice(max(first - 1, 0), last + 1)
    edges = np.linspace(start, end, int((end - start) / _TURN_STEP) + 2)
    middles, turn = (edges[:-1] + edges[1:]) / 2, gtsam.Rot3()
    rates = np.transpose([np.interp(middles, log.times[rows], axis) for axis in log.gyro[rows].T])
    mounting = (log.options.get("body_T_imu") or gtsam.Pose3()).rotation().matrix()
    for step in (edges[1] - edges[0]) * rates @ mounting.T:
        turn *= gtsam.Rot3.Expmap(step)
    return turn
