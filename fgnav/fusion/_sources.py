"""What one robot recorded, ready to be replayed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import gtsam

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Camera, Detection, Frame
from fgnav.fusion._logs import SensorLog
from fgnav.fusion._measurement import Measurement

Seen = tuple[Frame, Sequence[Detection]]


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
        looked_ahead: What the reader has learnt from the whole recording.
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
    looked_ahead: tuple[str, ...] = ()
    _stated: dict[str, dict[str, Any]] = field(default_factory=dict)  # options of each `Fixes`
    _tables: dict[Any, str] = field(default_factory=dict)  # it was read from, by their sources
    _excess: dict[str, float] = field(default_factory=dict)  # each `Scatter.widening`
