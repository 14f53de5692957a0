"""The TOML file that names a robot's recorded sources."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress, pairwise
from pathlib import Path
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors import Camera, Detection, Frame, Ground, Odometry, Sensor, TargetSize
from fgnav.factors.internal import mounting_on_level_body
from fgnav.fusion import Measurement, Sources
from fgnav.io._appearance.atlas import read_atlas
from fgnav.io._camera.footage import Footage, is_footage, read_footage
from fgnav.io._camera.frames import poses_at_frames
from fgnav.io._camera.recording import Recording, read_recording
from fgnav.io._camera.targets import read_detections
from fgnav.io._files.documents import read_toml
from fgnav.io._files.stamps import TIME_COLUMN, require_overlap, seconds_of
from fgnav.io._files.table import read_table
from fgnav.io._files.text import PathLike, located
from fgnav.io._ground.meadows import read_meadow_map
from fgnav.io._ground.robot_log import read_image_list, read_sightings
from fgnav.io._logs.trajectories import read_trajectory
from fgnav.vision import FeatureTracker

SOURCES_VERSION = 1
_MOUNTED = ("position", "angles", "rate")
_KEYS = {
    "start": ("position", "angles", "position_sigma", "rotation_sigma"),
    "camera": ("input", "calibration", "times", "pixel_sigma", *_MOUNTED),
    "odometry": ("file", "position_sigma", "rotation_sigma", *_MOUNTED),
    "fixes": ("file", "sigma", "position", "rate", "delay"),
    "landmarks": ("file", "map", "bearing_sigma", "range_sigma", *_MOUNTED, "delay"),
    "appearance": ("model", "images", *_MOUNTED, "delay"),
    "targets": ("file", "acceleration_sigma", "height", "ground", "ground_sigma"),
}
# With neither a camera nor odometry, the body may wander by this much in a second.
_FREE_METRES, _FREE_RADIANS = 10.0, 1.0
_Timed = list[tuple[float, Measurement]]


class _Table:
    """One table of the file. Its errors name the file, the table and the key."""

    def __init__(self, path: Path, name: str, values: Any, files: list[Path]) -> None:
        self._path, self._values, self._files = path, values, files
        self.place = f"{path}, [{name}]"
        if name not in _KEYS or not isinstance(values, dict):
            raise InputError(f"{path}: {name!r} is none of the tables {', '.join(_KEYS)}")
        for key in values.keys() - set(_KEYS[name]):
            raise InputError(f"{self.place}: {key!r} is none of the keys {', '.join(_KEYS[name])}")

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def file(self, key: str) -> Path:
        if not isinstance(self._values.get(key), str):
            raise InputError(f"{self.place}: {key} must name a file")
        self._files.append(self._path.parent / self._values[key].replace("\\", "/"))
        return self._files[-1]

    def numbers(self, key: str, shape: tuple[int, ...], default: Any = None) -> Floats:
        if key not in self and default is None:
            raise InputError(f"{self.place}: {key} is missing")
        with located(self.place):
            return finite_array(self._values.get(key, default), key, shape)

    def positive(self, key: str, default: float | None = None) -> float:
        value = float(self.numbers(key, (), default))
        with located(self.place):
            return positive(value, key)

    def pose(self) -> gtsam.Pose3:
        position, angles = (self.numbers(key, (3,), (0, 0, 0)) for key in ("position", "angles"))
        return gtsam.Pose3(gtsam.Rot3.RzRyRx(*angles), position)

    def camera_mounting(self) -> gtsam.Pose3:
        return self.pose() * mounting_on_level_body(None)

    def thinned(self, times: Floats) -> Bools:
        """Which of these increasing times to use, to keep to the rate. Equal times go together."""
        kept, last, period = (
            np.ones(len(times), dtype=bool),
            -np.inf,
            0.999 / self.positive("rate", 1e12),
        )
        for index, time in enumerate(times.tolist()):
            kept[index] = time == last or time - last >= period
            last = time if kept[index] else last
        return kept

    def arrivals(self, measurements: Sequence[Measurement]) -> _Timed:
        ordered, delay = (
            sorted(measurements, key=lambda m: m.time),
            float(self.numbers("delay", (), 0)),
        )
        if delay < 0:
            raise InputError(f"{self.place}: delay must be zero or more, not {delay}")
        kept = self.thinned(np.array([m.time for m in ordered]))
        return [(m.time + delay, m) for m in compress(ordered, kept)]


def read_sources(path: PathLike) -> Sources:
    """Read the TOML file and all that it names, relative to itself. Images are read as needed."""
    document, files, warnings = read_toml(path), [Path(path)], list[str]()
    if (version := document.pop("format_version", SOURCES_VERSION)) != SOURCES_VERSION:
        raise InputError(f"{path}: this release of fgnav does not know format version {version!r}")
    tables = {name: _Table(Path(path), name, values, files) for name, values in document.items()}
    readers = {"fixes": _fixes, "landmarks": _landmarks, "appearance": _appearance}
    by_source = {
        name: tables[name].arrivals(read(tables[name], warnings))
        for name, read in readers.items()
        if name in tables
    }
    measurements = [entry for own in by_source.values() for entry in own]
    recording, kept = _camera(tables["camera"]) if "camera" in tables else (None, np.zeros(0, bool))
    if recording is not None:
        times, numbers = recording.times[kept], recording.frame_numbers[kept]
        if isinstance(recording, Footage):  # its list grows as images are read
            recording.warnings.extend(warnings)
            warnings = recording.warnings
    else:
        times = _pose_times(path, tables, measurements)
        numbers = np.arange(len(times))
    for name, own in by_source.items():
        if own:
            require_overlap(tables[name].place, np.array([m.time for _, m in own]), times)
    first, steps = _odometry(tables.get("odometry"), recording is not None, numbers, times)
    detections, targets = _targets(tables, recording, first is not None or bool(measurements))

    def frames() -> Iterator[tuple[Frame, Sequence[Detection]]]:
        seen = _frames(recording, kept) if recording else (Frame(time, [], []) for time in times)
        for number, frame, step in zip(numbers.tolist(), seen, steps, strict=True):
            yield replace(frame, odometry=step), detections.get(number, ())

    return Sources(
        times,
        numbers,
        frames,
        camera=recording.camera if recording else None,
        pixel_sigma=tables["camera"].positive("pixel_sigma", 1.0) if recording else 1.0,
        measurements=measurements,
        start=_start(tables, first),
        targets=targets,
        files=tuple(files),
        warnings=warnings,
    )


def _start(
    tables: Mapping[str, _Table], first: gtsam.Pose3 | None
) -> tuple[gtsam.Pose3, Floats] | None:
    if table := tables.get("start"):
        sigmas = table.positive("rotation_sigma", 0.1), table.positive("position_sigma", 0.3)
        return table.pose(), np.repeat(sigmas, 3)
    if "fixes" in tables or "appearance" in tables:
        return None
    if "landmarks" in tables:
        raise InputError(f"{tables['landmarks'].place}: landmarks need a [start], or positions")
    return None if first is None else (first, np.full(6, 1e-6))


def _camera(table: _Table) -> tuple[Recording | Footage, Bools]:
    source = table.file("input")
    read = read_footage if is_footage(source) else read_recording
    found = read(
        source, table.file("calibration"), times=table.file("times") if "times" in table else None
    )
    mounted = replace(found.camera, body_T_camera=table.camera_mounting())
    return replace(found, camera=mounted), table.thinned(found.times)


def _frames(recording: Recording | Footage, kept: Bools) -> Iterator[Frame]:
    if isinstance(recording, Recording):
        return compress(recording.frames, kept)
    features = FeatureTracker(recording.camera)
    images = compress(zip(recording.times.tolist(), recording.images(), strict=True), kept)
    return (features.add_image(time, image) for time, image in images)


def _pose_times(path: PathLike, tables: Mapping[str, _Table], measurements: _Timed) -> Floats:
    if table := tables.get("odometry"):
        times = read_trajectory(table.file("file")).times
        return times[table.thinned(times)]
    if not measurements:
        raise InputError(f"{path}: it names no camera, no odometry and no measurements")
    return np.unique([measurement.time for _, measurement in measurements])


def _odometry(
    table: _Table | None, has_camera: bool, numbers: Ints, times: Floats
) -> tuple[gtsam.Pose3 | None, list[Odometry | None]]:
    if table is None:
        free = [
            Odometry(gtsam.Pose3(), _FREE_METRES * t, _FREE_RADIANS * t) for t in np.diff(times)
        ]
        return None, [None] * len(times) if has_camera else [None, *free]
    trajectory = poses_at_frames(table.file("file"), numbers, times, whole=True)
    poses = [gtsam.Pose3(pose) * table.pose().inverse() for pose in trajectory.poses]
    sigmas = table.positive("position_sigma"), table.positive("rotation_sigma")
    return poses[0], [None, *(Odometry(a.between(b), *sigmas) for a, b in pairwise(poses))]


def _fixes(table: _Table, _warnings: list[str]) -> list[Measurement]:
    rows = read_table(table.file("file")).select(
        {**TIME_COLUMN, "x": (), "y": ()}, {"z": (), "sigma": ()}
    )
    heights = rows.numbers("z") if "z" in rows else np.zeros(len(rows))
    sigmas = (
        rows.numbers("sigma") if "sigma" in rows else np.full(len(rows), table.positive("sigma"))
    )
    for row in np.flatnonzero(sigmas <= 0).tolist():
        raise rows.error(row, "sigma must be positive")
    parts = zip(
        seconds_of(rows).tolist(),
        np.column_stack([rows.matrix("xy"), heights]),
        sigmas,
        strict=True,
    )
    lever = table.pose().translation()
    return [Measurement.fix(time, point, sigma, lever=lever) for time, point, sigma in parts]


def _landmarks(table: _Table, warnings: list[str]) -> list[Measurement]:
    meadows, mount = read_meadow_map(table.file("map")), table.pose()
    sightings = read_sightings(table.file("file"), meadows)
    ranged = any(sighting.range is not None for sighting in sightings)
    sensor = Sensor(
        x=mount.x(),
        y=mount.y(),
        yaw=mount.rotation().yaw(),
        bearing_sigma=table.positive("bearing_sigma"),
        range_sigma=table.positive("range_sigma") if ranged else None,
    )
    if unknown := sorted({s.landmark for s in sightings} - meadows.landmarks.keys()):
        warnings.append(f"sightings of {', '.join(unknown[:10])} are left out: not in the map")
    known = (s for s in sightings if s.landmark in meadows.landmarks)
    return [Measurement.sighting(sighting, meadows.landmarks, sensor) for sighting in known]


def _appearance(table: _Table, warnings: list[str]) -> list[Measurement]:
    atlas, listed = read_atlas(table.file("model")), read_image_list(table.file("images"))
    listed.sort(key=lambda entry: entry[0])
    camera = Camera(1, 1, 0, 0, body_T_camera=table.camera_mounting())
    kept = table.thinned(np.array([time for time, _ in listed]))
    fixes = [(time, atlas.locate(load())) for time, load in compress(listed, kept)]
    if refused := sum(not fix.accepted for _, fix in fixes):
        warnings.append(f"the appearance model refused {refused} of {len(fixes)} images")
    return [Measurement.appearance(time, fix, camera) for time, fix in fixes if fix.accepted]


def _targets(
    tables: Mapping[str, _Table], recording: Recording | Footage | None, metric: bool
) -> tuple[dict[int, Sequence[Detection]], dict[str, Any]]:
    if (table := tables.get("targets")) is None:
        return {}, {}
    if recording is None or (not metric and ("height" in table or "ground" in table)):
        raise InputError(f"{table.place}: targets need a [camera], and their cues a metric source")
    options: dict[str, Any] = {"acceleration_sigma": table.positive("acceleration_sigma", 1.5)}
    if "ground" in table:
        nx, ny, nz, level = table.numbers("ground", (4,))
        options["ground"] = Ground((nx, ny, nz), level, sigma=table.positive("ground_sigma", 0.2))
    found = read_detections(
        table.file("file"),
        recording.frame_numbers,
        pixel_sigma=tables["camera"].positive("pixel_sigma", 1.0),
        size=TargetSize(table.positive("height")) if "height" in table else None,
        class_sizes=metric,
    )
    return dict(zip(recording.frame_numbers.tolist(), found, strict=True)), options
