"""Position fixes: the choice of a file's reader, and tables in metres or in degrees."""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.io._files.cells import is_number, to_number
from fgnav.io._files.damage import decode_log, is_rare
from fgnav.io._files.dates import DAY, parts_of
from fgnav.io._files.notes import collected_notes, note
from fgnav.io._files.stamps import TIME_COLUMN, seconds_of
from fgnav.io._files.table import Table, parse_log
from fgnav.io._files.text import PathLike, read_bytes
from fgnav.io._logs.geodetic import GeodeticFixes, over_ground
from fgnav.io._logs.gpx import is_gpx, parse_gpx
from fgnav.io._logs.nmea import is_nmea, parse_nmea
from fgnav.io._logs.rtklib import is_rtklib, parse_rtklib

# A new format is a module with these two functions, and an entry here.
_FORMATS = ((is_gpx, parse_gpx), (is_rtklib, parse_rtklib), (is_nmea, parse_nmea))
_GEODETIC = {"lat": ("latitude",), "lon": ("longitude", "lng", "long")}
_HEIGHT = {"z": ("alt", "altitude", "height", "ele", "elevation")}
_SIGMAS = {"sigma": (), "sd_e": ("sde",), "sd_n": ("sdn",), "sd_u": ("sdu",)}
_VELOCITY = {"ve": ("vel_e",), "vn": ("vel_n",), "vu": ("vel_u",)}
_COURSE = {"speed": ("sog",), "course": ("cog", "bearing", "bearing_deg")}
_QUALITY = {"q": ("quality", "fix_quality")}
_ROS_STATUS = {"status.status": ()}
_HEMISPHERES = {"lat": ("north", "south"), "lon": ("east", "west")}
_LONGEST_STEP = 90.0  # seconds: a fix a minute is plausible, and ten a second in milliseconds


class LocalFixes(NamedTuple):
    """A log's rows as they stand, in metres. NaN stands for whatever a row lacks."""

    times: Floats
    points: Floats
    sigmas: Floats | None


def is_geodetic(head: bytes, path: PathLike) -> bool:
    """Whether a file that begins so has fixes in latitude and longitude."""
    with collected_notes():  # they come when it is read
        text = _text(head, path)
        if any(recognises(text) for recognises, _ in _FORMATS):
            return True
        table = parse_log(text[: text.rfind("\n") + 1], path)
    return table.header_with({**TIME_COLUMN, **_GEODETIC}) is not None


def read_fixes(path: PathLike) -> GeodeticFixes | LocalFixes:
    text = _text(read_bytes(path), path)
    for recognises, parse in _FORMATS:
        if recognises(text):
            return parse(text, path)
    rows = parse_log(text, path, longest_step=_LONGEST_STEP)
    header_line = rows.header_with(_GEODETIC)
    is_prose = header_line is None or header_line.comment
    if is_prose and rows.header_with({**TIME_COLUMN, **_GEODETIC}) is None:
        named = rows.header_with(local := {**TIME_COLUMN, "x": (), "y": ()}) is not None
        rows.select(local, {"z": (), **(_SIGMAS if named else {"sigma": ()})})
        if not named and rows.width > max(rows.columns.values()) + 1:
            note(f"{path}: without a header, only five columns are read: time x y z sigma")
        heights = rows.readings("z", "m") if "z" in rows else np.zeros(len(rows))
        points = np.column_stack([rows.readings("x", "m"), rows.readings("y", "m"), heights])
        times = seconds_of(rows)
        return LocalFixes(times, points, _sigmas(rows, points))
    return _in_degrees(rows)


def _text(data: bytes, path: PathLike) -> str:
    """A receiver's port often has binary messages between its sentences."""
    return text if is_nmea(text := data.decode("latin-1")) else decode_log(data, path)


