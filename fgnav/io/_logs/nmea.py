"""NMEA 0183: positions from GGA, GNS or RMC, dates from RMC or ZDA, and sigmas from GST."""

import math
import operator
import re
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.dates import DAY, parse_date
from fgnav.io._files.notes import counted, note
from fgnav.io._files.text import PathLike
from fgnav.io._logs.geodetic import GeodeticFixes, over_ground

_SENTENCE = re.compile(
    r"\$([A-OQ-Z][A-Z](GGA|GNS|RMC|GST|ZDA),([^$*\r\n\0]{0,200}))(?:\*([0-9A-Fa-f]{2}))?"
)
# The horizontal sigma at an HDOP of 1, by GGA's quality or the mode of GNS and RMC. The other
# values, such as dead reckoning and simulation, are no fix.
_SIGMAS = {"1": 2.0, "2": 1.0, "3": 2.0, "4": 0.03, "5": 0.4, "9": 1.0}
_SIGMAS |= {"A": 2.0, "D": 1.0, "P": 2.0, "R": 0.03, "F": 0.4}
_UNKNOWN = (math.nan,) * 3
_KNOT = 1852 / 3600  # m/s


@dataclass
class _Epoch:
    """What the sentences of one time of day say."""

    seconds: float
    midnight: float | None = None
    place: tuple[float, float, float] | None = None
    typical: float = math.nan
    sigmas: tuple[float, float, float] = _UNKNOWN
    above_sea: bool = False
    motion: tuple[float, float] = (math.nan, math.nan)  # m/s, and degrees from north


def is_nmea(text: str) -> bool:
    return _SENTENCE.search(text) is not None


def parse_nmea(text: str, path: PathLike) -> GeodeticFixes:
    """Whatever stands between the sentences, such as a logger's stamps, is skipped."""
    epochs, damaged, sentences = list[_Epoch](), 0, _SENTENCE.findall(text)
    summed = 2 * sum(bool(checksum) for *_, checksum in sentences) > len(sentences)
    for body, kind, rest, checksum in sentences:
        fields = rest.strip().split(",")
        try:
            if (summed or checksum) and int(checksum, 16) != reduce(operator.xor, map(ord, body)):
                raise ValueError("the checksum is wrong")
            # A receiver that has seen no satellite yet knows no time.
            seconds = _time_of_day(fields[0]) if fields[0] else math.nan
            if not epochs or epochs[-1].seconds != seconds:
                epochs.append(_Epoch(seconds))
            _take(epochs[-1], kind, fields)
        except (ValueError, IndexError):
            damaged += 1
    if damaged:
        note(f"{path}: {counted(damaged, 'damaged sentence')} set aside")
    if not epochs:
        raise InputError(f"{path}: it has no intact GGA, GNS or RMC sentence")
    times, dated = _times(epochs)
    places, sigmas = [e.place or _UNKNOWN for e in epochs], [e.sigmas for e in epochs]
    typical = np.array([epoch.typical for epoch in epochs])
    above_sea = any(epoch.above_sea for epoch in epochs)
    velocities = over_ground(*np.transpose([epoch.motion for epoch in epochs]))
    return GeodeticFixes(
        times, np.array(places), np.array(sigmas), typical, dated, above_sea, velocities
    )


def _take(epoch: _Epoch, kind: str, fields: list[str]) -> None:
    if kind in ("GGA", "GNS"):
        sigma = min((_SIGMAS[mode] for mode in fields[5] if mode in _SIGMAS), default=None)
        height, geoid = fields[8], fields[10 if kind == "GGA" else 9]
        if len(fields) < (12 if kind == "GGA" else 11):  # there may be no checksum to show it
            raise ValueError("the sentence is cut")
        # Sentences for single constellations follow a GNS, with no mode and no position.
        if sigma is None and (fields[5] or epoch.place is None):
            epoch.place = _UNKNOWN
        elif sigma is not None:
            epoch.above_sea = bool(height) and not geoid
            epoch.place = (*_position(fields[1:5]), _number(height) + float(geoid or 0))
            epoch.typical = sigma * max(float(fields[7] or 1), 1.0)
    elif kind == "RMC":
        if (date := fields[8]) and fields[1] == "A":
            century = "19" if date[4:] >= "80" else "20"
            epoch.midnight = parse_date(f"{century}{date[4:]}-{date[2:4]}-{date[:2]}")
        mode = fields[11] if len(fields) > 11 and fields[11] else "A"
        if fields[1] == "A" and mode in _SIGMAS:
            epoch.motion = _KNOT * _number(fields[6]), _number(fields[7])
        if epoch.place is None and fields[1] == "A" and mode in _SIGMAS:
            epoch.place, epoch.typical = (*_position(fields[2:6]), math.nan), _SIGMAS[mode]
    elif kind == "ZDA" and fields[3]:
        epoch.midnight = parse_date(f"{fields[3]}-{fields[2]}-{fields[1]}")
    elif kind == "GST":
        epoch.sigmas = _number(fields[6]), _number(fields[5]), _number(fields[7])


def _number(field: str) -> float:
    return float(field) if field else math.nan


def _time_of_day(field: str) -> float:
    if not re.fullmatch(r"([01]\d|2[0-3])[0-5]\d[0-6]\d(\.\d*)?", field):
        raise ValueError(f"{field} is no time of day")
    return 3600 * int(field[:2]) + 60 * int(field[2:4]) + float(field[4:])


def _position(fields: list[str]) -> tuple[float, float]:
    """From `ddmm.mm,N,dddmm.mm,E`."""
    latitude, north, longitude, east = fields
    if north not in ("N", "S") or east not in ("E", "W"):
        raise ValueError("a hemisphere is missing")
    signs = {"N": 1, "S": -1, "E": 1, "W": -1}
    return signs[north] * _degrees(latitude), signs[east] * _degrees(longitude)


def _degrees(field: str) -> float:
    degrees, minutes = divmod(_number(field), 100)
    if minutes >= 60:
        raise ValueError(f"{field} is not in degrees and minutes")
    return degrees + minutes / 60


def _times(epochs: list[_Epoch]) -> tuple[Floats, bool]:
    """An epoch without a date takes the last one stated, or the first, and passes midnight."""
    times = np.array([epoch.seconds for epoch in epochs])
    known = np.isfinite(times)
    times[known] = np.unwrap(times[known], period=DAY)
    shifts = [
        epoch.midnight + epoch.seconds - time if epoch.midnight is not None else math.nan
        for epoch, time in zip(epochs, times.tolist(), strict=True)
    ]
    # Before its first fix, a receiver reports the date that it was built with.
    fixed = [math.isfinite((epoch.place or _UNKNOWN)[0]) for epoch in epochs]
    stated = np.flatnonzero(np.isfinite(shifts) & np.logical_or.accumulate(fixed))
    if not len(stated):
        return times, False
    latest = (np.searchsorted(stated, np.arange(len(times)), "right") - 1).clip(0)
    return times + np.array(shifts)[stated[latest]], True
