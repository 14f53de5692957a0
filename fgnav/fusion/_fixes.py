"""Sources of single measurements: any factor on a pose, and a receiver's fixes."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import finite_array, positive
from fgnav.errors import InputError
from fgnav.fusion._clock import OFFSET_SIGMA, ClockOffset
from fgnav.fusion._clock_check import clock_reasons
from fgnav.fusion._measurement import Measurement
from fgnav.fusion._messages import Fix, GeodeticFix
from fgnav.fusion._source import Source
from fgnav.fusion._wheels import Wheels
from fgnav.solvers import Reason, Smoother
from fgnav.solvers.internal import SAME_TIME, Positions, join

_VELOCITY_ERROR = 2.0  # m/s, as at the end of a long outage
_STANDALONE = np.array([3.0, 3.0, 6.0])  # the sigmas of a receiver on its own
_MOST_KEPT = 20_000  # measurements


class Measurements(Source):
    """Takes each `Measurement`, and puts it on the pose nearest to its time.

    Args:
        estimate_time_offset: Whether to estimate what must be added to its stamps.
    """

    message: ClassVar[Any] = Measurement

    def __init__(self, name: str | None = None, *, estimate_time_offset: bool = False) -> None:
        super().__init__(name)
        self._shifts, self._coming = estimate_time_offset, deque[Measurement]()
        self._clock: ClockOffset | None = None

    def add(self, smoother: Smoother, message: Measurement) -> None:
        if self._shifts and self._clock is None:
            self._clock = join(smoother, ClockOffset(smoother))
        if len(self._coming) >= _MOST_KEPT:
            raise InputError("no pose has come for it")
        self._coming.append(message)

    def estimates(self, smoother: Smoother) -> dict[str, tuple[float, float]]:
        return {} if self._clock is None else {"time_offset": self._clock.estimate()}

    def _connect(self, smoother: Smoother, sources: Sequence[Source]) -> None:
        self._movers = [each for each in sources if each._measures_motion]

    def _checked(self, message: Measurement) -> Measurement:
        is_named = super()._checked(message).source == self.name
        return message if is_named else replace(message, source=self.name)

    def _before_pose(self, smoother: Smoother, time: float) -> None:
        while self._coming:
            measurement = self._coming.popleft()
            if self._clock is not None:
                measurement = self._clock.retimed(measurement)
            if self._needs_own_pose(smoother, measurement, time + SAME_TIME):
                smoother.add_pose(measurement.time)
            smoother.measure(measurement)

    def _needs_own_pose(self, smoother: Smoother, measurement: Measurement, coming: float) -> bool:
        """The motion to the nearest pose is taken from the estimate, and a precise fix would
        keep that error for good. An IMU can link a pose at the fix's own time instead."""
        if not (measurement.position and smoother.times and coming < math.inf):
            return False
        apart = min(measurement.time - smoother.times[-1], coming - measurement.time)
        is_linked = any(each._is_linking for each in self._movers)
        return is_linked and apart * _VELOCITY_ERROR > measurement.position[2]


class Fixes(Measurements):
    """Takes each `Fix` or `GeodeticFix`. The first few place the path in their world.

    Args:
        lever: (3,), the antenna's place on the body, in metres.
        sigma: For fixes that state none. By default it is 3 m, and 6 m in height.
        origin: The latitude, longitude and height from which the world is east, north and up. By
            default it is the first fix in degrees of any receiver.
        estimate_time_offset: Whether to estimate what must be added to its stamps.

    Attributes:
        origin: As given; or once that fix has come, its place.
    """

    kind, message = "fixes", Fix | GeodeticFix | Measurement
    _places = True

    def __init__(
        self,
        name: str | None = None,
        *,
        lever: ArrayLike = (0, 0, 0),
        sigma: float | None = None,
        origin: tuple[float, float, float] | None = None,
        estimate_time_offset: bool = False,
    ) -> None:
        super().__init__(name, estimate_time_offset=estimate_time_offset)
        self._lever, self.origin = finite_array(lever, "lever", (3,)), origin
        self._sigma = _STANDALONE if sigma is None else positive(sigma, "sigma")
        self._kept = deque[Measurement](maxlen=_MOST_KEPT)

    def add(self, smoother: Smoother, message: Fix | GeodeticFix | Measurement) -> None:
        if isinstance(message, GeodeticFix):
            message = self._in_metres(message)
        if isinstance(message, Fix):
            sigma = self._sigma if message.sigma is None else message.sigma
            fix = Measurement.fix(message.time, message.position, sigma, lever=self._lever)
            message = replace(fix, source=self.name)
        super().add(smoother, message)
        self._kept.append(message)

    def reasons(self, smoother: Smoother) -> Iterable[Reason]:
        fixes = Positions.of(each for each in self._kept if each.time >= smoother.times[0])
        for wheels in (each for each in self._movers if isinstance(each, Wheels)):
            log, is_stated = wheels._log(), not wheels._options.get("estimate_time_offset")
            if fixes and log and is_stated and not self._shifts:
                yield from clock_reasons(self.name, fixes, log)

    def _connect(self, smoother: Smoother, sources: Sequence[Source]) -> None:
        super()._connect(smoother, sources)
        self._receivers = [each for each in sources if isinstance(each, Fixes)]

    def _checked(self, message: Fix | GeodeticFix | Measurement) -> Fix | GeodeticFix | Measurement:  # type: ignore[override]
        if isinstance(message, Measurement):
            return super()._checked(message)
        if isinstance(message := Source._checked(self, message), GeodeticFix):
            latitude, longitude, _ = finite_array(message[1:4], "its place", (3,))
            if not (abs(latitude) <= 90 and abs(longitude) <= 360 and (latitude or longitude)):
                raise InputError(f"{latitude:g}, {longitude:g} is no fix")
        return message

    def _in_metres(self, fix: GeodeticFix) -> Fix:
        import pymap3d

        place = fix.latitude, fix.longitude, fix.height
        origin = next((each.origin for each in self._receivers if each.origin), place)
        for receiver in self._receivers:
            receiver.origin = origin
        return Fix(fix.time, pymap3d.geodetic2enu(*place, *origin), fix.sigma)


def offset_warnings(calibration: dict[str, tuple[float, float]]) -> Iterable[str]:
    for name, (value, sigma) in calibration.items():
        if name.endswith("time_offset") and sigma > OFFSET_SIGMA / 2:
            yield (
                f"{name.rpartition('.')[0]}: the motion hardly shows its time offset, "
                f"{value:.2f} s with a sigma of {sigma:.2f} s; that needs changes of speed or "
                "direction"
            )
