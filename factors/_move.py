"""One move on the ground: bounds for a region, and a mean and covariance for the graph."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.core.planar import planar, wrap
from fgnav.errors import InputError
from fgnav.factors._residual import ResidualFactor
from fgnav.factors._terrain import Terrain

SIGMAS = 3.0  # a bound that is not given is this many standard deviations
_LEAST_VARIANCE = 1e-4**2 * np.eye(3)  # keeps the factor of a robot at rest finite


class Spread(NamedTuple):
    """An uncertain quantity: its bounds, its mean and its standard deviation."""

    low: float
    mean: float
    high: float
    sigma: float

    def part(self, share: float) -> "Spread":
        low, mean, high, sigma = self
        return Spread(low * share, mean * share, high * share, sigma * math.sqrt(share))


_ZERO = Spread(0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True)
class VelocityNoise:
    """The errors of measured or commanded velocities, in m/s and rad/s.

    Attributes:
        side_sigma: Of the sideways speed, which is taken as zero; by default `v_sigma`.
        v_bound, omega_bound, side_bound: The largest errors; by default three sigmas.
        v_scale, omega_scale: The true velocity over the given one.
        omega_offset: What omega reads while the robot does not turn, as a gyroscope's bias.
        delay: Seconds by which the motion follows its time stamps. `localize` applies it.
        rest_v, rest_omega: While neither reading is larger, the robot stands, and has no errors.
        correlation_time: Seconds for which an error lasts at least, however fast rows come.

    Raises:
        InputError: A sigma, bound, scale or the correlation time is not positive.
    """

    v_sigma: float
    omega_sigma: float
    _: KW_ONLY
    side_sigma: float | None = None
    v_bound: float | None = None
    omega_bound: float | None = None
    side_bound: float | None = None
    v_scale: float = 1.0
    omega_scale: float = 1.0
    correlation_time: float = 0.1
    omega_offset: float = 0.0
    delay: float = 0.0
    rest_v: float = 0.0
    rest_omega: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in ("omega_offset", "delay"):
                finite_array(value, name, ())
            elif value is not None and not (name.startswith("rest_") and value == 0):
                positive(value, name)


@dataclass(frozen=True)
class Move:
    """A turn on the spot, then a run along an arc. Make one with either static method."""

    _turn: Spread
    _skitter: Spread
    _run: Spread
    _bend: Spread
    _side: Spread

    @staticmethod
    def turn_and_run(
        turn: float,
        run: float,
        terrain: Terrain | Mapping[Terrain, float],
        *,
        sigmas: float = SIGMAS,
        rolling: bool = False,
    ) -> "Move":
        """A command in radians and metres, with bounds at `sigmas` standard deviations.

        A `rolling` robot does not stop: it turns on the way, and has no inertial loss.

        Across borders, `terrain` maps each terrain that the robot may touch to its likely share
        of the way, which may be zero. The bounds then hold for any mix of them.

        Raises:
            InputError: The turn or the run is not finite, or `sigmas` is not positive.
        """
        if not math.isfinite(turn + run):
            raise InputError(f"a turn and a run must be finite, not {turn} and {run}")
        positive(sigmas, "sigmas")
        shares = {terrain: 1.0} if isinstance(terrain, Terrain) else terrain
        total = positive(sum(shares.values()), "the sum of the terrains' shares")
        weights = [share / total for share in shares.values()]
        options = [_errors(turn, run, ground, sigmas, rolling) for ground in shares]
        move = Move(*(_envelope(spreads, weights) for spreads in zip(*options, strict=True)))
        return move._rolling() if rolling else move

    @staticmethod
    def from_velocity(v: float, omega: float, seconds: float, noise: VelocityNoise) -> "Move":
        """Forward and angular velocity in m/s and rad/s, held for `seconds`.

        If both are zero, or within the noise's `rest_v` and `rest_omega`, the robot stands still.

        Raises:
            InputError: A velocity is not finite, or the duration is not positive.
        """
        if not math.isfinite(v + omega):
            raise InputError(f"velocities must be finite, not {v} and {omega}")
        positive(seconds, "the duration of a move")
        if abs(v) <= noise.rest_v and abs(omega) <= noise.rest_omega:
            return Move(_ZERO, _ZERO, _ZERO, _ZERO, _ZERO)
        turning = (omega - noise.omega_offset) * noise.omega_scale
        lasting = math.sqrt(seconds * max(seconds, noise.correlation_time))

        def spread(rate: float, sigma: float, bound: float | None) -> Spread:
            return _around(rate * seconds, (bound or SIGMAS * sigma) * seconds, sigma * lasting)

        return Move(
            _ZERO,
            _ZERO,
            spread(v * noise.v_scale, noise.v_sigma, noise.v_bound),
            spread(turning, noise.omega_sigma, noise.omega_bound),
            spread(0.0, noise.side_sigma or noise.v_sigma, noise.side_bound),
        )

    @property
    def mean(self) -> tuple[float, float, float]:
        """The likely x, y and heading in the frame of the pose before, in metres and radians."""
        turn, bend = self._turn.mean, self._bend.mean
        chord, direction = self._run.mean * chord_share(bend), turn + bend / 2
        return chord * math.cos(direction), chord * math.sin(direction), turn + bend

    @property
    def covariance(self) -> Floats:
        """(3, 3), of `mean`, in metres and radians."""
        x, y, _ = self.mean
        direction = self._turn.mean + self._bend.mean / 2
        c, s = math.cos(direction), math.sin(direction)
        # The derivatives of x, y and heading by each of the independent `causes`.
        effects = np.array(
            [[-y, 1, 0, c, -y / 2, -s], [x, 0, 1, s, x / 2, c], [1, 0, 0, 0, 1, 0]], dtype=float
        )
        causes = (self._turn, self._skitter, self._skitter, self._run, self._bend, self._side)
        effects *= [cause.sigma for cause in causes]
        return np.asarray(effects @ effects.T)

    def _largest_errors(self) -> tuple[float, float]:
        """How far the position and the heading afterwards can be from `mean`."""
        turn, run, bend = (
            max(s.high - s.mean, s.mean - s.low) for s in (self._turn, self._run, self._bend)
        )
        swing = max(self._run.high, -self._run.low) * (turn + bend)
        return math.hypot(run, self._side.high) + self._skitter.high + swing, turn + bend

    def _rolling(self) -> "Move":
        """This command as one row of a continuous drive: it turns on the way."""
        pairs = zip(self._turn[:3], self._bend[:3], strict=True)
        low, mean, high = (turn + bend for turn, bend in pairs)
        bend = Spread(low, mean, high, math.hypot(self._turn.sigma, self._bend.sigma))
        return Move(_ZERO, self._skitter, self._run, bend, self._side)

    def _split(self, share: float) -> tuple["Move", "Move"]:
        """The turn with the first `share` of the run, and the rest."""
        way = (self._run, self._bend, self._side)
        first = Move(self._turn, self._skitter, *(spread.part(share) for spread in way))
        return first, Move(_ZERO, _ZERO, *(spread.part(1 - share) for spread in way))


def chord_share(bend: float) -> float:
    """The chord over the length of an arc that turns by `bend`."""
    return math.sin(bend / 2) / (bend / 2) if abs(bend) > 1e-9 else 1.0


def _around(mean: float, bound: float, sigma: float) -> Spread:
    return Spread(mean - bound, mean, mean + bound, sigma)


def _errors(
    turn: float, run: float, ground: Terrain, sigmas: float, rolling: bool
) -> tuple[Spread, ...]:
    turn_sigma, run_sigma = ground.turn_loss_sigma * abs(turn), ground.loss_sigma * abs(run)
    length = max(abs(run) * (1 - ground.loss) - (0.0 if rolling else ground.inertial_loss), 0.0)
    slid = abs(turn) * (ground.skitter + sigmas * ground.skitter_sigma)
    bend = (length + sigmas * run_sigma) * (ground.drift + sigmas * ground.drift_sigma)
    # The side of drift and skitter is unknown, so their means count as noise.
    return (
        _around(turn * (1 - ground.turn_loss), sigmas * turn_sigma, turn_sigma),
        _around(0.0, slid, abs(turn) * math.hypot(ground.skitter, ground.skitter_sigma) / 2**0.5),
        _around(math.copysign(length, run), sigmas * run_sigma, run_sigma),
        _around(0.0, bend, length * math.hypot(ground.drift, ground.drift_sigma)),
        _ZERO,
    )


def _envelope(spreads: Sequence[Spread], weights: Sequence[float]) -> Spread:
    pairs = list(zip(weights, spreads, strict=True))
    mean = sum(weight * spread.mean for weight, spread in pairs)
    variance = sum(weight * (s.sigma**2 + (s.mean - mean) ** 2) for weight, s in pairs)
    return Spread(min(s.low for s in spreads), mean, max(s.high for s in spreads), variance**0.5)


def compose(pose: Sequence[float], step: Sequence[float]) -> tuple[float, float, float]:
    """The planar pose after a step in its own frame."""
    x, y, heading = pose
    c, s = math.cos(heading), math.sin(heading)
    return x + c * step[0] - s * step[1], y + s * step[0] + c * step[1], heading + step[2]


class MoveFactor(ResidualFactor):
    """Terrain or velocity odometry between two poses, each a `Pose2` or a `Pose3`.

    It measures x, y and heading only. Several moves in a row are joined into one measurement.

        r = (R(heading)' (p' - p) - step, heading' - heading - turn)
    """

    def __init__(self, key_before: int, key_after: int, moves: Move | Sequence[Move]) -> None:
        mean, covariance = (0.0, 0.0, 0.0), np.zeros((3, 3))
        for move in [moves] if isinstance(moves, Move) else moves:
            c, s = math.cos(mean[2]), math.sin(mean[2])
            after = compose(mean, move.mean)
            lever = np.array([[1, 0, mean[1] - after[1]], [0, 1, after[0] - mean[0]], [0, 0, 1]])
            turned = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
            covariance = lever @ covariance @ lever.T + turned @ move.covariance @ turned.T
            mean = after
        model = _MoveModel(*mean)
        super().__init__(
            model.residual,
            [key_before, key_after],
            gtsam.noiseModel.Gaussian.Covariance(covariance + _LEAST_VARIANCE),
            jacobians=model.jacobians,
            name="MoveFactor",
        )


class _MoveModel(NamedTuple):
    x: float
    y: float
    turn: float

    def residual(
        self, before: gtsam.Pose2 | gtsam.Pose3, after: gtsam.Pose2 | gtsam.Pose3
    ) -> list[float]:
        x, y, turn = between(planar(before)[0].tolist(), planar(after)[0].tolist())
        return [x - self.x, y - self.y, wrap(turn - self.turn)]

    def jacobians(
        self, before: gtsam.Pose2 | gtsam.Pose3, after: gtsam.Pose2 | gtsam.Pose3
    ) -> list[Floats]:
        (start, by_before), (end, by_after) = planar(before), planar(after)
        x, y, _ = between(start.tolist(), end.tolist())
        c, s = math.cos(start[2]), math.sin(start[2])
        return [
            np.array([[-c, -s, y], [s, -c, -x], [0, 0, -1]]) @ by_before,
            np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]]) @ by_after,
        ]


def between(start: Sequence[float], end: Sequence[float]) -> tuple[float, float, float]:
    """The step that `compose` needs to get from one planar pose to another."""
    c, s, x, y = math.cos(start[2]), math.sin(start[2]), end[0] - start[0], end[1] - start[1]
    return c * x + s * y, c * y - s * x, wrap(end[2] - start[2])
