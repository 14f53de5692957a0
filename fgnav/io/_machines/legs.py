"""A calibration run: a table of encoder values with images, edge lines or axes, and its folder."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gtsam
import numpy as np

from fgnav.calibration import I4, Mechanism, PrinterSettings, RodAxes, RodEdges, find_edges
from fgnav.calibration.internal import encoder_unit, unreachable
from fgnav.core.arrays import Floats, Ints, positive
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.factors.internal import View, rod_name
from fgnav.io._calibration.cameras import read_camera
from fgnav.io._files.images import read_frame
from fgnav.io._files.table import Table, read_table, write_csv
from fgnav.io._files.text import PathLike
from fgnav.io._machines.firmware import read_printer_settings
from fgnav.io._machines.machine import read_machine

_PIXELS = [f"{axis}{point}" for point in "1234" for axis in "uv"]
_AXIS = ["x", "y", "z", "dx", "dy", "dz"]
_UPPER = np.triu_indices(6)
_COVARIANCE = [f"c{row + 1}{column + 1}" for row, column in zip(*_UPPER, strict=True)]
_ALIASES = {"image": ("file", "filename"), "pose": ("frame",)}


@dataclass(frozen=True, eq=False)
class CalibrationRun:
    """The inputs of a calibration.

    Attributes:
        encoders: (poses, legs), in metres or radians.
        images: A file for each pose; or none, and then `measured` has a view for each.
        guess: A rough `base_T_camera`.
        board: Encoder values and the tool's measured positions, for `displacement_gaps`.
        ruler: Encoder values along a straight line, for `straightness`.
        files: The files that were read, by their role.
        settings: The printer's firmware settings, if they were given.
    """

    mechanism: Mechanism
    camera: Camera | None
    guess: gtsam.Pose3 | None
    encoders: Floats
    images: dict[str, Path]
    measured: tuple[View, ...]
    board: tuple[Floats, Floats] | None
    ruler: Floats | None
    files: dict[str, Path]
    settings: PrinterSettings | None = field(default=None, kw_only=True)

    def views(self) -> Iterator[View]:
        """Each pose's view. Images are read and searched one by one.

        Raises:
            InputError: An image cannot be read.
            NoAnswerError: As `find_edges` does.
        """
        if not self.images:
            return iter(self.measured)
        assert self.camera is not None
        pictures, names = map(read_frame, self.images.values()), list(self.images)
        return find_edges(
            *(self.mechanism, self.camera, self.encoders, pictures),
            base_T_camera=self.guess,
            names=names,
        )


def read_calibration_run(
    path: PathLike,
    *,
    camera: PathLike | None = None,
    machine: PathLike | None = None,
    board: PathLike | None = None,
    ruler: PathLike | None = None,
    firmware: PathLike | None = None,
    pixel_sigma: float = 0.1,
) -> CalibrationRun:
    """Read a table, or a folder's `images.csv`, `edges.csv` or `axes.csv`, the first it has.

    The other files are by default `camera.yaml`, `machine.toml`, `board.csv` and `ruler.csv`
    beside the table. `pixel_sigma` serves for edge lines that state no sigma. `firmware` is
    a file for `read_printer_settings`, which then gives the nominal machine.

    Raises:
        InputError: A file is missing or wrong. The message names it, and the line.
    """
    files = {"table": _table_at(Path(path))}
    given = {"camera.yaml": camera, "machine.toml": machine, "board.csv": board, "ruler.csv": ruler}
    for name, file in given.items():
        if file is not None or files["table"].with_name(name).exists():
            files[Path(name).stem] = Path(file or files["table"].with_name(name))
    settings = None
    if firmware is not None:
        files["firmware"], settings = Path(firmware), read_printer_settings(firmware)
    mechanism, guess = settings.machine() if settings else I4, None
    if "machine" in files:
        mechanism, guess = read_machine(files["machine"], settings=settings)
    lens = read_camera(files["camera"]) if "camera" in files else None
    table, names = read_table(files["table"]), encoder_columns(mechanism)
    kind = _kind(table, len(names))
    if kind != "axes" and lens is None:
        raise InputError(f"{table.path}: {kind} need --camera, or camera.yaml beside the table")
    images, views = {}, []
    if kind == "images":
        if guess is None:
            raise InputError(f"{table.path}: images need a rough [camera] pose in machine.toml")
        commanded = [name.lower() for name in mechanism.workspace]
        has_poses = table.header_with(dict.fromkeys(commanded, ()))
        by_pose = has_poses and not table.header_with({"q1": ()})
        images = _images(_select(table, ["image", *(commanded if by_pose else names)]))
        if by_pose:
            inverse = settings.encoders if settings else mechanism.inverse
            encoders = _commanded(table, table.matrix(commanded), inverse)
        else:
            encoders = _encoders(table, mechanism)
    else:
        views = _views(table, mechanism, kind, positive(pixel_sigma, "the pixel sigma"))
        encoders = np.array([view.encoders for view in views])
    measured = line = None
    if "board" in files:
        table = _check_table(files["board"], [*names, "x", "y", "z"], 2)
        measured = _encoders(table, mechanism), table.matrix("xyz")
    if "ruler" in files:
        line = _encoders(_check_table(files["ruler"], names, 3), mechanism)
    return CalibrationRun(
        mechanism,
        lens,
        guess,
        encoders,
        images,
        tuple(views),
        measured,
        line,
        files,
        settings=settings,
    )


def _table_at(path: Path) -> Path:
    if not path.is_dir():
        return path
    for name in ("images.csv", "edges.csv", "axes.csv"):
        if (path / name).exists():
            return path / name
    raise InputError(f"{path}: the folder has no images.csv, edges.csv or axes.csv")


def encoder_columns(mechanism: Mechanism) -> list[str]:
    return [f"q{leg + 1}" for leg in range(len(mechanism.workspace))]


def _kind(table: Table, legs: int) -> str:
    marks = {"edges": _PIXELS, "axes": _AXIS[3:], "images": ["image"]}
    for kind, names in marks.items():
        if any(table.header_with({name: _ALIASES.get(name, ())}) for name in names):
            return kind
    widths = {1: "images", 9: "axes", 30: "axes", 11: "edges", 12: "edges"}
    if table.width - legs not in widths:
        raise InputError(
            f"{table.path}: expected the columns q1 to q{legs} with image, "
            "with pose, leg, rod, u1, v1 ... u4, v4, or with pose, leg, rod, x, y, z, dx, dy, dz"
        )
    return widths[table.width - legs]


def _select(table: Table, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    return table.select(*({n: _ALIASES.get(n, ()) for n in part} for part in (required, optional)))


def _check_table(path: Path, columns: Sequence[str], least: int) -> Table:
    table = _select(read_table(path), columns)
    if len(table) < least:
        raise InputError(f"{path}: the check needs at least {least} poses, not {len(table)}")
    return table


def _encoders(table: Table, mechanism: Mechanism) -> Floats:
    encoders = table.matrix(encoder_columns(mechanism))
    unit = encoder_unit(mechanism)
    for row in unreachable(mechanism, encoders)[1]:
        raise table.error(
            row,
            f"the legs cannot close at these encoder values; are they in {unit}?",
        )
    return encoders


def _commanded(table: Table, poses: Floats, inverse: Callable[[Floats], Floats]) -> Floats:
    encoders = inverse(poses)
    for row in np.flatnonzero(np.isnan(encoders).any(axis=1)).tolist():
        raise table.error(row, "the machine cannot reach this pose; is it in metres?")
    return encoders


def _images(table: Table) -> dict[str, Path]:
    names, folder, images = table.labels("image"), Path(table.path).parent, {}
    table.require_unique("image", names)
    for row, name in enumerate(names):
        places = (base / name.replace("\\", "/") for base in (folder, folder / "images"))
        if (file := next((place for place in places if place.is_file()), None)) is None:
            raise table.error(row, f"there is no image {name!r} beside the table or in images/")
        images[name] = file
    return images


def _views(table: Table, mechanism: Mechanism, kind: str, pixel_sigma: float) -> list[View]:
    head = ["pose", *encoder_columns(mechanism), "leg", "rod"]
    if kind == "edges":
        numbers = _select(table, head + _PIXELS, ["sigma"]).matrix(_PIXELS)
        noise = np.tile(_sigmas(table, "sigma", pixel_sigma)[:, None], 2)
    else:
        optional = [*_COVARIANCE, "point_sigma", "direction_sigma"]
        numbers, noise = _select(table, head + _AXIS, optional).matrix(_AXIS), _covariances(table)
        for row in np.flatnonzero(~numbers[:, 3:].any(axis=1)).tolist():
            raise table.error(row, "the direction is zero")
    poses, encoders = table.labels("pose"), _encoders(table, mechanism)
    rods = _rods(table, mechanism)
    table.require_unique("pose, leg and rod", poses, rods)
    groups: dict[str, list[int]] = {}
    for row, pose in enumerate(poses):
        groups.setdefault(pose, []).append(row)
        if np.any(encoders[row] != encoders[first := groups[pose][0]]):
            raise table.error(row, f"pose {pose} has other encoders on line {table.lines[first]}")
    views: list[View] = []
    for name, rows in groups.items():
        rows.sort(key=lambda row: rods[row])
        known, own = (encoders[rows[0]], rods[rows]), numbers[rows]
        if kind == "edges":
            views.append(RodEdges(*known, own.reshape(-1, 2, 2, 2), sigmas=noise[rows], name=name))
        else:
            views.append(RodAxes(*known, *np.hsplit(own, 2), covariances=noise[rows], name=name))
    return views


def _rods(table: Table, mechanism: Mechanism) -> Ints:
    legs, sides = table.integers("leg"), [side.lower() for side in table.labels("rod")]
    existing = mechanism._rods.tolist()
    for row, (leg, side) in enumerate(zip(legs, sides, strict=True)):
        if f"q{leg}" not in table:
            raise table.error(row, f"there is no leg {leg}; legs count from 1")
        if side not in ("a", "b"):
            raise table.error(row, f"rod must be a or b, not {side!r}")
        if side == "b" and 2 * leg - 1 not in existing:
            raise table.error(row, f"leg {leg} has a single rod, a")
    return np.asarray(2 * (legs - 1) + (np.array(sides) == "b"))


def _sigmas(table: Table, column: str, default: float) -> Floats:
    if column not in table:
        return np.full(len(table), default)
    sigmas = table.numbers(column, empty=default)
    for row in np.flatnonzero(~((sigmas > 1e-12) & (sigmas < 1e6))).tolist():
        raise table.error(row, f"{column} must be between 1e-12 and 1e6, but is {sigmas[row]}")
    return sigmas


def _covariances(table: Table) -> Floats:
    absent = [name for name in _COVARIANCE if name not in table]
    if len(absent) == len(_COVARIANCE):
        sigmas = [_sigmas(table, f"{part}_sigma", 1e-3) for part in ("point", "direction")]
        return np.asarray(np.repeat(sigmas, 3, axis=0).T[..., None] ** 2 * np.eye(6))
    if absent:
        raise InputError(f"{table.path}: the covariance lacks the column {absent[0]}")
    covariances = np.zeros((len(table), 6, 6))
    covariances[:, *_UPPER] = covariances[:, *_UPPER[::-1]] = table.matrix(_COVARIANCE)
    return covariances


def write_views(path: PathLike, mechanism: Mechanism, views: Iterable[View]) -> None:
    """Write edge lines or axes as the table that `read_calibration_run` takes."""
    rows: list[list[Any]] = []
    columns: list[str] = []
    for number, view in enumerate(views, 1):
        if isinstance(view, RodEdges):
            columns, parts = [*_PIXELS, "sigma"], [view.pixels.reshape(-1, 8), view.sigmas.max(1)]
        else:
            columns = _AXIS + _COVARIANCE
            parts = [view.points, view.directions, view.covariances[:, *_UPPER]]
        for rod, numbers in zip(view.rods.tolist(), np.column_stack(parts), strict=True):
            label = rod_name(rod)
            rows.append([view.name or number, *view.encoders, label[:-1], label[-1], *numbers])
    write_csv(path, ["pose", *encoder_columns(mechanism), "leg", "rod", *columns], rows)
