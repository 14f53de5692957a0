"""When the topics are looked at: at the start, and whenever something new is heard."""

import math
from collections.abc import Collection

from fgnav.io.internal import Choice, Heard, Mountings, Window

_SETTLING = 0.5  # seconds after the newest topic's first message
_LONGEST = 2.5  # seconds for which a slow or silent topic is waited for
_RETRY = 2.0, 30.0  # seconds, doubling, before one that could not be judged is looked at again


class Finder:
    """All topics are listened to during a look. Between two, only those that are used or have not
    been judged, since a driver may compress or rectify its images only for a subscriber."""

    def __init__(self, mountings: Mountings) -> None:
        self.window = Window(mountings)
        self._began: float | None = None
        self._judged, self._heard = set[str](), set[str]()
        self._news_at, self._retry_at, self._pause = -math.inf, math.inf, _RETRY[0]

    def wants(self, topic: str) -> bool:
        return self._began is not None or topic not in self._judged

    def hear(self, kind: str, heard: Heard) -> None:
        if self.window.add(kind, heard) and heard.topic not in self._judged:
            is_new = heard.topic not in self._heard
            if is_new or (self._began is None and heard.arrived > self._retry_at):
                self._heard.add(heard.topic)
                self._pause = _RETRY[0] if is_new else min(2 * self._pause, _RETRY[1])
                self.look(heard.arrived)

    def look(self, now: float) -> None:
        """Begin, or go on a little longer."""
        self._began = now if self._began is None else self._began
        self._news_at, self.window.keeps_images = now, True

    def take(self, now: float, offered: Collection[str]) -> tuple[Window, list[Heard]] | None:
        """Once the `offered` topics have been heard enough: that, and all since the look began."""
        if self._began is None or not self._heard:
            return None
        is_whole = all(map(self.window.has_enough, offered)) and now > self._news_at + _SETTLING
        if not is_whole and now < min(self._news_at + _LONGEST, self._began + 2 * _LONGEST):
            return None
        found = self.window.copy(), self.window.since(self._began - _SETTLING)
        self._began, self._retry_at, self.window.keeps_images = None, math.inf, False
        return found

    def settle(self, now: float, choice: Choice) -> None:
        self._judged, self._retry_at = self._judged | choice.judged, now + self._pause

    def start_over(self) -> None:
        self.window.forget()
        self._began, self._judged, self._heard = None, set(), set()
