"""The one table from times to poses, with the factors by which motion models join them."""

import math
from bisect import bisect_left
from typing import Any

import gtsam

from fgnav.core.planar import planar
from fgnav.errors import InputError
from fgnav.factors import Odometry
from fgnav.solvers._estimator import Estimator
from fgnav.solvers._models import MotionModel, Node
from fgnav.solvers._record import Factor

SAME_TIME = 1e-6
_LINEAR_TURN = 0.3  # radians
_FIRST_KEY = int(gtsam.symbol("x", 0))


class Timeline:
    """The smoother's poses, in order of time.

    Attributes:
        staged: The starting values of the poses that are not in the estimator yet.
        retired: The last estimates of those that have left it, which are the oldest.
    """

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self.times: list[float] = []
        self.keys: list[int] = []
        self.staged: dict[int, Any] = {}
        self.retired: dict[int, Any] = {}
        self.steps: dict[int, Odometry] = {}
        self.links: dict[int, dict[MotionModel, list[Factor]]] = {}

    def find(self, time: float) -> tuple[int, bool]:
        """The index of the first pose that is not before `time`, and whether it is at `time`."""
        index = bisect_left(self.times, time - SAME_TIME)
        return index, index < len(self.times) and self.times[index] <= time + SAME_TIME

    def pose(self, key: int) -> Any:
        known = self.staged.get(key) or self.retired.get(key)
        return self._estimator.estimate(key) if known is None else known

    def node(self, index: int) -> Node:
        key = self.keys[index]
        return Node(self.times[index], key, self.pose(key), self.steps.get(key))

    def nearest(self, time: float) -> tuple[int, gtsam.Pose3]:
        index, exact = self.find(time)
        if index - (not exact) < len(self.retired):
            raise InputError("it is older than the poses in the graph")
        if index == len(self.times):
            raise InputError("it is later than the last pose")
        if exact:
            return self.keys[index], gtsam.Pose3()
        key = self.keys[index - (time - self.times[index - 1] < self.times[index] - time)]
        return key, in_space(self.pose(key).between(self.between(time)))

    def between(self, time: float) -> Any:
        """The body's pose at any time within those of the poses."""
        index, exact = self.find(time)
        if exact:
            return self.pose(self.keys[index])
        before, after = self.node(index - 1), self.node(index)
        share = (time - before.time) / (after.time - before.time)
        return before.pose.retract(share * before.pose.localCoordinates(after.pose))

    def insert(self, index: int, time: float, pose: Any) -> int:
        key = _FIRST_KEY + len(self.keys)
        self.times.insert(index, time)
        self.keys.insert(index, key)
        self.staged[key] = pose
        return key

    def predicted(self) -> Node | None:
        """The newest pose, if it is staged in space and a motion model has led to it."""
        key = self.keys[-1] if self.staged else None
        is_predicted = key in self.steps and isinstance(self.staged.get(key), gtsam.Pose3)
        return self.node(-1) if is_predicted else None

    def has_strayed(self, predicted: Node) -> bool:
        """Whether an update has turned it so far from its prediction that no linear step holds."""
        assert predicted.step is not None
        turn = predicted.pose.rotation().logmap(self.pose(predicted.key).rotation())
        return math.hypot(*turn.tolist()) > _LINEAR_TURN + 3 * predicted.step.rotation_sigma

    def discard_staged(self) -> None:
        for key in self.staged:
            index = self.keys.index(key)
            del self.times[index], self.keys[index]
            self.steps.pop(key, None)
        self.staged = {}

    def retire(self, poses: dict[int, Any], *, for_good: bool) -> None:
        self.retired.update(poses)
        for key in poses:
            self.steps.pop(key, None)
            if for_good:
                self.links.pop(key, None)


def in_space(pose: Any) -> gtsam.Pose3:
    return gtsam.Pose3(pose) if isinstance(pose, gtsam.Pose2) else pose


def like(model: Any, pose: gtsam.Pose3) -> Any:
    """`pose` as a `Pose2` if `model` is one."""
    return gtsam.Pose2(*planar(pose)[0]) if isinstance(model, gtsam.Pose2) else pose


def spread_evenly(
    part: gtsam.Pose3, then: gtsam.Pose3, now: gtsam.Pose3, share: float
) -> gtsam.Pose3:
    """A part of the step `then`, with its share of the change that has made that step `now`."""
    return gtsam.Pose3.Expmap(share * gtsam.Pose3.Logmap(now * then.inverse())) * part


def advanced(pose: Any, step: gtsam.Pose3) -> Any:
    # A step may itself come from the pose, and round-off would then triple with each product.
    reached = in_space(pose) * step
    rotation = gtsam.Rot3.ClosestTo(reached.rotation().matrix())
    return like(pose, gtsam.Pose3(rotation, reached.translation()))
