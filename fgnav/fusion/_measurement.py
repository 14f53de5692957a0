"""Measurements that a smoother puts on the pose nearest to their time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array
from fgnav.core.planar import planar
from fgnav.factors import (
    AppearanceFix,
    Camera,
    LandmarkFactor,
    ResidualFactor,
    Sensor,
    Sighting,
)
from fgnav.factors.internal import Landmarks, appearance_measurement, noise_model

_REFLECTED = 1.5  # sigmas, beyond which a range loses weight


@dataclass(frozen=True, eq=False)
class Measurement:
    """Something that a sensor measured of the body at `time`, in seconds.

    Attributes:
        source: The sensor's name, for warnings and counts.
        factor: Takes a pose's key and `pose_T_body`, the body's motion from that pose to `time`,
            and gives the factor, or a `Transaction` if it has variables of its own. The static
            methods make the usual ones.
        position: If it says where a point of the body is: that point (3,) in the world, the same
            (3,) on the body, and a sigma, all in metres.
    """

    time: float
    source: str
    factor: Callable[[int, gtsam.Pose3], Any]
    position: tuple[Floats, Floats, float] | None = None
    _sigmas: Floats | None = field(default=None, kw_only=True, repr=False)  # of a receiver's fix
    _velocity: Floats | None = field(default=None, kw_only=True, repr=False)
    # Where its error lasts: the sigma of the white part, and by how much the rest wanders in 1 s.
    _short_term: tuple[float, float] | None = field(default=None, kw_only=True, repr=False)

    @staticmethod
    def fix(
        time: float,
        position: ArrayLike,
        sigma: ArrayLike,
        *,
        lever: ArrayLike = (0, 0, 0),
        velocity: ArrayLike | None = None,
    ) -> "Measurement":
        """A position (3,) in the world of the point `lever` (3,) on the body, such as an antenna.

        `sigma` is one number, or one for each of the world's axes. All three are in metres.
        `velocity` is a receiver's own, in m/s along two or three of those axes; `Fixes` uses it.

        Raises:
            InputError: If a shape is wrong, a value is not finite, or a sigma is not positive.
        """
        point, arm = finite_array(position, "position", (3,)), finite_array(lever, "lever", (3,))
        sigmas = finite_array(np.full(3, sigma) if np.ndim(sigma) == 0 else sigma, "sigma", (3,))
        noise = noise_model(sigmas)

        def factor(key: int, pose_T_body: gtsam.Pose3) -> Any:
            return gtsam.GPSFactorArm(key, point, pose_T_body.transformFrom(arm), noise)

        place = point, arm, float(sigmas[:2].max())
        if velocity is not None:
            given = finite_array(velocity, "velocity", (2 if np.size(velocity) == 2 else 3,))
            velocity = np.append(given, np.nan)[:3]
        return Measurement(time, "fixes", factor, place, _sigmas=sigmas, _velocity=velocity)

    @staticmethod
    def sighting(sighting: Sighting, landmarks: Landmarks, sensor: Sensor) -> "Measurement":
        """A mapped landmark's bearing, and perhaps its range."""

        def factor(key: int, pose_T_body: gtsam.Pose3) -> Any:
            own = sighting.sensor or sensor
            mount = gtsam.Pose2(*planar(pose_T_body)[0]) * gtsam.Pose2(own.x, own.y, own.yaw)
            moved = replace(own, x=mount.x(), y=mount.y(), yaw=mount.theta())
            return LandmarkFactor(key, [replace(sighting, sensor=moved)], landmarks)

        return Measurement(sighting.time, "landmarks", factor)

    @staticmethod
    def range(
        time: float,
        anchor: ArrayLike,
        distance: float,
        sigma: float,
        *,
        lever: ArrayLike = (0, 0, 0),
    ) -> "Measurement":
        """The distance in space from the point `lever` (3,) on the body to an `anchor` (3,).

        All are in metres. A range that a reflection has lengthened loses weight.

        Raises:
            InputError: If a shape is wrong, a value is not finite, or the sigma is not positive.
        """
        point, arm = finite_array(anchor, "anchor", (3,)), finite_array(lever, "lever", (3,))
        length = float(finite_array(distance, "distance", ()))
        loss = gtsam.noiseModel.mEstimator.Huber.Create(_REFLECTED)
        noise = gtsam.noiseModel.Robust.Create(loss, noise_model(sigma))

        def factor(key: int, pose_T_body: gtsam.Pose3) -> Any:
            own = _Range(point, np.asarray(pose_T_body.transformFrom(arm)), length)
            return ResidualFactor(own.residual, [key], noise, jacobians=own.jacobians, name="range")

        return Measurement(time, "ranges", factor)

    @staticmethod
    def appearance(time: float, fix: AppearanceFix, camera: Camera) -> "Measurement":
        """An accepted fix from an atlas; `camera` gives the mounting."""
        return Measurement(time, "appearance", *appearance_measurement(fix, camera))


class _Range(NamedTuple):
    """r = |d| - distance, with d = arm - pose^-1 anchor on the body's axes."""

    anchor: Floats
    arm: Floats
    distance: float

    def residual(self, pose: gtsam.Pose3) -> float:
        return math.hypot(*(self.arm - pose.transformTo(self.anchor)).tolist()) - self.distance

    def jacobians(self, pose: gtsam.Pose3) -> list[Floats]:
        d = (self.arm - pose.transformTo(self.anchor)).tolist()
        (x, y, z), (a, b, c) = np.divide(d, math.hypot(*d) + 1e-12).tolist(), self.arm.tolist()
        return [np.array([[b * z - c * y, c * x - a * z, a * y - b * x, x, y, z]])]
