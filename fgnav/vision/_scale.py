"""The scale of a path that begins in units of its own, until other sensors have measured it."""

from functools import partial
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import ResidualFactor
from fgnav.factors.internal import ScaledSummaryFactor, ScaleFreeStepFactor
from fgnav.solvers.internal import summary_factor
from fgnav.vision._scene import Scene

KNOWN_LOG_SCALE = 0.1  # the sigma at which the scale counts as measured
_PRIOR = "the scale's prior"
_SPAN, _ANCHOR_PERIOD, _SETTLED = 10, 25, 40  # keyframes
UNIT_SIGMA = 1e-3  # of the length that is one camera's own unit, as a share of it
_LINEAR = 0.5
_LEAST_PARALLAX = 0.02  # radians, below which a few steps have no length to speak of


def length_prior(keys: tuple[int, int], length: float, sigma: float) -> Any:
    """A prior on the distance between two poses, with its sigma as a share of it.

    A wide one is on the logarithm, which cannot pass through zero and mirror the path.
    """
    if sigma <= _LINEAR:
        return gtsam.RangeFactorPose3(
            *keys, length, gtsam.noiseModel.Isotropic.Sigma(1, sigma * length)
        )
    residual, jacobians = partial(_log_ratio, length), _log_jacobians
    return ResidualFactor(residual, keys, sigma, jacobians=jacobians, name=_PRIOR)


def is_length_prior(factor: Any) -> bool:
    return isinstance(factor, gtsam.RangeFactorPose3) or getattr(factor, "name", "") == _PRIOR


def step_prior(
    scene: Scene,
    frames: tuple[int, int, int, int],
    pose: Floats,
    sigmas: tuple[float, float, float],
) -> Any:
    """Holds the second frame's camera at `pose` beside the first, in units of the way from the
    third to the fourth. `sigmas` are as for `ScaleFreeStepFactor`.

    A prior in absolute units would measure the scale. Each later correction of the step would then
    stretch the whole path, and iSAM2 would have to linearise all of it anew.
    """
    poses = scene.poses(list(frames))
    poses[1] = pose
    return ScaleFreeStepFactor([scene.keys[i] for i in frames], poses, scene.camera, sigmas)


def _log_ratio(length: float, first: gtsam.Pose3, second: gtsam.Pose3) -> float:
    return float(np.log(first.range(second) / length))


def _log_jacobians(first: gtsam.Pose3, second: gtsam.Pose3) -> list[Floats]:
    """d log |t| = t' dt / |t|^2, with t = c2 - c1 and each dc = R v."""
    shift = second.translation() - first.translation()
    slope = shift / (shift @ shift + 1e-300)
    return [
        np.append(np.zeros(3), sign * pose.rotation().unrotate(slope))[None]
        for sign, pose in ((-1, first), (1, second))
    ]


def anchor(scene: Scene) -> list[Any]:
    """Now and then, a loose prior on the length of a few steps that have settled, as it stands.

    Over kilometres a lone camera's scale would else become so uncertain, beside the precision of
    one step, that neither Cholesky nor Gauss-Newton could work with both.
    """
    count = len(scene.keys)
    if count % _ANCHOR_PERIOD:
        return []
    held = [i for i in range(max(count - _SETTLED, 0), count) if scene.keys[i] in scene.estimator]
    frames = [held[0], held[:_SPAN][-1]]
    first, last = (scene.body(pose) for pose in scene.poses(frames))
    if (length := first.range(last)) < _LEAST_PARALLAX * scene.depth:
        return []
    return [length_prior((scene.keys[frames[0]], scene.keys[frames[1]]), length, _LINEAR)]


def summary(scene: Scene, linear: Any, values: gtsam.Values) -> Any:
    """The factor that stands for marginalised ones, while one camera alone holds the scale."""
    keys = linear.keys()
    is_alone = not scene.further_inliers and scene.smoother.node(-1).step is None
    own = set(scene.keys[-len(scene.smoother.nodes()) :])
    if is_alone and own.issuperset(keys) and not linear.isConstrained():
        places = [(values.atPose3(key) * scene.camera.body_T_camera).translation() for key in keys]
        if np.ptp(places, axis=0).max() > _LEAST_PARALLAX * scene.depth:
            return ScaledSummaryFactor(linear, values, scene.camera)
    return summary_factor(linear, values)


def scale_sigma(scene: Scene) -> float:
    """That of the distance which the last few keyframes cover, as a share of it."""
    keys = [key for key in scene.keys[-_SPAN:] if key in scene.estimator]
    first, last = (scene.estimator.estimate(key) for key in (keys[0], keys[-1]))
    if not first.range(last) > 0:
        return np.inf
    slope = np.hstack(_log_jacobians(first, last))[0]
    return float(np.sqrt(slope @ scene.estimator.joint_covariance([keys[0], keys[-1]]) @ slope))
