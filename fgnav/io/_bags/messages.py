"""What is kept of each kind of message: a row of numbers. A new kind is one function here."""

import math
from collections.abc import Callable, Sequence
from typing import Any

_NAN = math.nan
IMAGES = (
    "sensor_msgs/Image",
    "sensor_msgs/CompressedImage",
    "foxglove_msgs/CompressedVideo",
    "ffmpeg_image_transport_msgs/FFMPEGPacket",
)
DEFINITIONS = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "foxglove_msgs/msg/CompressedVideo": (
        "builtin_interfaces/Time timestamp\nstring frame_id\nuint8[] data\nstring format"
    ),
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": (
        "std_msgs/Header header\nint32 width\nint32 height\nstring encoding\nuint64 pts\n"
        "uint8 flags\nbool is_bigendian\nuint8[] data"
    ),
}
"""The kinds that are read, and that a store of standard types may lack."""


def stamp_of(message: Any) -> float:
    """The header's time; 0 if the driver set none."""
    stamp = message.header.stamp if hasattr(message, "header") else message.timestamp
    return float((stamp.sec * 10**9 + stamp.nanosec) / 1e9)


def frame_of(message: Any) -> str:
    """The frame of the sensor itself: odometry's is the one that moves."""
    return str(getattr(message, "child_frame_id", getattr(message, "header", message).frame_id))


def xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def pose_row(position: Any, rotation: Any) -> tuple[float, ...]:
    return *xyz(position), *xyz(rotation), rotation.w


def _imu(message: Any) -> Sequence[float]:
    """The turn rates, the specific forces, a variance of each, and the orientation. By REP 145, a
    covariance that begins with -1 means no such measurement, and zeros that it is unknown."""
    variances = message.angular_velocity_covariance[0], message.linear_acceleration_covariance[0]
    rates, forces = (
        (_NAN,) * 3 if variance == -1 else xyz(vector)
        for vector, variance in zip(
            (message.angular_velocity, message.linear_acceleration), variances, strict=True
        )
    )
    turn, has_turn = message.orientation, message.orientation_covariance[0] != -1
    return *rates, *forces, *variances, *((*xyz(turn), turn.w) if has_turn else (_NAN,) * 4)


def _fix(message: Any) -> Sequence[float]:
    """Latitude, longitude, height, and the variances east, north and up; zeros if unknown."""
    place = message.latitude, message.longitude, message.altitude
    variances = message.position_covariance[::4] if message.position_covariance_type else (0, 0, 0)
    # Later releases begin with the status -2, unknown, which a careless driver leaves there.
    return *((_NAN,) * 3 if message.status.status == -1 else place), *variances


def _odometry(message: Any) -> Sequence[float]:
    """The pose as TUM has it, and the speeds."""
    pose, twist = message.pose.pose, message.twist.twist
    row = pose_row(pose.position, pose.orientation)
    speeds = _speeds(twist) if message.twist.covariance[0] != -1 else (_NAN,) * 3
    known = message.pose.covariance[0] != -1
    return *(row if known else (_NAN,) * 7), *speeds


def _speeds(twist: Any) -> tuple[float, float, float]:
    """Ahead, to the left, and the turn rate."""
    return twist.linear.x, twist.linear.y, twist.angular.z


ROWS: dict[str, Callable[[Any], Sequence[float]]] = {
    "sensor_msgs/Imu": _imu,
    "sensor_msgs/NavSatFix": _fix,
    "nav_msgs/Odometry": _odometry,
    "geometry_msgs/TwistStamped": lambda message: _speeds(message.twist),
    "geometry_msgs/TwistWithCovarianceStamped": lambda message: _speeds(message.twist.twist),
    "geometry_msgs/PoseStamped": lambda _: (),
    "geometry_msgs/PoseWithCovarianceStamped": lambda _: (),
    **dict.fromkeys(IMAGES, lambda _: ()),
    "sensor_msgs/CameraInfo": lambda _: (),
}
