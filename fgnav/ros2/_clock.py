"""ROS's time: that of `/clock` once one is heard, and else the machine's."""

import math
import time
from typing import Any

from fgnav.io.internal import stamp_of

CLOCK = "rosgraph_msgs/Clock"
_JUMP = 0.5  # seconds
_IN_FLIGHT = 2.0  # seconds after a jump, in which messages from before it may still come


class Clock:
    def __init__(self) -> None:
        self._simulated: float | None = None
        self._jumped_at, self._border = -math.inf, math.inf
        self.read()

    def read(self) -> None:
        """The machine's time stands still between two calls, so that no sensor seems silent while
        the node is busy."""
        self._own = time.time()

    def now(self) -> float:
        return self._own if self._simulated is None else self._simulated

    def set(self, message: Any) -> bool:
        """Gives whether it has jumped back, as a first message may from the machine's time."""
        is_first, before = self._simulated is None, self.now()
        self._simulated = message.clock.sec + message.clock.nanosec / 1e9
        if has_jumped := self._simulated < before - _JUMP:
            border = math.inf if is_first else (before + self._simulated) / 2
            self._jumped_at, self._border = time.monotonic(), border - self._simulated
        return bool(has_jumped)

    def is_left_over(self, message: Any) -> bool:
        """Whether its stamp is from before the last jump."""
        is_soon = time.monotonic() < self._jumped_at + _IN_FLIGHT
        return is_soon and stamp_of(message) > self.now() + self._border
