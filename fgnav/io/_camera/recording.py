"""A recording from its files: feature tracks, with their times, odometry and truth."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Protocol

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.factors import Camera, Frame, Odometry, Trajectory
from fgnav.io._camera.calibration import read_camera
from fgnav.io._files.table import read_table
from fgnav.io._files.text import PathLike, write_atomically
from fgnav.io._logs.trajectories import read_poses, read_times

_TRACK_COLUMNS = {
    "frame": ("frame_id", "frame_number", "image", "image_id", "view"),
    "track": ("track_id", "id", "feature", "feature_id", "landmark", "landmark_id", "point"),
    "u": ("x", "px", "col", "column"),
    "v": ("y", "py", "row"),
}
_UNITS = {1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}


@dataclass(frozen=True, eq=False)
class Recording:
    """What one camera saw.

    Attributes:
        frames: In order of time. Without a file of times, a frame's time is its number.
        frame_numbers: The number that each frame has in the input.
        track_names: The input's name for each track id.
        start: The odometry's first pose, if there is odometry.
    """

    camera: Camera
    frames: tuple[Frame, ...]
    frame_numbers: Ints
    track_names: tuple[str, ...] = field(default=(), kw_only=True)
    start: gtsam.Pose3 | None = field(default=None, kw_only=True)

    @property
    def times(self) -> Floats:
        return np.array([frame.time for frame in self.frames])


def read_recording(
    tracks: PathLike,
    camera: PathLike,
    *,
    times: PathLike | None = None,
    odometry: PathLike | None = None,
    odometry_sigma: tuple[float, float] | None = None,
) -> Recording:
    """Read a tracks table or GTSAM's stereo factors (left camera), and what goes with them.

    Args:
        times: One time a line, or a table `frame time`.
        odometry: A trajectory whose steps between the frames are the measurements.
        odometry_sigma: The noise of one such step, in metres and radians.
    """
    lens = read_camera(camera)
    numbers, ids, pixels, names = _read_tracks(tracks, lens)
    frame_numbers, starts = np.unique(numbers, return_index=True)
    stamps = frame_times(times, frame_numbers)
    start, steps = read_odometry(odometry, odometry_sigma, frame_numbers, stamps)
    parts = zip(stamps, np.split(ids, starts[1:]), np.split(pixels, starts[1:]), steps, strict=True)
    frames = tuple(Frame(time, seen, at, odometry=step) for time, seen, at, step in parts)
    return Recording(lens, frames, frame_numbers, track_names=names, start=start)


def demo_recording() -> Recording:
    """The first 77 frames of KITTI sequence 00, as the tracks that the gtsam wheel ships."""
    folder = Path(gtsam.__file__).parent / "Data"
    return read_recording(folder / "VO_stereo_factors00s.txt", folder / "VO_calibration00s.txt")


def _read_tracks(path: PathLike, camera: Camera) -> tuple[Ints, Ints, Floats, tuple[str, ...]]:
    table = read_table(path)
    if table.width == 8 and not table.heading_with(_TRACK_COLUMNS):
        table.columns = {"frame": 0, "track": 1, "u": 2, "v": 4}  # frame, track, uL, uR, v, X, Y, Z
    else:
        table.select(_TRACK_COLUMNS)
    numbers, labels, pixels = table.integers("frame"), table.labels("track"), table.matrix("uv")
    names = sorted(set(labels), key=lambda name: (len(name), name))
    id_of = {name: index for index, name in enumerate(names)}
    ids = np.array([id_of[label] for label in labels])
    table.require_unique("frame and track", numbers, ids)
    if camera.size is not None:
        outside = np.abs(pixels / camera.size - 0.5).max(axis=1) > 0.55
        if outside.mean() > 0.02:
            size = "x".join(map(str, camera.size))
            cause = f"this pixel and {outside.sum() - 1} more lie outside the camera's {size} image"
            raise table.error(int(outside.argmax()), cause)
    order = np.lexsort((ids, numbers))
    return numbers[order], ids[order], pixels[order], tuple(names)


def _lines_for(path: PathLike, count: int, frame_numbers: Ints) -> Ints:
    """Which line belongs to each frame, in a file that has one for each and no numbers."""
    if count == len(frame_numbers):
        return np.arange(count)
    first, last = frame_numbers[[0, -1]].tolist()
    if count == last - first + 1:
        return np.asarray(frame_numbers - first)
    if first >= 0 and last < count:
        return frame_numbers
    raise InputError(f"{path}: there are {count} lines, but the frames run from {first} to {last}")


def frame_times(path: PathLike | None, frame_numbers: Ints) -> Floats:
    if path is None:
        return frame_numbers.astype(float)
    numbered, stamps = read_times(path)
    if numbered is None:
        stamps = stamps[_lines_for(path, len(stamps), frame_numbers)]
    elif len(missing := np.setdiff1d(frame_numbers, numbered)):
        raise InputError(f"{path}: there is no time for frame {missing[0]}")
    else:
        order = np.argsort(numbered)
        stamps = stamps[order[np.searchsorted(numbered, frame_numbers, sorter=order)]]
    for index in np.flatnonzero(np.diff(stamps) <= 0).tolist():
        before, after = frame_numbers[index : index + 2]
        raise InputError(f"{path}: the time of frame {after} is not later than frame {before}'s")
    return stamps


class Timed(Protocol):
    """Frames with numbers and times: a `Recording`, or `Footage`."""

    @property
    def frame_numbers(self) -> Ints: ...

    @property
    def times(self) -> Floats: ...


def read_truth(path: PathLike, recording: Timed) -> Trajectory:
    """A trajectory's poses at the times of those frames that it covers."""
    return poses_at_frames(path, recording.frame_numbers, recording.times)


