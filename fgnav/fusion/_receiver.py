"""A receiver in the graph: its clock, its antenna's place, and the part of its error that lasts."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import ResidualFactor
from fgnav.factors.internal import noise_model
from fgnav.fusion._calibration import Calibration
from fgnav.fusion._doppler import by_pose
from fgnav.fusion._measurement import Measurement
from fgnav.fusion._scatter import CORRELATION_TIME, Errors, Scatter
from fgnav.solvers import Smoother, Transaction

_KNOT_PERIOD = 1.0  # seconds
_NEGLIGIBLE = 0.03  # metres: a lasting error below this is not worth its variables
_IDENTITY, _ZERO = np.eye(3), np.zeros(3)


class Receiver(Calibration):
    """The lasting error, in its own sigmas, is a Gauss-Markov process with a variable each second:

        e' = phi e + w,    phi = exp(-dt / CORRELATION_TIME),    var w = 1 - phi^2.

    The gate still judges each fix by its whole sigma, as a receiver's error may jump within that.
    """

    def __init__(self, smoother: Smoother, scatter: Scatter, *sigmas: float, at_end: bool) -> None:
        super().__init__(smoother, *sigmas, at_end=at_end)
        self.scatter, self._knot_time = scatter, -math.inf
        self._widening = scatter.widening  # that of the factors in the graph
        self._distrusted = -math.inf, 1.0  # fixes until this time have their sigmas so multiplied
        self._knot = int(gtsam.symbol("e", len(smoother.models) << 40))

    def calibrated(self, measurement: Measurement) -> Measurement:
        if measurement._sigmas is None or measurement.position is None:
            return super().calibrated(measurement) if self._is_free else measurement
        point, lever, _ = measurement.position
        errors = self.scatter.add(measurement.time, point, stated := measurement._sigmas)
        lasts = errors.lasting.max() > _NEGLIGIBLE and bool(self._smoother.times)
        if lasts and measurement.time >= self._knot_time + _KNOT_PERIOD:
            self._add_knot(measurement.time)
        if self.scatter.widening > 1:
            wider = Measurement.fix(measurement.time, point, errors.whole, lever=lever)
            measurement = replace(wider, source=measurement.source, _sigmas=stated)
        if knot := self._knot * lasts:
            wander = errors.lasting[0] * (2 / CORRELATION_TIME) ** 0.5
            measurement = replace(measurement, _short_term=(errors.white[0], wander))
        return self._remade(measurement, partial(self._fix_factors, measurement, errors, knot))

    def after_update(self, smoother: Smoother) -> Transaction | None:
        """Once the fixes turn out to be poor, all earlier ones together count as one."""
        if self.scatter.widening < 2 * self._widening or not self._made:
            return super().after_update(smoother)
        self._widening = self.scatter.widening
        self._distrusted = self._made[-1][0], self._widening * len(self._made) ** 0.5
        renewed = self._renew(self._made)
        renewed.batch = True
        return renewed

    def _add_knot(self, time: float) -> None:
        smoother, last, self._knot = self._smoother, self._knot, self._knot + 1
        own = Transaction(variables={self._knot: _ZERO}, source="a receiver's error")
        values = gtsam.Values()
        values.insert(self._knot, _ZERO)
        rows: tuple[Any, ...] = self._knot, _IDENTITY
        phi = math.exp((self._knot_time - time) / CORRELATION_TIME) * (last in smoother.estimator)
        if last in smoother.estimator:
            values.insert(last, _ZERO)
            rows, own.leaves_with[last] = (*rows, last, -phi * _IDENTITY), smoother.node(-1).key
        noise = gtsam.noiseModel.Isotropic.Variance(3, 1 - phi**2)
        linear = gtsam.JacobianFactor(*rows, _ZERO, noise)
        own.factors.append(gtsam.LinearContainerFactor(linear, values))
        smoother.commit(own)
        self._knot_time = time

    def _fix_factors(
        self,
        fix: Measurement,
        errors: Errors,
        knot: int,
        offset: float,
        key: int,
        pose_T_body: gtsam.Pose3,
    ) -> Transaction:
        assert fix.position is not None and fix._sigmas is not None
        point, lever, _ = fix.position
        arm, velocity = np.asarray(pose_T_body.transformFrom(lever)), None
        if self._is_free:
            velocity = self._velocities(fix.time + offset, lever)[1]
            point = point + offset * velocity

        def factor(sigmas: Floats, lasting: Floats | None) -> Any:
            keys = [key, *[self.key] * self._is_free, *[knot] * (lasting is not None)]
            antenna, noise = Antenna(point, arm, velocity, lasting), noise_model(sigmas)
            if len(keys) == 1:
                return gtsam.GPSFactorArm(key, point, arm, noise)
            return ResidualFactor(
                antenna.residual, keys, noise, jacobians=antenna.jacobians, name=fix.source
            )

        if fix.time <= self._distrusted[0]:
            return Transaction([factor(self._distrusted[1] * fix._sigmas, None)])
        whole = factor(errors.whole, None)
        if knot not in self._smoother.estimator:
            return Transaction([whole])
        return Transaction([factor(errors.white, errors.lasting)], _judged=[whole])


class Antenna(NamedTuple):
    """r = t + R (arm + lever) + velocity offset + lasting e - point.

    After the pose, its variables are (offset, lever) if it has a `velocity`, and e if `lasting`.
    """

    point: Floats
    arm: Floats
    velocity: Floats | None
    lasting: Floats | None

    def residual(self, pose: gtsam.Pose3, *own: Floats) -> Floats:
        miss: Floats = pose.transformFrom(self._arm(own)) - self.point
        if self.velocity is not None:
            miss += own[0][0] * self.velocity
        return miss if self.lasting is None else miss + self.lasting * own[-1]

    def jacobians(self, pose: gtsam.Pose3, *own: Floats) -> list[Floats]:
        blocks = [by_pose(pose, self._arm(own))]
        if self.velocity is not None:
            blocks.append(np.concatenate([self.velocity[:, None], blocks[0][:, 3:]], axis=1))
        return blocks if self.lasting is None else [*blocks, _IDENTITY * self.lasting]

    def _arm(self, own: tuple[Floats, ...]) -> Floats:
        return self.arm if self.velocity is None else self.arm + own[0][1:]
