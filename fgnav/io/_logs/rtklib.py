"""RTKLIB's solution file, `.pos`."""

import re

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.damage import intact_rows
from fgnav.io._files.dates import parse_date
from fgnav.io._files.notes import note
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
    datum = re.search(r"^%.*lat/lon/height=(\w+)/(\w+)", text, re.MULTILINE)
    if datum and datum[1] != "WGS84":
        raise InputError(f"{path}: its datum is {datum[1]}; have RTKLIB write WGS84")
    # After the time: the position, Q, the count of satellites, three sigmas, and three roots.
    first, correlated = 7 if sexagesimal else 3, "sdxy" in header[3]
    moves = "vn(m/s)" in header[3]  # after those, the age and the ratio: north, east and up
    width = first + (13 if moves else 8 if correlated else 5)
    times, rows = _rows(intact_rows(text, path)[0], width, path)
    velocities = rows[:, [-2, -3, -1]] if moves else None
    if clock == "GPST":
        note(
            f"{path}: its times are GPS time, 18 s ahead of UTC, and are taken as they stand; "
            "time_offset = -18 makes them UTC"
        )
    places, quality, sigmas = rows[:, :first], rows[:, first], rows[:, first + 2 :]
    if sexagesimal:
        places = np.column_stack([_degrees(places[:, :3]), _degrees(places[:, 3:6]), places[:, 6]])
    if form == "x-ecef":
        places, sigmas = _from_ecef(places, sigmas)
    else:
        sigmas = sigmas[:, [1, 0, 2]]  # it has north first
    places[(quality < 1) | (quality > 6)] = np.nan  # no solution, or dead reckoning
    above_sea = datum is not None and datum[2] == "geodetic"
    return GeodeticFixes(
        times - _JST * (clock == "JST"), places, sigmas, above_sea=above_sea, velocities=velocities
    )


def _rows(text: str, width: int, path: PathLike) -> tuple[Floats, Floats]:
    numbered = enumerate(text.split("\n"), 1)
    lines = [(n, line) for n, line in numbered if line.strip() and line.lstrip()[0] not in "%#"]
    if not lines:
        raise InputError(f"{path}: the file has no data rows")
    cells = [re.split(r"[\s,;]+", line.strip()) for _, line in lines]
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


def _from_ecef(points: Floats, roots: Floats) -> tuple[Floats, Floats]:
    """`roots` are the signed square roots of the covariance's xx, yy, zz, and xy, yz, zx."""
    import pymap3d

    places = np.column_stack(pymap3d.ecef2geodetic(*np.nan_to_num(points).clip(-1e9, 1e9).T))
    places[~np.isfinite(points).all(axis=1)] = np.nan
    terms = np.pad(roots * np.abs(roots), ((0, 0), (0, 6 - roots.shape[1])))
    covariances = terms[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]]
    axes = np.array([pymap3d.enu2uvw(*axis, *np.nan_to_num(places[:, :2]).T) for axis in np.eye(3)])
    return places, np.sqrt(np.einsum("ain,nij,ajn->na", axes, covariances, axes).clip(0))
