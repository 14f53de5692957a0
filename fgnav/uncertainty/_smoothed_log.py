"""What smoothing a whole log gives."""

import math
from dataclasses import dataclass

import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.factors import Sighting
from fgnav.uncertainty._odometry import LogOdometry

WORST_TURN_SIGMA = 1.0  # beyond this, a heading is lost from one pose to the next
PARAMETERS = (
    *("v_scale", "omega_scale", "omega_offset", "delay"),
    *("x", "y", "yaw", "range_offset", "range_scale"),
)


@dataclass(frozen=True, eq=False)
class SmoothedLog:
    """A log's best path, and what is left of each measurement. There are n poses and m sightings.

    Attributes:
        poses, pose_covariances: (n, 3) and (n, 3, 3), in the world; the parameters' part included.
        parameters, parameter_covariance: In the order of `PARAMETERS`.
        sigmas, samples: (6,): of each source of noise, and how many independent errors showed it.
        nodes: (m,): the pose of each sighting.
        errors, inliers: (m, 2): bearing and range, predicted less measured; NaN where there is
            none. They are enlarged by the share of each error that the path has absorbed.
        shifts: For the landmarks that fit worst: how far their sightings would move them, in
            metres and in the sigmas of one sighting.
        correlation_time, range_knee: As in `Sensor`. The ranges' sigma holds up to the knee.
        independent_share: How many independent sightings one is worth.
    """

    odometry: LogOdometry
    times: Floats
    poses: Floats
    pose_covariances: Floats
    parameters: Floats
    parameter_covariance: Floats
    sigmas: Floats
    samples: Floats
    sightings: list[Sighting]
    nodes: Ints
    errors: Floats
    inliers: Bools
    shifts: dict[str, tuple[float, float]]
    correlation_time: float
    independent_share: float
    range_knee: float | None

    @property
    def outliers(self) -> Bools:
        """(m,): the sightings of which a part does not fit."""
        return np.asarray((np.isfinite(self.errors) & ~self.inliers).any(axis=1))

    def value(self, name: str) -> float:
        return float(self.parameters[PARAMETERS.index(name)])

    def sigma(self, name: str) -> float:
        return math.sqrt(self.parameter_covariance.diagonal()[PARAMETERS.index(name)])

    def velocity_errors(self, parameters: Floats) -> Floats:
        """As `LogOdometry.rate_errors`, of this path."""
        return self.odometry.rate_errors(self.times, self.poses, parameters)
