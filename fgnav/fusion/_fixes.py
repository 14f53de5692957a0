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
from fgnav.fusion._doppler import Doppler
from fgnav.fusion._measurement import Measurement
from fgnav.fusion._measuring import Measuring
from fgnav.fusion._messages import Fix, GeodeticFix
from fgnav.fusion._receiver import Receiver
from fgnav.fusion._scatter import Scatter
from fgnav.fusion._source import VELOCITY_ERROR, Source
from fgnav.solvers import Reason, Smoother, Transaction
from fgnav.solvers.internal import SAME_TIME, Parameter, is_placed, join

_STANDALONE = np.array([3.0, 3.0, 6.0])  # the sigmas of a receiver on its own
_CLEAR, _HARMFUL = 4.0, 3.0  # sigmas: of an offset, and of the fixes for the error that it causes
_MOST_KEPT = 20_000  # measurements
# The priors' sigmas: of a clock that is known to be off, of any other, and of an antenna's place.
_ASKED_OFFSET, _USUAL_OFFSET, _USUAL_LEVER = 0.5, 0.08, 0.5


class Measurements(Source):
    """Takes each `Measurement`, and puts it on the pose nearest to its time.

    Args:
        estimate_time_offset: Whether to estimate what must be added to its stamps.
    """

    message: ClassVar[Any] = Measurement
    _needs_every_pose = False

    def __init__(self, name: str | None = None, *, estimate_time_offset: bool = False) -> None:
        super().__init__(name)
        self._shifts: bool | None = estimate_time_offset
        self._coming = deque[Measurement]()
        self._model: Measuring | None = None

    def add(self, smoother: Smoother, message: Measurement) -> None:
        if self._model is None and (made := self._new_model(smoother)):
            self._model = join(smoother, made)
        if len(self._coming) >= _MOST_KEPT:
            raise InputError("no pose has come for it")
        self._coming.append(message)

    def estimates(self, smoother: Smoother) -> dict[str, Parameter]:
        return {} if self._model is None else self._model.parameters()

    def warnings(self, smoother: Smoother) -> Iterable[str]:
        offset = self.estimates(smoother).get("time_offset")
        if self._shifts and offset and offset.sigma > offset.prior_sigma / 2:
            yield (
                f"{self.name}: the motion hardly shows its time offset, {offset.value:.2f} s with "
                f"a sigma of {offset.sigma:.2f} s; that needs changes of speed or direction"
            )

    def _at_end(self, smoother: Smoother) -> Transaction | None:
        # A heading that nothing measures would swing a lever about to follow the fixes' noise.
        has_lever = any(each._measures_turns() for each in self._movers)
        return None if self._model is None else self._model.set_free(has_lever=has_lever)

    def _new_model(self, smoother: Smoother) -> Measuring | None:
        return Measuring(smoother, _ASKED_OFFSET, 0, at_end=False) if self._shifts else None

    def _connect(self, smoother: Smoother, sources: Sequence[Source]) -> None:
        self._movers = [each for each in sources if each._measures_motion]

    def _checked(self, message: Measurement) -> Measurement:
        is_named = super()._checked(message).source == self.name
        return message if is_named else replace(message, source=self.name)

    def _before_pose(self, smoother: Smoother, time: float) -> None:
        while self._coming:
            measurement = given = self._coming.popleft()
            if self._model is not None:
                measurement = self._model.calibrated(measurement)
            if self._needs_own_pose(smoother, measurement, time + SAME_TIME):
                smoother.add_pose(measurement.time)
            smoother.measure(measurement)
            self._after_measuring(smoother, given, measurement.time)

    def _after_measuring(self, smoother: Smoother, given: Measurement, time: float) -> None:
        """`time` is its stamp with the clock's offset."""

    def _needs_own_pose(self, smoother: Smoother, measurement: Measurement, coming: float) -> bool:
        """The motion to the nearest pose is taken from the estimate, and a precise fix would
        keep that error for good. An IMU can link a pose at the fix's own time instead."""
        if not (measurement.position and smoother.times and coming < math.inf):
            return False
        apart = min(measurement.time - smoother.times[-1], coming - measurement.time)
        is_linked = any(each._links_from(smoother.times[-1]) for each in self._movers)
        return is_linked and apart * VELOCITY_ERROR > measurement.position[2]


