"""Puts measurements on the pose nearest to their time, whenever they arrive."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from fgnav.core.arrays import Floats, finite_array
from fgnav.core.planar import planar
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import (
    AppearanceFactor,
    AppearanceFix,
    Camera,
    Frame,
    LandmarkFactor,
    Sensor,
    Sighting,
)
from fgnav.factors.internal import Landmarks, mounting_on_level_body, noise_model
from fgnav.vision import PoseEstimate, VisualNavigator
from fgnav.vision.internal import pose_key

# Real errors exceed their covariances, so the gate is taken at twice the sigmas.
_GATE_SCALE, _GATE_CHANCE = 4.0, 1e-3
# After so many refusals in a row, it is more likely the estimate that is wrong.
_PATIENCE = 5


@dataclass(frozen=True, eq=False)
class Measurement:
    """Something that a sensor said about the body at `time`.

    Attributes:
        source: The sensor's name, for warnings and counts.
        factor: Takes a pose's key and `pose_T_body`, the body's motion from that pose to `time`,
            and gives the factor. The static methods make the usual ones.
        position: If it says where a point of the body is: in the world, on the body, and a sigma.
    """

    time: float
    source: str
    factor: Callable[[int, gtsam.Pose3], Any]
    position: tuple[Floats, Floats, float] | None = None

    @staticmethod
    def fix(
        time: float, position: ArrayLike, sigma: float, *, lever: ArrayLike = (0, 0, 0)
    ) -> "Measurement":
        """A position in the world of the point `lever` on the body, such as a GPS antenna."""
        point, arm = finite_array(position, "position", (3,)), finite_array(lever, "lever", (3,))
        noise = noise_model([sigma] * 3)

        def factor(key: int, pose_T_body: gtsam.Pose3) -> Any:
            return gtsam.GPSFactorArm(key, point, pose_T_body.transformFrom(arm), noise)

        return Measurement(time, "fixes", factor, (point, arm, sigma))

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
    def appearance(time: float, fix: AppearanceFix, camera: Camera) -> "Measurement":
        """An accepted fix from an atlas; `camera` gives the mounting."""
        mount = mounting_on_level_body(camera)

        def factor(key: int, pose_T_body: gtsam.Pose3) -> Any:
            return AppearanceFactor(
                key, fix, camera=replace(camera, body_T_camera=pose_T_body * mount)
            )

        sigma = float(np.sqrt(fix.covariance.diagonal()[:2].max()))
        return Measurement(
            time,
            "appearance",
            factor,
            (np.append(fix.position, mount.z()), mount.translation(), sigma),
        )


class Fusion:
    """Adds other sensors to a new navigator. Without a camera, give it frames with only odometry.

    Frames come in order of time; measurements may come at any time and in any order. One that is
    ahead of the last frame waits for it. One that is implausible, older than the navigator's lag,
    or whose factor fails, is set aside with a warning.

    Attributes:
        used, set_aside: How many measurements of each source.
    """

    def __init__(self, navigator: VisualNavigator) -> None:
        self.navigator = navigator
        self.used: Counter[str] = Counter()
        self.set_aside: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._times: list[float] = []
        self._waiting: list[Measurement] = []
        self._refusals: Counter[str] = Counter()

    @property
    def waiting(self) -> Sequence[Measurement]:
        """The measurements that are ahead of the last frame."""
        return tuple(self._waiting)

    def add(self, measurement: Measurement) -> None:
        if not np.isfinite(measurement.time):
            raise InputError(f"a measurement's time must be finite, not {measurement.time}")
        if not self._times or measurement.time > self._times[-1] + 1e-6:
            self._waiting.append(measurement)
        elif reason := self._apply(measurement):
            self.set_aside[measurement.source] += 1
            self.warnings.append(f"{measurement.source} at {measurement.time:.3f} s: {reason}")
        else:
            self.used[measurement.source] += 1

    def add_frame(self, frame: Frame, **options: Any) -> PoseEstimate:
        """The frame's pose, given all that has arrived. The options are the navigator's."""
        estimate = self.navigator.add_frame(frame, **options)
        self._times.append(frame.time)
        waiting, self._waiting, before = self._waiting, [], self.used.total()
        for measurement in sorted(waiting, key=lambda each: each.time):
            self.add(measurement)
        if self.used.total() == before:
            return estimate
        estimator, key = self.navigator.estimator, estimate.key
        return replace(
            estimate, world_T_body=estimator.estimate(key), covariance=estimator.covariance(key)
        )

    def _apply(self, measurement: Measurement) -> str | None:
        """None, or why the measurement was not used."""
        estimator, times, time = self.navigator.estimator, self._times, measurement.time
        after = min(bisect_left(times, time - 1e-6), len(times) - 1)
        before = after if times[after] < time + 1e-6 else after - 1
        if before < 0 or pose_key(before) not in estimator:
            return "it is older than the poses in the graph"
        first, second = (estimator.estimate(pose_key(index)) for index in (before, after))
        share = (time - times[before]) / (times[after] - times[before]) if after > before else 0.0
        body = first.retract(share * first.localCoordinates(second))
        key, pose = (pose_key(before), first) if share < 0.5 else (pose_key(after), second)
        try:
            factor = measurement.factor(key, pose.between(body))
            source = measurement.source
            self._refusals[source] = 0 if self._is_plausible(factor) else self._refusals[source] + 1
            if 0 < self._refusals[source] <= _PATIENCE:
                return "it contradicts the estimate"
            estimator.add_factor(factor)
            estimator.update(iterations=2)
        except (InputError, NoAnswerError) as error:
            return str(error)
        return None

    def _is_plausible(self, factor: Any) -> bool:
        estimator, values, keys = self.navigator.estimator, gtsam.Values(), list(factor.keys())
        if not all(key in estimator for key in keys):
            return True  # it brings variables of its own, which can explain anything
        for key in keys:
            values.insert(key, estimator.estimate(key))
        try:
            rows, miss = factor.linearize(values).jacobian()
            whole = factor.noiseModel().unweightedWhiten(factor.unwhitenedError(values))
        except Exception:
            return True  # the update will name the fault
        gain = np.linalg.norm(whole) / (np.linalg.norm(miss) + 1e-300)  # undoes a robust weight
        expected = gain**2 * rows @ estimator.joint_covariance(keys) @ rows.T + np.eye(len(miss))
        return not whole @ np.linalg.solve(expected, whole) > _GATE_SCALE * chdtri(
            len(miss), _GATE_CHANCE
        )
