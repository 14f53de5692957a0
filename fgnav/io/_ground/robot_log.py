"""A ground robot's log: a folder of tables, or one of MRCLAM."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from fgnav.errors import InputError
from fgnav.factors import Sighting, Terrain
from fgnav.io._files.damage import decode_log
from fgnav.io._files.images import decode_image
from fgnav.io._files.notes import collected_notes, counted, note
from fgnav.io._files.stamps import TIME_COLUMN, in_order, seconds_of
from fgnav.io._files.table import Table, read_log
from fgnav.io._files.text import PathLike, is_file, located, read_bytes
from fgnav.uncertainty import MeadowMap, RobotLog

_VELOCITIES = {"v": ("speed", "velocity", "linear"), "omega": ("om", "w", "yaw_rate", "angular")}
_COMMANDS = {"turn": (), "run": ()}
_UNITS = {"v": "m/s", "omega": "rad/s", "turn": "rad", "run": "m"}
_SIGHTING = {**TIME_COLUMN, "landmark": ("id", "landmark_id", "name", "beacon", "anchor")}
_BEARING, _RANGE = {"bearing": ("angle", "azimuth")}, {"range": ("distance", "dist", "r", "rng")}


def read_robot_log(
    folder: PathLike, meadows: MeadowMap, *, terrains: Sequence[Terrain] = (), images: bool = False
) -> RobotLog:
    """Read `motion.csv` and `sightings.csv`, or the files of one MRCLAM robot.

    Sightings of what is not in the map, or outside the motion's times, are named in `warnings`.

    Args:
        terrains: Those that the log may name, besides the map's and the paper's.
        images: Read the list `images.csv` instead of the sightings.

    Raises:
        InputError: A file is missing or has a bad row, no sighting is of a landmark in the map, or
            the sightings and the motion are on different clocks.
    """
    with collected_notes() as notes:
        log = _read_log(folder, meadows, terrains, images)
    return replace(log, warnings=[*notes, *log.warnings])


def _read_log(
    folder: PathLike, meadows: MeadowMap, terrains: Sequence[Terrain], images: bool
) -> RobotLog:
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: expected a folder with motion.csv and sightings.csv")
    files = {path.name.lower(): path for path in sorted(Path(folder).iterdir())}

    def named(name: str) -> Path:
        return files.get(name, Path(folder, name))

    if "motion.csv" not in files and any(name.endswith("odometry.dat") for name in files):
        if images:
            raise InputError(f"{folder}: a MRCLAM folder has no images")
        log, source, sightings = _mrclam(folder, files)
    else:
        own = [*(cell.terrain for cell in meadows.meadows.values()), *terrains]
        log = _motion(read_log(named("motion.csv")), {t.name: t for t in own})
        if images:
            listed = read_image_list(source := named("images.csv"))
            _, warnings = _overlap(source, log, [time for time, _ in listed], "images")
            return replace(log, images=listed, warnings=warnings)
        sightings = read_sightings(source := named("sightings.csv"), meadows)
    if not sightings:
        return replace(log, warnings=[f"{source} has no sightings; this is dead reckoning"])
    unknown = Counter(s.landmark for s in sightings if s.landmark not in meadows.landmarks)
    names = ", ".join(sorted(unknown)[:10]) + (", ..." if len(unknown) > 10 else "")
    if unknown.total() == len(sightings):
        raise InputError(f"{source}: none of its landmarks ({names}) is in the map")
    log = replace(log, sightings=[s for s in sightings if s.landmark not in unknown])
    inside, warnings = _overlap(source, log, [s.time for s in log.sightings], "sightings")
    if unknown:
        warnings.append(f"{unknown.total()} sightings are left out: the map has no {names}")
    kept = [sighting for sighting, keep in zip(log.sightings, inside, strict=True) if keep]
    return replace(log, sightings=kept, warnings=warnings)


def _overlap(source: Path, log: RobotLog, times: list[float], what: str) -> tuple[Any, list[str]]:
    stamps, first, last = np.array(times), log._start_time, log.times[-1]
    inside = (stamps >= first - 1e-6) & (stamps <= last + 1e-6)
    spans = (
        f"run from {min(times):.3f} to {max(times):.3f}, the motion from {first:.3f} to {last:.3f}"
    )
    if 2 * inside.sum() < len(times) and (
        not inside.any() or np.ptp(stamps) > 100 * (last - first)
    ):
        raise InputError(f"{source}: the {what} {spans}; are both in seconds, on one clock?")
    return inside, [] if inside.all() else [f"{(~inside).sum()} {what} are left out: they {spans}"]


def _motion(table: Table, terrains: Mapping[str, Terrain]) -> RobotLog:
    commanded = table.header_with(_COMMANDS) is not None
    columns = _COMMANDS if commanded else _VELOCITIES
    table.select(
        {**TIME_COLUMN, **columns}, {"terrain": ("ground",)} if table.header_lines else None
    )
    times = seconds_of(table)
    if commanded:  # each row is a move of its own, and none may be dropped
        table.require_unique("time", times)
    values = np.column_stack([table.numbers(n, unit=_UNITS[n], nan=not commanded) for n in columns])
    order, grounds = in_order(times, table.path, valid=np.isfinite(values.sum(axis=1))), None
    if commanded and (table.torn or len(order) < len(table)):
        line = min([*table.torn, *np.delete(table.lines, order).tolist()])
        raise InputError(
            f"{table.path}, line {line}: this command is damaged, and none may be lost"
        )
    if "terrain" in table:
        names, known = table.texts("terrain"), {"": None, **terrains}
        for name in sorted(set(names) - known.keys()):
            with located(f"{table.path}, line {table.lines[names.index(name)]}"):
                known[name] = Terrain.named(name)
        grounds = [known[names[row]] for row in order]
    rows: Any = {"commands" if commanded else "velocities": values[order]}
    return RobotLog(times[order], terrains=grounds, **rows)


def read_sightings(path: Path, meadows: MeadowMap) -> list[Sighting]:
    if not any(character.isdigit() for character in decode_log(read_bytes(path), path)):
        return []  # a header alone: nothing was seen
    table = read_log(path)
    if table.header_with(_SIGHTING | _RANGE) and not table.header_with(_SIGHTING | _BEARING):
        table.select(_SIGHTING | _RANGE, _BEARING)
    else:
        table.select(_SIGHTING | _BEARING, _RANGE)
    times, names = seconds_of(table), table.labels("landmark")
    bearings, ranges = (
        table.readings(name, unit) if name in table else times * math.nan
        for name, unit in (("bearing", "rad"), ("range", "m"))
    )
    empty = np.isnan(times) | (np.isnan(bearings) & np.isnan(ranges))
    table.refuse(
        np.flatnonzero(empty).tolist(), "a sighting needs a bearing or a range, and a time"
    )
    if count := int(empty.sum()):
        note(f"{path}: {counted(count, 'row')} set aside for holding no measurement")
    for row in np.flatnonzero(np.abs(bearings) > math.tau + 0.5).tolist():
        raise table.error(row, f"the bearing is {bearings[row]:g}; it must be in radians")
    for row in np.flatnonzero(ranges <= 0).tolist():
        if (mark := meadows.landmarks.get(names[row])) and mark.kind != "line":
            raise table.error(row, "a range must be positive; leave it empty if there is none")
    sightings = {}
    rows = zip(times.tolist(), names, bearings, ranges, strict=True)
    for time, name, *measured in compress(rows, ~empty):
        bearing, distance = (None if math.isnan(value) else float(value) for value in measured)
        key = time, name, math.inf if bearing is None else bearing
        sightings[key] = Sighting(time, name, bearing, distance)
    if repeats := len(table) - count - len(sightings):
        note(f"{path}: {counted(repeats, 'row')} set aside for repeating an earlier sighting")
    return [sightings[key] for key in sorted(sightings)]


def read_image_list(path: Path) -> list[tuple[float, Callable[[], Any]]]:
    table = read_log(path).select({**TIME_COLUMN, "file": ("image", "filename", "path")})
    times = seconds_of(table)
    files = [path.parent / name.replace("\\", "/") for name in table.texts("file")]
    for row, file in enumerate(files):
        if not is_file(file):
            raise table.error(row, f"there is no image {file}")
    load = partial(decode_image, flags=cv2.IMREAD_ANYCOLOR | cv2.IMREAD_IGNORE_ORIENTATION)
    return [(float(times[row]), partial(load, files[row])) for row in in_order(times, path)]


def _mrclam(folder: PathLike, files: Mapping[str, Path]) -> tuple[RobotLog, Path, list[Sighting]]:
    def table(ending: str, *columns: str) -> Table:
        paths = [path for name, path in files.items() if name.endswith(ending.lower())]
        if len(paths) != 1:
            raise InputError(f"{folder}: expected one robot's {ending}, found {len(paths)}")
        found = read_log(paths[0])
        if found.width != len(columns):
            raise found.error(0, f"expected the columns {' '.join(columns)}, found {found.width}")
        found.columns = {name: position for position, name in enumerate(columns)}
        return found

    odometry = table("Odometry.dat", "time", "v", "omega")
    rows = odometry.matrix(odometry.columns)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    # A command holds until the next; one with the same time stamp replaces it at once.
    rows = rows[np.diff(rows[:, 0], append=np.inf) > 0]
    log = RobotLog(rows[:, 0], velocities=np.vstack([[0.0, 0.0], rows[:-1, 1:]]))
    codes = table("Barcodes.dat", "subject", "barcode")
    subjects = dict(zip(codes.labels("barcode"), codes.labels("subject"), strict=True))
    seen = table("Measurement.dat", "time", "barcode", "range", "bearing")
    measured = seen.matrix(["time", "range", "bearing"]).tolist()
    # What MRCLAM calls the range is the depth along the camera's axis.
    sightings = [
        Sighting(time, subjects.get(code, f"barcode {code}"), bearing, depth / math.cos(bearing))
        for code, (time, depth, bearing) in zip(seen.labels("barcode"), measured, strict=True)
    ]
    return log, Path(seen.path), sightings
