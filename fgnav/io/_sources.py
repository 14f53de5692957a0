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
from fgnav.factors.internal import checked_frame, mounting_on_level_body
from fgnav.fusion import Measurement, Sources
from fgnav.fusion.internal import ImuLog
from fgnav.io._camera.footage import Footage, is_footage, read_footage
from fgnav.io._camera.frames import poses_at_frames
from fgnav.io._camera.recording import Recording, read_recording
from fgnav.io._camera.targets import read_detections
from fgnav.io._files.documents import read_toml
from fgnav.io._files.stamps import require_overlap
from fgnav.io._files.text import PathLike, located
from fgnav.io._ground.meadows import read_meadow_map
from fgnav.io._ground.robot_log import read_image_list, read_sightings
from fgnav.io._logs.fixes import read_fixes
from fgnav.io._logs.imu import read_imu
from fgnav.io._logs.trajectories import read_trajectory

SOURCES_VERSION = 1
_MOUNTED = ("position", "angles", "transform", "rate")
_IMU_NOISES = ("gyro_noise", "accel_noise", "gyro_walk", "accel_walk")
_KEYS = {
    "start": ("position", "angles", "position_sigma", "rotation_sigma"),
    "camera": ("input", "calibration", "times", "pixel_sigma", *_MOUNTED),
    "odometry": ("file", "position_sigma", "rotation_sigma", *_MOUNTED),
    "fixes": ("file", "sigma", "position", "transform", "rate", "delay"),
    "imu": ("file", *_IMU_NOISES, *_MOUNTED),
    "landmarks": ("file", "map", "bearing_sigma", "range_sigma", *_MOUNTED, "delay"),
    "appearance": ("model", "images", *_MOUNTED, "delay"),
    "targets": ("file", "acceleration_sigma", "height", "ground", "ground_sigma"),
}
_IMU_POSES = 10.0  # a second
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
        if "transform" in self:
            return self._transform()
        position, angles = (self.numbers(key, (3,), (0, 0, 0)) for key in ("position", "angles"))
        return gtsam.Pose3(gtsam.Rot3.RzRyRx(*angles), position)

    def camera_mounting(self) -> gtsam.Pose3:
        return self.pose() if "transform" in self else self.pose() * mounting_on_level_body(None)

    def _transform(self) -> gtsam.Pose3:
        if "position" in self or "angles" in self:
            raise InputError(f"{self.place}: give either transform, or position and angles")
        with located(self.place):
            given = self._values["transform"]
            nested = isinstance(given, list) and all(isinstance(row, list) for row in given)
            numbers = finite_array(given, "transform", (None, 4) if nested else (None,)).ravel()
        if numbers.size not in (12, 16) or np.any(
            numbers[12:] != [0, 0, 0, 1][: numbers.size - 12]
        ):
            raise InputError(f"{self.place}: transform must be a 3x4 or 4x4 matrix, row by row")
        rotation, position = numbers.reshape(-1, 4)[:3, :3], numbers[3:12:4]
        if np.abs(rotation @ rotation.T - np.eye(3)).max() > 0.01 or np.linalg.det(rotation) < 0:
            raise InputError(f"{self.place}: the first three columns of transform are no rotation")
        return gtsam.Pose3(gtsam.Rot3.ClosestTo(rotation), position)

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
    fixes, origin = _fixes(tables["fixes"]) if "fixes" in tables else ([], None)
    imu = _imu(tables["imu"]) if "imu" in tables else None
    readers = {"fixes": lambda *_: fixes, "landmarks": _landmarks, "appearance": _appearance}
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
        times = _pose_times(path, tables, measurements, imu)
        numbers = np.arange(len(times))
    for name, own in by_source.items():
        if own:
            require_overlap(tables[name].place, np.array([m.time for _, m in own]), times)
    if imu is not None:
        require_overlap(tables["imu"].place, imu.times, times)
    first, steps = _odometry(tables.get("odometry"), numbers, times)
    detections, targets = _targets(tables, recording, bool(first or measurements or imu))

    def frames() -> Iterator[tuple[Frame, Sequence[Detection]]]:
        if recording is None:
            nothing = np.zeros(0, np.int64), np.zeros((0, 2))
            for time, step in zip(times.tolist(), steps, strict=True):
                yield checked_frame(time, *nothing, step), ()
            return
        seen = _frames(recording, kept)
        for number, frame, step in zip(numbers.tolist(), seen, steps, strict=True):
            yield replace(frame, odometry=step), detections.get(number, ())

    return Sources(
        times,
        numbers,
        frames,
        camera=recording.camera if recording else None,
        pixel_sigma=tables["camera"].positive("pixel_sigma", 1.0) if recording else 1.0,
        measurements=measurements,
        logs=[imu] if imu else [],
        origin=origin,
        start=_start(tables, None if imu else first),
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
    from fgnav.vision import FeatureTracker

    features = FeatureTracker(recording.camera)
    images = compress(zip(recording.times.tolist(), recording.images(), strict=True), kept)
    return (features.add_image(time, image) for time, image in images)


def _pose_times(
    path: PathLike, tables: Mapping[str, _Table], measurements: _Timed, imu: ImuLog | None
) -> Floats:
    first, last = (-np.inf, np.inf)
    if table := tables.get("odometry"):
        times = read_trajectory(table.file("file")).times
        if imu is None:
            return times[table.thinned(times)]
        require_overlap(tables["imu"].place, imu.times, times)
        first, last = times[[0, -1]]
    if imu is not None:
        first, last = max(first, imu.times[0]), min(last, imu.times[-1])
        rate = tables["imu"].positive("rate", _IMU_POSES)
        return np.asarray(first + np.arange(int((last - first) * rate + 1e-6) + 1) / rate)
    if not measurements:
        raise InputError(f"{path}: it names no camera, no odometry and no measurements")
    return np.unique([measurement.time for _, measurement in measurements])


def _odometry(
    table: _Table | None, numbers: Ints, times: Floats
) -> tuple[gtsam.Pose3 | None, list[Odometry | None]]:
    if table is None:
        return None, [None] * len(times)
    trajectory = poses_at_frames(table.file("file"), numbers, times, whole=True)
    poses = [gtsam.Pose3(pose) * table.pose().inverse() for pose in trajectory.poses]
    sigmas = table.positive("position_sigma"), table.positive("rotation_sigma")
    return poses[0], [None, *(Odometry(a.between(b), *sigmas) for a, b in pairwise(poses))]


def _imu(table: _Table) -> ImuLog:
    noises = {name: table.positive(name) for name in _IMU_NOISES if name in table}
    return ImuLog(*read_imu(table.file("file")), {**noises, "body_T_imu": table.pose()})


def _fixes(table: _Table) -> tuple[list[Measurement], tuple[float, float, float] | None]:
    log, lever = read_fixes(table.file("file")), table.pose().translation()
    sigmas = np.full(len(log.times), table.positive("sigma")) if log.sigmas is None else log.sigmas
    parts = zip(log.times.tolist(), log.points, sigmas, strict=True)
    return [Measurement.fix(*each, lever=lever) for each in parts], log.origin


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
    from fgnav.appearance import SequenceLocator
    from fgnav.io._appearance.atlas import read_atlas

    atlas, listed = read_atlas(table.file("model")), read_image_list(table.file("images"))
    listed.sort(key=lambda entry: entry[0])
    camera = Camera(1, 1, 0, 0, body_T_camera=table.camera_mounting())
    kept = table.thinned(np.array([time for time, _ in listed]))
    locator = SequenceLocator(atlas, independent=True)
    fixes = [(time, locator.locate(load())) for time, load in compress(listed, kept)]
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
