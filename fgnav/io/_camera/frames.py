"""The one rule by which times, poses and detections find their frames.

What names an image, a frame number or a time goes by that. A file that names none has a line for
each frame, or else line i is frame i's, as for an excerpt of a longer recording.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Protocol

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.errors import InputError
from fgnav.factors import Odometry, Trajectory
from fgnav.factors.internal import mounting_on_level_body
from fgnav.io._files.images import IMAGE_SUFFIXES
from fgnav.io._files.notes import collected_notes, counted, note
from fgnav.io._files.stamps import TIME_COLUMN, in_order, require_overlap, seconds_of, span
from fgnav.io._files.table import Table, read_log, read_table
from fgnav.io._files.text import PathLike
from fgnav.io._logs.trajectories import FRAME_COLUMN, PoseLog, read_poses


class TimedFrames(Protocol):
    """Frames with numbers and times: a `Recording`, or `Footage`."""

    @property
    def frame_numbers(self) -> Ints: ...

    @property
    def times(self) -> Floats: ...


@dataclass(frozen=True, eq=False)
class TimeList:
    """Times in the file's order, with the frame numbers that it gives them; or in order of time,
    with their images' names."""

    times: Floats
    frames: Ints | None = None
    names: list[str] | None = None


def read_times(path: PathLike) -> TimeList:
    """One time a line, `frame time`, or a list of times and images in either order."""
    with collected_notes():
        names_images = image_column(read_log(path)) is not None
    # Where lines count the frames, none can be set aside.
    table = read_log(path) if names_images else read_table(path)
    if (images := image_column(table)) is not None:
        names = [name.replace("\\", "/") for name in table.texts(images)]
        if table.header_with(TIME_COLUMN) is None and images == 0:
            table.select({"file": (), **TIME_COLUMN})
        else:
            table.select(TIME_COLUMN)
        whole = np.array([PurePosixPath(name).suffix.lower() in IMAGE_SUFFIXES for name in names])
        rows = in_order(times := seconds_of(table), path, valid=whole)
        return TimeList(times[rows], names=[names[row] for row in rows])
    numbered = {**FRAME_COLUMN, **TIME_COLUMN}
    if table.header_with(numbered) or not (
        table.width == 1 or table.header_with(TIME_COLUMN) or table.first_row[1][-1:].isalpha()
    ):
        frames = table.select(numbered).integers("frame")
        table.require_unique("frame", frames)
        return TimeList(seconds_of(table), frames)
    return TimeList(seconds_of(table.select(TIME_COLUMN)))


def image_column(table: Table) -> int | None:
    """The first column that holds the names of image files."""
    suffixes = (PurePosixPath(cell).suffix.lower() for cell in table.first_row)
    return next((at for at, suffix in enumerate(suffixes) if suffix in IMAGE_SUFFIXES), None)


def lines_for(path: PathLike, count: int, frame_numbers: Ints) -> Ints:
    """Which line belongs to each frame, in a file that has no numbers."""
    if count == len(frame_numbers):
        return np.arange(count)
    first, last = frame_numbers[[0, -1]].tolist()
    if count == last - first + 1:
        return np.asarray(frame_numbers - first)
    if first >= 0 and last < count:
        return frame_numbers
    raise InputError(f"{path}: there are {count} lines, but the frames run from {first} to {last}")


def frames_meant(stated: Ints, frame_numbers: Ints, path: PathLike) -> Ints:
    """The index of the frame that each of a file's frame numbers means, or -1.

    A file counts the frames from 0, whatever their own numbers, if it has a frame 0 that they
    lack, or none of their numbers, and stays within their count.
    """
    order = np.argsort(frame_numbers)
    at = order[np.searchsorted(frame_numbers, stated, sorter=order).clip(max=len(order) - 1)]
    found = frame_numbers[at] == stated
    counts = len(stated) > 0 and 0 <= stated.min() <= stated.max() < len(frame_numbers)
    if counts and frame_numbers.min() > 0 and (stated.min() == 0 or not found.any()):
        note(f"{path}: its frame 0 is taken for the recording's first, {frame_numbers[0]}")
        return stated
    return np.where(found, at, -1)