def poses_at_frames(
    path: PathLike, frame_numbers: Ints, times: Floats, *, whole: bool = False
) -> Trajectory:
    """With `whole`, the file must cover all frames."""
    stamps, poses = read_poses(path)
    if stamps is None:
        return Trajectory(times, poses[_lines_for(path, len(poses), frame_numbers)])
    # Frame numbers that stand in for times can overlap real times by accident.
    if np.array_equal(times, frame_numbers) and np.any(stamps % 1):
        raise InputError(f"{path}: its times run {_span(stamps)}; give the frames' times too")
    require_overlap(path, stamps, times)
    trajectory = Trajectory(stamps, poses)
    covered = trajectory.covers(times)
    if covered.sum() < (len(times) if whole else min(2, len(times))):
        raise InputError(f"{path}: it covers only {_span(stamps)} of the frames' {_span(times)}")
    return trajectory.at(times[covered])


def require_overlap(path: PathLike, stamps: Floats, times: Floats) -> None:
    """Both are increasing. A clock in another unit can overlap too, if both start at zero."""
    spans, hint = (np.ptp(stamps), np.ptp(times)), _unit_hint(stamps, times)
    if stamps[0] > times[-1] or stamps[-1] < times[0] or (hint and max(spans) > 500 * min(spans)):
        raise InputError(
            f"{path}: its times, {_span(stamps)}, do not match the frames', {_span(times)}{hint}"
        )


def _span(times: Floats) -> str:
    return f"{times[0]:.3f} to {times[-1]:.3f}"


def _unit_hint(stamps: Floats, times: Floats) -> str:
    for factor, unit in _UNITS.items():
        for whose, large, small in (("its", stamps, times), ("the frames'", times, stamps)):
            overlap = min(large[-1] / factor, small[-1]) - max(large[0] / factor, small[0])
            if overlap > 0.5 * max(np.ptp(large) / factor, np.ptp(small)):
                return f"; {whose} times look like {unit}, and must be seconds"
    return ""


def read_odometry(
    path: PathLike | None, sigma: tuple[float, float] | None, frame_numbers: Ints, times: Floats
) -> tuple[gtsam.Pose3 | None, list[Odometry | None]]:
    """The first pose, and for each frame the step that leads to it."""
    if (path is None) != (sigma is None):
        raise InputError("odometry and its sigmas (metres, radians) must be given together")
    if path is None or sigma is None:
        return None, [None] * len(times)
    trajectory = poses_at_frames(path, frame_numbers, times, whole=True)
    poses = [gtsam.Pose3(pose) for pose in trajectory.poses]
    steps = [Odometry(a.between(b), *sigma) for a, b in pairwise(poses)]
    return poses[0], [None, *steps]


def write_tracks(path: PathLike, frames: Iterable[Frame]) -> None:
    """Write the table `frame track u v`, with the frames numbered from 0.

    A linked track takes the earlier one's id, if it began after that had ended.
    """
    frames = list(frames)
    spans: dict[int, list[int]] = {}
    for number, frame in enumerate(frames):
        for track in frame.track_ids.tolist():
            spans.setdefault(track, [number, number])[1] = number
    renamed: dict[int, int] = {}
    for track, earlier in (pair for frame in frames for pair in frame.links.tolist()):
        while earlier in renamed:
            earlier = renamed[earlier]
        if track not in renamed and earlier in spans and spans[earlier][1] < spans[track][0]:
            renamed[track], spans[earlier][1] = earlier, spans[track][1]
    for track in renamed:
        while renamed[track] in renamed:
            renamed[track] = renamed[renamed[track]]
    lines = (
        f"{number} {renamed.get(track, track)} {u:.4f} {v:.4f}\n"
        for number, frame in enumerate(frames)
        for track, (u, v) in zip(frame.track_ids.tolist(), frame.pixels.tolist(), strict=True)
    )
    write_atomically(path, "# frame track u v\n" + "".join(lines))
