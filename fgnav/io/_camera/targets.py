"""Detections of targets in three forms, and the table of their estimates."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.errors import InputError
from fgnav.factors import Detection, TargetSize
from fgnav.io._camera.frames import frames_meant
from fgnav.io._files.notes import counted, note
from fgnav.io._files.table import Table, read_table, write_csv
from fgnav.io._files.text import PathLike
from fgnav.tracking import TargetEstimate

_POINT_COLUMNS = {"frame": ("frame_id", "image"), "u": ("x",), "v": ("y",)}
_TARGET = {"target": ("id", "target_id", "name", "track")}
_BOX_COLUMNS = {
    "frame": ("frame_id",),
    **_TARGET,
    "left": ("bb_left", "bbox_left", "x_min", "x1", "x"),
    "top": ("bb_top", "bbox_top", "y_min", "y1", "y"),
    "width": ("bb_width", "bbox_width", "w"),
    "height": ("bb_height", "bbox_height", "h"),
}
_CORNER_COLUMNS = {
    "frame": ("frame_id", "image"),
    "left": ("x_min", "x1"),
    "top": ("y_min", "y1"),
    "right": ("x_max", "x2"),
    "bottom": ("y_max", "y2"),
}
_CENTRE_COLUMNS = {
    "frame": ("frame_id", "image"),
    "u": ("cx", "xc", "x_center", "center_x", "x_centre"),
    "v": ("cy", "yc", "y_center", "center_y", "y_centre"),
    "width": ("w",),
    "height": ("h",),
}
_SCORES = ("conf", "confidence")
_CLASSES = ("label", "category", "kind", "type", "cls", "class_name", "class_id")
_DETECTOR = {"score": _SCORES, "class": _CLASSES}
_LEAST_SCORE = 1e-3
_NAMELESS = ("", "-1")
# Typical heights, and the mean of width and length, of KITTI's classes.
_SIZES = {
    "car": TargetSize(1.5, thickness=2.8),
    "van": TargetSize(2.2, thickness=3.5),
    "truck": TargetSize(3.3, thickness=6.4, spread=0.2),
    "tram": TargetSize(3.5, thickness=9.0),
    "pedestrian": TargetSize(1.75, thickness=0.7, spread=0.08),
    "person": TargetSize(1.3, thickness=0.7),
    "person_sitting": TargetSize(1.3, thickness=0.7),
    "cyclist": TargetSize(1.75, thickness=1.2, spread=0.08),
}
# Other detectors' names for them. Their "person" stands, and KITTI's sits.
_COMMON_SIZES = _SIZES | {"person": _SIZES["pedestrian"], "bus": TargetSize(3.2, thickness=7.0)}

_Rows = list[tuple[int, int, Detection]]  # the table's row, the frame number, the detection


def read_detections(
    path: PathLike,
    frame_numbers: Sequence[int] | Ints,
    *,
    pixel_sigma: float = 1.0,
    size: TargetSize | None = None,
    class_sizes: bool = True,
    image_size: tuple[int, int] | None = None,
) -> tuple[tuple[Detection, ...], ...]:
    """Read `frame target u v`, MOTChallenge boxes or KITTI labels; one tuple for each frame.

    Args:
        frame_numbers: (n,), the recording's.
        pixel_sigma: The noise of a detection; a box's also grows with its height.
        size: The size of every target that has a box.
        class_sizes: Whether classes such as `car` stand for their typical sizes, if `size` is not
            given. KITTI's labelled sizes and positions are never read.
        image_size: Width and height in pixels. A box that the image's edge cuts counts for less.

    Raises:
        InputError: A row is bad, a target is given twice in a frame, or no row is of these frames.
    """
    table, numbers = read_table(path), np.asarray(frame_numbers).tolist()
    sizes = _COMMON_SIZES
    if table.header_with(_BOX_COLUMNS):
        rows = _mot_boxes(table, pixel_sigma, image_size, numbers[0])
    elif table.header_with(_CORNER_COLUMNS) or table.header_with(_CENTRE_COLUMNS):
        rows = _named_boxes(table, pixel_sigma, image_size)
    elif table.header_with(_POINT_COLUMNS) or table.width < 6:
        rows = _points(table, pixel_sigma)
    elif table.width in (17, 18) and table.first_row[2][:1].isalpha():
        rows, sizes = _kitti(table, pixel_sigma, image_size), _SIZES
    else:
        rows = _mot_boxes(table, pixel_sigma, image_size, numbers[0])
    by_frame: dict[int, list[Detection]] = {number: [] for number in numbers}
    first_row: dict[tuple[int, object], int] = {}
    for row, number, detection in _in_recording(table, rows, numbers):
        earlier = first_row.setdefault((number, detection.target or detection.pixel), row)
        if earlier != row:
            raise table.error(row, f"the same frame and target as on line {table.lines[earlier]}")
        typical = sizes.get((detection.kind or "").lower()) if class_sizes else None
        by_frame[number].append(replace(detection, size=size or typical))
    if size is not None and not any(detection.box_height for _, _, detection in rows):
        raise InputError(f"{path}: a target's size needs boxes, and this file has only points")
    return tuple(
        tuple(sorted(found, key=lambda d: (d.target or "", d.pixel))) for found in by_frame.values()
    )


def _in_recording(table: Table, rows: _Rows, numbers: list[int]) -> _Rows:
    """The rows of the recording's frames, under its numbers. It may be an excerpt."""
    stated = np.array([number for _, number, _ in rows], dtype=np.int64)
    frames = frames_meant(stated, np.array(numbers), table.path).tolist()
    pairs = zip(rows, frames, strict=True)
    inside = [(row, numbers[frame], found) for (row, _, found), frame in pairs if frame >= 0]
    among = f"among the recording's, {numbers[0]} to {numbers[-1]}"
    if rows and not inside:
        raise table.error(rows[0][0], f"frame {rows[0][1]} is not {among}")
    if outside := len(rows) - len(inside):
        note(f"{table.path}: {counted(outside, 'detection')} set aside, of frames not {among}")
    return inside


