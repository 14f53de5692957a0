"""The IMU as a motion model."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import count
from typing import Any, ClassVar

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.motion._constant_velocity import ConstantVelocityModel
from fgnav.motion._heading import HEADING_SIGMA, FoundHeading, find_heading, heading_sigma
from fgnav.motion._preintegration import ImuSamples
from fgnav.motion._time_offset import USUAL_OFFSET, WIDEST_OFFSET, find_offset
from fgnav.motion._vibration import Vibration
from fgnav.solvers import Node, Reason, Smoother, Start, Transaction
from fgnav.solvers.internal import Extrapolation, Link

_GRAVITY = 9.80665
_LEAST_FORCE = 0.8 * _GRAVITY
# The biases of an uncalibrated unit when it is switched on, in m/s^2 and rad/s.
_BIAS_SIGMAS = np.repeat([0.2, 0.05], 3)
_IMPLAUSIBLE_BIAS = 3.0  # of these sigmas
# Gravity's direction as one short stretch of samples gives it, while the body may accelerate.
_TILT_SIGMA = 0.5
# Until the heading is found: the gyro's drift in a second, which its unknown bias dominates; how
# many seconds of fixes are searched; and how often.
_GYRO_DRIFT, _SEARCHED, _SEARCH_PERIOD = 0.05, 60.0, 2.0
# The time offset is first sought after so many steps, and from at most so many.
_FIRST_STEPS, _MOST_STEPS = 10, 200
# The factor is nearly linear in all but the rotation.
_TOLERANCES = {"x": np.repeat([0.1, 1.0], 3), "v": 1.0, "b": np.repeat([0.5, 0.1], 3)}
_UP = np.array([0.0, 0.0, 1.0])


class ImuModel(ConstantVelocityModel):
    """Joins poses by GTSAM's `CombinedImuFactor`. The world's z points up.

    The pose `x5` gets the velocity `v5` in the world frame, and the bias `b5` in the IMU's. Both
    leave with it. The model starts by itself, at rest or in motion, and bridges gaps in its
    samples. If fixes place the first pose, it coasts until they show the heading.

    Args:
        gyro_noise, accel_noise: White noise, in rad/s and m/s^2 per root hertz. The defaults suit
            a cheap MEMS unit in a vibrating vehicle.
        gyro_walk, accel_walk: By how much the biases wander in one second, in rad/s and m/s^2.
        body_T_imu: The mounting.
        estimate_time_offset: Whether to compare the gyro with the poses' turns, which a camera
            must measure, and to shift the samples' times by up to a second if that fits clearly
            better. Add samples 0.2 s ahead of the poses then, or as far as they may be late.

    Raises:
        InputError: If a noise is not positive; or, at the first pose, if that is planar or no
            sample has been added.
    """

    _source, _is_level = "imu", True
    _calibration_priors: ClassVar = {f"force_scale_{axis}": (1.0, 0.02) for axis in "xyz"}

    def __init__(
        self,
        *,
        gyro_noise: float = 1e-3,
        accel_noise: float = 3e-2,
        gyro_walk: float = 1e-4,
        accel_walk: float = 2e-3,
        body_T_imu: gtsam.Pose3 | None = None,
        estimate_time_offset: bool = False,
    ) -> None:
        super().__init__()

        def new_params() -> Any:
            params = gtsam.PreintegrationCombinedParams.MakeSharedU(_GRAVITY)
            params.setGyroscopeCovariance(positive(gyro_noise, "gyro_noise") ** 2 * np.eye(3))
            params.setAccelerometerCovariance(positive(accel_noise, "accel_noise") ** 2 * np.eye(3))
            params.setBiasOmegaCovariance(positive(gyro_walk, "gyro_walk") ** 2 * np.eye(3))
            params.setBiasAccCovariance(positive(accel_walk, "accel_walk") ** 2 * np.eye(3))
            params.setBodyPSensor(body_T_imu or gtsam.Pose3())
            params.setIntegrationCovariance(1e-8 * np.eye(3))
            return params

        # The samples change theirs across gaps, while another thread may predict with these.
        self._own_params = new_params()
        self._samples = ImuSamples(new_params())
        self._bias_noise = gtsam.noiseModel.Diagonal.Sigmas(_BIAS_SIGMAS)
        self._started_at: float | None = None
        self._steps = deque[list[float]](maxlen=_MOST_STEPS) if estimate_time_offset else None
        self._step_count, self._offset_due, self._offset_sigma = 0, _FIRST_STEPS, USUAL_OFFSET
        self._begun_at = self._searched_at = self._now = -math.inf

    @property
    def started_at(self) -> float | None:
        """The time at which the heading became known; None while the model still coasts."""
        return self._started_at

    @property
    def gaps(self) -> Sequence[tuple[float, float]]:
        """The start and the end of each stretch without samples, in seconds."""
        return tuple(self._samples.gaps)

    @property
    def time_offset(self) -> tuple[float, float]:
        """The seconds that are added to the samples' times, and their sigma; 0 if not estimated."""
        return self._samples.offset, 0.0 if self._steps is None else self._offset_sigma

    def add(self, times: ArrayLike, gyro: ArrayLike, accel: ArrayLike) -> None:
        """Take in one sample or many, before the poses that they lead to.

        Where you can, add the first sample after a pose's time too: until then the last is held.

        Args:
            times: (n,) seconds, increasing.
            gyro: (n, 3) in rad/s.
            accel: (n, 3) specific force in m/s^2; at rest it points up.

        Raises:
            InputError: If a shape is wrong, a value is not finite, or the times do not increase.
        """
        stamps = finite_array(np.atleast_1d(times), "times", (None,))
        rates = finite_array(np.atleast_2d(gyro), "gyro", (len(stamps), 3))
        forces = finite_array(np.atleast_2d(accel), "accel", (len(stamps), 3))
        if len(stamps):
            self._samples.extend(stamps, rates, forces)

    def velocity(self, smoother: Smoother, pose: int) -> Floats:
        """(3,) in m/s in the world frame, at the pose with this key."""
        return np.asarray(smoother.estimator.estimate(self._key(pose, "v")))

    def bias(self, smoother: Smoother, pose: int) -> Any:
        """A `gtsam.imuBias.ConstantBias`; zero before the model has started."""
        if self._started_at is None:
            return gtsam.imuBias.ConstantBias()
        return self._value(smoother, self._key(pose, "b"))

    def begin(self, smoother: Smoother, first: Node, start: Start) -> Transaction:
        if not self._samples.times or not isinstance(start.pose, gtsam.Pose3):
            raise InputError("an IMU needs poses in space, and a sample before the first is added")
        force = self._samples.mean_force(first.time - 0.5, first.time)
        heading_is_open = heading_sigma(start.pose.rotation(), start.covariance) > 1
        if heading_is_open or not start.given:
            self._level(start, force)
        transaction, self._begun_at = super().begin(smoother, first, start), first.time
        if not heading_is_open:
            self._start(transaction, first, gtsam.imuBias.ConstantBias(), first.time)
        return transaction

    def link(self, smoother: Smoother, before: Node, after: Node) -> Link | None:
        if before.time < self._begun_at:
            return None
        bias, seconds = self.bias(smoother, before.key), after.time - before.time
        self._samples.measure_noise(after.time)
        summary = self._samples.preintegrate(before.time, after.time, bias)
        if self._started_at is None:
            step, transaction = self._coast(
                smoother, before, after, summary.deltaRij(), _GYRO_DRIFT
            )
            up = gtsam.Unit3(self._samples.mean_force(before.time, after.time) + 1e-9)
            noise = gtsam.noiseModel.Isotropic.Sigma(2, _TILT_SIGMA * (0.1 / seconds) ** 0.5)
            transaction.factors.append(
                gtsam.AttitudeFactorPose3(after.key, gtsam.Unit3(_UP), noise, up)
            )
            return step, transaction
        v0, v1, b0, b1 = (
            self._key(node.key, letter) for letter in "vb" for node in (before, after)
        )
        reached = summary.predict(gtsam.NavState(before.pose, self._value(smoother, v0)), bias)
        factor = gtsam.CombinedImuFactor(before.key, v0, after.key, v1, b0, b1, summary)
        step = Extrapolation(before.pose.between(reached.pose()), 0.5 * seconds, 0.05 * seconds)
        transaction = self._transaction(smoother, [factor], {v1: reached.velocity(), b1: bias})
        transaction._determines = after.key, v1, b1
        return step, transaction

    def after_update(self, smoother: Smoother) -> Transaction | None:
        super().after_update(smoother)
        if self._started_at is not None or not smoother.times:
            return None if self._steps is None else self._retime(smoother, self._steps)
        last = smoother.node(-1)
        self._now = last.time
        searched = min(last.time - self._begun_at, _SEARCHED)
        if last.time < self._searched_at + max(_SEARCH_PERIOD, searched / 10):
            return None
        self._searched_at, rotation = last.time, last.pose.rotation()
        if heading_sigma(rotation, smoother.estimator.covariance(last.key)) < HEADING_SIGMA:
            found = FoundHeading(
                last.time, rotation, gtsam.imuBias.ConstantBias()
            )  # by another sensor
            return self._align(smoother, found)
        recent = [each for each in smoother.positions if each.time > last.time - _SEARCHED]
        heading = find_heading(
            self._samples,
            [each for each in recent if each.time >= self._begun_at],
            lambda time: smoother._timeline.between(time).rotation(),
            self._bias_noise,
        )
        return None if heading is None else self._align(smoother, heading)

    def misfit(self, factor: Any, values: Any) -> Floats | None:
        """(6,) sigmas of turn and velocity. The position is stiffer than iSAM2 solves."""
        if not isinstance(factor, gtsam.CombinedImuFactor):
            return None
        residual = factor.unwhitenedError(values) / np.sqrt(
            factor.noiseModel().covariance().diagonal()
        )
        return np.asarray(residual[[0, 1, 2, 6, 7, 8]])

    def _calibration_columns(self, factor: Any, jacobians: Mapping[int, Floats]) -> list[Floats]:
        """A force f that is larger by the share k is as a bias that is smaller by k f."""
        summary, (first, second) = factor.preintegratedMeasurements(), factor.keys()[4:]
        force = self._own_params.getBodyPSensor().rotation().unrotate(summary.deltaVij())
        return [-(jacobians[first] + jacobians[second])[:, :3] * force / summary.deltaTij()]

    def reasons(self, smoother: Smoother) -> Iterator[Reason]:
        """A wrong unit, mounting or scale often ends up in the biases."""
        if not smoother.times:
            return
        if self._started_at is None:
            finding = "it never agreed with the fixes on a heading, so the path rests on them alone"
            advice = "drive a bend; or check the units and clocks of both"
            yield Reason("doubtful", self._source, finding, advice)
        # One camera has no scale by which to contradict a path that falls for ever.
        if (force := self._samples.usual_force()) < _LEAST_FORCE:
            finding = f"it feels only {force:.1f} m/s2 on average, as if the body were falling"
            yield Reason("doubtful", self._source, finding, "check its accelerometer's unit")
        bias = self.bias(smoother, smoother.node(-1).key).vector()
        if np.abs(bias / _BIAS_SIGMAS).max() > _IMPLAUSIBLE_BIAS:
            accel, gyro = np.linalg.norm(bias.reshape(2, 3), axis=1)
            finding = f"it fits only with biases of {accel:.2f} m/s2 and {gyro:.3f} rad/s"
            advice = "check its units and mounting, and the scale of the other sensors"
            yield Reason("doubtful", self._source, finding, advice)

    def tolerances(self) -> Mapping[str, Any]:
        return _TOLERANCES

    def oldest_needed(self) -> float:
        return self._now - _SEARCHED if self._started_at is None else math.inf

    def before_marginalizing(self, keys: Collection[int], time: float) -> None:
        oldest = min(time, self._steps[0][0]) if self._steps else time
        self._samples.drop_before(oldest - 2 * WIDEST_OFFSET)

    def _retime(self, smoother: Smoother, steps: deque[list[float]]) -> Transaction | None:
        """Note the last step's turn; now and then, look for an offset and link the poses anew."""
        times, samples = smoother.times, self._samples
        if len(times) < 2 or (steps and times[-1] <= steps[-1][1]):
            return None
        before, after = smoother.node(-2), smoother.node(-1)
        turn = before.pose.rotation().localCoordinates(after.pose.rotation())
        if not any(a < after.time + USUAL_OFFSET and b > before.time for a, b in samples.gaps[-4:]):
            steps.append([before.time, after.time, *turn])
            self._step_count += 1
        if self._step_count < self._offset_due:
            return None
        self._offset_due = self._step_count + min(self._step_count // 3, _MOST_STEPS // 2)
        span = steps[0][0] - 2 * WIDEST_OFFSET, after.time + WIDEST_OFFSET
        found = find_offset(*samples.turn_rates(*span), np.array(steps), samples.offset)
        if found is None:
            return None
        change = abs(found.value - samples.offset)
        if not found.beats(samples.offset):
            self._offset_sigma = min(self._offset_sigma, math.hypot(found.sigma, change))
            return None
        samples.offset, self._offset_sigma = found.value, found.sigma
        if change > USUAL_OFFSET:  # so late a gyro has bent these turns
            steps.clear()
            self._step_count, self._offset_due = 0, _FIRST_STEPS
        smoother.relink(self, times[0])
        return Transaction(source="the IMU's time offset", batch=True)

    def _level(self, start: Start, force: Floats) -> None:
        """Tilt the first pose so that `force` is upright, and free its tilt."""
        rotation = levelled(start.pose.rotation(), force)
        start.pose = gtsam.Pose3(rotation, start.pose.translation())
        across = rotation.matrix()[:2]
        # A heading that only fixes the world's frame need not be stiffer than the IMU's own steps.
        start.covariance = start.covariance + 1e-8 * np.eye(6)
        start.covariance[:3, :3] += _TILT_SIGMA**2 * across.T @ across

    def _start(self, transaction: Transaction, first: Node, bias: Any, time: float) -> None:
        key, self._started_at = self._key(first.key, "b"), time
        transaction.variables[key] = self._starting_values[key] = bias
        transaction.leaves_with[key] = first.key
        transaction.factors.append(
            gtsam.PriorFactorConstantBias(key, gtsam.imuBias.ConstantBias(), self._bias_noise)
        )

    def _align(self, smoother: Smoother, heading: FoundHeading) -> Transaction:
        """Turn all poses to the heading that was found, and give them the IMU's own factors."""
        nodes = [
            each for each in smoother.nodes() if self._key(each.key, "v") in smoother.estimator
        ]
        then = nodes[min(bisect_left(nodes, heading.time, key=lambda n: n.time), len(nodes) - 1)]
        turn = (heading.rotation * then.pose.rotation().inverse()).yaw()
        # The coasting poses took the gyro's bias for a turn.
        mounting = self._samples.params.getBodyPSensor().rotation()
        drift = (heading.rotation * mounting).rotate(heading.bias.gyroscope())[2]
        transaction = Transaction(source="the IMU's start", batch=True)
        for time, key, pose, _ in nodes:
            rotation = gtsam.Rot3.Rz(turn + drift * (then.time - time)) * pose.rotation()
            transaction.resets[key] = gtsam.Pose3(rotation, pose.translation())
        self._start(transaction, nodes[0], heading.bias, nodes[-1].time)
        smoother.relink(self, nodes[0].time)
        return transaction


def follow_vibration(model: ImuModel) -> None:
    """For one whose `accel_noise` is only the default."""
    model._samples.vibration = Vibration(
        model._own_params.getAccelerometerCovariance()[0, 0] ** 0.5
    )


def levelled(rotation: gtsam.Rot3, force: Floats) -> gtsam.Rot3:
    """After the least turn that brings `force`, on the body's axes, upright."""
    up = rotation.rotate(force)
    axis = np.cross(up, _UP) + np.array([1e-12, 0, 0])  # upside down, it rolls
    angle = math.atan2(float(np.linalg.norm(axis)), up[2])
    return gtsam.Rot3.Expmap(angle * axis / np.linalg.norm(axis)) * rotation


def inertial_state(
    model: ImuModel, smoother: Smoother, key: int, time: float, covariance: Floats
) -> tuple[Floats, Floats, Any] | None:
    """At a pose with this `covariance`, which is or follows the one with the `key`: the velocity,
    the covariance (15, 15) of pose, velocity and bias, and an empty preintegration."""
    estimator, keys = smoother.estimator, [key, model._key(key, "v"), model._key(key, "b")]
    if keys[1] not in estimator:
        return None
    whole = np.diag(np.append(np.zeros(9), _BIAS_SIGMAS**2))
    joint = estimator.joint_covariance([each for each in keys if each in estimator])
    whole[: len(joint), : len(joint)] = joint
    velocity, bias = model.velocity(smoother, key), model.bias(smoother, key)
    then = next(node.time for node in map(smoother.node, count(-1, -1)) if node.key == key)
    if time > then:
        summary = model._samples.preintegrate(then, time, bias)
        velocity = summary.predict(gtsam.NavState(smoother.pose(key), velocity), bias).velocity()
        whole[:6], whole[:, :6] = 0, 0
        whole[:6, :6] = covariance
        whole[6:9, 6:9] += (
            summary.preintMeasCov()[6:9, 6:9] + (time - then) ** 2 * whole[9:12, 9:12]
        )
    return velocity, whole, gtsam.PreintegratedCombinedMeasurements(model._own_params, bias)
