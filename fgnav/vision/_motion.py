"""The motion prior: the camera keeps its velocity, with an uncertainty that grows while unseen."""

from collections import deque
from statistics import median

import gtsam
import numpy as np

from fgnav.core.arrays import Floats

_MEMORY = 10  # steps
# Of a predicted speed, as a share of it.
_LEAST_MISS, _USUAL_MISS, _LARGEST_MISS = 0.06, 0.1, 0.15
_SPEED_MEMORY = 30  # steps
# A vehicle travels along one axis of its camera. That is taken from so many steps, if they scatter
# by less than the larger of these sigmas, in radians.
_FEWEST_DIRECTIONS, _MOST_DIRECTIONS, _STEADIEST, _LEAST_STEADY = 10, 200, 0.04, 1 / 3


class Motion:
    """The camera's velocity in its own frame, as a twist per second."""

    def __init__(self) -> None:
        self._twist: Floats = np.zeros(6)
        self._unseen = 0
        self._speed_misses = deque([_USUAL_MISS], maxlen=_SPEED_MEMORY)
        self._directions: deque[Floats] = deque(maxlen=_MOST_DIRECTIONS)
        self._misses: Floats | None = None  # mean squares of the predictions' turn and shift

    def predict(self, seconds: float) -> Floats:
        """The step `previous_T_current` (4, 4)."""
        return np.asarray(gtsam.Pose3.Expmap(self._twist * seconds).matrix())

    def rescale(self, scale: float) -> None:
        self._twist[3:] *= scale
        if self._misses is not None:
            self._misses[1] *= scale**2

    def observe(self, step: Floats, seconds: float) -> None:
        twist = gtsam.Pose3.Logmap(gtsam.Pose3(step)) / seconds
        if self._twist.any() and not self._unseen:
            squares = np.sum((twist - self._twist).reshape(2, 3) ** 2, axis=1)
            before = squares if self._misses is None else self._misses
            self._misses = before + (squares - before) / _MEMORY
        self._twist, self._unseen = twist, 0

    def follow(self, poses: Floats, seconds: Floats) -> None:
        """Learn from the graph's last poses, which are better than the resections were."""
        shifts = np.diff(poses[:, :3, 3], axis=0)
        lengths = np.linalg.norm(shifts, axis=1)
        if lengths[0] > 0:
            self._directions.append(shifts[0] @ poses[0, :3, :3] / lengths[0])
        if (own := np.linalg.norm(self._twist[3:])) > 0:
            self._twist[3:] *= lengths.sum() / seconds.sum() / own
        speeds = (lengths / seconds).tolist()
        if len(speeds) > 1:
            self._speed_misses.append(abs(speeds[1] - speeds[0]) / (max(speeds[:2]) + 1e-300))

    @property
    def speed_sigma(self) -> float:
        """That of the next prediction's speed, as a share of it.

        A median, so that a slide of the scale does not widen the prior that should stop it.
        """
        return 2 * min(max(1.5 * median(self._speed_misses), _LEAST_MISS), _LARGEST_MISS)

    def direction(self, predicted: Floats) -> tuple[Floats, float]:
        """The likeliest direction of a step for which this one is predicted, and its sigma.

        Few or clustered points can be explained as well by a step sideways with a turn. A prior
        that followed the last steps would follow them there; the usual direction does not.
        """
        if len(self._directions) >= _FEWEST_DIRECTIONS:
            directions = np.array(self._directions)
            axis = np.linalg.eigh(directions.T @ directions)[1][:, -1]
            sines = np.sqrt(1 - np.minimum((directions @ axis) ** 2, 1))
            if (sigma := 2 * float(np.sqrt(np.mean(sines**2)))) < _LEAST_STEADY:
                return np.copysign(1, axis @ predicted) * axis, max(sigma, _STEADIEST)
        return predicted, _LEAST_STEADY

    def sigmas(self, seconds: float, depth: float) -> Floats:
        """The six sigmas of the next prediction, by how far the last ones were off."""
        turn, shift = np.linalg.norm(self._twist.reshape(2, 3), axis=1) * seconds
        widest = np.array([0.02 + 0.3 * turn, 0.005 * depth + 0.3 * shift])
        if self._misses is None:
            return np.repeat(widest, 3)
        return np.repeat(np.clip(2 * seconds * np.sqrt(self._misses), widest / 8, widest), 3)

    def coast(self, seconds: float, depth: float) -> Floats:
        """The six sigmas of one more step that nothing measured.

        They grow with each such step, so that the sum of their variances follows the cube of
        time, as it does under random acceleration.
        """
        self._unseen += 1
        turn, shift = np.linalg.norm(self._twist.reshape(2, 3), axis=1) * seconds
        sigmas = np.array([0.02 + 0.3 * turn, 0.005 * depth + 0.3 * shift]) * self._unseen
        return np.repeat(np.minimum(sigmas, [1.0, np.inf]), 3)
