"""What is known about one target."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.tracking._association import Candidate, Prediction
from fgnav.tracking._boxes import Shape
from fgnav.tracking._observation import Observation

# Any two detections fit a constant velocity. Doubtful ones count by their scores.
_CONFIRMING_HITS, _CONFIRMING_SCORE = 3, 2.0
# A target moves if its shift in a second, or in five frames, has this chi-square.
_MOVING_SECONDS, _MOVING_FRAMES, _MOVING_CHI_SQUARE = 1.0, 5, 11.3
_SMOOTHING = 0.3  # the newest frame's share in the running mean of the range's gradient


@dataclass(frozen=True, eq=False)
class TargetEstimate:
    """A target at one time, in the world frame.

    Attributes:
        target: Its name.
        time: In seconds.
        key: The state's key in the estimator; None for a prediction, and beside the graph.
        position, velocity: (3,) each, in metres and m/s if the camera's path is metric.
        covariance: (6, 6), of position and velocity. It includes the uncertainty of a typical size
            or a guessed range, which the graph's own marginal does not.
        seen: Whether a detection was made at this time.
        range_observed: Whether the range at the last detection was known to 30% or better.
        radius: Half its width in metres, if its boxes have shown that.
        kind: The class of its last detection that had one.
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
    kind: str | None = field(default=None, kw_only=True)


@dataclass
class SideFilter:
    """A Kalman filter that takes the camera as known.

    Beside the graph it is the estimate. In it, it serves for two things that the graph cannot tell.

    Attributes:
        bias: (6, 3), how far the state moves if all bearings, in either direction, or all ranges
            are off by one sigma together. Those errors are no variables of the graph, where the
            motion model would shrink them.
        camera: The camera's own track, filtered with the same gains.
        gradient: The running mean of the motion model's gradient by the range's logarithm.
    """

    state: Floats
    covariance: Floats
    camera: Floats
    bias: Floats = field(default_factory=lambda: np.zeros((6, 3)))
    gradient: float = 0.0

    def moved(
        self, forward: Floats, shift: Floats | float = 0.0, noise: Floats | float = 0.0
    ) -> "SideFilter":
        return SideFilter(
            forward @ self.state + shift,
            forward @ self.covariance @ forward.T + noise,
            forward @ self.camera + shift,
            forward @ self.bias,
            self.gradient,
        )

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

    def updated(self, seen: Observation, at: Floats, centre: Floats) -> "SideFilter":
        """After an observation that was linearised `at` a state, by a camera at `centre`.

        K = P H' (H P H' + I)^-1      P <- (I - K H) P (I - K H)' + K K'
        """
        rows = seen.rows
        innovation = rows @ self.covariance @ rows.T + np.eye(len(rows))
        gain = np.linalg.solve(innovation, rows @ self.covariance).T
        keep = np.eye(6) - gain @ rows
        return SideFilter(
            self.state + gain @ (seen.misses - rows @ (self.state - at)),
            keep @ self.covariance @ keep.T + gain @ gain.T,
            self.camera + gain @ rows[:, :3] @ (centre - self.camera[:3]),
            keep @ self.bias + gain @ seen.biases,
            self.gradient,
        )


@dataclass
class Target:
    """The tracker's record of one target.

    Attributes:
        history: Its states as known at their times.
        factors: Those on its states.
        has_ended: Whether its chain has failed, and must not be continued.
        scores: The sum of its detections'.
        noise_scale: By how much its variance of acceleration is raised, after manoeuvres.
        guessed: Whether no cue has given its range yet.
        grounded: Whether its last detection was tied to a plane in the world.
        last_was_outlier: Whether its last detection failed the gate.
        wrong_ranges: How many ranges in a row were far from the predicted one.
        box_height: As `Candidate.height`.
    """

    name: str
    anonymous: bool
    has_prior: bool
    side_filter: SideFilter
    history: list[TargetEstimate] = field(default_factory=list)
    factors: list[Any] = field(default_factory=list)
    shape: Shape = field(default_factory=Shape)
    kind: str | None = None
    has_ended: bool = False
    hits: int = 0
    scores: float = 0.0
    misses: int = 0
    noise_scale: float = 1.0
    last_was_outlier: bool = False
    wrong_ranges: int = 0
    guessed: bool = True
    grounded: bool = False
    ray: Floats | None = None
    box_height: float = 0.0
    trail: tuple[tuple[float, Floats, SideFilter], ...] = ()

    @property
    def confirmed(self) -> bool:
        is_sure = self.hits >= _CONFIRMING_HITS and self.scores >= _CONFIRMING_SCORE
        return is_sure or not self.anonymous

    @property
    def centre_height(self) -> float:
        return size.height / 2 if (size := self.shape.size) else 0.0

    @property
    def is_new(self) -> bool:
        """Whether it is too soon to say that it stands still."""
        seconds = self.trail[-1][0] - self.trail[0][0]
        return len(self.trail) <= _MOVING_FRAMES or seconds < _MOVING_SECONDS

    @property
    def moves(self) -> bool:
        then, now = self.trail[0], self.trail[-1]
        # A wrong thickness or size stays, and does not shift it; a box's centre wanders on it.
        before, after, shift = then[2].bias[:3], now[2].bias[:3], now[1] - then[1]
        bias = np.hstack([before[:, :2], after[:, :2], (after - before)[:, 2:]])
        covariance = (now[2].covariance + then[2].covariance)[:3, :3] + bias @ bias.T
        return bool(shift @ np.linalg.solve(covariance, shift) > _MOVING_CHI_SQUARE)

    def extend_trail(self) -> None:
        """With its latest time and place, and its side filter."""
        self.trail += ((time := self.latest.time, self.latest.position, self.side_filter),)
        while len(self.trail) > _MOVING_FRAMES + 1 and self.trail[1][0] <= time - _MOVING_SECONDS:
            self.trail = self.trail[1:]

    def candidate(self, prediction: Prediction) -> Candidate:
        ray = self.ray if self.hits == 1 else None
        return Candidate(
            prediction, self.noise_scale, self.confirmed, ray, self.kind, self.box_height
        )

    @property
    def latest(self) -> TargetEstimate:
        return self.history[-1]

    @property
    def key(self) -> int:
        """Of its last state, if that is in the graph."""
        return self.latest.key or 0


@dataclass(eq=False)
class Step:
    """A target as it will be, with its new state.

    Attributes:
        state: The starting value.
        factors: What makes each; only a graph needs them.
        predicted, forward: The side filter before the detection, and the transition (6, 6) that
            led to it, unless the target starts here.
        is_sharp: Whether the detection is neither cut nor an outlier.
    """

    target: Target
    key: int
    state: Floats
    factors: list[Callable[[], Any]]
    predicted: SideFilter
    forward: Floats | None = None
    warning: str = ""
    is_sharp: bool = False
