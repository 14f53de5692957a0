"""A sensor's clock offset and lever arm, as a variable that its measurements share."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import ResidualFactor
from fgnav.fusion._measurement import Measurement
from fgnav.solvers import Node, SensorModel, Smoother, Start, Transaction
from fgnav.solvers.internal import Parameter

NAMES = ("time_offset", "lever_x", "lever_y", "lever_z")
_TOLERANCES = {"T": 0.2, "e": 1e3}  # all factors are linear in a receiver's errors, e
_STALE, _FINAL_STEPS = 0.05, 3  # seconds for which a velocity holds; of iSAM2
_FIXED = 1e-4  # the sigma of what is not estimated
_VELOCITY_SPAN = 0.15  # seconds on each side
_Make = Callable[[float, int, gtsam.Pose3], Transaction]  # at an offset, as `Measurement.factor`


class Calibration(SensorModel):
    """The vector `key`: what must be added to one source's stamps, and to its place on the body.

    A measurement goes to its stamp plus the offset as estimated then, and its factor moves the
    body on by the rest, at the estimated velocity. Both are renewed as the estimate improves.

    Args:
        offset_sigma, lever_sigma: Of the priors, in seconds and metres; 0 for what is known.
        at_end: Whether it is a variable only from `set_free` on. One that all poses share makes
            each step dearer, and iSAM2's mixed linearisation points feign knowledge of a lever.
    """

    def __init__(
        self, smoother: Smoother, offset_sigma: float, lever_sigma: float, *, at_end: bool
    ) -> None:
        self._smoother, self.key = smoother, int(gtsam.symbol("T", len(smoother.models)))
        self._sigmas = np.array([offset_sigma, *[lever_sigma] * 3])
        self._is_free, self._at_end = not at_end, at_end
        self._found: dict[str, Parameter] = {}
        self._prior = self._prior_with(self._sigmas)
        self._made: list[tuple[float, _Make, Transaction]] = []
        self._renewed_at, self._made_at = 4, 0.0  # the count and the offset of the last renewal

    def begin(self, smoother: Smoother, first: Node, start: Start) -> None:
        if self._is_free:  # staged on the estimator, it does not leave with the first pose
            smoother.estimator.add_variable(self.key, np.zeros(4), name="a sensor's calibration")
            smoother.estimator.add_factor(self._prior)

    def set_free(self) -> Transaction | None:
        if self._is_free or not (self._made and self._sigmas.any()):
            return None
        self._is_free, self._renewed_at = True, len(self._made)
        freed = self._renew(self._made)
        freed.variables[self.key], freed.iterations = np.zeros(4), _FINAL_STEPS
        freed.factors.append(self._prior)
        return freed

    def tolerances(self) -> Mapping[str, ArrayLike]:
        return _TOLERANCES

    def parameters(self) -> dict[str, Parameter]:
        if self._found or self.key not in (estimator := self._smoother.estimator):
            return self._found
        sigmas = np.sqrt(estimator.covariance(self.key).diagonal())
        rows = np.c_[estimator.estimate(self.key), sigmas, np.zeros(4), self._sigmas].tolist()
        return {name: Parameter(*row) for name, row in zip(NAMES, rows, strict=True) if row[3]}

    def calibrated(self, measurement: Measurement) -> Measurement:
        return self._remade(measurement, partial(self._shifted, measurement))

    def after_update(self, smoother: Smoother) -> Transaction | None:
        if not self._is_free or len(self._made) < 2 * self._renewed_at:
            return None
        self._renewed_at = len(self._made)
        return self._renew(self._made)

    def refine(self, smoother: Smoother) -> Transaction | None:
        is_stale = self._is_free and abs(self._offset() - self._made_at) > _STALE
        if is_stale:
            return self._renew(self._made)
        return self._hold_unclear() if self._is_free and self._at_end and not self._found else None

    def before_marginalizing(self, keys: Collection[int], time: float) -> None:
        if self._smoother._past is None:
            self._made = [each for each in self._made if each[0] > time - 1]
            self._renewed_at = max(min(self._renewed_at, len(self._made)), 4)

    def _prior_with(self, sigmas: Floats) -> Any:
        noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas.clip(_FIXED))
        return gtsam.PriorFactorVector(self.key, np.zeros(4), noise)

    def _hold_unclear(self) -> Transaction:
        """What the motion cannot tell from zero is reported, but does not move the path."""
        self._found = found = self.parameters()
        clear = [name in found and found[name].is_clear for name in NAMES]
        old, self._prior = self._prior, self._prior_with(self._sigmas * clear)
        return Transaction([self._prior], removed=[old], source="a sensor's calibration")

    def _remade(self, measurement: Measurement, make: _Make) -> Measurement:
        offset = self._offset()

        def factor(key: int, pose_T_body: gtsam.Pose3) -> Transaction:
            made = make(offset, key, pose_T_body)
            self._made.append((measurement.time, make, made))
            return made

        return replace(measurement, time=measurement.time + offset, factor=factor)

    def _renew(self, entries: list[tuple[float, _Make, Transaction]]) -> Transaction:
        offset, transaction = self._offset(), Transaction(source="a sensor's calibration")
        self._made_at = offset
        for time, make, made in entries:
            with suppress(InputError):  # its time has left the poses' span
                if self._smoother.estimator.has_factor(old := made.factors[0]):
                    # In place, since the gate may yet take this transaction's factors out.
                    made.factors[:] = make(offset, *self._smoother.pose_at(time + offset)).factors
                    transaction.removed.append(old)
                    transaction.factors += made.factors
        return transaction

    def _offset(self) -> float:
        estimator = self._smoother.estimator
        return float(estimator.estimate(self.key)[0]) if self.key in estimator else 0.0

    def _shifted(
        self, measurement: Measurement, offset: float, key: int, pose_T_body: gtsam.Pose3
    ) -> Transaction:
        inner = measurement.factor(key, pose_T_body)
        shifted = Shifted(inner, offset, *self._velocities(measurement.time + offset, np.zeros(3)))
        factor = ResidualFactor(
            shifted.residual,
            [key, self.key],
            np.ones(inner.dim()),
            jacobians=shifted.jacobians,
            name=measurement.source,
        )
        return Transaction([factor])

    def _velocities(self, time: float, point: Floats) -> tuple[Floats, Floats]:
        """The body's turn rate, and the velocity in the world of this point on it."""
        times = self._smoother.times
        first = max(bisect_left(times, time - _VELOCITY_SPAN) - 1, 0)
        last = min(bisect_left(times, time + _VELOCITY_SPAN), len(times) - 1)
        before, after = self._smoother.node(first), self._smoother.node(last)
        seconds = after.time - before.time or 1.0
        turn = before.pose.rotation().localCoordinates(after.pose.rotation())
        shift = after.pose.transformFrom(point) - before.pose.transformFrom(point)
        return turn / seconds, shift / seconds


