"""What is known about one target."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors.internal import transition
from fgnav.solvers import Estimator, SensorModel
from fgnav.tracking._association import Candidate, Prediction

_CONFIRMING_HITS = 3  # any two detections fit a constant velocity
_SMOOTHING = 0.3  # the newest frame's share in the running mean of the range's gradient


@dataclass(frozen=True, eq=False)
class TargetEstimate:
    """A target at one time, in the world frame.

    Attributes:
        target: Its name.
        time: In seconds.
        key: The state's key in the estimator; None for a prediction.
        position, velocity: (3,) each, in metres and m/s if the camera's path is metric.
        covariance: (6, 6), of position and velocity. It includes the uncertainty of a typical size
            or a guessed range, which the graph's own marginal does not.
        seen: Whether a detection was made at this time.
        range_observed: Whether the range at the last detection was known to 30% or better.
        radius: Half its width in metres, if its boxes have shown that.
    """

    target: str
    time: float
    key: int | None
    position: Floats
    velocity: Floats
    covariance: Floats
    seen: bool
    range_observed: bool
    radius: float | None = field(default=None, kw_only=True)


@dataclass
class SideFilter:
    """A Kalman filter that takes the camera as known, for two things that the graph cannot tell.

    Attributes:
        bias: How far the state moves if all range cues are off by one sigma together. That error
            is no variable of the graph, where the motion model would shrink it.
        camera: The camera's own track, filtered with the same gains.
        gradient: The running mean of the motion model's gradient by the range's logarithm.
    """

    covariance: Floats
    camera: Floats
    bias: Floats = field(default_factory=lambda: np.zeros(6))
    gradient: float = 0.0

    def predicted(self, seconds: float, noise: Floats) -> "SideFilter":
        forward = transition(seconds)
        covariance = forward @ self.covariance @ forward.T + noise
        return SideFilter(covariance, forward @ self.camera, forward @ self.bias, self.gradient)

    def range_correction(self, bearing: Floats, innovation: Floats, centre: Floats) -> float:
        """The gradient that cancels the bias of the range, which noise alone makes too short.

        A nearer target explains the same bearings with less acceleration, so the most likely
        path is too near. With the whitened Jacobian H = `bearing` (2, 6) and S = H P H' + I, the
        gradient is v' S^-1 (v - H c) for the innovation v and the camera's own innovation c. Noise
        alone explains about 2 - trace(S^-1). At most twice that is cancelled, so what a camera's
        manoeuvre adds remains.
        """
        inverse = np.linalg.inv(bearing @ self.covariance @ bearing.T + np.eye(2))
        relative = innovation - bearing[:, :3] @ (centre - self.camera[:3])
        self.gradient += _SMOOTHING * (float(innovation @ inverse @ relative) - self.gradient)
        return float(np.clip(self.gradient, 0, 2 * (2 - np.trace(inverse))))

    def update(self, rows: Floats, biases: Floats, centre: Floats) -> None:
        """Take in whitened measurement rows (n, 6), and the common error of each in sigmas.

        K = P H' (H P H' + I)^-1      P <- (I - K H) P (I - K H)' + K K'
        """
        innovation = rows @ self.covariance @ rows.T + np.eye(len(rows))
        gain = np.linalg.solve(innovation, rows @ self.covariance).T
        keep = np.eye(6) - gain @ rows
        self.covariance = keep @ self.covariance @ keep.T + gain @ gain.T
        self.bias = keep @ self.bias + gain @ biases
        self.camera = self.camera + gain @ rows[:, :3] @ (centre - self.camera[:3])


@dataclass
class Target:
    """The tracker's record of one target.

    Attributes:
        history: Its states as known at their times, each with its side filter's bias.
        noise_scale: By how much its variance of acceleration is raised, after manoeuvres.
        guessed: Whether no cue has given its range yet.
        grounded: Whether its last detection was tied to a plane in the world.
        last_was_outlier: Whether its last detection failed the gate.
    """

    name: str
    anonymous: bool
    has_prior: bool
    side_filter: SideFilter
    history: list[tuple[TargetEstimate, Floats]] = field(default_factory=list)
    hits: int = 0
    misses: int = 0
    height: float = 0.0
    noise_scale: float = 1.0
    last_was_outlier: bool = False
    guessed: bool = True
    grounded: bool = False
    ray: Floats | None = None

    @property
    def confirmed(self) -> bool:
        return not self.anonymous or self.hits >= _CONFIRMING_HITS

    def candidate(self, prediction: Prediction) -> Candidate:
        return Candidate(
            prediction, self.noise_scale, self.confirmed, self.ray if self.hits == 1 else None
        )

    @property
    def latest(self) -> TargetEstimate:
        return self.history[-1][0]

    @property
    def key(self) -> int:
        assert self.latest.key is not None
        return self.latest.key


class Histories(SensorModel):
    """Keeps the targets' past states as the graph last had them."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._places: dict[int | None, tuple[list[tuple[TargetEstimate, Floats]], int]] = {}
        self.limits: dict[str, Floats] | None = None

    def tolerances(self) -> dict[str, Floats] | None:
        return self.limits

    def append(self, target: Target, estimate: TargetEstimate, bias: Floats) -> None:
        self._places[estimate.key] = target.history, len(target.history)
        target.history.append((estimate, bias))

    def refreshed(self, estimate: TargetEstimate, bias: Floats) -> TargetEstimate:
        """The state as the graph has it now; as it was, if it has left the graph."""
        if estimate.key is None or estimate.key not in self._estimator:
            return estimate
        state = self._estimator.estimate(estimate.key)
        covariance = self._estimator.covariance(estimate.key) + np.outer(bias, bias)
        return replace(estimate, position=state[:3], velocity=state[3:], covariance=covariance)

    def before_marginalizing(self, keys: Collection[int], time: float) -> None:
        for history, place in (self._places.pop(key) for key in keys if key in self._places):
            history[place] = self.refreshed(*history[place]), history[place][1]
