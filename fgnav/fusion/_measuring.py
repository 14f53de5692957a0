"""One source's measurements in the graph, at the time and the place that its calibration gives."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.fusion._measurement import Measurement
from fgnav.motion import ImuModel
from fgnav.solvers import Node, SensorModel, Smoother, Start, Transaction
from fgnav.solvers.internal import (
    FIXED,
    LEVER,
    Calibration,
    Parameter,
    calibrated,
    holds,
    values_of,
)

# All factors are linear in the time offset and in a receiver's errors, e.
_TOLERANCES: dict[str, ArrayLike] = {"T": [1e3, 0.5, 0.5, 0.5], "e": 1e3}
_STALE, _FINAL_STEPS = 0.05, 3  # seconds for which a velocity holds; of iSAM2
# On each side, at least: a velocity's noise would make the offset come out too small. An IMU leaves
# none between poses, and may have them far apart.
_VELOCITY_SPAN, _VELOCITY_POSES = 0.15, 2
_Rates = tuple[Floats, Floats]  # the body's turn rate, and its velocity in the world
_Make = Callable[[int, gtsam.Pose3], Transaction]  # as `Measurement.factor`


class Measuring(SensorModel):
    """A measurement goes to its stamp plus the offset as estimated then, and its factor moves the
    body on by the rest, at the estimated velocity. Both are renewed as the estimate improves.

    Args:
        offset_sigma, lever_sigma: Of the priors, in seconds and metres; 0 for what is known.
        at_end: Whether its calibration is a variable only from `set_free` on. One that all poses
            share makes each step dearer, and iSAM2's mixed linearisation points feign knowledge
            of a lever.
    """

    def __init__(
        self, smoother: Smoother, offset_sigma: float, lever_sigma: float, *, at_end: bool
    ) -> None:
        priors = {"time_offset": (0.0, offset_sigma)} | dict.fromkeys(LEVER, (0.0, lever_sigma))
        self._calibration = Calibration(int(gtsam.symbol("T", len(smoother.models))), priors)
        self._smoother, self._is_free, self._at_end = smoother, not at_end, at_end
        self._found: dict[str, Parameter] = {}
        self._made: list[tuple[float, _Make, Transaction]] = []
        self._rates: dict[float, _Rates] = {}  # by time, of those that are kept beyond the lag
        self._renewed_at, self._made_at = 4, 0.0  # the count and the offset of the last renewal

    def begin(self, smoother: Smoother, first: Node, start: Start) -> None:
        if self._is_free:
            self._calibration.begin(smoother.estimator)

    def set_free(self, *, has_lever: bool) -> Transaction | None:
        """Its factors so far get the calibration, also those that are kept beyond the lag."""
        self._calibration.sigmas[1:] *= has_lever
        if self._is_free or not (self._made and self._calibration.sigmas.any()):
            return None
        self._is_free, self._renewed_at = True, len(self._made)
        freed = self._calibration.variable()
        freed.iterations = _FINAL_STEPS
        for time, _, made in self._made:
            if holds(self._smoother, made.factors[0]):
                _replace(made, self._calibrated(made.factors, time, 0.0), freed)
        return freed

    def tolerances(self) -> Mapping[str, ArrayLike]:
        return _TOLERANCES

    def parameters(self) -> dict[str, Parameter]:
        return self._found or self._calibration.parameters(self._smoother.estimator)

    def calibrated(self, measurement: Measurement) -> Measurement:
        return self._remade(measurement, lambda *pose: Transaction([measurement.factor(*pose)]))

    def after_update(self, smoother: Smoother) -> Transaction | None:
        if not self._is_free or len(self._made) < 2 * self._renewed_at:
            return None
        self._renewed_at = len(self._made)
        return self._renew()

    def refine(self, smoother: Smoother) -> Transaction | None:
        if self._is_free and abs(self._offset() - self._made_at) > _STALE:
            return self._renew()
        return self._hold_unclear() if self._is_free and self._at_end and not self._found else None

    def before_marginalizing(self, keys: Collection[int], time: float) -> None:
        if self._smoother._past is None:
            self._made = [each for each in self._made if each[0] > time - 1]
            self._renewed_at = max(min(self._renewed_at, len(self._made)), 4)
        elif not self._is_free:  # later the path jumps from the poses that have left to the others
            leaving = (own for own, *_ in self._made[len(self._rates) :] if own < time)
            self._rates |= {own: self._rates_at(own) for own in leaving if own not in self._rates}

    def _hold_unclear(self) -> Transaction:
        """What the motion cannot tell from zero is reported, but does not move the path."""
        self._found = self.parameters()
        unclear = {name: FIXED for name, each in self._found.items() if not each.is_clear}
        return Transaction([self._calibration.prior(unclear)], source="a calibration")

    def _remade(self, measurement: Measurement, make: _Make) -> Measurement:
        time, offset = measurement.time, self._offset()

        def factor(key: int, pose_T_body: gtsam.Pose3) -> Transaction:
            made = make(key, pose_T_body)
            made.factors = self._calibrated(made.factors, time, offset)
            made._judged = made._judged and self._calibrated(made._judged, time, offset)
            self._made.append((time, make, made))
            return made

        return replace(measurement, time=time + offset, factor=factor)

    def _renew(self) -> Transaction:
        self._made_at = offset = self._offset()
        renewed = Transaction(source="a calibration", _determines=())
        for time, make, made in self._made:
            with suppress(InputError):  # its time has left the poses' span
                if self._smoother.estimator.has_factor(made.factors[0]):
                    factors = make(*self._smoother.pose_at(time + offset)).factors
                    _replace(made, self._calibrated(factors, time, offset), renewed)
        return renewed

    def _offset(self) -> float:
        return float(self._calibration.estimate(self._smoother.estimator)[0])

    def _calibrated(self, factors: list[Any], time: float, offset: float) -> list[Any]:
        if not self._is_free:
            return factors
        [factor], rates = factors, self._rates.pop(time, None)
        turn_rate, velocity = rates or self._rates_at(time + offset)
        values = values_of(self._smoother, keys := factor.keys())
        twist = np.append(turn_rate, values.atPose3(keys[0]).rotation().unrotate(velocity))
        return [calibrated(self._calibration, factor, values, twist, offset)]

    def _rates_at(self, time: float) -> _Rates:
        """From the poses around this time; if it is within the graph, only from those there."""
        times, oldest = self._smoother.times, len(self._smoother._timeline.retired)
        index = bisect_left(times, time)
        oldest *= index >= oldest
        poses = _VELOCITY_POSES * (not any(isinstance(m, ImuModel) for m in self._smoother.models))
        first = min(bisect_left(times, time - _VELOCITY_SPAN), index - poses) - 1
        last = max(bisect_left(times, time + _VELOCITY_SPAN), index + poses)
        first, last = max(first, oldest), min(last, len(times) - 1)
        before, after = self._smoother.node(first), self._smoother.node(last)
        turn = before.pose.rotation().localCoordinates(after.pose.rotation())
        shift, seconds = (
            after.pose.translation() - before.pose.translation(),
            after.time - before.time,
        )
        return turn / (seconds or 1.0), shift / (seconds or 1.0)


def _replace(made: Transaction, factors: list[Any], changes: Transaction) -> None:
    changes.removed += made.factors
    changes.factors += factors
    made.factors[:] = factors  # in place, since the gate may yet take them out