def _names(table: Table, column: str | int) -> list[str | None]:
    return [None if name in _NAMELESS else name for name in table.labels(column, allow_empty=True)]


def _labels(
    table: Table, name: str | int = "target", kind: str | int = "class", score: str | int = "score"
) -> list[dict[str, Any]]:
    """For each row, its `target`, `kind` and `score`, as far as the table has those columns."""
    name_given, kind_given, score_given = (
        column < table.width if isinstance(column, int) else column in table
        for column in (name, kind, score)
    )
    nothing, scores = [None] * len(table), np.ones(len(table))
    if score_given:
        scores = table.numbers(score, empty=1.0)
        scores[scores == -1] = 1.0  # MOTChallenge's mark for none
    if len(scores) and not 0 <= scores.min() <= scores.max() <= 1:
        note(f"{table.path}: the scores are not from 0 to 1, and so only their order is used")
        scores = np.sort(scores).searchsorted(scores, side="right") / len(scores)
    columns = (
        _names(table, name) if name_given else nothing,
        _names(table, kind) if kind_given else nothing,
        scores.clip(_LEAST_SCORE).tolist(),
    )
    return [
        dict(zip(("target", "kind", "score"), row, strict=True))
        for row in zip(*columns, strict=True)
    ]


def _points(table: Table, pixel_sigma: float) -> _Rows:
    if table.header_with(_POINT_COLUMNS) or table.width == 3:
        table.select(_POINT_COLUMNS, _TARGET | _DETECTOR)
        if table.header_with({"width": ("w",), "height": ("h",)}):
            raise InputError(f"{table.path}: boxes with x, y, w and h need a column id too")
    else:
        table.select({"frame": (), **_TARGET, "u": (), "v": ()})
    pixels = table.matrix("uv", unit="px").tolist()
    parts = zip(table.integers("frame").tolist(), _labels(table), pixels, strict=True)
    return [
        (row, frame, Detection((u, v), sigma=pixel_sigma, **labels))
        for row, (frame, labels, (u, v)) in enumerate(parts)
    ]


def _boxes(
    table: Table,
    frames: Ints,
    corners: Floats,
    labels: list[dict[str, Any]],
    sigma: float,
    cut: Bools,
    used: Bools | None = None,
) -> _Rows:
    rows = []
    for row in range(len(table)) if used is None else np.flatnonzero(used).tolist():
        try:
            box = Detection.from_box(
                corners[row], pixel_sigma=sigma, is_cut=cut[row], **labels[row]
            )
        except InputError as error:
            raise table.error(row, str(error)) from None
        rows.append((row, int(frames[row]), box))
    return rows


