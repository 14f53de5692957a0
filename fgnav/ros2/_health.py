"""How each topic fares, and the statuses of `/diagnostics`."""

import math
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from fgnav.fusion import State
from fgnav.fusion.internal import Leg
from fgnav.ros2._outputs import stamp_at
from fgnav.ros2._types import encode, message_class

OK, WARN, ERROR = 0, 1, 2
_SPAN, _LEAST_COUNT = 2.0, 4  # seconds, and messages, over which a rate is measured
_RATE_CHANGE = 1.5  # times
_SILENCE, _SILENT_PERIODS = 1.0, 4  # seconds, and usual periods: the longer of the two
_REMEMBERED = 5.0  # seconds for which a mishap shows
_OLDEST = 2.0  # seconds since the newest pose, from which the state is not to be used
_MOST_CAUSES, _MOST = 3, 5000  # causes of a topic, and stamps


class Status(NamedTuple):
    level: int
    name: str
    message: str
    values: Mapping[str, object]


class Health:
    """One topic's. Its times are by ROS's clock, so a paused simulation silences no sensor.
    Its rate is by its stamps, which no delay on the way can change.

    Attributes:
        set_aside: The messages that were malformed or held no measurement, by the cause.
        findings: What has been wrong with it at some time.
    """

    def __init__(self) -> None:
        self.count = self.restarts = self.lost = 0
        self.set_aside, self.findings = Counter[str](), dict[str, str]()
        self._fault = ""
        self._writers = deque[int](maxlen=16)
        self._times, self._usual, self._heard_at = deque[float](maxlen=_MOST), 0.0, -math.inf
        self._mishap, self._mishap_at, self._dropped = "", -math.inf, 0

    def hear(self, now: float, stamp: float, writer: int) -> bool:
        """Gives whether a new publisher has taken the place of an earlier one."""
        if is_restart := bool(self._writers) and writer not in self._writers:
            self.restarts += 1
            self._note(now, "its publisher has restarted")
            self.findings["restart"] = f"its publisher restarted {self.restarts} times"
        if writer not in self._writers:
            self._writers.append(writer)
        times, self.count, self._heard_at = self._times, self.count + 1, now
        if times and not 0 <= (gap := stamp - times[-1]) <= self._patience:
            times.clear()
            if gap > 0:
                self.findings["silence"] = f"its stamps have gaps, the last of {gap:.1f} s"
        times.append(stamp)
        while len(times) > _LEAST_COUNT and times[1] < stamp - _SPAN:
            times.popleft()
        return is_restart

    def refuse(self, now: float, cause: str, count: int = 1) -> None:
        is_known = cause in self.set_aside or len(self.set_aside) < _MOST_CAUSES
        self.set_aside[cause if is_known else "other causes"] += count
        self._note(now, f"a message was set aside: {cause}")

    def blame(self, now: float, fault: str) -> None:
        """The navigator's finding, whose count changes for as long as the fault lasts."""
        if fault and fault != self._fault:
            self._note(now, fault)
        self._fault = fault

    def silence(self, now: float) -> float:
        return now - self._heard_at

    def expect(self, period: float) -> None:
        """The first that is given stays the usual one."""
        self._usual = self._usual or 1 / period

    def status(self, now: float, topic: str, source: str, dropped: int, lost: int) -> Status:
        """`dropped` by the navigator, and `lost` on the way, are counts since the start."""
        if lost > self.lost:
            self._note(now, "messages were lost on the way")
        if dropped > self._dropped:
            self._note(now, "the navigator has dropped messages")
        self.lost, self._dropped = max(lost, self.lost), dropped
        silence, rate = self.silence(now), self._rate()
        level, text = OK, "ok"
        if silence > self._patience:
            level, text, rate = ERROR, f"silent for {silence:.1f} s", 0.0
        elif now - self._mishap_at < _REMEMBERED:
            level, text = WARN, self._mishap
        if rate and self._usual and not 1 / _RATE_CHANGE < rate / self._usual < _RATE_CHANGE:
            changed = f"its rate has changed from {self._usual:.3g} Hz to {rate:.3g} Hz"
            level, text = WARN, changed if level == OK else f"{text}; {changed}"
            self.findings["rate"] = changed
        values = {"source": source, "rate": f"{rate:.3g}", "usual rate": f"{self._usual:.3g}"}
        counts = {"messages": self.count, "set aside": self.set_aside.total(), "dropped": dropped}
        return Status(
            level, topic, text, values | counts | {"lost": lost, "restarts": self.restarts}
        )

    def warnings(self) -> Iterator[str]:
        yield from self.findings.values()
        yield from (f"{count} set aside; {cause}" for cause, count in self.set_aside.items())
        if self.lost:
            yield f"{self.lost} messages were lost on the way"

    @property
    def _patience(self) -> float:
        return max(_SILENCE, _SILENT_PERIODS / self._usual) if self._usual else math.inf

    def _rate(self) -> float:
        """Zero while too little has been heard."""
        span = self._times[-1] - self._times[0] if self._times else 0.0
        return (len(self._times) - 1) / span if span > _SPAN / 2 else 0.0

    def _note(self, now: float, text: str) -> None:
        self._mishap, self._mishap_at = text, now


def verdict_status(leg: Leg | None, state: State | None, awaited: Sequence[str]) -> Status:
    """The verdict so far; or worse, if the state is not to be used for another reason."""
    values: dict[str, object] = {"awaited": ", ".join(awaited)} if awaited else {}
    if leg is None or state is None:
        return Status(WARN, "verdict", "waiting for sensors", values)
    if not leg.has_poses:
        return Status(WARN, "verdict", "waiting for the first pose", values)
    verdict, remarks = leg.verdict, []
    if state.age > _OLDEST:
        remarks.append((ERROR, f"no pose has been estimated for {state.age:.1f} s"))
    if not leg.is_metric:
        remarks.append((ERROR, "one camera gives no scale, so lengths are not in metres"))
    if not state.is_placed:
        remarks.append((WARN, "the fixes have not shown the heading yet"))
    if awaited:
        remarks.append((WARN, f"{', '.join(awaited)} cannot be heard"))
    own = {"sound": OK, "doubtful": WARN, "failed": ERROR}[verdict.level]
    level = max([own, *(level for level, _ in remarks)])
    texts = [text for _, text in remarks] + [str(reason) for reason in verdict.reasons[:1]]
    word = ("sound", "doubtful", "failed")[level]
    sigma = float(state.covariance[3:, 3:].trace()) ** 0.5
    values |= {"verdict": word, "age": f"{state.age:.3f}", "position sigma": f"{sigma:.3g}"}
    values |= {f"reason {n}": reason for n, reason in enumerate(verdict.reasons, 1)}
    return Status(level, "verdict", ": ".join([word, *texts[:1]]), values)


def diagnostics(now: float, statuses: Sequence[Status]) -> bytes:
    pair, status = (message_class(f"diagnostic_msgs/{x}") for x in ("KeyValue", "DiagnosticStatus"))
    listed = [
        status(level, f"fgnav: {name}", text, "fgnav", [pair(k, str(v)) for k, v in values.items()])
        for level, name, text, values in statuses
    ]
    stamp = message_class("builtin_interfaces/Time")(*stamp_at(now))
    header = message_class("std_msgs/Header")(stamp, "")
    return encode(message_class("diagnostic_msgs/DiagnosticArray")(header, listed))
