"""A robot's errors, and its recorded log."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors import Sensor, Sighting, Terrain, VelocityNoise
from fgnav.factors.internal import SIGMAS
from fgnav.solvers.internal import SAME_TIME
from fgnav.uncertainty._finders import Image
from fgnav.uncertainty._spans import require_exponent

FRAME_SIGMAS = 2.0  # by which a region widens for a value that was learnt


@dataclass(frozen=True, kw_only=True)
class Robot:
    """What is known of a robot's errors.

    Attributes:
        sensor: The mounting and errors of the sensor that sights the landmarks.
        velocity_noise: For a log of velocities. Without it they count as commands on a terrain.
        terrain: The ground wherever neither the log nor the map names one.
        sigmas: A terrain's bounds, in standard deviations.
        patience, lost_area, span_exponent: As in `RegionTracker`.
        body_T_camera, pixel_bound: For the `Expecter`, if there are images.
        origin_sigma, heading_sigma: How well the body's frame is known from the sensor, in metres
            and radians. No number of sightings averages that out, so `localize` adds it to each
            covariance, and twice as much to each region.

    Raises:
        InputError: A number is not positive, one of these two sigmas is negative, or the
            exponent is above 1.
    """

    sensor: Sensor | None = None
    velocity_noise: VelocityNoise | None = None
    terrain: Terrain | None = None
    sigmas: float = SIGMAS
    patience: int = 3
    lost_area: float = 25.0
    body_T_camera: gtsam.Pose3 | None = None
    pixel_bound: float = 2.0
    origin_sigma: float = 0.0
    heading_sigma: float = 0.0
    span_exponent: float = 1.0

    def __post_init__(self) -> None:
        for name in ("sigmas", "patience", "lost_area", "pixel_bound"):
            positive(getattr(self, name), name)
        for name in ("origin_sigma", "heading_sigma"):
            positive(getattr(self, name) or 1.0, name)
        require_exponent(self.span_exponent)


@dataclass(frozen=True, eq=False)
class RobotLog:
    """Motion and sightings. Row i of the motion ends at `times[i]`.

    Attributes:
        times: (n,), in seconds.
        velocities: (n, 2): v and omega since the previous row, in m/s and rad/s. The first row
            only gives the start.
        commands: (n, 2): turn and run, in radians and metres, instead of velocities.
        terrains: The ground of each row, or None where the map or the robot gives it.
        images: For each, its time and a function that loads it.
        warnings: What was left out in reading.

    Raises:
        InputError: The times do not increase, or a shape does not fit them.
    """

    times: Floats
    _: KW_ONLY
    velocities: Floats | None = None
    commands: Floats | None = None
    sightings: Sequence[Sighting] = ()
    terrains: Sequence[Terrain | None] | None = None
    images: Sequence[tuple[float, Callable[[], Image]]] = ()
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        times = finite_array(self.times, "times", (None,))
        if not len(times) or np.any(np.diff(times) <= 0):
            raise InputError("a log needs times, and they must increase")
        if (self.velocities is None) == (self.commands is None):
            raise InputError("a log has either velocities or commands")
        if self.terrains is not None and len(self.terrains) != len(times):
            raise InputError(f"there are {len(self.terrains)} terrains for {len(times)} times")
        object.__setattr__(self, "times", times)
        for name in ("velocities", "commands"):
            if (rows := getattr(self, name)) is not None:
                object.__setattr__(self, name, finite_array(rows, name, (len(times), 2)))

    @property
    def _start_time(self) -> float:
        """A first row that is a command began a usual step earlier, or at the first sighting."""
        first = float(self.times[0])
        if self.commands is None or not self.commands[0].any():
            return first
        earliest = min((sighting.time for sighting in self.sightings), default=first)
        usual = float(np.median(np.diff(self.times))) if len(self.times) > 1 else 1.0
        return earliest if earliest < first - SAME_TIME else first - usual
