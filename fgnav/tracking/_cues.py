"""The factors that give a target's range, which one camera cannot see."""

from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from fgnav.factors import (
    Camera,
    CameraHeightFactor,
    Detection,
    Ground,
    GroundFactor,
    TargetSizeFactor,
)
from fgnav.factors._targets import LogRangeFactor, range_from_size
from fgnav.factors._types import Floats

# A guessed range holds the estimate loosely in each frame, and may be wrong by all its length.
_GUESS_SIGMA = 0.5
_GUESS_SPREAD = 1.0
# The push's residual is so large, and its slope so small, that it adds a force but no stiffness.
_PUSH_OFFSET = 30.0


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
    pose: int,
    key: int,
    ground: Ground,
    height: float,
    body: gtsam.Pose3,
    centre: Floats,
    direction: Floats,
) -> Cue:
    """`centre` and `direction` are the detection's ray in the world."""
    factor: Any
    if ground.on_body:
        factor = CameraHeightFactor(pose, key, ground, height=height)
        centre, direction = body.transformTo(centre), body.rotation().unrotate(direction)
    else:
        factor = GroundFactor(key, ground, height=height)
    above, descent = ground.up @ centre - ground.level - height, -(ground.up @ direction)
    # Near the horizon, or from the target's own height, the ray tells nothing.
    usable = above * descent > 0 and abs(descent) > 0.01 and abs(above) > 3 * ground.sigma
    return Cue(factor, float(above / descent) if usable else None)


def guess_cue(pose: int, key: int, camera: Camera, distance: float) -> Cue:
    factor = LogRangeFactor(pose, key, camera, distance, 1.0, _GUESS_SIGMA)
    return Cue(factor, distance, _GUESS_SPREAD / _GUESS_SIGMA)


def push(pose: int, key: int, camera: Camera, distance: float, force: float) -> LogRangeFactor:
    """A factor whose cost falls by `force` for each unit of the range's logarithm."""
    return LogRangeFactor(pose, key, camera, distance, -force / _PUSH_OFFSET, 1.0, _PUSH_OFFSET)


def whitened_rows(factor: Any, values: gtsam.Values) -> tuple[Floats, Floats]:
    """The Jacobian for the target's state, which is the factor's last key, and the innovation."""
    jacobian, right_side = factor.linearize(values).jacobian()
    return np.asarray(jacobian[:, -6:]), np.asarray(right_side)
