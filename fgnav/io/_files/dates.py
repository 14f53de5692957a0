"""Dates and times of day, as loggers and spreadsheets write them."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.notes import note

DAY = 86400.0
# It names no file, so that a recording gives it once.
NO_ZONE = "dates that state no time zone are taken to be in UTC"

_DAY = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?(?:[-/.]\d\d?[-/.]|[- ][A-Za-z]{3}[- ])(?:\d{4}|\d\d)"
_CLOCK = r"(\d\d?):(\d\d?)(?::(\d\d?(?:[.,]\d+)?))?(?: ?([AaPp])[Mm])?"
_ZONE = r"([A-Z]{1,5})? ?(?:([-+])(\d\d?):?(\d\d)?)?"
_STAMP = re.compile(rf"({_DAY}|\d{{8}}|\d{{6}})?(?:(?:^|[T_]|,? +){_CLOCK} ?({_ZONE}))?")
WITH_SPACES = re.compile(rf"(?:{_DAY}) \d\d?:\d\d\S*(?: [AP]M)?(?: UTC| [-+]\d\d:\d\d)?(?!\S)|\S+")
"""Finds the cells of a line in which spaces part them, and also a date from its time."""
_ORDERS = (
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%d-%b-%Y", "%d-%b-%y"),
)
_COMPACT_ORDERS = {8: ("%Y%m%d",), 6: ("%d%m%y", "%y%m%d")}
# Hours east of Greenwich. Names such as CST and IST stand for several zones, and are refused.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


def parts_of(cell: str) -> tuple[bool, bool]:
    """Whether the cell has a date, and whether a time of day."""
    found = None if cell.isdigit() else _STAMP.fullmatch(cell)
    return (bool(found[1]), bool(found[4] or (found[1] and found[2]))) if found else (False, False)


def is_date(cell: str) -> bool:
    """A date, a time of day, or both."""
    return any(parts_of(cell))


def parse_date(text: str) -> float:
    """Seconds since 1970 of an ISO date, which is in UTC unless it says otherwise."""
    spelled = re.sub(r" ?(UTC|Z)$| (?=[-+]\d\d:?\d\d$)", "", text.strip().replace("/", "-"))
    try:
        date = datetime.fromisoformat(re.sub(r"(?<=[T ])(\d:)", r"0\1", spelled))
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError) as error:
        raise InputError(f"{text[:40]!r} is not a valid date") from error


def zone_offset(text: str) -> float | None:
    """The seconds by which a zone such as `+02:00`, `UTC-5` or `CEST` is ahead of UTC."""
    found = re.fullmatch(_ZONE, text.strip().upper())
    if not text.strip() or not found or (found[1] or "Z") not in _ZONES:
        return None
    name, sign, hours, minutes = found.groups()
    if sign is None:
        return 3600.0 * _ZONES[name]
    return float(f"{sign}{3600 * int(hours) + 60 * int(minutes or 0)}")


def parse_dates(cells: Sequence[str], zone: float | None, place: object) -> Floats:
    """Seconds since 1970, or since the first midnight if there are no dates. NaN for a cell that
    is no date. `zone` serves for the cells that state none."""
    found = [_STAMP.fullmatch(cell) if cell else None for cell in cells]
    seconds = np.array([_time_of_day(each) if each else math.nan for each in found])
    zones = [(each[6] or "") if each else "" for each in found]
    offsets = {text: zone_offset(text) if text else zone or 0.0 for text in set(zones)}
    for text in (text for text, offset in offsets.items() if offset is None):
        raise InputError(f"{place}: the time zone {text} is not known; write it as in +02:00")
    seconds -= [offsets[text] or 0.0 for text in zones]
    days = [(each[1] or "") if each else "" for each in found]
    if not any(days):
        known = np.isfinite(seconds)
        seconds[known] = np.unwrap(seconds[known], period=DAY)
        return seconds
    midnights = _midnights([day for day in dict.fromkeys(days) if day], place)
    if zone is None and any(d in midnights and not z for d, z in zip(days, zones, strict=True)):
        note(NO_ZONE)
    return np.asarray(seconds + [midnights.get(day, math.nan) for day in days])


def _time_of_day(found: re.Match[str]) -> float:
    hour, minute = int(found[2] or 0), int(found[3] or 0)
    second = float((found[4] or "0").replace(",", "."))
    if found[5]:
        hour = hour % 12 + 12 * (found[5] in "Pp")
    return (
        3600 * hour + 60 * minute + second if hour < 25 and max(minute, second) < 61 else math.nan
    )


def _midnights(days: list[str], place: object) -> dict[str, float]:
    """By the order of day, month and year that reads most of them, and spans the fewest days."""
    first = days[0]
    orders = _COMPACT_ORDERS[len(first)] if first.isdigit() else _ORDERS
    if "." in first:  # nobody writes the month first with dots
        orders = tuple(order for order in orders if not order.startswith("%m"))
    readings: list[dict[str, float]] = [{} for _ in orders]
    for order, reading in zip(orders, readings, strict=True):
        for day in days:
            with suppress(ValueError):
                date = datetime.strptime(re.sub("[/. ]", "-", day), order)
                reading[day] = date.replace(tzinfo=UTC).timestamp()

    def rank(reading: dict[str, float]) -> tuple[int, float]:
        return -len(reading), float(np.ptp([*reading.values()] or [0]))

    best = min(readings, key=rank)
    if any(rank(other) == rank(best) and other != best for other in readings):
        day, midnight = next(iter(best.items()))
        note(
            f"{place}: {day} is taken for {datetime.fromtimestamp(midnight, UTC):%d %B %Y}; "
            "a date as in 2024-12-31 leaves no doubt"
        )
    return best
