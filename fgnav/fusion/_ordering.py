"""Puts the messages of all sensors in order of time, each after a short wait for earlier ones."""

import heapq
import math
from itertools import count
from typing import Any, NamedTuple

_LEAP = 60.0  # seconds ahead of all other stamps, from which one must be borne out
_WITNESSES = 20  # messages in a row that bear it out, if there are other sources


class Entry(NamedTuple):
    """Among equal times, the source's `rank` decides. `arrived` is on the machine's clock."""

    time: float
    rank: int
    number: int
    arrived: float
    message: Any


class Ordering:
    """A message is due when one `buffer` seconds newer has come, or it has waited that long."""

    def __init__(self, buffer: float, *, sources: int) -> None:
        self._buffer, self._heap, self._numbers = buffer, list[Entry](), count()
        self.leap, self._witnesses = _LEAP, _WITNESSES if sources > 1 else 2
        self._leaping: list[Entry] = []
        self.newest = -math.inf

    def add(
        self, time: float, rank: int, message: Any, now: float
    ) -> tuple[list[Entry], list[Entry]]:
        """Gives the entries that are taken in by this, and those that turn out to be strays."""
        entry = Entry(time, rank, next(self._numbers), now, message)
        if self.newest + self.leap < time and math.isfinite(self.newest):
            self._leaping.append(entry)
            if len(self._leaping) < self._witnesses:
                return [], []
            taken, strays = self._leaping, []
        else:
            taken, strays = [entry], self._leaping
        self._leaping = []
        for each in taken:
            heapq.heappush(self._heap, each)
            self.newest = max(self.newest, each.time)
        return taken, strays

    def due(self, now: float) -> Entry | None:
        heap = self._heap
        if heap and (heap[0].time + self._buffer <= self.newest or self.patience(now) <= 0):
            return heapq.heappop(heap)
        return None

    def patience(self, now: float) -> float:
        """The seconds until the first is due, unless newer messages come."""
        return self._heap[0].arrived + self._buffer - now if self._heap else math.inf

    def close(self) -> list[Entry]:
        """All is due now. Gives the strays."""
        self._buffer, strays, self._leaping = -math.inf, self._leaping, []
        return strays