class Fixes(Measurements):
    """Takes each `Fix` or `GeodeticFix`. The first few place the path in their world.

    Args:
        lever: (3,), the antenna's place on the body, in metres. By default it is estimated beside
            a sensor of the motion and no camera, and else zero.
        sigma: For fixes that state none. By default it is 3 m, and 6 m in height.
        origin: The latitude, longitude and height from which the world is east, north and up. By
            default it is the first fix in degrees of any receiver.
        estimate_time_offset: Whether to estimate what must be added to its stamps. By default a
            small offset is, wherever the lever would be.

    Attributes:
        origin: As given; or once that fix has come, its place.
    """

    kind, message = "fixes", Fix | GeodeticFix | Measurement
    _places, _widening = True, 1.0

    def __init__(
        self,
        name: str | None = None,
        *,
        lever: ArrayLike | None = None,
        sigma: float | None = None,
        origin: tuple[float, float, float] | None = None,
        estimate_time_offset: bool | None = None,
    ) -> None:
        super().__init__(name)
        self._shifts, self._has_lever, self.origin = estimate_time_offset, lever is not None, origin
        self._lever = finite_array(np.zeros(3) if lever is None else lever, "lever", (3,))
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
        receiver = self._model
        if isinstance(receiver, Receiver) and (widening := receiver.scatter.widening) > 1:
            finding = (
                "among themselves they scatter by more than their sigma allows, so that has been "
                f"widened {widening:.1f} times"
            )
            yield Reason("doubtful", self.name, finding, "state their true sigma")
        offset = self.estimates(smoother).get("time_offset")
        if offset and not self._shifts and offset.value < -_CLEAR * offset.sigma:
            path = smoother.trajectory()
            steps = np.linalg.norm(np.diff(path.positions, axis=0), axis=1) / np.diff(path.times)
            error = -offset.value * float(np.sqrt(np.mean(steps**2)))
            if error > _HARMFUL * np.median([m.position[2] for m in self._kept if m.position]):
                finding = (
                    f"they fit best if {offset.value:.2f} s is added to their times, so the online "
                    f"poses are {error:.2g} m behind"
                )
                yield Reason("doubtful", self.name, finding, "give them that time_offset")

    def _new_model(self, smoother: Smoother) -> Measuring:
        offset = _USUAL_OFFSET * (self._is_shown and self._shifts is None)
        lever = _USUAL_LEVER * (self._is_shown and not self._has_lever)
        sigmas = (_ASKED_OFFSET, 0) if self._shifts else (offset, lever)
        return Receiver(smoother, Scatter(self._widening), *sigmas, at_end=not self._shifts)

    def _after_measuring(self, smoother: Smoother, given: Measurement, time: float) -> None:
        has_velocity = given._velocity is not None and smoother.times and is_placed(smoother)
        if has_velocity and (shift := self._doppler.add(replace(given, time=time))):
            smoother.measure(shift)

    def _lead(self, smoother: Smoother) -> float:
        """A stamp can be late, but not early. So fixes that seem early have the truer clock."""
        offset = self.estimates(smoother).get("time_offset")
        is_clear = offset and not self._shifts and offset.value > _CLEAR * offset.sigma
        return offset.value if offset and is_clear and not smoother.lag else 0.0

    def _connect(self, smoother: Smoother, sources: Sequence[Source]) -> None:
        super()._connect(smoother, sources)
        self._doppler = Doppler(smoother)
        self._receivers = [each for each in sources if isinstance(each, Fixes)]
        self._is_shown = bool(self._movers) and all(each.kind != "camera" for each in sources)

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
