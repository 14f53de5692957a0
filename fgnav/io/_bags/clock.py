"""Stamps of another clock, tied to the common one by the times of logging.

A message's lag is the time at which it was logged less its stamp. Topics on one clock have the
same lag but for their latencies, whatever the logger's own clock says.
"""

import math
from collections.abc import Mapping

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.io._files.stamps import is_recent

OTHER_CLOCK = 10.0  # seconds: more than a latency, and less than GPS time is ahead of UTC
_SAME_DEVICE = 0.1  # seconds by which the latencies of one device's topics differ
_DRIFT = 1e-3  # seconds in a second: a cheap oscillator's
_JITTER = 1.0  # seconds; a bag whose lags spread more was not written as the messages came


class TiedClock:
    """One topic's stamps on the common clock, message by message.

    A latency is never negative, so the offset of another clock is the least lag so far, which may
    rise as fast as clocks drift. Only a jump of the stamps changes the clock: a stalled logger
    does not.

    Args:
        lag: What the topic's lag would be on the common clock.
    """

    def __init__(self, lag: float) -> None:
        self._lag, self._offset = lag, 0.0
        self._stamp = self._time = -math.inf

    def time(self, stamp: float, logged: float) -> float:
        """A stamp of zero is none."""
        if not stamp:
            return logged - self._lag
        step, offset = stamp - self._stamp, logged - stamp - self._lag
        if abs(step) > OTHER_CLOCK or (self._offset and not step):
            self._offset, self._time = offset, -math.inf
        elif self._offset:
            self._offset = min(offset, self._offset + _DRIFT * abs(step))
        if abs(self._offset) <= OTHER_CLOCK:
            self._offset = 0.0
        time = stamp + self._offset
        if self._offset and 0 < step <= OTHER_CLOCK:  # a falling offset must not reverse the order
            time = max(time, self._time + step / 2)
        self._stamp, self._time = stamp, time
        return time


def _lags(topics: Mapping[str, tuple[Floats, Floats]]) -> tuple[dict[str, float], float]:
    """Each topic's steady lag, and that of the common clock: one that shows a date of our time,
    then that of most topics, then the logger's."""
    lags = {name: lag for name, each in topics.items() if (lag := steady_lag(*each)) is not None}

    def rank(name: str) -> tuple[bool, int, float]:
        sharing = sum(abs(lag - lags[name]) <= OTHER_CLOCK for lag in lags.values())
        return is_recent(float(np.median(topics[name][0]))), sharing, -abs(lags[name])

    return lags, lags[max(lags, key=rank)] if lags else 0.0


def tied_clocks(topics: Mapping[str, tuple[Floats, Floats]]) -> dict[str, TiedClock]:
    """From each topic's first stamps and times of logging, a clock for all that follow."""
    lags, common = _lags(topics)
    own = {name: lag for name, lag in lags.items() if abs(lag - common) <= OTHER_CLOCK}
    return {name: TiedClock(own.get(name, common)) for name in topics}


def common_times(topics: Mapping[str, tuple[Floats, Floats]]) -> dict[str, Floats]:
    """The times of those topics whose stamps do not serve, by their times of logging."""
    (lags, common), clocks = _lags(topics), tied_clocks(topics)
    found, devices = {}, list[str]()
    for name in sorted(topics, key=lambda name: lags.get(name, 0.0)):
        stamps, logged = topics[name]
        is_other = abs(lags.get(name, common) - common) > OTHER_CLOCK
        jumps = bool(np.any(np.abs(np.diff(stamps)) > OTHER_CLOCK))
        if name not in lags:
            if not stamps.all():
                found[name] = np.where(stamps, stamps, logged - common)
        elif is_other or jumps or not stamps.all():
            found[name] = np.array(list(map(clocks[name].time, stamps.tolist(), logged.tolist())))
        if is_other and not jumps:  # the topics of one device stay in step with each other
            first = next((x for x in devices if lags[name] - lags[x] < _SAME_DEVICE), None)
            if first is None:
                devices.append(name)
            else:
                known = topics[first][0]
                found[name] = stamps + np.interp(stamps, known, found[first] - known)
    return found


def steady_lag(stamps: Floats, logged: Floats) -> float | None:
    """The lag of a topic's quickest messages. None unless logging kept pace with its stamps."""
    lags = (logged - stamps)[stamps != 0]
    if len(lags) < 2:
        return None
    apart = np.abs(lags - np.quantile(lags, 0.5, method="nearest"))
    if np.median(apart) > _JITTER + _DRIFT * np.ptp(logged):
        return None
    return float(np.quantile(lags[apart < OTHER_CLOCK], 0.05))
