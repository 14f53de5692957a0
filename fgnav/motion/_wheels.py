"""Wheels as a motion model, with their scale and their place on the body estimated."""

import math
from bisect import bisect_right
from collections.abc import Callable, Collection, Mapping
from functools import partial

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors import Odometry
from fgnav.motion._imu import ImuModel
from fgnav.solvers import MotionModel, Node, Smoother, Start, Transaction
from fgnav.solvers.internal import SAME_TIME, CalibratedFactor, Calibration, Link, Parameter, Rows

_SCALE_SIGMA, _TURN_SCALE_SIGMA, _OFFSET_SIGMA = 0.05, 0.2, 0.5
_TURN_SCALE, _OFFSET, _SIDE_SCALE = 1, 5, 6  # places in the vector
# A vehicle that drives faster than this, in m/s, does not steer by skidding. Both of its scales are
# then most likely right to so much, with the long tails of a Cauchy loss.
_ROAD_SPEED, _ROAD_SCALE_SIGMA = 5.0, 0.02
_SIDE_SCALE_SIGMA = 0.1  # the rollers of mecanum wheels slip more across than along
_AXLE_PER_RADIAN = 10.0  # a mounting known to 0.1 rad is taken to be known to 1 m
# The factor is nearly linear in all but the rotations and the scale.
_TOLERANCES = {"x": np.repeat([0.1, 1.0], 3), "W": np.array([0.02, 1, 0.02, 0.02, 1, 1, 1])}
# Errors after a metre, and after a second at rest: of roll and pitch; and off the line of travel.
_ROUGHNESS, _ROCKING, _SLIP, _CREEP = 0.03, 0.02, 0.03, 0.005
_BRISK = 2.0  # m/s; a faster vehicle's heading drifts with time, and no longer with distance
_UNMEASURED_TURN = 0.5  # radians after a second
_ACCELERATION = 2.0  # m/s^2 and rad/s^2, where nothing measures it
# Without an IMU: the usual slope of the ground, and the metres over which it lasts.
_SLOPE, _SLOPE_LENGTH = 0.1, 20.0
_SPEED_SPAN = 0.1  # seconds on each side, for the speed at one time
_SLIPPING = 4.0  # sigmas, beyond which a step loses weight
_UP = np.array([0.0, 0.0, 1.0])


