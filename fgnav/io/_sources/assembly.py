"""From the tables of a sources file to `Sources`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.factors import Camera, Detection, Ground, Odometry, TargetSize
from fgnav.fusion import Measurement, Sources
from fgnav.fusion.internal import (
    ImuLog,
    RecordedFrames,
    SensorLog,
    WheelLog,
    axes_on_vehicle,
    height_misfit,
    height_trend,
)
from fgnav.io._camera.recording import demo_files
from fgnav.io._camera.targets import read_detections
from fgnav.io._files.notes import collected_notes, note
from fgnav.io._files.stamps import require_overlap
from fgnav.io._logs.trajectories import PoseLog
from fgnav.io._sources import measurements, motion
from fgnav.io._sources.clock_step import clock_steps, set_back
from fgnav.io._sources.further import further_log, further_measurements, names_of
from fgnav.io._sources.measurements import FixLog
from fgnav.io._sources.rig import RigRecording, read_rig
from fgnav.io._sources.tables import KEYS, Document, SourceTable

_POSE_RATE = 10.0  # a second, with an IMU or wheels and no camera
_MOST_POSES = 5_000_000
_Tables = Mapping[str, SourceTable]
_Arrivals = list[tuple[float, Measurement]]


@dataclass
class _MotionLogs:
    """Planar odometry counts as `wheels`, and then only gives the first pose."""

    imu: ImuLog | None
    wheels: WheelLog | None
    odometry: PoseLog | None
    odometry_is_wheels: bool = False

    def logs(self, names: Mapping[str, str]) -> Iterator[SensorLog]:
        if self.imu is not None:
            yield replace(self.imu, name=names["imu"])
        if self.wheels is not None:
            yield replace(self.wheels, name=names.get("wheels", "wheels"))

    def times(self) -> dict[str, Floats]:
        logs = {"imu": self.imu, "wheels": None if self.odometry_is_wheels else self.wheels}
        timed = {name: log.times for name, log in logs.items() if log is not None}
        if self.odometry is not None and self.odometry.times is not None:
            timed["odometry"] = self.odometry.times
        return timed


def assemble(
    document: Document, path: Path, warnings: list[str], *, causal: bool = False
) -> Sources:
    """Read all that the tables name, relative to `path`. Images are read later, as needed."""
    every = [SourceTable(path, kind, keys) for kind, keys in document]
    with collected_notes(warnings):
        sources = _assemble(every, path, warnings, causal)
    files = dict.fromkeys([path, *(file for table in every for file in table.files)])
    return replace(sources, files=tuple(files))


def demo_sources() -> Sources:
    """Both cameras of the tracks that `demo_recording` has one of."""
    tracks, calibration = demo_files()
    return assemble(
        [("camera", {"input": str(tracks), "calibration": str(calibration)})], tracks, []
    )


def _assemble(
    every: Sequence[SourceTable], path: Path, warnings: list[str], causal: bool
) -> Sources:
    tables = {table.kind: table for table in reversed(every)}
    cameras = [table for table in every if table.kind == "camera"]
    rig, moving = read_rig(cameras, warnings) if cameras else None, _motion(tables)
    fixes = measurements.fix_log(tables["fixes"]) if "fixes" in tables else None
    if fixes and (clocks := [rig.times] if rig else list(moving.times().values())):
        fixes = fixes.on_the_day_of(float(clocks[0][0]))
    fixes, stepped = (fixes, ()) if causal else _mend_clock(every, moving, fixes)
    fixes, learnt = _fit_to_vehicle(
        tables, moving, fixes, has_camera=rig is not None, causal=causal
    )
    names = names_of([table for table in every if table.kind not in ("camera", "start", "targets")])
    by_table = _measurements(names, tables, fixes)
    by_source = {names[table]: own for table, own in by_table.items()}
    further = [
        further_log(table, name)
        for table, name in names.items()
        if table not in by_table and (table is not tables[table.kind] or table.kind not in KEYS)
    ]
    measured = [entry for own in by_source.values() for entry in own]
    times = rig.times if rig else _pose_times(path, tables, moving, measured)
    numbers = rig.numbers if rig else np.arange(len(times))
    stamps = {table: np.array([m.time for _, m in own]) for table, own in by_table.items() if own}
    for table, own_times in (stamps | {tables[k]: t for k, t in moving.times().items()}).items():
        require_overlap(table.place, own_times, times)
    first, steps = _odometry(tables, moving, rig, numbers, times)
    estimated = _estimate_offsets(every, moving, {table: names[table] for table in by_table})
    metric = bool(first or measured or moving.imu or moving.wheels)
    detections, targets = _targets(tables, rig, metric)
    mounted_imu = moving.imu if moving.imu and moving.imu.has_axes else None
    lenses = rig.cameras if rig else ()
    as_wheels = {tables["odometry"]: "wheels"} if moving.odometry_is_wheels else {}
    return Sources(
        times,
        numbers,
        RecordedFrames(times, rig.seen if rig else None, steps, detections, lenses, mounted_imu),
        camera=rig.cameras[0] if rig else None,
        rig=lenses,
        pixel_sigma=rig.pixel_sigma if rig else 1.0,
        refine_lens=rig.nominal if rig else False,
        correct_lens=not (rig and rig.exact),
        measurements=measured,
        estimated_offsets=estimated,
        logs=[
            *moving.logs({table.kind: names[table] for table in tables.values() if table in names}),
            *further,
        ],
        origin=fixes.origin if fixes else None,
        start=_start(tables, None if moving.imu else first),
        targets=targets,
        warnings=warnings,
        looked_ahead=(*stepped, *learnt),
        _tables=dict.fromkeys(every, "") | names | as_wheels,
        _stated={names[table]: measurements.stated_options(table) for table in by_table},
    )


def _motion(tables: _Tables) -> _MotionLogs:
    found = _MotionLogs(
        motion.imu_log(tables["imu"]) if "imu" in tables else None,
        motion.wheel_log(tables["wheels"]) if "wheels" in tables else None,
        motion.odometry_log(tables["odometry"]) if "odometry" in tables else None,
    )
    if found.odometry and not found.wheels:
        found.wheels = motion.as_wheels(tables["odometry"], found.odometry)
        found.odometry_is_wheels = found.wheels is not None
    found.imu = found.imu and motion.beside_wheels(tables["imu"], found.imu, found.wheels)
    return found


def _mend_clock(
    every: Sequence[SourceTable], moving: _MotionLogs, fixes: FixLog | None
) -> tuple[FixLog | None, tuple[str, ...]]:
    """Take the steps out of the logger's clock, if these logs are all that it has stamped."""
    kinds = [table.kind for table in every if table.kind not in ("start", "targets")]
    are_all = len(set(kinds) & {"imu", "odometry", "fixes"}) == len(kinds)
    if not (are_all and moving.wheels and moving.odometry_is_wheels):
        return fixes, ()
    steps = clock_steps(
        moving.wheels, [*moving.times().values(), *([fixes.times] if fixes else [])]
    )
    for time, seconds in steps:
        note(
            f"the clock steps ahead by {seconds:.3f} s near {time:.0f} s; later stamps are set back"
        )

    def mended(log: Any) -> Any:
        return None if log is None else replace(log, times=set_back(log.times, steps))

    moving.imu, moving.wheels, moving.odometry = map(
        mended, (moving.imu, moving.wheels, moving.odometry)
    )
    return mended(fixes), ("the steps of the clock",) * bool(steps)


