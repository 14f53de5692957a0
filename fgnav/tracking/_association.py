"""Where a target should appear in the image, and which detection is which target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera, Detection
from fgnav.factors.internal import process_covariance, transition

# Chi-square with two degrees of freedom: a right detection passes with probability 0.9997.
GATE = 16.0
_MANOEUVRE_GATE = 3 * GATE


@dataclass(frozen=True)
class Prediction:
    """A target carried forward to a new image. `ray` is None if it is not in front.

    `state_covariance` and `process_noise` are the covariances (2, 2) of the ray that come from the
    graph, and from the acceleration since.
    """

    state: Floats
    ray: Floats | None
    state_covariance: Floats
    process_noise: Floats

    def chi_square(self, ray: Floats, variances: Floats, noise_scale: float) -> tuple[float, float]:
        """The squared Mahalanobis distance, and the logarithm of the covariance's determinant."""
        if self.ray is None:
            return np.inf, 0.0
        covariance = self.state_covariance + noise_scale * self.process_noise + np.diag(variances)
        miss = ray - self.ray
        return float(miss @ np.linalg.solve(covariance, miss)), np.linalg.slogdet(covariance)[1]


def predict(
    body: gtsam.Pose3, state: Floats, joint: Floats, seconds: float, sigma: Floats, camera: Camera
) -> Prediction:
    """`joint` is the covariance (12, 12) of the new pose and the target's last state.

    The ray is (x / z, y / z) for the target's position in the camera's frame. With H its derivative
    by the pose and the last state, its covariance is H joint H'.
    """
    forward = transition(seconds)
    state = forward @ state
    world_T_camera = body * camera.body_T_camera
    x, y, z = world_T_camera.transformTo(state[:3])
    if z <= 1e-3 * np.hypot(x, y):
        return Prediction(state, None, np.eye(2), np.eye(2))
    slope = np.array([[1, 0, -x / z], [0, 1, -y / z]]) / z
    by_point = slope @ world_T_camera.rotation().matrix().T
    by_step = slope @ np.hstack([gtsam.SO3.Hat(np.array([x, y, z])), -np.eye(3)])
    by_pose = by_step @ camera.body_T_camera.inverse().AdjointMap()
    H = np.hstack([by_pose, by_point @ forward[:3]])
    process_noise = by_point @ process_covariance(seconds, sigma)[:3, :3] @ by_point.T
    return Prediction(state, np.array([x / z, y / z]), H @ joint @ H.T, process_noise)


def ray_variances(detection: Detection, camera: Camera) -> Floats:
    return np.array([(detection.sigma / focal) ** 2 for focal in (camera.fx, camera.fy)])


@dataclass(frozen=True)
class Candidate:
    """A target that a detection may continue.

    `last_ray` is given only while its velocity is still unknown: a camera often follows what it
    watches, so the target is as likely to stay put in the image as in the world.
    """

    prediction: Prediction
    noise_scale: float
    confirmed: bool
    last_ray: Floats | None

    def cost(self, ray: Floats, variances: Floats, gate: float) -> float:
        """Negative inside the gate; zero is the cost of leaving the detection over."""
        chi_square, log_volume = self.prediction.chi_square(ray, variances, self.noise_scale)
        if self.last_ray is not None:
            other = replace(self.prediction, ray=self.last_ray)
            chi_square = min(chi_square, other.chi_square(ray, variances, self.noise_scale)[0])
        return min(chi_square + log_volume - gate, 0.0) if chi_square < gate else 0.0


def assign(
    candidates: Sequence[Candidate], rays: Sequence[Floats], variances: Sequence[Floats]
) -> dict[int, int]:
    """For each detection that continues a target, that target's index: the likeliest pairing.

    Confirmed targets choose first, and again with a wider gate, so that a manoeuvre does not hand
    their detections to a new target.
    """
    if not rays:
        return {}
    from scipy.optimize import linear_sum_assignment

    pairs: dict[int, int] = {}
    for confirmed, gate in ((True, GATE), (True, _MANOEUVRE_GATE), (False, GATE)):
        rows = [row for row in range(len(rays)) if row not in pairs]
        columns = [
            column
            for column, candidate in enumerate(candidates)
            if candidate.confirmed == confirmed and column not in pairs.values()
        ]
        costs = np.zeros((len(rows), len(columns)))
        for (i, row), (j, column) in product(enumerate(rows), enumerate(columns)):
            costs[i, j] = candidates[column].cost(rays[row], variances[row], gate)
        chosen = zip(*linear_sum_assignment(costs), strict=True)
        pairs |= {rows[i]: columns[j] for i, j in chosen if costs[i, j] < 0}
    return pairs
