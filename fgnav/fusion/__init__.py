"""Any mix of sensors on one chain of poses: live on a robot, or from a recording."""

from fgnav.fusion._cameras import Cameras
from fgnav.fusion._fixes import Fixes, Measurements
from fgnav.fusion._floor import map_recording
from fgnav.fusion._fusion import Fusion
from fgnav.fusion._imu import Imu
from fgnav.fusion._listener import Listener, Progress
from fgnav.fusion._live import play
from fgnav.fusion._measurement import Measurement
from fgnav.fusion._messages import (
    DetectedFrame,
    Fix,
    GeodeticFix,
    ImuSample,
    OdometrySample,
    Shot,
    WheelSample,
)
from fgnav.fusion._navigator import Navigator
from fgnav.fusion._odometer import Odometer
from fgnav.fusion._replay import fuse
from fgnav.fusion._results import Fused
from fgnav.fusion._source import Source
from fgnav.fusion._sources import Sources
from fgnav.fusion._state import State
from fgnav.fusion._wheels import Wheels

__all__ = [
    "Cameras",
    "DetectedFrame",
    "Fix",
    "Fixes",
    "Fused",
    "Fusion",
    "GeodeticFix",
    "Imu",
    "ImuSample",
    "Listener",
    "Measurement",
    "Measurements",
    "Navigator",
    "Odometer",
    "OdometrySample",
    "Progress",
    "Shot",
    "Source",
    "Sources",
    "State",
    "WheelSample",
    "Wheels",
    "fuse",
    "map_recording",
    "play",
]
