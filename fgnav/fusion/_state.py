"""The body's state at the present, in `world` and in an `odom` frame that never jumps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.fusion._prediction import Motion, Prediction
from fgnav.solvers.internal import FrameChange

LEVELLING = 1.0  # seconds in which odom's tilt comes 1/e closer to the world's


@dataclass(frozen=True, eq=False)
class State:
    """The body at `time`, as far as it is known at once.

    Attributes:
        world_T_body: The best estimate. It jumps when a loop or a fix corrects it.
        odom_T_body: It drifts, but never jumps. Its z follows the world's.
        velocity: (3,) in m/s, in the world.
        turn_rate: (3,) in rad/s, on the body's axes.
        age: The seconds since the newest pose that the estimator has finished, or since the first
            message if there is none. Stop the robot when it grows.
        is_placed: False before the first pose, and while the world is a frame of the robot's own
            or a rough guess, which positions or a map are yet to fix.
    """

    time: float
    world_T_body: gtsam.Pose3
    odom_T_body: gtsam.Pose3
    velocity: Floats
    turn_rate: Floats
    age: float
    is_placed: bool
    _spread: Callable[[], Floats] = field(repr=False)

    @cached_property
    def _covariances(self) -> Floats:
        return self._spread()

    @property
    def covariance(self) -> Floats:
        """(6, 6), of `world_T_body`: rotation and then position, on the body's axes."""
        return self._covariances[:6, :6]

    @property
    def velocity_covariance(self) -> Floats:
        """(3, 3), in the world."""
        return self._covariances[6:, 6:]


class Present:
    """The newest prediction. Odom adds up only the motions that were predicted, no corrections."""

    def __init__(self, first: Prediction) -> None:
        self._prediction, self._is_placed = first, False
        self._change: FrameChange | None = None
        self._latest = first.time
        self._anchor(first.pose, gtsam.Pose3(first.pose.rotation(), np.zeros(3)))

    def at(self, time: float) -> State:
        self._latest = max(self._latest, time)
        motion = self._prediction.at(time)
        pose, velocity, turn_rate, spread = (
            motion if self._change is None else moved_motion(motion, self._change)
        )
        odom, age = self._in_odom(motion.pose, time), time - self._prediction.time
        return State(time, pose, odom, velocity, turn_rate, age, self._is_placed, spread)

    def replace(self, prediction: Prediction, change: FrameChange | None, is_placed: bool) -> None:
        """`change` leads from the prediction's frame to the world, as far as that is known."""
        self._latest = max(self._latest, prediction.time)
        odom = self._in_odom(self._prediction.at(self._latest).pose, self._latest)
        self._prediction, self._change, self._is_placed = prediction, change, is_placed
        self._anchor(prediction.at(self._latest).pose, odom)

    def _anchor(self, pose: gtsam.Pose3, odom: gtsam.Pose3) -> None:
        """The turn between the two frames is split into one about z, and a tilt that decays."""
        turn = odom.rotation() * pose.rotation().inverse()
        quaternion = turn.toQuaternion()
        self._heading = gtsam.Rot3.Rz(2 * math.atan2(quaternion.z(), quaternion.w()))
        self._tilt = gtsam.Rot3.Logmap(turn * self._heading.inverse())
        self._shift = odom.translation() - self._heading.rotate(pose.translation())
        self._anchored_at = self._latest

    def _in_odom(self, pose: gtsam.Pose3, time: float) -> gtsam.Pose3:
        tilt = self._tilt * math.exp(min(self._anchored_at - time, 0) / LEVELLING)
        rotation = gtsam.Rot3.Expmap(tilt) * self._heading * pose.rotation()
        return gtsam.Pose3(rotation, self._heading.rotate(pose.translation()) + self._shift)


def moved_motion(motion: Motion, change: FrameChange) -> Motion:
    pose, velocity = change.pose(motion.pose), change.vector(motion.velocity)

    def spread() -> Floats:
        own, whole = motion.spread(), np.zeros((9, 9))
        turn, by_turn = (
            change.scale * change.new_T_old.rotation().matrix(),
            gtsam.SO3.Hat(velocity),
        )
        whole[:6, :6] = change.covariance(pose, own[:6, :6])
        whole[6:, 6:] = turn @ own[6:, 6:] @ turn.T + by_turn @ change.gauge[:3, :3] @ by_turn.T
        return whole

    return Motion(pose, velocity, motion.turn_rate, spread)
