"""Time stamps: the one place that finds their unit, reads dates, and sets repeats aside."""

import re
from datetime import UTC, datetime

import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.errors import InputError
from fgnav.io._files.cells import is_date
from fgnav.io._files.notes import counted, note
from fgnav.io._files.table import Table

# A message's own stamp goes before the time at which it was logged.
_STAMP = ("header.stamp", "header.stamp.sec", "header.stamp.secs", "stamp.sec", "stamp.secs")
_TIME = ("t", "timestamp", "stamp", "seconds", "times", "ts", "sec", "secs", "datetime", "utc")
TIME_COLUMN = {"time": (*_TIME, *_STAMP)}
_NANOSECONDS = ("nsecs", "nanosec", "stamp.nanosec", "stamp.nsecs", "header.stamp.nanosec")
_PER_SECOND = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_RECENT = (0.9e9, 4.2e9)  # the years 1998 to 2103, in seconds since 1970


def in_seconds(stamps: Floats, place: object, *, longest_step: float = 1e4) -> Floats:
    """Stamps whose unit nothing states.

    They are in the unit that makes them a date of our time, and their usual step no longer than
    `longest_step`; else in seconds, if that step allows. The last resort, which is noted, is the
    unit that gives a rate between 0.5 and 500 Hz.
    """
    if not len(known := stamps[np.isfinite(stamps)]):
        return stamps
    steps = np.diff(np.unique(known))
    typical, step = float(np.median(known)), float(np.median(steps)) if len(steps) else 0.0
    for per_second in _PER_SECOND.values():
        if _RECENT[0] < typical / per_second < _RECENT[1] and step / per_second < longest_step:
            return stamps / per_second
    if abs(typical) < 1e11 and step < longest_step:
        return stamps
    unit = next((name for name, n in _PER_SECOND.items() if 0 < step / n < 2), "nanoseconds")
    if unit != "seconds":
        note(f"{place}: the times are taken to be {unit}; a header can state their unit")
    return stamps / _PER_SECOND[unit]


def parse_date(text: str) -> float:
    """Seconds since 1970 of an ISO date, which is in UTC unless it says otherwise."""
    spelled = re.sub(r" ?(UTC|Z)$| (?=[-+]\d\d:?\d\d$)", "", text.strip().replace("/", "-"))
    try:
        date = datetime.fromisoformat(re.sub(r"(?<=[T ])(\d:)", r"0\1", spelled))
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError) as error:
        raise InputError(f"{text[:40]!r} is not a valid date") from error


def seconds_of(table: Table, *, longest_step: float = 1e4, of_log: bool = False) -> Floats:
    """The selected column `time`, row by row. For `longest_step`, see `in_seconds`.

    In a sensor's log a time may be missing. It is then NaN, for `in_order` to set aside.
    """
    if (header_line := table.header_with({_STAMP[0]: _STAMP})) is not None:
        table.columns["time"], table.units["time"] = header_line.find(_STAMP[0], _STAMP)[0]
    if table.columns["time"] < table.width and is_date(table.first_row[table.columns["time"]]):
        cells = enumerate(table.texts("time"))
        return np.array([np.nan if of_log and not c else _date(table, row, c) for row, c in cells])
    stamps = table.numbers("time", unit="s", empty=np.nan if of_log else None, nan=of_log)
    if (header_line := table.header_with({"nsec": _NANOSECONDS})) and not np.any(stamps % 1 > 0):
        return stamps + table.numbers(header_line.find("nsec", _NANOSECONDS)[0][0]) / 1e9
    if table.stated_unit("time"):
        return stamps
    return in_seconds(stamps, table.path, longest_step=longest_step)


def _date(table: Table, row: int, cell: str) -> float:
    try:
        return parse_date(cell)
    except InputError as error:
        raise table.error(row, str(error)) from error


def in_order(times: Floats, place: object, *, valid: Bools | None = None) -> Ints:
    """The indices of a log's rows by time. Those that repeat a time, or are not `valid` because
    they hold no measurement, are set aside with a count."""
    rows = np.flatnonzero(np.isfinite(times) & (True if valid is None else valid))
    if not len(rows):
        raise InputError(f"{place}: none of its {len(times)} rows holds a measurement")
    if empty := len(times) - len(rows):
        note(f"{place}: {counted(empty, 'row')} set aside for holding no measurement")
    kept = rows[np.unique(times[rows], return_index=True)[1]]
    if 20 * len(kept) < len(rows) or len(kept) == 1 < len(rows) - 1:
        raise InputError(
            f"{place}: its {len(rows)} rows have only {len(kept)} different times; "
            "were they rounded, as a spreadsheet does?"
        )
    if repeats := len(rows) - len(kept):
        note(f"{place}: {counted(repeats, 'row')} set aside for repeating an earlier time")
    return kept


def require_overlap(place: object, stamps: Floats, times: Floats) -> None:
    """Both are increasing. A clock in another unit can overlap too, if both start at zero."""
    spans, hint = (np.ptp(stamps), np.ptp(times)), _unit_hint(stamps, times)
    if stamps[0] > times[-1] or stamps[-1] < times[0] or (hint and max(spans) > 500 * min(spans)):
        raise InputError(
            f"{place}: its times, {span(stamps)}, do not match the frames', {span(times)}{hint}"
        )


def span(times: Floats) -> str:
    return f"{times[0]:.3f} to {times[-1]:.3f}"


def _unit_hint(stamps: Floats, times: Floats) -> str:
    for unit, factor in list(_PER_SECOND.items())[1:]:
        for whose, large, small in (("its", stamps, times), ("the frames'", times, stamps)):
            overlap = min(large[-1] / factor, small[-1]) - max(large[0] / factor, small[0])
            if overlap > 0.5 * max(np.ptp(large) / factor, np.ptp(small)):
                return f"; {whose} times look like {unit}, and must be seconds"
    return ""
