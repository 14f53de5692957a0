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


def ratio_prior(scene: Scene, before: tuple[int, int], after: tuple[int, int], sigma: float) -> Any:
    """Holds the ratio of the distances between two pairs of frames, as it stands, to this share.

    Unlike a prior on a length, it lets the scale's uncertainty add up, and a loop correct it.
    """
    frames = sorted({*before, *after})
    bodies = [scene.body(pose) for pose in scene.poses(frames)]
    pairs = [(frames.index(first), frames.index(last)) for first, last in (before, after)]
    lengths = [bodies[first].range(bodies[last]) for first, last in pairs]
    residual = partial(_ratio_residual, pairs, lengths)
    keys, jacobians = [scene.keys[frame] for frame in frames], partial(_ratio_jacobians, pairs)
    return ResidualFactor(residual, keys, sigma, jacobians=jacobians, name="the scale's continuity")


def _ratio_residual(pairs: list[tuple[int, int]], lengths: list[float], *poses: Any) -> float:
    before, after = (
        _log_ratio(n, poses[i], poses[j]) for (i, j), n in zip(pairs, lengths, strict=True)
    )
    return after - before


def _ratio_jacobians(pairs: list[tuple[int, int]], *poses: Any) -> list[Floats]:
    blocks = np.zeros((len(poses), 1, 6))
    for sign, (i, j) in zip((-1, 1), pairs, strict=True):
        blocks[[i, j]] += sign * np.array(_log_jacobians(poses[i], poses[j]))
    return list(blocks)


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
