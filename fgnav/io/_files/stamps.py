"""Time stamps: the one place that finds their unit, and sets strays and repeats aside."""

from contextlib import suppress

import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.errors import InputError
from fgnav.io._files.cells import is_number
from fgnav.io._files.dates import DAY, NO_ZONE, is_date, parse_dates, parts_of, zone_offset
from fgnav.io._files.headers import COUNTER
from fgnav.io._files.notes import counted, note
from fgnav.io._files.table import ANY_STEP, Table

# A message's own stamp goes before the time at which it was logged.
_STAMP = ("header.stamp", "header.stamp.sec", "header.stamp.secs", "stamp.sec", "stamp.secs")
_TIME = ("t", "timestamp", "stamp", "seconds", "times", "ts", "sec", "secs", "datetime", "utc")
_RARER = ("time_utc", "utc_time", "local_time", "unix_time", "second", COUNTER, "date")
TIME_COLUMN = {"time": (*_TIME, *_STAMP, *_RARER)}
_NANOSECONDS = ("nsecs", "nanosec", "stamp.nanosec", "stamp.nsecs", "header.stamp.nanosec")
_PER_SECOND = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_RECENT = (0.9e9, 4.2e9)  # the years 1998 to 2103, in seconds since 1970
_SPREADSHEET_1970 = 25569  # its number for that day
_COUNTER_RANGE = 2.0**32  # `micros()` starts again after 71 minutes
_FAR_STEPS = 10  # usual steps: a row that is out of order by more was not merely written late
_FAR_SECONDS = 1e6  # no log has a pause of twelve days


def is_recent(seconds: float) -> bool:
    return _RECENT[0] < seconds < _RECENT[1]


def _are_days(number: float) -> bool:
    return is_recent((number - _SPREADSHEET_1970) * DAY)


def in_seconds(stamps: Floats, place: object, *, longest_step: float = ANY_STEP) -> Floats:
    """Stamps whose unit nothing states.

    They are in the unit that makes them a date of our time; else in seconds, if their usual step
    is shorter than `longest_step`. The last resort, which is noted, is the unit that makes it so.
    """
    if not len(known := stamps[np.isfinite(stamps)]):
        return stamps
    steps = np.diff(np.unique(known))
    typical, step = float(np.median(known)), float(np.median(steps)) if len(steps) else 0.0
    # A fast sensor's counter can look like a date, but for its steps. Others may log seldom.
    longest_dated = longest_step if longest_step < _FAR_STEPS else ANY_STEP
    for per_second in _PER_SECOND.values():
        if is_recent(typical / per_second) and step / per_second < longest_dated:
            return stamps / per_second
    if _are_days(typical) and 0 < step * DAY < 20:
        note(f"{place}: the times are taken to be a spreadsheet's dates, which count days")
        note(NO_ZONE)
        return np.round((stamps - _SPREADSHEET_1970) * DAY, 5)
    if abs(typical) < 1e11 and step < longest_step:
        if step >= _FAR_STEPS and longest_step < ANY_STEP:
            note(f"{place}: the times are taken to be seconds; a header can state their unit")
        return stamps
    limit = longest_step if longest_step < ANY_STEP else 2
    unit = next((name for name, n in _PER_SECOND.items() if 0 < step / n < limit), "nanoseconds")
    if unit != "seconds":
        note(f"{place}: the times are taken to be {unit}; a header can state their unit")
    return stamps / _PER_SECOND[unit]


def seconds_of(table: Table) -> Floats:
    """The selected column `time`, row by row.

    In a log a time may be missing. It is then NaN, for `in_order` to set aside.
    """
    if (header_line := table.header_with({_STAMP[0]: _STAMP})) is not None:
        table.columns["time"], table.units["time"] = header_line.find(_STAMP[0], _STAMP)[0]
    if (cells := _spelled(table)) is not None:
        says_utc = any("utc" in cell.lower() for line in table.header_lines for cell in line.cells)
        zone = zone_offset(table.units.get("time", ""))
        times = parse_dates(cells, 0.0 if zone is None and says_utc else zone, table.path)
        bad = np.flatnonzero(np.isnan(times)).tolist()
        bad = [row for row in bad if cells[row] or not table.is_log]
        table.refuse(bad, f"{cells[bad[0]][:40]!r} is not a valid date" if bad else "")
        return times
    stamps = table.readings("time", "s") if table.is_log else table.numbers("time", unit="s")
    day = table.position_of("date")
    if day not in (None, table.columns["time"]) and not np.any(stamps >= 1):
        with suppress(InputError):  # a spreadsheet's day, and its share of a day
            days = stamps + table.readings(day or 0)
            stamps = days if _are_days(float(np.nanmedian(days))) else stamps
    nanoseconds = table.position_of("nsec", *_NANOSECONDS)
    if nanoseconds is not None and not np.any(stamps % 1 > 0):
        return stamps + table.numbers(nanoseconds, nan=table.is_log) / 1e9
    if table.stated_unit("time"):
        factor, known = table.factor("time", "s"), stamps[np.isfinite(stamps)]
        if factor != 1 and len(known) and is_recent(float(np.median(known)) / factor):
            note(f"{table.path}: the times have their stated unit, but look like dates in seconds")
        return _unwrapped(stamps, _COUNTER_RANGE * factor)
    stamps = _unwrapped(stamps, _COUNTER_RANGE)
    return in_seconds(stamps, table.path, longest_step=table.longest_step)


