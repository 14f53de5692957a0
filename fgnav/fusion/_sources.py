"""What one robot recorded, ready to be replayed."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Camera, Detection, Frame
from fgnav.fusion._measurement import Measurement
from fgnav.motion import ImuModel
from fgnav.solvers import Smoother

Seen = tuple[Frame, Sequence[Detection]]
_LONGEST_WAIT = 0.05  # seconds
_LOOK_AHEAD = 0.25  # seconds; more than any time offset that is estimated
# So many second differences in a row, below this share of the usual one, are no measurements.
_LEAST_FILLED, _STRAIGHT = 5, 1e-3
_CHUNK = 500  # samples; a pose uses only the first that follows it


class Replay(NamedTuple):
    """A log on one smoother.

    Attributes:
        feed: Hands its model the rows up to a time. It is called before each pose is added.
        warnings: Gives them at the end.
        estimates: Gives what its model found of the sensor, each as a value and a sigma.
    """

    feed: Callable[[float], None]
    warnings: Callable[[], list[str]] = list
    estimates: Callable[[], dict[str, tuple[float, float]]] = dict


class SensorLog(Protocol):
    """The recording of a sensor that has a model of its own."""

    def attach(self, smoother: Smoother) -> Replay: ...


@dataclass(frozen=True, eq=False)
class Sources:
    """All that one robot recorded; `fgnav.io.read_sources` makes it from a TOML file.

    Attributes:
        times, frame_numbers: (n,), of the poses; the times are in seconds.
        frames: Gives each pose's frame with its detections. Without a camera they have no features.
        rig: All cameras, where there are several. `camera` is then the first.
        refine_lens: Whether the one camera's calibration is a guess for the frames to correct.
        correct_lens: As for a `VisualNavigator`: small corrections of any calibration.
        measurements: Each with the time at which it arrived.
        estimated_offsets: The sources of measurements whose clock's offset is to be estimated.
        logs: Of the sensors that have a model of their own, such as an IMU.
        start: The first pose with its six sigmas, in radians and then metres. By default position
            measurements find it.
        targets: The options of a `TargetTracker`.
        origin: The latitude and longitude in degrees, and the height in metres, from which the
            world is east, north and up.
    """

    times: Floats
    frame_numbers: Ints
    frames: Callable[[], Iterable[Seen]]
    _: KW_ONLY
    camera: Camera | None = None
    rig: Sequence[Camera] = ()
    pixel_sigma: float = 1.0
    refine_lens: bool = False
    correct_lens: bool = True
    measurements: Sequence[tuple[float, Measurement]] = ()
    estimated_offsets: Sequence[str] = ()
    logs: Sequence[SensorLog] = ()
    start: tuple[gtsam.Pose3, Floats] | None = None
    targets: dict[str, Any] = field(default_factory=dict)
    origin: tuple[float, float, float] | None = None
    files: tuple[Path, ...] = ()
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class ImuLog:
    """Samples as `ImuModel.add` takes them, and that model's options.

    Attributes:
        has_axes: False if the mounting's rotation is still to be found, from a camera's turns.
    """

    times: Floats
    gyro: Floats
    accel: Floats
    options: Mapping[str, Any]
    has_axes: bool = True

    def attach(self, smoother: Smoother) -> Replay:
        model, fed = smoother.add(ImuModel(**self.options)), 0
        ahead = _LOOK_AHEAD if self.options.get("estimate_time_offset") else 0.0
        times, gyro, accel = self._measured()

        def feed(time: float) -> None:
            nonlocal fed
            time += ahead
            if fed and times[fed - 1] >= time:
                return
            # With the next sample, a vibration cancels across the pose. A gap is not waited out.
            end = max(int(np.searchsorted(times, time)), 1)
            unbroken = np.diff(times[end - 1 : end + _CHUNK]) < _LONGEST_WAIT
            rows = slice(fed, fed := end + int(np.cumprod(unbroken).sum()))
            model.add(times[rows], gyro[rows], accel[rows])

        def warnings() -> list[str]:
            found = gap_warnings("imu", model.gaps, times, smoother)
            if model.started_at is None:
                found.append(
                    "imu: the motion never showed the heading, which needs a change of "
                    "acceleration between fixes; it is arbitrary, and the path rests on the fixes"
                )
            return found

        def estimates() -> dict[str, tuple[float, float]]:
            return {"imu.time_offset": model.time_offset} if ahead else {}

        return Replay(feed, warnings, estimates)

    def _measured(self) -> tuple[Floats, Floats, Floats]:
        """Without the samples that a straight line has put into a gap, which have no noise."""
        second_differences = np.diff(np.hstack([self.gyro, self.accel]), 2, axis=0)
        bends = np.abs(second_differences).max(axis=1)
        kept = np.ones(len(self.times), dtype=bool)
        if len(bends) > _LEAST_FILLED:
            straight, run = bends < _STRAIGHT * np.median(bends), np.ones(_LEAST_FILLED)
            starts = np.convolve(straight, run, "valid") == _LEAST_FILLED
            kept[1:-1] = np.convolve(starts, run) == 0
        return self.times[kept], self.gyro[kept], self.accel[kept]


def integrals(times: Floats, readings: Floats, until: Floats) -> Floats:
    """(..., 3): of readings (n, 3) from their first time, by the trapezium rule."""
    areas = (readings[1:] + readings[:-1]) / 2 * np.diff(times)[:, None]
    totals = np.vstack([np.zeros(3), np.cumsum(areas, axis=0)])
    return np.stack([np.interp(until, times, total) for total in totals.T], axis=-1)


def gap_warnings(
    source: str, gaps: Sequence[tuple[float, float]], times: Floats, smoother: Smoother
) -> list[str]:
    """For a log's own gaps, and the poses before its first time and after its last."""
    first, last = smoother.times[0], smoother.times[-1]
    uncovered = [(a, b) for a, b in ((first, times[0]), (times[-1], last)) if b > a + 0.5]
    if not (bridged := [(a, b) for a, b in (*gaps, *uncovered) if a < last and b > first]):
        return []
    start, end = max(bridged, key=lambda gap: gap[1] - gap[0])
    return [
        f"{source}: {len(bridged)} gaps in its samples were bridged; the longest lasts "
        f"{end - start:.2f} s from {start:.3f} s"
    ]
