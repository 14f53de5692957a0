"""The scale of a path that begins in units of its own, until other sensors have measured it."""

from functools import partial
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import ResidualFactor
from fgnav.solvers import Transaction
from fgnav.solvers.internal import estimates_of
from fgnav.vision._scene import Scene

# A guessed scene depth is right to a factor of e^1.5. The scale is known once its sigma is 10%.
GUESSED, KNOWN = 1.5, 0.1
_SPAN, _ANCHOR_PERIOD = 10, 25  # keyframes
_LINEAR = 0.5
# No one frame changes the length of the last few steps by this factor, if they have this parallax.
_STRAY, _LEAST_PARALLAX = 1.5, 0.02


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


def ratio_prior(scene: Scene, frames: tuple[int, int, int], sigma: float) -> Any:
    """Holds the way from the second frame to the third, as a share of that from the first to the
    second, as it stands, to within `sigma` of itself.

    Unlike a prior on a length, it lets the scale's uncertainty add up, and a loop correct it.
    """
    first, middle, last = (scene.body(pose) for pose in scene.poses(list(frames)))
    lengths = first.range(middle), middle.range(last)
    residual, keys = partial(_ratio_residual, *lengths), [scene.keys[frame] for frame in frames]
    jacobians = partial(_ratio_jacobians, *lengths)
    return ResidualFactor(residual, keys, sigma, jacobians=jacobians, name="the scale's continuity")


def _ratio_residual(before: float, after: float, first: Any, middle: Any, last: Any) -> float:
    """With the two ways as they stood, A and B, and as they are, a and b:

        r = (b / B - a / A) (A + B) / (a + b)

    Near zero that is the logarithm of the ratio's change, but it stays finite where b vanishes.
    """
    a, b = first.range(middle), middle.range(last)
    return float((b / after - a / before) * (before + after) / (a + b))


def _ratio_jacobians(
    before: float, after: float, first: Any, middle: Any, last: Any
) -> list[Floats]:
    """dr = (a db - b da) (A + B)^2 / (A B (a + b)^2), and da = a d log a."""
    a, b = first.range(middle), middle.range(last)
    gain = a * b * (before + after) ** 2 / (before * after * (a + b) ** 2)
    by_a, by_b = _log_jacobians(first, middle), _log_jacobians(middle, last)
    return [-gain * by_a[0], gain * (by_b[0] - by_a[1]), gain * by_b[1]]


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
    """Now and then, a loose prior on the length of the last steps, as it stands.

    Over kilometres a lone camera's scale would else become so uncertain, beside the precision of
    one step, that neither Cholesky nor Gauss-Newton could work with both.
    """
    count = len(scene.keys)
    if count % _ANCHOR_PERIOD or scene.keys[-_SPAN] not in scene.estimator:
        return []
    first, last = (scene.body(pose) for pose in scene.poses([count - _SPAN, count - 2]))
    if (length := first.range(last)) < _LEAST_PARALLAX * scene.depth:
        return []
    return [length_prior((scene.keys[-_SPAN], scene.keys[-2]), length, _LINEAR)]


def scale_sigma(scene: Scene) -> float:
    """That of the distance which the last few keyframes cover, as a share of it."""
    keys = [key for key in scene.keys[-_SPAN:] if key in scene.estimator]
    first, last = (scene.estimator.estimate(key) for key in (keys[0], keys[-1]))
    if not first.range(last) > 0:
        return np.inf
    slope = np.hstack(_log_jacobians(first, last))[0]
    return float(np.sqrt(slope @ scene.estimator.joint_covariance([keys[0], keys[-1]]) @ slope))


class ScaleGuard:
    """Notes the last poses before an update. Gauss-Newton can overshoot where scale is weak."""

    def __init__(self, scene: Scene, *, whole: bool) -> None:
        """Several steps can carry an error through the `whole` path, which is then noted too."""
        count = len(scene.keys)
        self._all = estimates_of(scene.estimator) if whole else gtsam.Values()
        self._scene, recent = scene, range(max(count - _SPAN, 0), count)
        self._frames = [i for i in recent if i == count - 1 or scene.keys[i] in scene.estimator]
        self._poses = scene.poses(self._frames)

    def undoing(self, *, holds: bool) -> Transaction | None:
        """If the update has stretched them, a batch solve from there; it `holds` their length."""
        scene, frames = self._scene, self._frames
        before, now = (
            np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).sum()
            for poses in (self._poses, scene.poses(frames))
        )
        if (
            max(before, now) < _LEAST_PARALLAX * scene.depth
            or before / _STRAY < now < before * _STRAY
        ):
            return None
        bodies = {
            scene.keys[i]: scene.body(pose) for i, pose in zip(frames, self._poses, strict=True)
        }
        ends = scene.keys[frames[0]], scene.keys[frames[-1]]
        length = bodies[ends[0]].range(bodies[ends[1]])
        held = [length_prior(ends, length, _STRAY - 1)] if holds and length > before / 2 > 0 else []
        older = {key: self._all.atPose3(key) for key in filter(self._all.exists, scene.keys)}
        resets = {key: body for key, body in (older | bodies).items() if key in scene.estimator}
        return Transaction(held, resets=resets, batch=True, source="the camera")