class Shifted(NamedTuple):
    """A factor on one pose that is right at `offset`; the body's turn rate w; and its velocity v
    in the world. The calibration c is the offset and then the lever."""

    factor: Any
    offset: float
    turn_rate: Floats
    velocity: Floats

    def residual(self, pose: gtsam.Pose3, c: Floats) -> Floats:
        return self._linearized(pose, c)[0]

    def jacobians(self, pose: gtsam.Pose3, c: Floats) -> list[Floats]:
        _, jacobian, turn = self._linearized(pose, c)
        by_turn, by_shift = jacobian[:, :3] @ turn.T, jacobian[:, 3:] @ turn.T
        by_offset = by_turn @ self.turn_rate + by_shift @ pose.rotation().unrotate(self.velocity)
        by_pose = np.hstack([by_turn - by_shift @ np.cross(np.eye(3), c[1:]), by_shift])
        return [by_pose, np.column_stack([by_offset, by_shift])]

    def _linearized(self, pose: gtsam.Pose3, c: Floats) -> tuple[Floats, Floats, Floats]:
        """The whitened residual and Jacobian at (R Exp(w d), t + R lever + v d), and Exp(w d)."""
        seconds, values = c[0] - self.offset, gtsam.Values()
        turn = gtsam.Rot3.Expmap(seconds * self.turn_rate)
        place = pose.transformFrom(c[1:]) + seconds * self.velocity
        values.insert(self.factor.keys()[0], gtsam.Pose3(pose.rotation() * turn, place))
        jacobian, target = self.factor.linearize(values).jacobian()
        return -np.ravel(target), jacobian, turn.matrix()
