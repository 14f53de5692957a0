"""Motion models: each joins a smoother's successive poses, whatever their times."""

from fgnav.motion._constant_velocity import ConstantVelocityModel
from fgnav.motion._imu import ImuModel
from fgnav.motion._steps import FloorModel, GroundModel, OdometryModel
from fgnav.motion._wheels import WheelModel

__all__ = [
    "ConstantVelocityModel",
    "FloorModel",
    "GroundModel",
    "ImuModel",
    "OdometryModel",
    "WheelModel",
]
