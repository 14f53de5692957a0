"""Poses at which no camera looks."""

import math
from collections.abc import Sequence

import gtsam

from fgnav.factors import Odometry
from fgnav.fusion._keyframes import Keyframes
from fgnav.fusion._messages import DetectedFrame
from fgnav.fusion._source import Source
from fgnav.motion import OdometryModel
from fgnav.motion.internal import UNKNOWN_SPEED, UNKNOWN_TURN_RATE, between
from fgnav.solvers import Smoother, Transaction
from fgnav.solvers.internal import PoseEstimate


def add_bare_pose(smoother: Smoother, time: float) -> PoseEstimate:
    """If no motion model reaches it, a step that says nothing keeps it from being free."""
    count = len(smoother.times)
    node, held = smoother.add_pose(time), Transaction()
    if node.step is None and 0 < count < len(smoother.times):
        before = smoother.node(-2)
        sigmas = (sigma * (time - before.time) for sigma in (UNKNOWN_SPEED, UNKNOWN_TURN_RATE))
        held.factors.append(between(before.key, node.key, Odometry(gtsam.Pose3(), *sigmas)))
    smoother.commit(held)
    pose, covariance = smoother.pose(node.key), smoother.estimator.covariance(node.key)
    return PoseEstimate(time, node.key, pose, covariance, "tracking", 0, 0, 0.0, ())


class RecordedTimes(Source):
    """A recording without a camera names its poses' times by empty frames, with their odometry."""

    message = DetectedFrame
    _sets_poses, _needs_every_pose, _patience = True, False, 0.0

    def __init__(self, *, has_odometry: bool, keyframes: bool) -> None:
        super().__init__("poses")
        self._gives_shape, self._odometry = has_odometry, OdometryModel()
        self._last: float | None = None
        self._wants_keyframes = keyframes and not has_odometry
        self._keyframes: Keyframes | None = None

    def _connect(self, smoother: Smoother, sources: Sequence[Source]) -> None:
        has_imu = any(each.kind == "imu" for each in sources)
        if self._wants_keyframes and has_imu and not any(s._needs_every_pose for s in sources):
            self._keyframes, self._needs_predictions = Keyframes(smoother, sources), True

    def _add_poses(self, smoother: Smoother, message: DetectedFrame) -> Sequence[PoseEstimate]:
        time, step = message.frame.time, message.frame.odometry
        if step is not None and self._last is not None:
            if self._odometry not in smoother.models:
                smoother.add(self._odometry)
            self._odometry.add(self._last, time, step)
            smoother.relink(self._odometry, self._last)
        self._last = time
        if (keyframes := self._keyframes) is None:
            return [add_bare_pose(smoother, time)]
        estimate = keyframes.leave_out(time) or add_bare_pose(smoother, time)
        keyframes.close()
        return [estimate]

    def _before_pose(self, smoother: Smoother, time: float) -> None:
        if time == math.inf and self._keyframes and (last := self._keyframes.last) is not None:
            add_bare_pose(smoother, last)  # for the measurements that wait
            self._keyframes.close()

    def _smoothed(self, smoother: Smoother, estimate: PoseEstimate) -> gtsam.Pose3:
        if estimate.is_keyframe or self._keyframes is None:
            return smoother.pose(estimate.key)
        return self._keyframes.pose(estimate.time)
