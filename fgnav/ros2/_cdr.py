"""The three messages that leave with every state, packed directly: `rosbags` would take as long
over them as the state itself does.

CDR is a header of four bytes, and then each field aligned to its size.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache

import gtsam

from fgnav.core.arrays import Floats

Stamp = tuple[int, int]  # seconds and nanoseconds
_LITTLE_ENDIAN = b"\0\1\0\0"
_STAMP, _COUNT, _POSE = struct.Struct("<iI"), struct.Struct("<I"), struct.Struct("<7d")
_NOT_STATED = bytes(36 * 8)


def odometry(
    stamp: Stamp, frames: tuple[str, str], pose: gtsam.Pose3, twist: Floats, covariance: Floats
) -> bytes:
    """`nav_msgs/Odometry`. The covariance is the twist's."""
    head = _LITTLE_ENDIAN + _STAMP.pack(*stamp) + _names(frames, 0)
    return head + _pose(pose) + _NOT_STATED + _doubles(twist) + _doubles(covariance)


def pose_with_covariance(stamp: Stamp, frame: str, pose: gtsam.Pose3, covariance: Floats) -> bytes:
    """`geometry_msgs/PoseWithCovarianceStamped`."""
    head = _LITTLE_ENDIAN + _STAMP.pack(*stamp) + _names((frame,), 0)
    return head + _pose(pose) + _doubles(covariance)


def transforms(stamp: Stamp, edges: Sequence[tuple[str, str, gtsam.Pose3]]) -> bytes:
    """`tf2_msgs/TFMessage`."""
    body = _COUNT.pack(len(edges))
    for parent, child, pose in edges:
        body += _STAMP.pack(*stamp) + _names((parent, child), len(body) % 8) + _pose(pose)
    return _LITTLE_ENDIAN + body


@lru_cache(maxsize=16)
def _names(names: tuple[str, ...], offset: int) -> bytes:
    """Strings that begin at this offset, and the padding for a double after them."""
    packed = b""
    for name in (name.encode() + b"\0" for name in names):
        packed += _COUNT.pack(len(name)) + name + bytes(-len(name) % 4)
    return packed + bytes(-(offset + len(packed)) % 8)


def _pose(pose: gtsam.Pose3) -> bytes:
    turn = pose.rotation().toQuaternion()
    return _POSE.pack(pose.x(), pose.y(), pose.z(), turn.x(), turn.y(), turn.z(), turn.w())


def _doubles(values: Floats) -> bytes:
    return values.astype("<f8", copy=False).tobytes()