def _fit_to_vehicle(
    tables: _Tables, moving: _MotionLogs, fixes: FixLog | None, *, has_camera: bool, causal: bool
) -> tuple[FixLog | None, tuple[str, ...]]:
    """Find how an IMU sits on a vehicle with wheels, and check the fixes' heights against both.

    Also gives what was learnt by that.
    """
    if (imu := moving.imu) is None:
        return fixes, ()
    table, wheels, learnt = tables["imu"], moving.wheels, list[str]()
    if wheels is not None:
        require_overlap(table.place, imu.times, wheels.times)
    if table.estimates("angles") or (wheels and not (table.is_mounted or has_camera)):
        if causal or (has_camera and wheels is None):
            moving.imu = replace(imu, has_axes=False)
        else:
            moving.imu, found = axes_on_vehicle(imu, wheels)
            imu, learnt = moving.imu, ["the axes of imu"]
            note(f"imu: {found}")
    if fixes is None or wheels is None or causal:
        return fixes, tuple(learnt)
    misfit = height_misfit(imu, wheels, fixes.times, fixes.points[:, 2])
    if misfit <= max(3 * (sigma := float(np.median(fixes.sigmas[:, 2]))), 3.0):
        return fixes, tuple(learnt)
    note(
        f"fixes: their heights, with a sigma of {sigma:.2g} m, stray by {misfit:.1f} m from the "
        "climb that the IMU and the wheels show; only their trend over kilometres is used"
    )
    heights = height_trend(wheels, fixes.times, fixes.points[:, 2])
    return fixes.with_heights(heights, misfit), (*learnt, "that the fixes' heights are poor")


