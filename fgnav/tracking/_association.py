"""Where a target should appear in the image, and which detection is which target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera, Detection
from fgnav.factors.internal import process_covariance, transition
from fgnav.tracking._boxes import Box
from fgnav.tracking._observation import Viewpoint

# Chi-square with two degrees of freedom: a right detection passes with probability 0.9997.
GATE = 16.0
_MANOEUVRE_GATE = 3 * GATE
_CLASS_CHANGE = 0.02  # the chance that a detector names a target's class otherwise
_MOST_MISFIT = 9.0  # beyond this a box's height counts ever less, as the box may be half hidden


@dataclass(frozen=True)
class Prediction:
    """A target carried forward to a new image. `ray` is None if it is not in front.

    `state_covariance` and `process_noise` are the covariances (2, 2) of the ray that come from the
    graph, and from the acceleration since. `depth` is along the camera's axis, in metres.
    """

    state: Floats
    ray: Floats | None
    state_covariance: Floats
    process_noise: Floats
    depth: float = 0.0
    depth_variance: float = 0.0

    def chi_square(self, ray: Floats, variances: Floats, noise_scale: float) -> tuple[float, float]:
        """The squared Mahalanobis distance, and the logarithm of the covariance's determinant."""
        if self.ray is None:
            return np.inf, 0.0
        (a, b), (_, d) = (self.state_covariance + noise_scale * self.process_noise).tolist()
        a, d, (x, y) = a + variances[0], d + variances[1], (ray - self.ray).tolist()
        determinant = a * d - b * b
        return (d * x * x - 2 * b * x * y + a * y * y) / determinant, math.log(determinant)


def predict(
    view: Viewpoint, state: Floats, joint: Floats, seconds: float, sigma: Floats
) -> Prediction:
    """`joint` is the covariance (12, 12) of the new pose and the target's last state.

    The ray is (x / z, y / z) for the target's position in the camera's frame. With H its derivative
    by the pose and the last state, its covariance is H joint H'.
    """
    forward, turn = transition(seconds), view.world_T_camera[:3, :3].T
    state = forward @ state
    x, y, z = (turn @ (state[:3] - view.centre)).tolist()
    if z <= 1e-3 * math.hypot(x, y):
        return Prediction(state, None, np.eye(2), np.eye(2))
    slope = np.array([[1, 0, -x / z], [0, 1, -y / z], [0, 0, z]]) / z
    by_point = slope @ turn
    by_step = slope @ [[0, -z, y, -1, 0, 0], [z, 0, -x, 0, -1, 0], [-y, x, 0, 0, 0, -1]]
    by_pose = by_step @ view.camera.body_T_camera.inverse().AdjointMap()
    H = np.hstack([by_pose, by_point @ forward[:3]])
    own, noise = H @ joint @ H.T, by_point @ process_covariance(seconds, sigma)[:3, :3] @ by_point.T
    ray = np.array([x / z, y / z])
    return Prediction(state, ray, own[:2, :2], noise[:2, :2], z, own[2, 2] + noise[2, 2])


def ray_variances(detection: Detection, camera: Camera) -> Floats:
    return np.array([(detection.sigma / focal) ** 2 for focal in (camera.fx, camera.fy)])


@dataclass(frozen=True)
class Candidate:
    """A target that a detection may continue.

    `last_ray` is given only while its velocity is still unknown: a camera often follows what it
    watches, so the target is as likely to stay put in the image as in the world. `height` is that
    of its last box, at the depth that it had then, in metres.
    """

    prediction: Prediction
    noise_scale: float
    confirmed: bool
    last_ray: Floats | None
    kind: str | None = None
    height: float = 0.0

    def cost(self, ray: Floats, variances: Floats, gate: float, box: Box | None) -> float:
        """Negative inside the gate; zero is the cost of leaving the detection over."""
        chi_square, log_volume = self.prediction.chi_square(ray, variances, self.noise_scale)
        if self.last_ray is not None:
            other = replace(self.prediction, ray=self.last_ray)
            chi_square = min(chi_square, other.chi_square(ray, variances, self.noise_scale)[0])
        if box is not None and chi_square < gate:
            chi_square += self._unlikeness(box)
            log_volume -= 2 * math.log(box.detection.score)
        return min(chi_square + log_volume - gate, 0.0) if chi_square < gate else 0.0

    def _unlikeness(self, box: Box) -> float:
        """As a chi-square: by the class, and by the depth that the box's height suggests."""
        kinds, predicted = {self.kind, box.detection.kind} - {None}, self.prediction
        cost = -2 * math.log(_CLASS_CHANGE) if len(kinds) > 1 else 0.0
        if self.height and box.height:
            variance = 2 * box.noise**2 + predicted.depth_variance / predicted.depth**2
            misfit = math.log(box.height * predicted.depth / self.height) ** 2 / variance
            cost += _MOST_MISFIT * math.log1p(misfit / _MOST_MISFIT)
        return cost


def assign(
    candidates: Sequence[Candidate],
    rays: Sequence[Floats],
    variances: Sequence[Floats],
    boxes: Sequence[Box] = (),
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
            costs[i, j] = candidates[column].cost(
                rays[row], variances[row], gate, boxes[row] if boxes else None
            )
        chosen = zip(*linear_sum_assignment(costs), strict=True)
        pairs |= {rows[i]: columns[j] for i, j in chosen if costs[i, j] < 0}
    return pairs
