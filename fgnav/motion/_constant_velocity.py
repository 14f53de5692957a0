"""The motion model for a body that nothing measures between its poses."""

from functools import partial
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, positive
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import ResidualFactor
from fgnav.factors.internal import process_covariance
from fgnav.solvers import MotionModel, Node, Smoother, Start, Transaction
from fgnav.solvers.internal import Extrapolation, Link

_SPEED_SIGMA = 30.0  # m/s on each axis, before anything is measured
_UNMEASURED = 1e6  # a sigma in metres that leaves the translation of a BetweenFactor free
_LETTER_SHIFT, _MODEL_SHIFT = 56, 48  # GTSAM keeps a key's letter in its top byte


class ConstantVelocityModel(MotionModel):
    """The body keeps its velocity in the world, and its orientation, up to white noise.

    The pose `x5` gets the velocity `v5`, a vector in the world frame.

    Args:
        acceleration_sigma: By how much the velocity wanders in one second, in m/s.
        turn_sigma: By how much the orientation wanders in one second, in radians.

    Raises:
        InputError: If a sigma is not positive, or the model is added after the first pose.
    """

    _source, _world_vectors = "the motion model", "v"

    def __init__(self, *, acceleration_sigma: float = 3.0, turn_sigma: float = 1.0) -> None:
        self._acceleration = np.full(3, positive(acceleration_sigma, "acceleration_sigma"))
        self._turn_sigma = positive(turn_sigma, "turn_sigma")
        self._starting_values: dict[int, Any] = {}
        self._has_begun, self._number = False, 0

    def begin(self, smoother: Smoother, first: Node, start: Start) -> Transaction:
        peers = [each for each in smoother.models if isinstance(each, ConstantVelocityModel)]
        self._number = peers.index(self)
        key, noise = self._key(first.key, "v"), gtsam.noiseModel.Isotropic.Sigma(3, _SPEED_SIGMA)
        prior, self._has_begun = gtsam.PriorFactorVector(key, np.zeros(3), noise), True
        return self._transaction(smoother, [prior], {key: np.zeros(3)})

    def misfit(self, factor: Any, values: Any) -> Floats | None:
        return None

    def link(self, smoother: Smoother, before: Node, after: Node) -> Link | None:
        return self._coast(smoother, before, after, gtsam.Rot3(), self._turn_sigma)

    def after_update(self, smoother: Smoother) -> Transaction | None:
        self._starting_values = {}
        return None

    def _coast(
        self, smoother: Smoother, before: Node, after: Node, turn: gtsam.Rot3, turn_sigma: float
    ) -> Link:
        seconds = after.time - before.time
        velocities = [self._key(node.key, "v") for node in (before, after)]
        covariance = process_covariance(seconds, self._acceleration)
        turn_sigma *= seconds**0.5
        factors = [
            ResidualFactor(
                partial(_velocity_residual, seconds),
                [before.key, velocities[0], after.key, velocities[1]],
                gtsam.noiseModel.Gaussian.Covariance(covariance),
                jacobians=partial(_velocity_jacobians, seconds),
                name="constant velocity",
            ),
            gtsam.BetweenFactorPose3(
                before.key,
                after.key,
                gtsam.Pose3(turn, np.zeros(3)),
                gtsam.noiseModel.Diagonal.Sigmas(np.repeat([turn_sigma, _UNMEASURED], 3)),
            ),
        ]
        velocity = self._value(smoother, velocities[0])
        shift = before.pose.rotation().unrotate(seconds * velocity)
        step = Extrapolation(gtsam.Pose3(turn, shift), self._acceleration[0] * seconds, turn_sigma)
        transaction = self._transaction(smoother, factors, {velocities[1]: velocity})
        transaction._determines = after.key, velocities[1]
        return step, transaction

    def _key(self, pose: int, letter: str) -> int:
        """The key with another letter and the pose's number. A second model's are far above."""
        return pose + ((ord(letter) - ord("x")) << _LETTER_SHIFT) + (self._number << _MODEL_SHIFT)

    def _value(self, smoother: Smoother, key: int) -> Any:
        if key in smoother.estimator:
            return smoother.estimator.estimate(key)
        if key not in self._starting_values and self._has_begun:
            raise NoAnswerError(
                f"{self._source}: its last step could not be solved, so the velocity is lost; "
                "check its units and its mounting"
            )
        if key not in self._starting_values:
            raise InputError(f"the {type(self).__name__} must be added before the first pose")
        return self._starting_values[key]

    def _transaction(
        self, smoother: Smoother, factors: list[Any], variables: dict[int, Any]
    ) -> Transaction:
        """A link that replaces another finds its variables there already."""
        new = {key: value for key, value in variables.items() if key not in smoother.estimator}
        self._starting_values |= new
        return Transaction(factors, variables=new, source=self._source)


def _velocity_residual(
    seconds: float, before: gtsam.Pose3, velocity: Floats, after: gtsam.Pose3, later: Floats
) -> Floats:
    """(p' - p - dt v, v' - v)."""
    shift = after.translation() - before.translation()
    return np.concatenate([shift - seconds * velocity, later - velocity])


def _velocity_jacobians(
    seconds: float, before: gtsam.Pose3, _velocity: Floats, after: gtsam.Pose3, _later: Floats
) -> list[Floats]:
    by_poses = np.zeros((2, 6, 6))
    by_poses[:, :3, 3:] = -before.rotation().matrix(), after.rotation().matrix()
    by_later = np.eye(6, 3, -3)
    return [by_poses[0], -seconds * np.eye(6, 3) - by_later, by_poses[1], by_later]
