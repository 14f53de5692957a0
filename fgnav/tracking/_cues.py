"""The factors that give the range of a target of which only the direction is measured."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera, CameraHeightFactor, Ground, GroundFactor
from fgnav.factors.internal import BodyFrameFactor, LogRangeFactor
from fgnav.solvers import Estimator

# A guessed range holds the estimate loosely in each frame, and may be wrong by all its length.
_GUESS_SIGMA = 0.5
_GUESS_SPREAD = 1.0
_LEAST_DESCENT = 0.01  # the sine of the flattest ray that is cut with the ground
# The correction's residual is so large, and its slope so small, that it adds a gradient but no
# information. It fades out once the range's logarithm has changed by the width.
_CORRECTION_OFFSET, _CORRECTION_WIDTH = 30.0, 0.1


@dataclass(frozen=True)
class Cue:
    """A factor, the range that it suggests, and its error common to all frames, in sigmas."""

    factor: Any
    distance: float | None
    bias: float = 0.0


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
    usable = above * descent > 0 and abs(descent) > _LEAST_DESCENT and abs(above) > 3 * ground.sigma
    distance = float(above / descent) if usable else None
    if ground.on_body:
        return Cue(CameraHeightFactor(pose, key, ground, height=height), distance)
    # How uncertain the pose makes the height of the point where the ray meets the plane.
    normal = body.rotation().unrotate(up)
    foot = body.transformTo(centre + (distance or 0) * direction)
    slope = np.concatenate([np.cross(foot, normal), normal])
    if 3 * np.sqrt(slope @ estimator.covariance(pose) @ slope) > max(abs(above), 3 * ground.sigma):
        return None
    return Cue(GroundFactor(key, ground, height=height), distance)


def guess_cue(pose: int, key: int, camera: Camera, distance: float) -> Cue:
    factor = LogRangeFactor(pose, key, camera, distance, _GUESS_SIGMA)
    return Cue(factor, distance, _GUESS_SPREAD / _GUESS_SIGMA)


def range_correction_factor(
    pose: int, key: int, camera: Camera, distance: float, gradient: float
) -> BodyFrameFactor:
    """A factor whose cost falls by `gradient` for each unit of the range's logarithm.

    The bias that it cancels was measured at `distance`, so it fades out away from there. With the
    offset c and the width w, the residual at the point p is

        r = c - (gradient / c) w tanh(log(|p| / distance) / w)
    """

    def measure(point: Floats) -> tuple[float, Floats]:
        squared, gain = point @ point, -gradient / _CORRECTION_OFFSET
        tanh_term = math.tanh(math.log(squared / distance**2) / 2 / _CORRECTION_WIDTH)
        residual = _CORRECTION_OFFSET + gain * _CORRECTION_WIDTH * tanh_term
        return residual, gain * (1 - tanh_term**2) * point[None] / squared

    return BodyFrameFactor(pose, key, camera.body_T_camera, measure, 1.0)
