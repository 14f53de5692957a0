"""Tables of feature tracks, of one camera or of a stereo pair."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.factors import Camera, Frame, Odometry
from fgnav.factors.internal import checked_frame
from fgnav.io._files.table import Table, parse_table, read_table
from fgnav.io._files.text import PathLike, decode_text, read_head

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
# A tracker may follow a few features past the image's edge. If more than this share are farther
# out than this share of its size, the calibration is for other images.
_MOST_OUTSIDE, _RIM = 0.02, 0.05
_KEYS = {name: _TRACK_COLUMNS[name] for name in ("frame", "track")}
_STEREO_COLUMNS = {**_KEYS, "u": ("uL",), "v": ("vL",), "uR": ()}
_GTSAM_COLUMNS = {**_KEYS, "u": ("uL",), "uR": (), "v": ()}


class TrackRows(NamedTuple):
    """Observations, sorted by frame and track.

    Attributes:
        starts: The first row of each frame.
        ids: Indices into `names`.
        pixels: (n, 2) for each camera, side by side. NaN where a camera does not see the track.
    """

    frame_numbers: Ints
    starts: Ints
    ids: Ints
    pixels: Floats
    names: tuple[str, ...]

    def frames(
        self, times: Floats, steps: Sequence[Odometry | None] | None = None
    ) -> tuple[Frame, ...]:
        spans = map(slice, self.starts.tolist(), [*self.starts[1:].tolist(), None])
        parts = zip(times.tolist(), spans, steps or [None] * len(times), strict=True)
        return tuple(self._frame(*each) for each in parts)

    def _frame(self, time: float, rows: slice, step: Odometry | None) -> Frame:
        ids, pixels = self.ids[rows], self.pixels[rows]
        if pixels.shape[1] == 2:
            return checked_frame(time, ids, pixels, step)
        by_camera = pixels.reshape(len(ids), -1, 2).swapaxes(0, 1)
        cameras, seen = np.nonzero(np.isfinite(by_camera).all(axis=2))
        return checked_frame(time, ids[seen], by_camera[cameras, seen], step, cameras)


def first_camera(frame: Frame) -> Frame:
    if not frame.cameras.any():
        return frame
    ids, pixels = (rows[frame.cameras == 0] for rows in (frame.track_ids, frame.pixels))
    links = frame.links[np.isin(frame.links[:, 0], ids)]
    return Frame(frame.time, ids, pixels, odometry=frame.odometry, links=links)


def is_stereo_tracks(path: PathLike) -> bool:
    with suppress(InputError):
        head = decode_text(read_head(path, 1 << 14), path)
        return "uR" in _columns(parse_table(head[: head.rfind("\n")], path))
    return False


def _columns(table: Table) -> dict[str, tuple[str, ...]]:
    if table.header_with(_STEREO_COLUMNS):
        return _STEREO_COLUMNS
    is_gtsam = table.width == 8 and not table.header_with(_TRACK_COLUMNS)
    return _GTSAM_COLUMNS if is_gtsam else _TRACK_COLUMNS


def read_tracks(path: PathLike, cameras: Sequence[Camera]) -> TrackRows:
    """With two cameras, it must have stereo tracks. With one, only their left half is read."""
    table = read_table(path)
    columns = _columns(table)
    table.select(columns, {"vR": ()} if columns is _STEREO_COLUMNS and len(cameras) > 1 else None)
    numbers, (names, ids) = table.integers("frame"), table.codes("track")
    pixels = table.matrix("uv", unit="px")
    if len(cameras) > 1:
        pixels = np.hstack([pixels, _right_pixels(table)])
    for index, camera in enumerate(cameras):
        if camera.size is not None:
            _require_inside(table, pixels[:, 2 * index : 2 * index + 2], camera.size)
    table.release()
    _sort(table, numbers, ids, pixels, len(names))
    starts = np.flatnonzero(np.concatenate([[True], numbers[1:] != numbers[:-1]]))
    return TrackRows(numbers[starts], starts, ids, pixels, names)


def _right_pixels(table: Table) -> Floats:
    """A rectified pair needs no `vR`. Trackers write NaN, nothing or -1 where they found none."""
    names = "uR", "vR" if "vR" in table else "v"
    pixels = table.matrix(names, unit="px", empty=np.nan, nan=True)
    pixels[pixels[:, 0] == -1] = np.nan
    return pixels


def _sort(table: Table, numbers: Ints, ids: Ints, pixels: Floats, tracks: int) -> None:
    """In place, by frame and track."""
    step = np.diff(numbers)
    if np.all((step > 0) | ((step == 0) & (ids[1:] > ids[:-1]))):
        return
    del step
    # One key sorts three times as fast as two.
    is_dense = int(numbers.max()) - int(numbers.min()) < 2**62 // tracks
    keys = numbers - numbers.min() if is_dense else np.searchsorted(np.unique(numbers), numbers)
    keys *= tracks
    keys += ids
    order = np.argsort(keys)
    keys = keys[order]
    if np.any(keys[1:] == keys[:-1]):
        table.require_unique("frame and track", numbers, ids)
    del keys
    for column in (numbers, ids, *pixels.T):
        column[:] = column[order]


def _require_inside(table: Table, pixels: Floats, size: tuple[int, int]) -> None:
    outside = np.zeros(len(pixels), dtype=bool)
    for values, side in zip(pixels.T, size, strict=True):
        outside |= (values < -_RIM * side) | (values > (1 + _RIM) * side)
    if outside.mean() > _MOST_OUTSIDE:
        image = f"the camera's {size[0]}x{size[1]} image"
        cause = f"this pixel and {outside.sum() - 1} more lie outside {image}"
        raise table.error(int(outside.argmax()), cause)
