"""The offset of a sensor's clock, as a variable that its measurements share."""

from bisect import bisect_left
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import ResidualFactor
from fgnav.fusion._measurement import Measurement
from fgnav.solvers import Node, SensorModel, Smoother, Start, Transaction

OFFSET_SIGMA = 0.5  # seconds
_TOLERANCES = {"T": 0.2}
_VELOCITY_SPAN = 0.15  # seconds on each side


class ClockOffset(SensorModel):
    """What must be added to one source's stamps.

    A measurement goes to its stamp plus the offset as estimated then, and its factor moves the
    body on by the rest, at the estimated velocity. Both are renewed as the estimate improves.
    """

    def __init__(self, smoother: Smoother) -> None:
        self._smoother, self.key = smoother, int(gtsam.symbol("T", len(smoother.models)))
        self._made: list[tuple[Measurement, Transaction]] = []
        self._renewed_at = 4  # measurements
        self._renewed_all = False

    def begin(self, smoother: Smoother, first: Node, start: Start) -> None:
        estimator, noise = smoother.estimator, gtsam.noiseModel.Isotropic.Sigma(1, OFFSET_SIGMA)
        # Staged on the estimator, it does not leave with the first pose.
        estimator.add_variable(self.key, np.zeros(1), name="a time offset")
        estimator.add_factor(gtsam.PriorFactorVector(self.key, np.zeros(1), noise))

    def tolerances(self) -> Mapping[str, float]:
        return _TOLERANCES

    def estimate(self) -> tuple[float, float]:
        """The offset and its sigma."""
        return self._offset(), float(self._smoother.estimator.covariance(self.key)[0, 0] ** 0.5)

    def retimed(self, measurement: Measurement) -> Measurement:
        offset = self._offset()

        def factor(key: int, pose_T_body: gtsam.Pose3) -> Transaction:
            made = Transaction([self._factor(measurement, offset, key, pose_T_body)])
            self._made.append((measurement, made))
            return made

        return replace(measurement, time=measurement.time + offset, factor=factor)

    def after_update(self, smoother: Smoother) -> Transaction | None:
        if self._renewed_all:
            # That update put the newest pose deep in the Bayes tree, where its covariance is slow.
            self._renewed_all = False
            return self._renew(max(len(self._made) - 1, 0))
        return self.refine(smoother) if len(self._made) >= 2 * self._renewed_at else None

    def refine(self, smoother: Smoother) -> Transaction:
        self._made = [
            each for each in self._made if smoother.estimator.has_factor(each[1].factors[0])
        ]
        self._renewed_at, self._renewed_all = max(len(self._made), 4), True
        return self._renew(0)

    def _renew(self, first: int) -> Transaction:
        offset, transaction = self._offset(), Transaction(source="a time offset")
        for measurement, made in self._made[first:]:
            with suppress(InputError):  # its time has left the poses' span
                nearest = self._smoother.pose_at(measurement.time + offset)
                if self._smoother.estimator.has_factor(old := made.factors[0]):
                    # In place, since the gate may yet take this transaction's factors out.
                    made.factors[0] = self._factor(measurement, offset, *nearest)
                    transaction.removed.append(old)
                    transaction.factors.append(made.factors[0])
        return transaction

    def _offset(self) -> float:
        estimator = self._smoother.estimator
        return float(estimator.estimate(self.key)[0]) if self.key in estimator else 0.0

    def _factor(
        self, measurement: Measurement, offset: float, key: int, pose_T_body: gtsam.Pose3
    ) -> ResidualFactor:
        inner = measurement.factor(key, pose_T_body)
        shifted = Shifted(inner, offset, *self._velocities(measurement.time + offset))
        return ResidualFactor(
            shifted.residual,
            [key, self.key],
            np.ones(inner.dim()),
            jacobians=shifted.jacobians,
            name=measurement.source,
        )

    def _velocities(self, time: float) -> tuple[Floats, Floats]:
        times = self._smoother.times
        first = max(bisect_left(times, time - _VELOCITY_SPAN) - 1, 0)
        last = min(bisect_left(times, time + _VELOCITY_SPAN), len(times) - 1)
        before, after = self._smoother.node(first), self._smoother.node(last)
        seconds = after.time - before.time or 1.0
        turn = before.pose.rotation().localCoordinates(after.pose.rotation())
        return turn / seconds, (after.pose.translation() - before.pose.translation()) / seconds


class Shifted(NamedTuple):
    """A factor on one pose that is right at `offset`; the body's turn rate w; and its velocity v
    in the world."""

    factor: Any
    offset: float
    turn_rate: Floats
    velocity: Floats

    def residual(self, pose: gtsam.Pose3, offset: Floats) -> Floats:
        return self._linearized(pose, offset)[0]

    def jacobians(self, pose: gtsam.Pose3, offset: Floats) -> list[Floats]:
        _, jacobian, turn = self._linearized(pose, offset)
        by_pose = (jacobian.reshape(-1, 2, 3) @ turn.T).reshape(-1, 6)
        twist = np.concatenate([self.turn_rate, pose.rotation().unrotate(self.velocity)])
        return [by_pose, (by_pose @ twist)[:, None]]

    def _linearized(self, pose: gtsam.Pose3, offset: Floats) -> tuple[Floats, Floats, Floats]:
        """The whitened residual and Jacobian at (R Exp(w d), t + v d), and the matrix Exp(w d)."""
        seconds, values = offset[0] - self.offset, gtsam.Values()
        turn = gtsam.Rot3.Expmap(seconds * self.turn_rate)
        moved = gtsam.Pose3(pose.rotation() * turn, pose.translation() + seconds * self.velocity)
        values.insert(self.factor.keys()[0], moved)
        jacobian, target = self.factor.linearize(values).jacobian()
        return -np.ravel(target), jacobian, turn.matrix()