def _unwrapped(stamps: Floats, period: float) -> Floats:
    """A counter of 32 bits that falls from its top to zero has only overflowed."""
    fell = np.abs(np.diff(stamps, prepend=np.nan) / period + 0.9995) < 0.0005
    fell[:-1] &= stamps[1:] < period / 2  # and it is no single stamp of zero
    return np.asarray(stamps + period * np.cumsum(fell)) if np.any(fell) else stamps


def _spelled(table: Table) -> list[str] | None:
    """Each row's date and time of day as one text, from however many columns. None for a count."""

    def joined(mark: str, *columns: int | None) -> list[str]:
        texts = [table.texts(at) for at in columns if at is not None]
        return [mark.join(cells).strip() for cells in zip(*texts, strict=True)]

    at, first = table.columns["time"], table.first_row
    own = first[at] if at < table.width else ""
    own = own or next(filter(None, table.texts(at)), "")
    kinds = {parts_of(cell): column for column, cell in enumerate(first)}
    day, clock = kinds.get((True, False), table.position_of("date")), kinds.get((False, True))
    hour, minute = table.position_of("hour", "hours"), table.position_of("minute", "minutes", "min")
    if is_number(own) and hour is not None and minute is not None:
        clocks = joined(":", hour, minute, at)
    elif is_number(own) and day not in (None, at) and _is_hhmmss(table.readings(at)):
        note(f"{table.path}: the times are taken for hours, minutes and seconds, as in 235959")
        stamps = np.nan_to_num(table.readings(at), nan=-1).tolist()
        clocks = [f"{t // 1e4:.0f}:{t // 100 % 100:.0f}:{t % 100:f}" for t in stamps]
    elif parts_of(own) == (True, False):
        return joined(" ", at, clock)
    elif is_date(own):
        clocks = table.texts(at)
    else:
        return None
    calendar = [table.position_of(name) for name in ("year", "month", "day")]
    if parts_of(own)[0] or (day is None and None in calendar):
        return clocks
    days = joined("-", *calendar) if day is None else table.texts(day)
    return [f"{d.zfill(6)} {c}" if c else "" for d, c in zip(days, clocks, strict=True)]


def _is_hhmmss(stamps: Floats) -> bool:
    known = stamps[np.isfinite(stamps)]
    valid = (known >= 0) & (known < 24e4) & (known % 1e4 < 6000) & (known % 100 < 60)
    return bool(len(known) and valid.all() and np.median(known) >= 1e3)


def in_order(times: Floats, place: object, *, valid: Bools | None = None) -> Ints:
    """The indices of a log's rows by time. Those that have a stray stamp, repeat a time, or are
    not `valid` because they hold no measurement, are set aside with a count."""
    rows = np.flatnonzero(np.isfinite(times) & (True if valid is None else valid))
    if not len(rows):
        raise InputError(f"{place}: none of its {len(times)} rows holds a measurement")
    if empty := len(times) - len(rows):
        note(f"{place}: {counted(empty, 'row')} set aside for holding no measurement")
    if count := int((stray := _strays(times[rows])).sum()):
        note(f"{place}: {counted(count, 'row')} set aside for a stamp far from those around it")
    rows = rows[~stray]
    rows = rows[~_relived(times[rows], place)]
    kept = rows[np.unique(times[rows], return_index=True)[1]]
    if 20 * len(kept) < len(rows) or len(kept) == 1 < len(rows) - 1:
        raise InputError(
            f"{place}: its {len(rows)} rows have only {len(kept)} different times; "
            "were they rounded, as a spreadsheet does?"
        )
    if repeats := len(rows) - len(kept):
        note(f"{place}: {counted(repeats, 'row')} set aside for repeating an earlier time")
    return kept


def _strays(times: Floats) -> Bools:
    """Stamps of another age than the rest; and in a log that is written in order, single ones far
    from their neighbours, as a zero or two stamps run together are."""
    low, middle, high = np.quantile(times, [0.25, 0.5, 0.75], method="nearest")
    stray = np.abs(times - middle) > max(_FAR_SECONDS, 100 * (high - low))
    falls = (steps := np.diff(times)) < 0
    if len(times) < 5 or falls.sum() > max(1, len(times) / 10):
        return np.asarray(stray)
    step = np.median(np.abs(steps))
    stray[0] |= times[0] == 0 and steps[0] > _FAR_STEPS**2 * step > 0
    if not falls.any():
        return np.asarray(stray)
    padded = np.pad(times, 2, "median", stat_length=3)
    around = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
    at_fall = np.append(falls, False) | np.append(False, falls)
    far = np.abs(times - around) > _FAR_STEPS * step
    return np.asarray(stray | (at_fall & far))


def _relived(times: Floats, place: object) -> Bools:
    """The rows after a clock's step back, which sorting would shuffle in among the earlier ones."""
    relived, steps = np.zeros(len(times), dtype=bool), np.diff(times)
    step = float(np.median(steps)) if len(steps) else 0.0
    falls = np.flatnonzero(steps < -_FAR_STEPS * step) + 1
    for fall in falls.tolist() if step > 0 and len(falls) * 20 < min(len(times), 400) else ():
        earlier, later = np.sort(times[:fall][~relived[:fall]]), times[fall:]
        following = np.searchsorted(earlier, later).clip(max=len(earlier) - 1)
        before = earlier[(following - 1).clip(0)]
        covered = (earlier[0] < later) & (later < earlier[-1]) & ~np.isin(later, earlier)
        covered &= earlier[following] - before < 2 * step
        if count := int((covered & ~relived[fall:]).sum()):
            note(
                f"{place}: its clock steps back by {-steps[fall - 1]:.3g} s at "
                f"{times[fall - 1]:.3f}; {counted(count, 'row')} set aside for that, and the path "
                "lacks their motion"
            )
        relived[fall:] |= covered
    return relived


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
