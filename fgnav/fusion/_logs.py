"""What a sensor recorded, and the messages by which it is played back."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.fusion._messages import Rows

Arrival = tuple[float, Any]  # the time at which a message is pushed, and that message

_LONGEST_WAIT = 0.05  # seconds, for the sample after a pose
_FIRST_WAIT = 2.0  # seconds, for a sensor's first sample
_IMU_LEAD, _WHEEL_LEAD = 0.25, 1.2  # seconds; beyond the usual offsets, so that few links are late
_IMU_BATCH = 0.35  # seconds. A link takes only its own samples, so this only saves calls
# So many second differences in a row, below this share of the usual one, are no measurements.
_LEAST_FILLED, _STRAIGHT = 5, 1e-3


class SensorLog(Protocol):
    """The recording of a source of this `kind`, which is made with these `options`."""

    @property
    def kind(self) -> str: ...
    @property
    def name(self) -> str: ...
    @property
    def options(self) -> Mapping[str, Any]: ...

    def messages(self, poses: Floats | None) -> Iterable[Arrival]:
        """In order of arrival. If the poses' times are given, it may look just beyond each."""

    def between(self, start: float, end: float) -> Self: ...


@dataclass(frozen=True, eq=False)
class MessageLog:
    kind: str
    name: str
    options: Mapping[str, Any]
    arrivals: Sequence[Arrival]

    def messages(self, poses: Floats | None) -> Iterable[Arrival]:
        return self.arrivals

    def between(self, start: float, end: float) -> Self:
        return replace(
            self, arrivals=[each for each in self.arrivals if start <= each[1].time <= end]
        )


@dataclass(frozen=True, eq=False)
class ImuLog:
    """Samples as `ImuModel.add` takes them, and that model's options.

    Attributes:
        has_axes: False if the mounting's rotation is still to be found.
    """

    kind: ClassVar[str] = "imu"
    times: Floats
    gyro: Floats
    accel: Floats
    options: Mapping[str, Any]
    has_axes: bool = True
    _: KW_ONLY
    name: str = "imu"

    def messages(self, poses: Floats | None) -> Iterable[Arrival]:
        lead = _IMU_LEAD if self.options.get("estimate_time_offset") else 0.0
        rows = np.column_stack([self.times, self.gyro, self.accel])
        return _stretches(self.times, rows, poses, lead, _LONGEST_WAIT, _IMU_BATCH)

    def between(self, start: float, end: float) -> Self:
        return self._rows((self.times >= start) & (self.times <= end))

    def as_measured(self) -> Self:
        """Without the samples that a straight line has put into a gap, which have no noise."""
        second_differences = np.diff(np.hstack([self.gyro, self.accel]), 2, axis=0)
        bends = np.abs(second_differences).max(axis=1)
        kept = np.ones(len(self.times), dtype=bool)
        if len(bends) > _LEAST_FILLED:
            straight, run = bends < _STRAIGHT * np.median(bends), np.ones(_LEAST_FILLED)
            starts = np.convolve(straight, run, "valid") == _LEAST_FILLED
            kept[1:-1] = np.convolve(starts, run) == 0
        return self._rows(kept)

    def _rows(self, kept: Any) -> Self:
        return replace(self, times=self.times[kept], gyro=self.gyro[kept], accel=self.accel[kept])


@dataclass(frozen=True, eq=False)
class WheelLog:
    """Steps as `WheelModel.add` takes them.

    Attributes:
        steps: From each time to the next: the distance, the side, and the turn if it is measured.
            NaN in a dropout.
        options: Those of `WheelModel`.
    """

    kind: ClassVar[str] = "wheels"
    times: Floats
    steps: Floats
    options: Mapping[str, Any]
    _: KW_ONLY
    name: str = "wheels"

    @property
    def measures_turns(self) -> bool:
        return bool(self.steps.shape[1] > 2)

    def distances(self, times: Floats) -> Floats:
        """How far the vehicle had rolled by each time, dropouts aside."""
        totals = np.concatenate([[0], np.nancumsum(self.steps[:, 0])])
        return np.asarray(np.interp(times, self.times, totals))

    def messages(self, poses: Floats | None) -> Iterator[Arrival]:
        rows = np.full((len(self.steps), 5), np.nan)
        rows[:, 0], rows[:, 1] = self.times[:-1], self.times[1:]
        rows[:, 2 : 2 + self.steps.shape[1]] = self.steps
        if poses is None and len(rows):  # its first sample ends no step, but shows that it is up
            yield float(self.times[0]), Rows(float(self.times[0]), rows[:0])
        lead = _WHEEL_LEAD if self.options.get("estimate_time_offset") else 0.0
        yield from _stretches(self.times[1:], rows, poses, lead, _FIRST_WAIT)

    def between(self, start: float, end: float) -> Self:
        rows = np.flatnonzero((self.times >= start) & (self.times <= end))
        return replace(self, times=self.times[rows], steps=self.steps[rows[:-1]])


def _stretches(
    times: Floats, rows: Floats, poses: Floats | None, lead: float, wait: float, batch: float = 0.0
) -> Iterator[Arrival]:
    """Each row at its time; or at each pose, those up to the first that is `lead` beyond it.

    The rows of the next `batch` seconds come with them, as far as those have no gap."""
    done = 0
    if poses is not None and len(times):
        ends = np.searchsorted(times, poses + lead)
        ends += np.append(times, np.inf)[ends] < poses + lead + np.where(ends, wait, _FIRST_WAIT)
        done = int(np.searchsorted(times, poses[0]))
        yield from _stretches(times[:done], rows, None, lead, wait)
        breaks = np.append(np.flatnonzero(np.diff(times) > wait) + 1, len(times))
        whole = breaks[np.searchsorted(breaks, ends)]
        further = np.minimum(np.searchsorted(times, poses + lead + batch), whole).clip(ends)
        for time, needed, end in zip(poses.tolist(), ends.tolist(), further.tolist(), strict=True):
            if needed > done:
                yield time, Rows(min(time, float(times[end - 1])), rows[done:end])
                done = end
    for index, time in enumerate(times[done:].tolist(), done):
        yield time, Rows(time, rows[index : index + 1])


def integrals(times: Floats, readings: Floats, until: Floats) -> Floats:
    """(..., 3): of readings (n, 3) from their first time, by the trapezium rule."""
    areas = (readings[1:] + readings[:-1]) / 2 * np.diff(times)[:, None]
    totals = np.vstack([np.zeros(3), np.cumsum(areas, axis=0)])
    return np.stack([np.interp(until, times, total) for total in totals.T], axis=-1)
