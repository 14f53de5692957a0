"""What the sensors send. Times are in seconds, on one clock."""

from collections.abc import Sequence
from typing import NamedTuple

import gtsam
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, Image
from fgnav.factors import Detection, Frame


class ImuSample(NamedTuple):
    """The turn rate (3,) in rad/s, and the specific force (3,) in m/s^2: at rest it points up."""

    time: float
    gyro: ArrayLike
    accel: ArrayLike


class WheelSample(NamedTuple):
    """The speeds ahead and to the left in m/s; and the turn rate in rad/s, if it is measured."""

    time: float
    speed: float
    turn_rate: float | None = None
    side_speed: float = 0.0


class OdometrySample(NamedTuple):
    """The sensor's pose in a frame of its own, of which only the changes are used."""

    time: float
    pose: gtsam.Pose3


class Fix(NamedTuple):
    """A position (3,) in the world, and one sigma or three, all in metres."""

    time: float
    position: ArrayLike
    sigma: ArrayLike | None = None


class GeodeticFix(NamedTuple):
    """A position in degrees and metres on WGS 84; one sigma, or three: east, north and up."""

    time: float
    latitude: float
    longitude: float
    height: float
    sigma: ArrayLike | None = None


class Shot(NamedTuple):
    """What a rig saw at one time.

    Attributes:
        images: One image for each camera; None for one that is lost.
        depth: The first camera's depth image in metres, 0 or NaN where it has none.
        detections: Of targets in the first camera's image.
    """

    time: float
    images: Sequence[Image | None]
    depth: Floats | None = None
    detections: Sequence[Detection] = ()


class DetectedFrame(NamedTuple):
    """A frame of tracks, with the detections of targets at its time."""

    frame: Frame
    detections: Sequence[Detection]

    @property
    def time(self) -> float:
        return self.frame.time


class Rows(NamedTuple):
    """A stretch of a motion sensor's log, which saves a call for each of its samples."""

    time: float
    rows: Floats