def frame_times(
    path: PathLike | None, frame_numbers: Ints, files: Sequence[Path] | None = None
) -> Floats:
    """Each frame's time. Without a file, that is its number."""
    if path is None:
        return frame_numbers.astype(float)
    listed = read_times(path)
    stems = [PurePosixPath(name).stem for name in listed.names or ()]
    line_of = {stem: line for line, stem in enumerate(stems)}
    if files and any(file.stem in line_of for file in files):
        for file in (file for file in files if file.stem not in line_of):
            raise InputError(f"{path}: there is no time for {file.name}")
        lines = np.array([line_of[file.stem] for file in files])
    elif listed.frames is None:
        lines = lines_for(path, len(listed.times), frame_numbers)
    else:
        lines = np.full(len(frame_numbers), -1)
        meant = frames_meant(listed.frames, frame_numbers, path)
        lines[meant[meant >= 0]] = np.flatnonzero(meant >= 0)
        for number in frame_numbers[lines < 0]:
            raise InputError(f"{path}: there is no time for frame {number}")
    stamps: Floats = listed.times[lines]
    for index in np.flatnonzero(np.diff(stamps) <= 0).tolist():
        before, after = frame_numbers[index : index + 2]
        raise InputError(f"{path}: the time of frame {after} is not later than frame {before}'s")
    return stamps


def read_truth(path: PathLike, recording: TimedFrames) -> Trajectory:
    """The camera's true poses at the times of those frames that the file covers.

    A body's poses, such as EuRoC's, become the camera's by the mounting in its calibration.

    Args:
        recording: A `Recording`, or `Footage`.

    Raises:
        InputError: The file is missing or bad, or covers fewer than two of the frames.
    """
    log = _of_camera(path, getattr(recording, "stated_mounting", None))
    return at_frames(path, log, recording.frame_numbers, recording.times)[0]


def poses_at_frames(path: PathLike, frame_numbers: Ints, times: Floats) -> Trajectory:
    """The poses as they stand in the file."""
    return at_frames(path, read_poses(path), frame_numbers, times)[0]


def _of_camera(path: PathLike, mounting: gtsam.Pose3 | None) -> PoseLog:
    log = read_poses(path)
    if not log.of_body:
        if mounting is not None and log.times is not None:  # KITTI's are always the camera's
            note(f"{path}: its poses are taken for the camera's, so T_BS is not applied")
        return log
    if mounting is None and log.planar:
        note(f"{path}: these poses are planar; the camera is taken to be level and to look ahead")
        mounting = mounting_on_level_body(None)
    if mounting is None:
        note(f"{path}: these are a body's poses, but the camera's file has no mounting (T_BS)")
        return log
    return PoseLog(log.poses @ mounting.matrix(), log.times, log.frames)


def at_frames(
    path: PathLike, log: PoseLog, frame_numbers: Ints, times: Floats
) -> tuple[Trajectory, Bools]:
    """The poses of the frames that have one, and which those are."""
    if log.frames is not None:
        meant = frames_meant(log.frames, frame_numbers, path)
        covered = np.isin(np.arange(len(times)), meant)
        if covered.sum() < min(2, len(times)):
            raise InputError(f"{path}: it has {covered.sum()} of the recording's frame numbers")
        return Trajectory(times[covered], log.poses[meant >= 0]), covered
    if log.times is None:
        lines = lines_for(path, len(log.poses), frame_numbers)
        return Trajectory(times, log.poses[lines]), np.ones(len(times), dtype=bool)
    # Frame numbers that stand in for times can overlap real times by accident.
    numbered = np.array_equal(times, frame_numbers) or np.array_equal(times, range(len(times)))
    if numbered and np.any(log.times % 1):
        raise InputError(f"{path}: its times run {span(log.times)}; give the frames' times too")
    require_overlap(path, log.times, times)
    trajectory = Trajectory(log.times, log.poses)
    covered = trajectory.covers(times)
    if covered.sum() < min(2, len(times)):
        raise InputError(f"{path}: it covers only {span(log.times)} of the frames' {span(times)}")
    if missed := int((trajectory.covers(times, max_gap=np.inf) & ~covered).sum()):
        note(f"{path}: {counted(missed, 'frame')} in its dropouts, where it gives no pose")
    return trajectory.at(times[covered]), covered


def read_odometry(
    path: PathLike | None,
    sigma: tuple[float, float] | None,
    frame_numbers: Ints,
    times: Floats,
    mounting: gtsam.Pose3 | None,
) -> tuple[gtsam.Pose3 | None, list[Odometry | None]]:
    """The camera's first pose, and the step that leads to each frame; None in a dropout."""
    if (path is None) != (sigma is None):
        raise InputError("odometry and its sigmas (metres, radians) must be given together")
    steps: list[Odometry | None] = [None] * len(times)
    if path is None or sigma is None:
        return None, steps
    trajectory, covered = at_frames(path, _of_camera(path, mounting), frame_numbers, times)
    if not (covered[:2].all() and covered[-1]):
        raise InputError(
            f"{path}: it covers only {span(trajectory.times)} of the frames' {span(times)}"
        )
    poses = zip(np.flatnonzero(covered).tolist(), map(gtsam.Pose3, trajectory.poses), strict=True)
    for (before, start), (after, end) in pairwise(poses):
        if after == before + 1:
            steps[after] = Odometry(start.between(end), *sigma)
    return gtsam.Pose3(trajectory.poses[0]), steps
