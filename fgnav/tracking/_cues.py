"""The factors that give a target's range, which one camera cannot see."""

import math
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import (
    Camera,
    CameraHeightFactor,
    Detection,
    Ground,
    GroundFactor,
    TargetSizeFactor,
)
from fgnav.factors.internal import LogRangeFactor, SeenFactor, range_from_size
from fgnav.solvers import Estimator

# A guessed range holds the estimate loosely in each frame, and may be wrong by all its length.
_GUESS_SIGMA = 0.5
_GUESS_SPREAD = 1.0
# The push's residual is so large, and its slope so small, that it adds a force but no stiffness.
_PUSH_OFFSET, _PUSH_REACH = 30.0, 0.1


@dataclass(frozen=True)
class Cue:
    """A factor, the range that it suggests, and its error common to all frames, in sigmas."""

    factor: Any
    distance: float | None
    bias: float = 0.0


def size_cue(pose: int, key: int, detection: Detection, camera: Camera) -> Cue | None:
    if detection.box_height is None or detection.size is None:
        return None
    distance, sigma = range_from_size(detection, camera)
    return Cue(
        TargetSizeFactor(pose, key, detection, camera), distance, detection.size.spread / sigma
    )


def ground_cue(
    pose: int, key: int, ground: Ground, height: float, estimator: Estimator, ray: Floats
) -> Cue | None:
    """`ray` has the camera's centre and the detection's direction, both in the world.

    None while the camera is not clearly above a plane in the world: the target could then turn the
    whole path, or slip through the camera.
    """
    body, (centre, direction), up = estimator.estimate(pose), ray, np.array(ground.up)
    if ground.on_body:
        centre, direction = body.transformTo(centre), body.rotation().unrotate(direction)
    above, descent = up @ centre - ground.level - height, -(up @ direction)
    # Near the horizon, or from the target's own height, the ray tells nothing.
    usable = above * descent > 0 and abs(descent) > 0.01 and abs(above) > 3 * ground.sigma
    distance = float(above / descent) if usable else None
    if ground.on_body:
        return Cue(CameraHeightFactor(pose, key, ground, height=height), distance)
    normal, foot = (
        body.rotation().unrotate(up),
        body.transformTo(centre + (distance or 0) * direction),
    )
    slope = np.concatenate([np.cross(foot, normal), normal])
    if 3 * np.sqrt(slope @ estimator.covariance(pose) @ slope) > max(abs(above), 3 * ground.sigma):
        return None
    return Cue(GroundFactor(key, ground, height=height), distance)


def guess_cue(pose: int, key: int, camera: Camera, distance: float) -> Cue:
    factor = LogRangeFactor(pose, key, camera, distance, _GUESS_SIGMA)
    return Cue(factor, distance, _GUESS_SPREAD / _GUESS_SIGMA)


def push(pose: int, key: int, camera: Camera, distance: float, force: float) -> SeenFactor:
    """A factor whose cost falls by `force` for each unit of the range's logarithm.

    The pull that it cancels was measured at `distance`, so it fades out away from there.
    """

    def measure(point: Floats) -> tuple[float, Floats]:
        squared, gain = point @ point, -force / _PUSH_OFFSET
        bend = math.tanh(math.log(squared / distance**2) / 2 / _PUSH_REACH)
        return _PUSH_OFFSET + gain * _PUSH_REACH * bend, gain * (1 - bend**2) * point[
            None
        ] / squared

    return SeenFactor(pose, key, camera.body_T_camera, measure, 1.0)


def whitened_rows(factor: Any, values: gtsam.Values) -> tuple[Floats, Floats]:
    """The Jacobian for the target's state, which is the factor's last key, and the innovation."""
    jacobian, right_side = factor.linearize(values).jacobian()
    return np.asarray(jacobian[:, -6:]), np.asarray(right_side)
