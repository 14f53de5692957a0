"""A pose on the ground plane, so that planar factors take `Pose2` and `Pose3` keys alike.

The world's z is up and the body's x is ahead.
"""

import math

import gtsam
import numpy as np

from fgnav.core.arrays import Floats


def planar(pose: gtsam.Pose2 | gtsam.Pose3) -> tuple[Floats, Floats]:
    """`(x, y, heading)`, and its derivative (3, 3) or (3, 6) for a step `pose.retract(delta)`."""
    if isinstance(pose, gtsam.Pose2):
        heading = pose.theta()
        c, s = math.cos(heading), math.sin(heading)
        return np.array([pose.x(), pose.y(), heading]), np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
    m = pose.matrix()
    derivative = np.zeros((3, 6))
    derivative[:2, 3:] = m[:2, :3]
    derivative[2, 1:3] = m[2, 1:3] / (m[0, 0] ** 2 + m[1, 0] ** 2)
    return np.array([m[0, 3], m[1, 3], math.atan2(m[1, 0], m[0, 0])]), derivative


def wrap(angle: float) -> float:
    """The same direction, from -pi to pi."""
    return math.remainder(angle, math.tau)


def wrap_all(angles: Floats) -> Floats:
    """As `wrap`, for an array. A half turn comes out as -pi."""
    return (angles + math.pi) % math.tau - math.pi