def _measurements(
    names: Mapping[SourceTable, str], tables: _Tables, fixes: FixLog | None
) -> dict[SourceTable, _Arrivals]:
    found = {}
    for table, name in names.items():
        if table.kind in ("fixes", "landmarks", "appearance"):
            is_first = fixes is not None and table is tables["fixes"]
            own = (
                measurements.fixes(table, fixes)
                if fixes and is_first
                else further_measurements(table, fixes)
            )
            named = own if name == table.kind else [replace(each, source=name) for each in own]
            found[table] = measurements.arrivals(table, named)
    return found


def _pose_times(path: Path, tables: _Tables, moving: _MotionLogs, measured: _Arrivals) -> Floats:
    logs = moving.times()
    if moving.odometry is not None and moving.imu is None:
        times = logs.get("odometry", np.arange(float(len(moving.odometry.poses))))
        return times[tables["odometry"].thinned(times)]
    if not logs:
        if not measured:
            raise InputError(f"{path}: it names no camera, no odometry and no measurements")
        return np.unique([measurement.time for _, measurement in measured])
    name, own = next(iter(logs.items()))
    for other in logs.values():
        require_overlap(tables[name].place, own, other)
    first, last = own[[0, -1]]
    if "odometry" in logs and not moving.odometry_is_wheels:
        first, last = max(first, logs["odometry"][0]), min(last, logs["odometry"][-1])
    rate = tables[name].positive("rate", _POSE_RATE)
    if (count := (last - first) * rate) > min(_MOST_POSES, 100 * len(own)):
        raise tables[name].error(
            f"its {len(own)} samples span {last - first:.3g} s, too long for {rate:g} poses a "
            "second; is a stamp wrong?"
        )
    return np.asarray(first + np.arange(int(count + 1e-6) + 1) / rate)


def _odometry(
    tables: _Tables, moving: _MotionLogs, rig: RigRecording | None, numbers: Ints, times: Floats
) -> tuple[gtsam.Pose3 | None, Sequence[Odometry | None] | None]:
    if (log := moving.odometry) is None:
        return None, None
    table, mounting = tables["odometry"], tables["odometry"].pose()
    if table.flag("of_camera", False):
        if rig is None or table.is_mounted or moving.odometry_is_wheels:
            raise table.error("of_camera needs a [camera] and sigmas, and no mounting of its own")
        mounting = rig.cameras[0].body_T_camera
    if not moving.odometry_is_wheels or log.times is None:
        return motion.odometry_steps(table, log, mounting, numbers, times)
    nearest = int(np.abs(log.times - times[0]).argmin())
    return gtsam.Pose3(log.poses[nearest]) * mounting.inverse(), None


