"""The scale of a path that begins in units of its own, until other sensors have measured it."""

from functools import partial
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import ResidualFactor
from fgnav.vision._scene import Scene

# A guessed scene depth is right to a factor of e^1.5. The scale is known once its sigma is 10%.
GUESSED, KNOWN = 1.5, 0.1
_SPAN = 10  # keyframes
_LINEAR = 0.5


def length_prior(keys: tuple[int, int], length: float, sigma: float) -> Any:
    """A prior on the distance between two poses, with its sigma as a share of it.

    A wide one is on the logarithm, which cannot pass through zero and mirror the path.
    """
    if sigma <= _LINEAR:
        return gtsam.RangeFactorPose3(
            *keys, length, gtsam.noiseModel.Isotropic.Sigma(1, sigma * length)
        )
    residual, jacobians = partial(_log_ratio, length), _log_jacobians
    return ResidualFactor(residual, keys, sigma, jacobians=jacobians, name="the scale's prior")


def _log_ratio(length: float, first: gtsam.Pose3, second: gtsam.Pose3) -> float:
    return float(np.log(first.range(second) / length))


def _log_jacobians(first: gtsam.Pose3, second: gtsam.Pose3) -> list[Floats]:
    """d log |t| = t' dt / |t|^2, with t = c2 - c1 and each dc = R v."""
    shift = second.translation() - first.translation()
    slope = shift / (shift @ shift)
    return [
        np.append(np.zeros(3), sign * pose.rotation().unrotate(slope))[None]
        for sign, pose in ((-1, first), (1, second))
    ]


def scale_sigma(scene: Scene) -> float:
    """That of the distance which the last few keyframes cover, as a share of it."""
    keys = [key for key in scene.keys[-_SPAN:] if key in scene.estimator]
    first, last = (scene.estimator.estimate(key) for key in (keys[0], keys[-1]))
    if not first.range(last) > 0:
        return np.inf
    slope = np.hstack(_log_jacobians(first, last))[0]
    return float(np.sqrt(slope @ scene.estimator.joint_covariance([keys[0], keys[-1]]) @ slope))
