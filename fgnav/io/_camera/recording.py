"""A recording from its files: feature tracks, with their times and odometry."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Camera, Frame
from fgnav.io._calibration.cameras import read_calibration
from fgnav.io._camera.frames import frame_times, read_odometry
from fgnav.io._camera.tracks import first_camera, read_tracks
from fgnav.io._files.text import PathLike, write_atomically


@dataclass(frozen=True, eq=False)
class Recording:
    """What one camera saw.

    Attributes:
        frames: In order of time. Without a file of times, a frame's time is its number.
        frame_numbers: (n,), the number that each frame has in the input.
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
        """(n,): the frames' times, in seconds."""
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

    Raises:
        InputError: A file is missing or bad, a frame has a track twice, or the times or the
            odometry do not fit the frames. The message names the file and the line.
    """
    lens, mounting = read_calibration(camera).unmounted(0)
    rows = read_tracks(tracks, [lens])
    stamps = frame_times(times, rows.frame_numbers)
    start, steps = read_odometry(odometry, odometry_sigma, rows.frame_numbers, stamps, mounting)
    return Recording(
        lens,
        rows.frames(stamps, steps),
        rows.frame_numbers,
        track_names=rows.names,
        start=start,
        stated_mounting=mounting,
    )


def demo_files() -> tuple[Path, Path]:
    """The tracks and the calibration."""
    folder = Path(gtsam.__file__).parent / "Data"
    return folder / "VO_stereo_factors00s.txt", folder / "VO_calibration00s.txt"


def demo_recording() -> Recording:
    """The first 77 frames of KITTI sequence 00, as the tracks that the gtsam wheel ships."""
    return read_recording(*demo_files())


def write_tracks(path: PathLike, frames: Iterable[Frame]) -> None:
    """Write the table `frame track u v`, with the frames numbered from 0.

    A linked track takes the earlier one's id, if it began after that had ended. Of a rig, only the
    first camera is written.

    Raises:
        InputError: The file cannot be written.
    """
    frames = list(map(first_camera, frames))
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
