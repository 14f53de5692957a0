"""Position fixes: the choice of a file's reader, and tables in metres or in degrees."""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.notes import note
from fgnav.io._files.stamps import TIME_COLUMN, seconds_of
from fgnav.io._files.table import Table, parse_log, parse_table
from fgnav.io._files.text import PathLike, decode_text, read_bytes
from fgnav.io._logs.geodetic import GeodeticFixes
from fgnav.io._logs.gpx import is_gpx, parse_gpx
from fgnav.io._logs.nmea import is_nmea, parse_nmea
from fgnav.io._logs.rtklib import is_rtklib, parse_rtklib

# A new format is a module with these two functions, and an entry here.
_FORMATS = ((is_gpx, parse_gpx), (is_rtklib, parse_rtklib), (is_nmea, parse_nmea))
_GEODETIC = {"lat": ("latitude",), "lon": ("longitude", "lng", "long")}
_HEIGHT = {"z": ("alt", "altitude", "height", "ele", "elevation")}
_SIGMAS = {"sigma": (), "sd_e": ("sde",), "sd_n": ("sdn",), "sd_u": ("sdu",)}
_QUALITY = {"q": ("quality", "fix_quality")}
_ROS_STATUS = {"status.status": ()}


class LocalFixes(NamedTuple):
    """A log's rows as they stand, in metres. NaN stands for whatever a row lacks."""

    times: Floats
    points: Floats
    sigmas: Floats | None


def is_geodetic(head: bytes, path: PathLike) -> bool:
    """Whether a file that begins so has fixes in latitude and longitude."""
    text = _text(head, path)
    if any(recognises(text) for recognises, _ in _FORMATS):
        return True
    table = parse_table(text[: text.rfind("\n")], path)
    return table.header_with({**TIME_COLUMN, **_GEODETIC}) is not None


def read_fixes(path: PathLike) -> GeodeticFixes | LocalFixes:
    text = _text(read_bytes(path), path)
    for recognises, parse in _FORMATS:
        if recognises(text):
            return parse(text, path)
    rows = parse_log(text, path)
    if rows.header_with({**TIME_COLUMN, **_GEODETIC}) is None:
        named = rows.header_with(local := {**TIME_COLUMN, "x": (), "y": ()}) is not None
        rows.select(local, {"z": (), **(_SIGMAS if named else {"sigma": ()})})
        if not named and rows.width > len(rows.columns):
            note(f"{path}: without a header, only five columns are read: time x y z sigma")
        heights = _column(rows, "z", "m") if "z" in rows else np.zeros(len(rows))
        points = np.column_stack([_column(rows, "x", "m"), _column(rows, "y", "m"), heights])
        return LocalFixes(seconds_of(rows, of_log=True), points, _sigmas(rows, points))
    return _in_degrees(rows)


def _text(data: bytes, path: PathLike) -> str:
    """A receiver's port often has binary messages between its sentences."""
    try:
        return decode_text(data, path)
    except InputError:
        if not is_nmea(text := data.decode("latin-1")):
            raise
        return text


def _in_degrees(rows: Table) -> GeodeticFixes:
    flags = {name: aliases for each in (_QUALITY, _ROS_STATUS) for name, aliases in each.items()}
    present = {
        name: aliases for name, aliases in flags.items() if rows.header_with({name: aliases})
    }
    rows.select({**TIME_COLUMN, **_GEODETIC}, {**_HEIGHT, **_SIGMAS, **present})
    heights = _column(rows, "z", "m") if "z" in rows else np.full(len(rows), np.nan)
    places = np.column_stack([_column(rows, "lat", "deg"), _column(rows, "lon", "deg"), heights])
    for name, no_fix in (("q", 0), ("status.status", -1)):
        if name in rows:
            places[_column(rows, name, None) == no_fix] = np.nan
    for row in np.flatnonzero(np.any(np.abs(places[:, :2]) > [90, 360], axis=1)).tolist():
        raise rows.error(row, "latitude and longitude must be in degrees")
    return GeodeticFixes(seconds_of(rows, of_log=True), places, _sigmas(rows, places))


def _column(rows: Table, name: str, unit: str | None) -> Floats:
    return np.array(rows.numbers(name, unit=unit, empty=np.nan, nan=True))


def _sigmas(rows: Table, points: Floats) -> Floats | None:
    names = [name if name in rows else "sigma" for name in ("sd_e", "sd_n", "sd_u")]
    if not any(name in rows for name in names):
        return None
    if not all(name in rows for name in names):
        raise rows.error(0, "give all of sd_e, sd_n and sd_u, or a column sigma for the rest")
    sigmas = np.column_stack([_column(rows, name, "m") for name in names])
    has_fix = np.isfinite(points[:, :2]).all(axis=1)
    for row in np.flatnonzero(has_fix & (sigmas < 0).any(axis=1)).tolist():
        raise rows.error(row, "sigma must be positive")
    return sigmas
