"""RTKLIB's solution file, `.pos`."""

import re

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.notes import counted, note
from fgnav.io._files.stamps import parse_date
from fgnav.io._files.text import PathLike, located
from fgnav.io._logs.geodetic import GeodeticFixes

_HEADER = re.compile(
    r"^%[ \t]*(GPST|UTC|JST)[ \t,;]+(latitude|x-ecef|e-baseline)(.*)$", re.MULTILINE
)
_ROW = re.compile(r"^(\d{4}/\d\d/\d\d [\d:.]+|\d{4} +\d+\.\d+)( +-?[\d.]+){13,} *$", re.MULTILINE)
_GPS_EPOCH, _WEEK, _JST = 315964800.0, 604800.0, 9 * 3600.0


def is_rtklib(text: str) -> bool:
    return bool(_HEADER.search(text) or _ROW.search(text[:4096]))


def parse_rtklib(text: str, path: PathLike) -> GeodeticFixes:
    if (header := _HEADER.search(text)) is None:
        raise InputError(f"{path}: this looks like RTKLIB's, without the header that says its form")
    clock, form, sexagesimal = header[1], header[2], header[3].startswith("(d'")
    if form == "e-baseline":
        raise InputError(f"{path}: these are baselines; have RTKLIB write latitude and longitude")
    # After the time: the position, Q, the count of satellites, and three sigmas.
    times, rows = _rows(text, (7 if sexagesimal else 3) + 5, path)
    if clock == "GPST":
        note(
            f"{path}: its times are GPS time, 18 s ahead of UTC, and are taken as they stand; "
            "time_offset = -18 makes them UTC"
        )
    places, quality, sigmas = rows[:, :-5], rows[:, -5], rows[:, -3:]
    if sexagesimal:
        places = np.column_stack([_degrees(places[:, :3]), _degrees(places[:, 3:6]), places[:, 6]])
    if form == "x-ecef":
        places, sigmas = _from_ecef(places, sigmas)
    else:
        sigmas = sigmas[:, [1, 0, 2]]  # it has north first
    places[(quality < 1) | (quality > 6)] = np.nan  # no solution, or dead reckoning
    return GeodeticFixes(times - (_JST if clock == "JST" else 0), places, sigmas)


def _rows(text: str, width: int, path: PathLike) -> tuple[Floats, Floats]:
    numbered = enumerate(text.split("\n"), 1)
    lines = [(n, line) for n, line in numbered if line.strip() and line.lstrip()[0] not in "%#"]
    if not lines:
        raise InputError(f"{path}: the file has no data rows")
    cells = [re.split(r"[\s,;]+", line.strip()) for _, line in lines]
    if len(cells) > 1 and len(cells[-1]) < len(cells[0]):
        note(f"{path}: {counted(1, 'row')} set aside, the last, for being cut short")
        del lines[-1], cells[-1]
    times, rows = np.empty(len(lines)), np.empty((len(lines), width))
    for index, ((number, _), words) in enumerate(zip(lines, cells, strict=True)):
        with located(f"{path}, line {number}"):
            try:
                rows[index] = [float(words[2 + at]) for at in range(width)]
                dated = "/" in words[0]
                week = 0 if dated else _GPS_EPOCH + _WEEK * int(words[0][:6]) + float(words[1])
            except (ValueError, IndexError) as error:
                raise InputError(f"expected a time and then {width} numbers") from error
            times[index] = parse_date(" ".join(words[:2])) if dated else week
    return times, rows


def _degrees(parts: Floats) -> Floats:
    return np.asarray(np.copysign(np.abs(parts) @ [1, 1 / 60, 1 / 3600], parts[:, 0]))


def _from_ecef(points: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
    """The largest of the three sigmas serves for each local axis."""
    import pymap3d

    places = np.column_stack(pymap3d.ecef2geodetic(*np.nan_to_num(points).clip(-1e9, 1e9).T))
    places[~np.isfinite(points).all(axis=1)] = np.nan
    return places, np.repeat(sigmas.max(axis=1, keepdims=True), 3, axis=1)
