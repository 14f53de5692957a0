"""A recording from its files: feature tracks, with their times and odometry."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Camera, Frame
from fgnav.factors.internal import checked_frame
from fgnav.io._calibration.cameras import read_calibration
from fgnav.io._camera.frames import frame_times, read_odometry
from fgnav.io._files.table import Table, read_table
from fgnav.io._files.text import PathLike, write_atomically

_TRACK_COLUMNS = {
    "frame": ("frame_id", "frame_number", "image", "image_id", "view"),
    "track": (
        "track_id",
        "id",
        "feature",
        "feature_id",
        "landmark",
        "landmark_id",
        "point",
        "point_id",
        "point3d_id",
    ),
    "u": ("x", "px", "col", "column"),
    "v": ("y", "py", "row"),
}
_KEYS = {name: _TRACK_COLUMNS[name] for name in ("frame", "track")}
_STEREO_COLUMNS = {**_KEYS, "u": ("uL",), "v": ("vL",), "uR": ()}
_GTSAM_COLUMNS = {**_KEYS, "u": ("uL",), "uR": (), "v": ()}


@dataclass(frozen=True, eq=False)
class Recording:
    """What one camera saw.

    Attributes:
        frames: In order of time. Without a file of times, a frame's time is its number.
        frame_numbers: The number that each frame has in the input.
        track_names: The input's name for each track id.
        start: The odometry's first pose, if there is odometry.
        stated_mounting: `body_T_camera`, if the calibration's file has it. It is used for poses
            of a body; `camera` itself is not mounted.
    """

    camera: Camera
    frames: tuple[Frame, ...]
    frame_numbers: Ints
    track_names: tuple[str, ...] = field(default=(), kw_only=True)
    start: gtsam.Pose3 | None = field(default=None, kw_only=True)
    stated_mounting: gtsam.Pose3 | None = field(default=None, kw_only=True)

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
    lens, mounting = read_calibration(camera).unmounted(0)
    numbers, ids, pixels, names = _read_tracks(tracks, lens)
    starts = np.flatnonzero(np.concatenate([[True], numbers[1:] != numbers[:-1]]))
    frame_numbers = numbers[starts]
    del numbers
    stamps = frame_times(times, frame_numbers)
    start, steps = read_odometry(odometry, odometry_sigma, frame_numbers, stamps, mounting)
    spans = map(slice, starts.tolist(), [*starts[1:].tolist(), None])
    parts = zip(stamps.tolist(), spans, steps, strict=True)
    frames = tuple(checked_frame(time, ids[rows], pixels[rows], step) for time, rows, step in parts)
    return Recording(
        lens, frames, frame_numbers, track_names=names, start=start, stated_mounting=mounting
    )


def demo_recording() -> Recording:
    """The first 77 frames of KITTI sequence 00, as the tracks that the gtsam wheel ships."""
    folder = Path(gtsam.__file__).parent / "Data"
    return read_recording(folder / "VO_stereo_factors00s.txt", folder / "VO_calibration00s.txt")


def _read_tracks(path: PathLike, camera: Camera) -> tuple[Ints, Ints, Floats, tuple[str, ...]]:
    table = read_table(path)
    if table.heading_with(_STEREO_COLUMNS):
        table.select(_STEREO_COLUMNS)
    elif table.width == 8 and not table.heading_with(_TRACK_COLUMNS):
        table.select(_GTSAM_COLUMNS)
    else:
        table.select(_TRACK_COLUMNS)
    numbers, (names, ids) = table.integers("frame"), table.codes("track")
    pixels = table.matrix("uv", unit="px")
    if camera.size is not None:
        _require_inside(table, pixels, camera.size)
    table.release()
    step = np.diff(numbers)
    if np.all((step > 0) | ((step == 0) & (ids[1:] > ids[:-1]))):
        return numbers, ids, pixels, names
    del step
    # One key sorts three times as fast as two.
    keys = np.searchsorted(np.unique(numbers), numbers) * len(names) + ids
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    if np.any(keys[1:] == keys[:-1]):
        table.require_unique("frame and track", numbers, ids)
    del keys
    for column in (numbers, ids, *pixels.T):
        column[:] = column[order]
    return numbers, ids, pixels, names


def _require_inside(table: Table, pixels: Floats, size: tuple[int, int]) -> None:
    outside = np.zeros(len(pixels), dtype=bool)
    for values, side in zip(pixels.T, size, strict=True):
        outside |= (values < -0.05 * side) | (values > 1.05 * side)
    if outside.mean() > 0.02:
        image = f"the camera's {size[0]}x{size[1]} image"
        cause = f"this pixel and {outside.sum() - 1} more lie outside {image}"
        raise table.error(int(outside.argmax()), cause)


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