def _at_edge(corners: Floats, image_size: tuple[int, int] | None) -> Bools:
    """A box that reaches well beyond the edge has not been cut there."""
    edges = [0, 0, *np.subtract(image_size or (np.inf, np.inf), 0.5)]
    return np.asarray((abs(corners - edges) < 1).any(axis=1))


def _mot_boxes(
    table: Table, pixel_sigma: float, image_size: tuple[int, int] | None, first_frame: int
) -> _Rows:
    """MOTChallenge counts frames and pixels from 1."""
    # Without a header, only ground truth has a class: its nine columns end with the visibility.
    has_class = table.header_with(_BOX_COLUMNS) or table.width == 9
    table.select(_BOX_COLUMNS, _DETECTOR if has_class else {"score": ()}, unused=("visibility",))
    corners = table.matrix(["left", "top", "width", "height"], unit="px") - [1, 1, 0, 0]
    corners[:, 2:] += corners[:, :2]
    frames = table.integers("frame") - (first_frame == 0)
    if frames.min() < 0:
        raise table.error(int(frames.argmin()), "MOTChallenge counts its frames from 1")
    # Ground truth has a confidence of 1, or of 0 for a box to ignore.
    flags = table.numbers("score", empty=1.0) if "score" in table else np.ones(len(table))
    is_truth = table.width == 9 or set(flags.tolist()) == {0, 1}
    used, cut = flags != 0 if is_truth else None, _at_edge(corners, image_size)
    return _boxes(table, frames, corners, _labels(table), pixel_sigma, cut, used)


def _named_boxes(table: Table, pixel_sigma: float, image_size: tuple[int, int] | None) -> _Rows:
    """Two corners, or a centre and a size, as detectors write them; these count from 0."""
    columns = _CORNER_COLUMNS if table.header_with(_CORNER_COLUMNS) else _CENTRE_COLUMNS
    table.select(columns, _TARGET | _DETECTOR)
    corners = table.matrix(list(columns)[1:], unit="px")
    if "width" in table:
        centres, sizes = np.hsplit(corners, 2)
        corners = np.hstack([centres - sizes / 2, centres + sizes / 2])
    if np.abs(corners).max() <= 1.5:
        raise table.error(0, "these boxes are shares of the image's size; they must be in pixels")
    cut = _at_edge(corners, image_size)
    return _boxes(table, table.integers("frame"), corners, _labels(table), pixel_sigma, cut)


def _kitti(table: Table, pixel_sigma: float, image_size: tuple[int, int] | None) -> _Rows:
    """A tracker's results have a score in their last column, and -1 for the truncation."""
    corners, labels = table.matrix(range(6, 10)), _labels(table, 1, 2, 17)
    cut = (table.numbers(3) > 0) | _at_edge(corners, image_size)
    used = np.array([kind.lower() != "dontcare" for kind in table.texts(2)])
    return _boxes(table, table.integers(0), corners, labels, pixel_sigma, cut, used)


def write_detections(path: PathLike, detections: Iterable[Sequence[Detection]]) -> None:
    rows = (
        (number, detection.target or "", *detection.pixel)
        for number, found in enumerate(detections)
        for detection in found
    )
    write_csv(path, ["frame", "target", "u", "v"], rows)


def write_targets(
    path: PathLike,
    estimates: Iterable[TargetEstimate],
    times: Floats,
    frame_numbers: Sequence[int] | Ints,
) -> None:
    """Write `targets.csv`. `times` in seconds and `frame_numbers` are the recording's, (n,) each.

    Raises:
        InputError: The file cannot be written.
    """
    state = ["x", "y", "z", "vx", "vy", "vz"]
    header = [
        "frame",
        "target",
        *state,
        *(f"sigma_{name}" for name in state),
        "seen",
        "range_observed",
    ]
    number_at = dict(zip(times.tolist(), np.asarray(frame_numbers).tolist(), strict=True))
    rows = (
        (
            number_at[e.time],
            e.target,
            *e.position,
            *e.velocity,
            *np.sqrt(e.covariance.diagonal()),
            int(e.seen),
            int(e.range_observed),
        )
        for e in estimates
    )
    write_csv(path, header, rows)