def _estimate_offsets(
    every: Sequence[SourceTable], moving: _MotionLogs, measured: Mapping[SourceTable, str]
) -> tuple[str, ...]:
    """Switch on the estimates of the logs' offsets, and give the measurements that have one.

    The poses keep the camera's clock, or else the IMU's. To estimate the offset of that sensor is
    to estimate the others'.
    """
    kinds = {table.kind for table in every}
    asked = {table.kind for table in every if table.estimates("time_offset")}
    clock = next((kind for kind in ("camera", "imu", "odometry", "wheels") if kind in kinds), None)
    wheels = "odometry" if moving.odometry_is_wheels else "wheels"
    others: set[str] = set()
    if clock in asked:
        others = (
            {"imu"}
            if {"camera", "imu"} <= kinds
            else kinds & {wheels, *(table.kind for table in measured)}
        )
        asked = (asked | others) - {clock}
        clock = clock if asked else None
    for table in (table for table in every if table.estimates("time_offset")):
        if clock is None:
            raise table.error("a time offset can only be estimated beside a sensor of the motion")
        if table.kind == "odometry" != wheels and table.kind in asked:
            raise table.error("only planar odometry without sigmas has its time offset estimated")
    option = {"estimate_time_offset": True}
    # A camera shows an IMU's offset so sharply that it is always looked for.
    if ("imu" in asked or "camera" in kinds) and moving.imu:
        moving.imu = replace(moving.imu, options={**moving.imu.options, **option})
    if wheels in asked and moving.wheels:
        moving.wheels = replace(moving.wheels, options={**moving.wheels.options, **option})
    shifted = (
        table for table in measured if table.estimates("time_offset") or table.kind in others
    )
    return tuple(measured[table] for table in shifted)


def _start(tables: _Tables, first: gtsam.Pose3 | None) -> tuple[gtsam.Pose3, Floats] | None:
    if table := tables.get("start"):
        return table.start()
    if "fixes" in tables or "appearance" in tables:
        return None
    if "landmarks" in tables:
        raise tables["landmarks"].error("landmarks need a [start], or positions")
    return None if first is None else (first, np.full(6, 1e-6))


def _targets(
    tables: _Tables, rig: RigRecording | None, metric: bool
) -> tuple[Sequence[Sequence[Detection]] | None, dict[str, Any]]:
    if (table := tables.get("targets")) is None:
        return None, {}
    metric = metric or (rig is not None and (len(rig.cameras) > 1 or "depth" in tables["camera"]))
    if rig is None or (not metric and {"height", "ground", "camera_height"} & table.values.keys()):
        raise table.error("targets need a [camera], and their cues a metric source")
    options = target_options(table, rig.cameras[0])
    if "file" not in table:  # they are found in the images
        return None, options
    found = read_detections(
        table.file("file"),
        rig.numbers,
        pixel_sigma=rig.pixel_sigma,
        size=TargetSize(table.positive("height")) if "height" in table else None,
        class_sizes=metric,
        image_size=rig.cameras[0].size,
    )
    return found, options


def target_options(table: SourceTable, camera: Camera) -> dict[str, Any]:
    options: dict[str, Any] = {"acceleration_sigma": table.positive("acceleration_sigma", 1.5)}
    sigma, mounting = table.positive("ground_sigma", 0.2), camera.body_T_camera
    if "ground" in table and "camera_height" in table:
        raise table.error("give either ground or camera_height")
    if "ground" in table:
        nx, ny, nz, level = table.numbers("ground", (4,))
        options["ground"] = Ground((nx, ny, nz), level, sigma=sigma)
    elif "camera_height" in table:
        pitch = float(table.numbers("camera_pitch", (), 0))
        up = mounting.rotation().rotate([0.0, -np.cos(pitch), -np.sin(pitch)])
        level = up @ mounting.translation() - table.positive("camera_height")
        options["ground"] = Ground(up, level, sigma=sigma, on_body=True)
    return options
