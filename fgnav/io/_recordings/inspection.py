"""What a recording holds, for a person to read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.sampling import dropouts
from fgnav.errors import InputError
from fgnav.fusion.internal import axis_name, baseline_reasons, baselines
from fgnav.io._camera.footage import Stream, size_text
from fgnav.io._files.notes import collected_notes
from fgnav.io._files.text import PathLike
from fgnav.io._recordings.description import Description, FoundSensor
from fgnav.io._recordings.layouts import describe
from fgnav.io._sources import measurements, motion
from fgnav.io._sources.assembly import assemble
from fgnav.io._sources.cameras import read_channel, read_depth
from fgnav.io._sources.tables import SourceTable, document_text


@dataclass(frozen=True)
class Listing:
    """One sensor, topic or file of a recording.

    Attributes:
        kind: Its table in a sources file, or `depth`; empty for what fgnav does not read.
        detail: Its type, size and calibration, in words.
        rate, seconds: Its usual rate in Hz, and its span; None if it has fewer than two times.
        gaps: The start and end of each dropout, in seconds.
        reason: Why it is not used.
    """

    name: str
    kind: str
    detail: str
    count: int | None
    rate: float | None
    seconds: float | None
    gaps: tuple[tuple[float, float], ...]
    used: bool
    reason: str


@dataclass(frozen=True)
class Inspection:
    """What `inspect_recording` found.

    Attributes:
        layout: The kind of recording, in words.
        missing: What the recording lacks, and what that costs.
        sources: The text of the sources file that `read_sources` would use; None if no sensor is
            usable.
    """

    layout: str
    sensors: tuple[Listing, ...]
    missing: tuple[str, ...]
    warnings: tuple[str, ...]
    sources: str | None


def inspect_recording(
    path: PathLike, *, use: list[str] | None = None, camera: PathLike | None = None
) -> Inspection:
    """List what a recording holds. The arguments are those of `read_sources`.

    Raises:
        InputError: The path is missing or is no recording, or `use` names no usable sensor.
    """
    with collected_notes() as warnings:
        description = describe(Path(path), camera)
    for each in (each for each in description.found if each.usable and not each.part_of):
        try:
            with collected_notes():  # those of the sensors in use come below
                _measure(each, description)
        except InputError as error:
            each.problem = str(error)
    for each in (each for each in description.found if each.camera and not each.camera.usable):
        each.problem = each.problem or "its camera cannot be used"
    chosen = description.choose(use)
    document, remarks = description.document(chosen), description.remarks(chosen, by_default=False)
    missing = _missing({each.kind for each in chosen}, sum(e.kind == "camera" for e in chosen))
    if chosen:
        try:
            rig = assemble(document, description.path, warnings).rig
        except InputError as error:
            missing.insert(0, f"these sensors cannot be used together as they are: {error}")
        else:
            cameras = [each for each in chosen if each.kind == "camera"]
            for each, baseline in zip(cameras[1:], baselines(rig), strict=False):
                each.what += f", baseline {baseline:.4g} m"
            warnings += [f"{each.finding}; {each.advice}" for each in baseline_reasons(rig)]
    heading = [f"The sensors of {description.path}, for fgnav fuse.", *remarks]
    return Inspection(
        description.layout,
        tuple(_listing(each, (each.part_of or each) in chosen) for each in description.found),
        tuple(missing),
        tuple(dict.fromkeys([*remarks, *warnings])),
        document_text(document, heading) if chosen else None,
    )


def _measure(found: FoundSensor, description: Description) -> None:
    """Read its table, for its times and a few facts."""
    kind, keys = (
        ("camera", found.camera.keys | found.keys) if found.camera else (found.kind, found.keys)
    )
    table, facts = SourceTable(description.path, kind, found.pair or keys), ""
    times: Floats | None = None
    if found.kind == "camera":
        channel = read_channel(table)
        times, lens = channel.times, channel.cameras[-1 if found.pair and keys["index"] else 0]
        size = size_text(channel.content.size) if isinstance(channel.content, Stream) else "tracks"
        model = lens.model if any(lens.distortion) else "no distortion"
        facts = ", ".join(
            part for part in (size, f"fx {lens.fx:.1f}", model) if part not in found.what
        )
        place = lens.body_T_camera.translation()
        facts += ", at ({:.3f}, {:.3f}, {:.3f})".format(*place) if place.any() else ""
    elif found.kind == "depth":
        stream, _ = read_depth(table)
        times, facts = stream.times, "" if found.what else size_text(stream.size)
    elif kind == "imu":
        imu = motion.imu_log(table)
        times, up = imu.times, axis_name(imu.accel.mean(axis=0))
        facts = "a gyro alone" if isinstance(imu, motion.GyroLog) else f"{up} is up"
    elif kind == "wheels":
        wheels = motion.wheel_log(table)
        times, facts = wheels.times, f"{np.nansum(np.hypot(*wheels.steps[:, :2].T)):.1f} m"
    elif kind == "odometry":
        log = motion.odometry_log(table)
        steps = np.linalg.norm(np.diff(log.poses[:, :3, 3], axis=0), axis=1)
        times, facts = log.times, f"{steps.sum():.1f} m"
    elif kind == "fixes":
        fixes = measurements.fix_log(table)
        times, facts = fixes.times, f"sigma {np.median(fixes.sigmas[:, :2]):.2g} m"
        facts += ", from {:.5f}, {:.5f} degrees".format(*fixes.origin) if fixes.origin else ""
    found.times = found.times if times is None else times
    found.what = ", ".join(filter(None, (found.what, facts)))


def _listing(found: FoundSensor, used: bool) -> Listing:
    times = np.zeros(0) if found.times is None else found.times
    count = found.count if found.count is not None or found.times is None else len(times)
    timed, lost = len(times) > 1, np.flatnonzero(dropouts(times)).tolist()
    reason = found.problem or found.passed_over or ("not chosen" if found.kind else "")
    return Listing(
        found.name,
        found.kind,
        found.what,
        count,
        float(1 / np.median(np.diff(times))) if timed else None,
        float(times[-1] - times[0]) if timed else None,
        tuple((float(times[index]), float(times[index + 1])) for index in lost),
        used,
        "" if used else reason,
    )


def _missing(kinds: set[str], cameras: int) -> list[str]:
    lacks = {
        "a calibrated camera, odometry, wheels or fixes: nothing gives a path": kinds <= {"imu"},
        "a second camera, depth, an IMU, odometry or fixes: the scale is arbitrary": (
            kinds == {"camera"} and cameras == 1
        ),
        "a camera, an IMU or odometry: the orientation is unknown": kinds == {"fixes"},
    }
    return [text for text, holds in lacks.items() if holds]
