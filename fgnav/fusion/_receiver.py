"""A receiver in the graph, with the part of its error that lasts."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors.internal import noise_model
from fgnav.fusion._doppler import by_pose
from fgnav.fusion._measurement import Measurement
from fgnav.fusion._measuring import Measuring
from fgnav.fusion._scatter import CORRELATION_TIME, Errors, Scatter
from fgnav.solvers import Smoother, Transaction
from fgnav.solvers.internal import Extrapolation, Rows, TermFactor

_KNOT_PERIOD = 1.0  # seconds
_NEGLIGIBLE = 0.03  # metres: a lasting error below this is not worth its variables
_IDENTITY, _ZERO = np.eye(3), np.zeros(3)


class Receiver(Measuring):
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
        renewed = self._renew()
        renewed.batch = True
        return renewed

    def _add_knot(self, time: float) -> None:
        smoother, last, self._knot = self._smoother, self._knot, self._knot + 1
        own = Transaction(variables={self._knot: _ZERO}, source="a receiver's error")
        own._determines, values = [self._knot], gtsam.Values()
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
        key: int,
        pose_T_body: gtsam.Pose3,
    ) -> Transaction:
        assert fix.position is not None and fix._sigmas is not None
        point, lever, _ = fix.position
        if isinstance(self._smoother._timeline.steps.get(key), Extrapolation):
            # That motion is known in the world. On the body's axes it would feign a heading.
            point = point - self._smoother.pose(key).rotation().rotate(pose_T_body.translation())
            pose_T_body = gtsam.Pose3(pose_T_body.rotation(), _ZERO)
        arm = np.asarray(pose_T_body.transformFrom(lever))

        def factor(sigmas: Floats, lasting: Floats | None) -> Any:
            if lasting is None:
                return gtsam.GPSFactorArm(key, point, arm, noise_model(sigmas))
            term = Antenna(point, arm, lasting, sigmas, knot).rows
            return TermFactor(term, 3, key, [knot], name=fix.source)

        if fix.time <= self._distrusted[0]:
            return Transaction([factor(self._distrusted[1] * fix._sigmas, None)])
        whole = factor(errors.whole, None)
        if knot not in self._smoother.estimator:
            return Transaction([whole])
        return Transaction([factor(errors.white, errors.lasting)], _judged=[whole])


class Antenna(NamedTuple):
    """r = (t + R arm + lasting e - point) / sigmas, with e at the key `knot`."""

    point: Floats
    arm: Floats
    lasting: Floats
    sigmas: Floats
    knot: int

    def rows(self, poses: list[gtsam.Pose3], values: gtsam.Values, derives: bool) -> Rows:
        point, arm, lasting, sigmas, knot = self
        residual = (poses[0].transformFrom(arm) + lasting * values.atVector(knot) - point) / sigmas
        if not derives:
            return residual, []
        return residual, [by_pose(poses[0], arm) / sigmas[:, None], _IDENTITY * (lasting / sigmas)]