class WheelModel(MotionModel):
    """A vehicle that rolls in the x-y plane of its wheels' frame: along x, or also sideways.

    One vector, `key`, holds what is estimated of the wheels; see `parameters`. Without an IMU, the
    ground is also taken to be level on the whole.

    Args:
        speed_noise: The error of the distance after one metre, in metres.
        turn_noise: The error of the heading after one radian, or after ten metres or five
            seconds of travel, whichever takes longer.
        body_T_wheels: The middle of the axle that does not steer.
        mounting_sigma: How well that is known, in radians, and ten times as many metres. Make it
            small if no other sensor defines the body's axes.
        estimate_time_offset: Whether to estimate what must be added to the wheels' times.
        scale, turn_scale: What their readings are expected to need multiplying by.

    Raises:
        InputError: If a noise is not positive, the poses are planar, or the model is added after
            the first pose.
    """

    _source, _is_level = "wheels", True

    def __init__(
        self,
        *,
        speed_noise: float = 0.02,
        turn_noise: float = 0.05,
        body_T_wheels: gtsam.Pose3 | None = None,
        mounting_sigma: float = 0.1,
        estimate_time_offset: bool = False,
        scale: float = 1.0,
        turn_scale: float = 1.0,
    ) -> None:
        scale, turn_scale = positive(scale, "scale"), positive(turn_scale, "turn_scale")
        self._speed_noise = positive(speed_noise, "speed_noise")
        self._turn_noise = positive(turn_noise, "turn_noise")
        self._mounting = body_T_wheels or gtsam.Pose3()
        angle = positive(mounting_sigma, "mounting_sigma")
        priors = {
            "scale": (scale, _SCALE_SIGMA * scale),
            "turn_scale": (turn_scale, _TURN_SCALE_SIGMA * turn_scale),
            "pitch": (0.0, angle),
            "yaw": (0.0, angle),
            "lever_x": (0.0, _AXLE_PER_RADIAN * angle),
            "time_offset": (0.0, _OFFSET_SIGMA * estimate_time_offset),
            "side_scale": (1.0, _SIDE_SCALE_SIGMA),
        }
        self._calibration = Calibration(0, priors, self._mounting)
        self._shifts = estimate_time_offset
        self._travel, self._turns, self._sideways = _Travel(), False, False
        self._up, self._begun_at = _UP, -math.inf
        self.key, self._is_on_road = 0, False

    def add(
        self,
        start: float,
        end: float,
        distance: float,
        *,
        turn: float | None = None,
        side: float = 0.0,
    ) -> None:
        """Take in the motion from the time `start` to `end`, before the poses that it leads to.

        Steps come in order of time. A gap between two is bridged, with a wide sigma.

        Args:
            distance, side: Metres ahead and to the left, along the arc.
            turn: Radians to the left, if the wheels measure that.

        Raises:
            InputError: If a value is not finite, or the step does not follow the last one in time.
        """
        step = finite_array([distance, side, turn or 0.0], "a step of the wheels", (3,))
        self._travel.add(start, end, step)
        self._turns = turn is not None
        self._sideways |= abs(side) > abs(distance) + _CREEP * (end - start)

    def parameters(self, smoother: Smoother) -> dict[str, tuple[float, float]]:
        """The value and the sigma of each.

        `scale` and `turn_scale` multiply what the wheels read. `pitch` and `yaw` turn their frame
        on the body, in radians, and `axle` moves it ahead, in metres. `time_offset` is the seconds
        that are added to their times. `side_scale` multiplies the motion to the side once more,
        and is given if the vehicle has moved sideways.
        """
        return {name: each[:2] for name, each in self._parameters(smoother).items()}

    def _parameters(self, smoother: Smoother) -> dict[str, Parameter]:
        found = self._calibration.parameters(smoother.estimator)
        used = {"turn_scale": self._turns, "side_scale": self._sideways}
        return {
            name.replace("lever_x", "axle"): each
            for name, each in found.items()
            if used.get(name, True)
        }

    def begin(self, smoother: Smoother, first: Node, start: Start) -> Transaction | None:
        if not isinstance(start.pose, gtsam.Pose3):
            raise InputError("wheels need poses in space; for planar ones there is GroundModel")
        self.key = self._calibration.key = int(gtsam.symbol("W", smoother.models.index(self)))
        self._begun_at = first.time
        self._calibration.begin(smoother.estimator)
        normal = (start.pose * self._mounting).rotation().rotate(_UP)
        self._up = _UP if normal[2] > 0.8 else normal
        return None

    def link(self, smoother: Smoother, before: Node, after: Node) -> Link | None:
        if not self.key:
            raise InputError("the WheelModel must be added before the first pose")
        if not self._travel.times or before.time < self._begun_at:
            return None
        known = self._calibration.estimate(smoother.estimator).copy()
        offset = known[_OFFSET] = float(np.clip(known[_OFFSET], -1, 1)) * self._shifts
        start, end = before.time - offset, after.time - offset
        read = self._travel.total(end) - self._travel.total(start)
        to_twist, columns = _to_twist(known), np.zeros((6, len(known)))
        columns[2, _TURN_SCALE], columns[4, _SIDE_SCALE] = -read[2], -read[1]
        if self._shifts:  # J w of a step is the change of the twist
            columns[:, _OFFSET] = to_twist @ (self._travel.rate(end) - self._travel.rate(start))
        sigmas = self._sigmas(read, end - start, self._travel.unmeasured(start, end))
        noise = gtsam.noiseModel.Robust.Create(
            gtsam.noiseModel.mEstimator.Huber.Create(_SLIPPING),
            gtsam.noiseModel.Diagonal.Sigmas(sigmas),
        )
        factors = [
            CalibratedFactor(
                self._calibration,
                partial(step_rows, to_twist @ read),
                noise,
                poses=[before.key, after.key],
                columns=columns,
                made_at=known,
                name="the wheels",
            )
        ]
        if not any(isinstance(model, ImuModel) for model in smoother.models):
            length = math.hypot(*read[:2]) + 0.1 * (end - start)
            level = gtsam.noiseModel.Isotropic.Sigma(2, _SLOPE * (_SLOPE_LENGTH / length) ** 0.5)
            normal = gtsam.Unit3(self._mounting.rotation().rotate(_UP))
            factors.append(
                gtsam.AttitudeFactorPose3(after.key, gtsam.Unit3(self._up), level, normal)
            )
        motion = gtsam.Pose3.Expmap(self._to_body(known) @ read)
        step = Odometry(motion, sigmas[3:].max(), sigmas[:3].max())
        return step, Transaction(factors, source=self._source, _determines=[after.key])

    def after_update(self, smoother: Smoother) -> Transaction | None:
        if self._is_on_road or not (self._travel.times and self.key in smoother.estimator):
            return None
        stated = self._calibration.means
        if abs(self._travel.rate(self._travel.times[-1])[0]) * stated[0] < _ROAD_SPEED:
            return None
        self._is_on_road, loss = True, gtsam.noiseModel.mEstimator.Cauchy.Create(2.0)
        priors = [
            self._calibration.prior({name: _ROAD_SCALE_SIGMA * value}, loss)
            for name, value in zip(("scale", "turn_scale"), stated, strict=False)
        ]
        return Transaction(priors, source="the wheels' prior")

    def tolerances(self) -> Mapping[str, Floats]:
        return _TOLERANCES

    def before_marginalizing(self, keys: Collection[int], time: float) -> None:
        self._travel.drop_before(time - 2)

    def _to_body(self, known: Floats) -> Floats:
        """The body's twist (6, 3) for each unit of distance, side and turn."""
        mounting, twists = self._calibration.mounting(known), _to_twist(known)
        twists[3:] *= mounting.scale
        return np.asarray(mounting.pose.AdjointMap() @ twists)

    def _sigmas(self, read: Floats, seconds: float, unmeasured: float) -> Floats:
        """Of roll, pitch, yaw, x, y and z. The variances grow with distance, turn and time."""
        length, turn = math.hypot(*read[:2]), abs(read[2])
        at_rest, gap = _CREEP**2 * seconds, (_ACCELERATION * unmeasured) ** 2
        tilt = _ROUGHNESS**2 * length + _ROCKING**2 * seconds
        yaw = self._turn_noise**2 * (turn + 0.1 * min(length, _BRISK * seconds)) + at_rest + gap
        off_line = _SLIP**2 * length + at_rest + 0.01 * gap
        ahead = self._speed_noise**2 * length + at_rest + gap
        yaw = yaw if self._turns else _UNMEASURED_TURN**2 * seconds
        return np.sqrt([tilt, tilt, yaw, ahead, off_line, off_line])


