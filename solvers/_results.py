"""What a run gives, with a camera or without. `fgnav.vision` makes these names public."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Trajectory
from fgnav.solvers._verdict import Verdict

Status = Literal["tracking", "rotation-only", "coasting"]


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    """A frame's pose as known at its own time.

    Attributes:
        key: The pose's key in the navigator's estimator.
        covariance: (6, 6), rotation in radians and then position, in the body frame.
        status: `tracking`; `rotation-only` where the tracks show no parallax; `coasting` where
            they show nothing, and odometry or the motion prior carries the pose.
        inliers: How many observations agree with the pose.
        returned: How many tracks came back after a gap and so closed a loop.
        pixel_noise: The noise that the recent residuals show, but at least a fifth of the sigma.
        warnings: What else went wrong in this frame.
        refound: How many tracks were found again after a gap, without the camera having been away.
        is_keyframe: False if the frame stayed out of the graph. `key` is then the last keyframe's.
    """

    time: float
    key: int
    world_T_body: gtsam.Pose3
    covariance: Floats
    status: Status
    inliers: int
    returned: int
    pixel_noise: float
    warnings: tuple[str, ...]
    refound: int = field(default=0, kw_only=True)
    is_keyframe: bool = field(default=True, kw_only=True)


@dataclass(frozen=True, eq=False)
class Navigation:
    """The result of `navigate`. Frames are counted from 0.

    Attributes:
        smoothed: Each pose given all frames.
        online: Each pose as known at its own time, with its covariance.
        frame_seconds: (n,): each frame's time. Compiling is left out, here and in `seconds`.
        seconds: The time for all frames and the final smoothing.
        breaks: The first frame of each stretch whose status is `coasting`.
        verdict: Whether the result can be trusted, judged without truth.
        lens_correction: The most by which the calibration was corrected, in pixels.
    """

    smoothed: Trajectory
    online: Trajectory
    estimates: tuple[PoseEstimate, ...]
    frame_seconds: Floats
    seconds: float
    metric: bool
    breaks: tuple[int, ...]
    warnings: tuple[str, ...]
    verdict: Verdict = field(default_factory=Verdict, kw_only=True)
    lens_correction: float = field(default=0.0, kw_only=True)


def online_trajectory(estimates: Sequence[PoseEstimate]) -> Trajectory:
    return Trajectory(
        np.array([estimate.time for estimate in estimates]),
        np.array([estimate.world_T_body.matrix() for estimate in estimates]),
        covariances=np.array([estimate.covariance for estimate in estimates]),
    )
