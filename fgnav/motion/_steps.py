"""Motion that is measured in steps, which are cut and joined to fit the poses' times."""

import math
from bisect import bisect_right
from collections.abc import Collection
from typing import Any, Generic, TypeVar

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array
from fgnav.errors import InputError
from fgnav.factors import Move, MoveFactor, Odometry, ResidualFactor
from fgnav.factors.internal import compose, noise_model
from fgnav.solvers import MotionModel, Node, Smoother, Start, Transaction
from fgnav.solvers.internal import SAME_TIME, Link

_Step = TypeVar("_Step")
# Until its move arrives, these are the sigmas of a robot's last velocity, in m/s and rad/s.
_UNMEASURED_SPEED, _UNMEASURED_TURN_RATE = 3.0, 2.0
UNKNOWN_SPEED, UNKNOWN_TURN_RATE = 10.0, 1.0  # the same where nothing is known of the motion
# Where no sigmas are given: the error after a metre or a radian, and after a second at rest.
_DRIFT, _DRIFT_AT_REST = 0.02, 0.003


class _Steps(MotionModel, Generic[_Step]):
    _source = "odometry"

    def __init__(self) -> None:
        self._steps: list[tuple[float, float, _Step]] = []

    def add(self, start: float, end: float, step: _Step) -> None:
        """Take in the motion from the time `start` to `end`, in seconds.

        Raises:
            InputError: If the step does not follow the last one in time.
        """
        last = self._steps[-1][1] if self._steps else -math.inf
        if not last - SAME_TIME <= start < end < math.inf:
            raise InputError(f"a step from {start} to {end} cannot follow one that ends at {last}")
        self._steps.append((start, end, step))

    def before_marginalizing(self, keys: Collection[int], time: float) -> None:
        del self._steps[: min(self._first_after(time), len(self._steps) - 1)]

    def _first_after(self, time: float) -> int:
        return bisect_right(self._steps, time + SAME_TIME, key=lambda step: step[1])

    def _parts(self, time: float, until: float) -> list[tuple[_Step, float, float]] | None:
        """The steps that cover this time, each from one share of it to another."""
        parts = []
        for index in range(self._first_after(time), len(self._steps)):
            start, end, step = self._steps[index]
            if start > time + SAME_TIME:
                break
            first = (time - start) / (end - start) if time > start + SAME_TIME else 0.0
            last = (until - start) / (end - start) if until < end - SAME_TIME else 1.0
            parts.append((step, first, last))
            if (time := end) >= until - SAME_TIME:
                return parts
        return None


class OdometryModel(_Steps[Odometry]):
    """Steps in six dimensions: `add(start, end, Odometry(...))`. Within one, the twist is even."""

    def link(self, smoother: Smoother, before: Node, after: Node) -> Link | None:
        if (parts := self._parts(before.time, after.time)) is None:
            return None
        motion, variances = gtsam.Pose3(), np.zeros(2)
        for step, first, last in parts:
            whole, share = step.previous_T_current, last - first
            motion *= whole if share == 1 else gtsam.Pose3.Expmap(share * gtsam.Pose3.Logmap(whole))
            variances += share * np.square([step.position_sigma, step.rotation_sigma])
        joined = Odometry(motion, *np.sqrt(variances))
        return joined, Transaction([between(before.key, after.key, joined)], source=self._source)


def drift_sigmas(twist: Floats, seconds: float) -> list[float]:
    """Of the position and the rotation, for a step of odometry that states none."""
    turn, length = np.linalg.norm(twist.reshape(2, 3), axis=1)
    at_rest = _DRIFT_AT_REST**2 * seconds
    return [(_DRIFT**2 * amount + at_rest) ** 0.5 for amount in (length, turn + 0.1 * length)]


def between(before: int, after: int, step: Odometry) -> Any:
    noise = gtsam.noiseModel.Diagonal.Sigmas([step.rotation_sigma] * 3 + [step.position_sigma] * 3)
    return gtsam.BetweenFactorPose3(before, after, step.previous_T_current, noise)


class GroundModel(_Steps[Move]):
    """Moves on the ground: `add(start, end, Move...)`. Within one, the turn comes first.

    They measure x, y and heading only, so poses in space also need a `FloorModel` or an IMU. A
    pose that is ahead of the last move is held loosely, until `Smoother.relink` is called.
    """

    def link(self, smoother: Smoother, before: Node, after: Node) -> Link | None:
        parts, seconds = self._parts(before.time, after.time), after.time - before.time
        if parts is None:
            start, end, last = self._steps[-1] if self._steps else (0, 1, None)
            mean = np.multiply(last.mean if last else (0, 0, 0), seconds / (end - start))
            sigmas = _UNMEASURED_SPEED * seconds, _UNMEASURED_TURN_RATE * seconds
            step = Odometry(gtsam.Pose3(gtsam.Pose2(*mean)), *sigmas)
            return step, Transaction([between(before.key, after.key, step)], source=self._source)
        moves = [_cut(*part) for part in parts]
        factor = MoveFactor(before.key, after.key, moves)
        transaction = Transaction([factor], source=self._source)
        if isinstance(after.pose, gtsam.Pose2):
            return None, transaction  # it has a starting value, and no camera needs a prediction
        reached = (0.0, 0.0, 0.0)
        for move in moves:
            reached = compose(reached, move.mean)
        *position, heading = np.sqrt(factor.noiseModel().covariance().diagonal())
        return Odometry(gtsam.Pose3(gtsam.Pose2(*reached)), max(position), heading), transaction


def _cut(move: Move, first: float, last: float) -> Move:
    move = move._split(last)[0] if last < 1 else move
    return move._split(first / last)[1] if first else move


class FloorModel(MotionModel):
    """Keeps every pose on the plane z = 0.

    Args:
        sigmas: (3,), of roll and pitch in radians, and of the height in metres.

    Raises:
        InputError: If those are not three positive numbers.
    """

    _is_level = True

    def __init__(self, sigmas: ArrayLike = (0.01, 0.01, 0.01)) -> None:
        self._noise = noise_model(finite_array(sigmas, "the floor's sigmas", (3,)))

    def begin(self, smoother: Smoother, first: Node, start: Start) -> Transaction:
        return self.link(smoother, first, first)[1]

    def link(self, smoother: Smoother, before: Node, after: Node) -> Link:
        factor = ResidualFactor(on_floor, [after.key], self._noise, jacobians=on_floor_jacobian)
        return None, Transaction([factor], source="the floor")


def on_floor(body: gtsam.Pose3) -> list[float]:
    """Roll, pitch and height, to first order."""
    up = body.matrix()[2]
    return [up[1], -up[0], up[3]]


def on_floor_jacobian(body: gtsam.Pose3) -> list[Floats]:
    x, y, z, _ = body.matrix()[2]
    return [np.array([[z, 0, -x, 0, 0, 0], [0, z, -y, 0, 0, 0], [0, 0, 0, x, y, z]])]