def _in_degrees(rows: Table) -> GeodeticFixes:
    sides = {name: _hemisphere_column(rows, letters) for name, letters in _HEMISPHERES.items()}
    header_line = rows.header_with(_GEODETIC)
    beside = [header_line.cells[at] for at in sides.values() if header_line and at is not None]
    optional = {**_HEIGHT, **_SIGMAS, **rows.named(_QUALITY | _ROS_STATUS)}
    moving = (each for each in (_VELOCITY, _COURSE) if len(rows.named(each)) >= 2)
    optional |= rows.named(next(moving, {}))
    rows.select({**TIME_COLUMN, **_GEODETIC}, optional, unused=beside)
    if len(beside) == 1:
        note(f"{rows.path}: only {beside[0][:40]!r} gives a hemisphere; the other has none")
    angles = np.column_stack([_signed(rows, name, at) for name, at in sides.items()])
    beyond = np.any(np.abs(angles) > [90, 360], axis=1)
    if beside and not is_rare(int(beyond.sum()), int(np.isfinite(angles[:, 0]).sum())):
        degrees, minutes = np.divmod(np.abs(angles), 100)
        if not np.any(minutes >= 60):
            note(f"{rows.path}: the places are taken for degrees and minutes, as in NMEA")
            angles = np.sign(angles) * (degrees + minutes / 60)
            beyond = np.any(np.abs(angles) > [90, 360], axis=1)
    rows.refuse(np.flatnonzero(beyond).tolist(), "latitude and longitude must be in degrees")
    heights = rows.readings("z", "m") if "z" in rows else np.full(len(rows), np.nan)
    places = np.column_stack([angles, heights])
    for name, no_fix in (("q", 0), ("status.status", -1)):
        if name in rows:
            places[rows.readings(name) == no_fix] = np.nan
    times = seconds_of(rows)
    of_day = parts_of(rows.first_row[rows.columns["time"]]) == (False, True)
    dated = not (of_day and np.nanmax(times) < 10 * DAY)
    return GeodeticFixes(
        times, places, _sigmas(rows, places), dated=dated, velocities=_velocities(rows)
    )


def _velocities(rows: Table) -> Floats | None:
    if "course" in rows:
        return over_ground(rows.readings("speed", "m/s"), rows.readings("course", "deg"))
    unknown = np.full(len(rows), np.nan)
    parts = [rows.readings(name, "m/s") if name in rows else unknown for name in _VELOCITY]
    return np.column_stack(parts) if "ve" in rows else None


def _hemisphere_column(rows: Table, words: tuple[str, str]) -> int | None:
    """It has many names, so it is found by what it holds."""
    for at in (at for at, cell in enumerate(rows.first_row) if not is_number(cell)):
        cells = [cell.lower() for cell in rows.texts(at) if cell]
        if 2 * sum(cell in (*words, words[0][0], words[1][0]) for cell in cells) > len(cells):
            return at
    return None


def _signed(rows: Table, name: str, side_column: int | None) -> Floats:
    """Degrees, with the sign of a hemisphere that stands in their cell or in a column."""
    letters = "".join(word[0] for word in _HEMISPHERES[name])
    if side_column is not None:
        degrees, sides = rows.readings(name, "deg"), rows.texts(side_column)
    elif is_number(rows.first_row[rows.columns[name]]):
        return rows.readings(name, "deg")
    else:
        cells = [cell.lower() for cell in rows.texts(name)]
        sides = [next((x for x in letters if x in (cell[:1], cell[-1:])), "") for cell in cells]
        degrees = np.array([to_number(c.strip(f"{letters}\u00b0 "), rows.delimiter) for c in cells])
        if not np.any(np.isfinite(degrees) & np.array(list(map(bool, sides)))):
            return rows.readings(name, "deg")
    signs = np.array([{letters[0]: 1, letters[1]: -1}.get(x[:1].lower(), np.nan) for x in sides])
    return np.asarray(np.where(signs < 0, -np.abs(degrees), signs * degrees))


def _sigmas(rows: Table, points: Floats) -> Floats | None:
    names = [name if name in rows else "sigma" for name in ("sd_e", "sd_n", "sd_u")]
    if not any(name in rows for name in names):
        return None
    if not all(name in rows for name in names):
        raise rows.error(0, "give all of sd_e, sd_n and sd_u, or a column sigma for the rest")
    sigmas = np.column_stack([rows.readings(name, "m") for name in names])
    has_fix = np.isfinite(points[:, :2]).all(axis=1)
    for row in np.flatnonzero(has_fix & (sigmas < 0).any(axis=1)).tolist():
        raise rows.error(row, "sigma must be positive")
    return sigmas