def rolling(
    model: WheelModel, smoother: Smoother
) -> tuple[Floats, Callable[[Floats, float], Floats], float]:
    """As estimated now: the body's twist (6, 3) for each unit of distance, side and turn; the
    sigmas of such a reading over so many seconds; and the time offset."""
    known, sigmas = smoother.estimator.estimate(model.key), partial(model._sigmas, unmeasured=0.0)
    return model._to_body(known), sigmas, float(known[_OFFSET]) * model._shifts


def _to_twist(known: Floats) -> Floats:
    """The wheels' own twist (6, 3) for each unit of distance, side and turn."""
    matrix = np.zeros((6, 3))
    matrix[3, 0], matrix[4, 1], matrix[2, 2] = 1, known[_SIDE_SCALE], known[_TURN_SCALE]
    return matrix


class _Travel:
    """The totals of distance, side and turn over time, linear between their knots."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self._totals: list[Floats] = []
        self._bridged: list[bool] = []  # the stretch that ends at each knot

    def add(self, start: float, end: float, step: Floats) -> None:
        last = self.times[-1] if self.times else start
        if not (last - SAME_TIME <= start < end < math.inf and last < end):
            raise InputError(f"a step from {start} to {end} cannot follow one that ends at {last}")
        if not self.times:
            self._append(start, np.zeros(3), bridged=False)
        elif start > last + SAME_TIME:
            rate = (self.rate(last) + step / (end - start)) / 2
            self._append(start, self._totals[-1] + (start - last) * rate, bridged=True)
        self._append(end, self._totals[-1] + step, bridged=False)

    def _append(self, time: float, total: Floats, *, bridged: bool) -> None:
        self.times.append(time)
        self._totals.append(total)
        self._bridged.append(bridged)

    def _following(self, time: float) -> int:
        return min(max(bisect_right(self.times, time), 1), len(self.times) - 1)

    def total(self, time: float) -> Floats:
        """Beyond the ends, the speed there is held."""
        index = self._following(time)
        start, end = self.times[index - 1 : index + 1]
        before, after = self._totals[index - 1 : index + 1]
        return before + (after - before) * ((time - start) / (end - start))

    def rate(self, time: float) -> Floats:
        return (self.total(time + _SPEED_SPAN) - self.total(time - _SPEED_SPAN)) / (2 * _SPEED_SPAN)

    def unmeasured(self, start: float, end: float) -> float:
        """In s^2: the error of the distance for each m/s^2 of acceleration that goes unseen."""
        times = self.times
        outside = max(times[0] - start, end - times[-1], 0.0)
        error = outside * min(outside, end - start)
        for index in range(self._following(start), self._following(end) + 1):
            length = times[index] - times[index - 1]
            used = max(min(end, times[index]) - max(start, times[index - 1]), 0.0)
            error += used * (length if self._bridged[index] else length - used) / 2
        return error

    def drop_before(self, time: float) -> None:
        first = self._following(time) - 1
        del self.times[:first], self._totals[:first], self._bridged[:first]


def step_rows(read: Floats, poses: list[gtsam.Pose3], _: gtsam.Values, derives: bool) -> Rows:
    """f = Log(before^-1 after) - read, of the wheels' own poses.

    Their lengths are divided by the scale. Were the reading multiplied instead, a smaller world
    would have smaller residuals, and one camera's path would shrink."""
    step = poses[0].between(poses[1])
    residual = gtsam.Pose3.Logmap(step) - read
    if not derives:
        return residual, []
    by_after = gtsam.Pose3.LogmapDerivative(step)
    return residual, [-by_after.dot(step.inverse().AdjointMap()), by_after]
