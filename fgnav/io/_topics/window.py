"""The latest messages of live topics, which pass for a short bag."""

from collections import deque
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

from fgnav.io._bags.bag import INFO, Bag, Topic
from fgnav.io._bags.images import encoding_of
from fgnav.io._bags.logs import FIX
from fgnav.io._bags.messages import IMAGES
from fgnav.io._bags.tf import Mountings
from fgnav.io._bags.video import codec_of

PLACE = Path("ros2")
_SECONDS = 4.0
_MOST = 2000  # messages of a topic
_MOST_IMAGES = 3  # of a topic, unless sensors are being chosen
_MOST_PACKETS = 300  # of a video, which can be decoded only from a key frame on


class Heard(NamedTuple):
    """A message. It was `logged` by ROS's clock, and `arrived` by the machine's monotonic one."""

    topic: str
    logged: float
    arrived: float
    message: Any


class Window:
    """Of each topic the last few seconds, and at least two messages, however old.

    Attributes:
        keeps_images: Whether that holds for images too, of which otherwise few are kept.
    """

    def __init__(self, mountings: Mountings) -> None:
        self._mountings, self.keeps_images = mountings, True
        self._kinds: dict[str, str] = {}
        self._heard: dict[str, deque[Heard]] = {}

    def add(self, kind: str, heard: Heard) -> bool:
        """Gives whether it says anything of its sensor, which a receiver without a fix does not."""
        if kind == FIX and heard.message.status.status == -1:
            return False
        self._kinds[heard.topic], seconds, most = kind, _SECONDS, _MOST
        if kind in IMAGES and codec_of(encoding_of(heard.message)):
            seconds, most = float("inf"), _MOST_PACKETS
        elif kind == INFO or (kind in IMAGES and not self.keeps_images):
            most = _MOST_IMAGES
        (own := self._heard.setdefault(heard.topic, deque())).append(heard)
        while len(own) > most or (len(own) > 2 and own[0].arrived < heard.arrived - seconds):
            own.popleft()
        return True

    def has_enough(self, topic: str) -> bool:
        return len(self._heard.get(topic, ())) >= (1 if self._kinds.get(topic) == INFO else 2)

    def since(self, arrived: float) -> list[Heard]:
        every = (each for own in self._heard.values() for each in own if each.arrived >= arrived)
        return sorted(every, key=lambda each: each.arrived)

    def forget(self) -> None:
        """All but the calibrations, which may have been sent only once."""
        self._heard = {name: own for name, own in self._heard.items() if self._kinds[name] == INFO}

    def copy(self) -> "Window":
        """For another thread."""
        other = Window(deepcopy(self._mountings))
        other._kinds = dict(self._kinds)
        other._heard = {name: own.copy() for name, own in self._heard.items()}
        return other

    def bag(self) -> Bag:
        topics = {
            name: Topic(name, self._kinds[name], len(own), f"{PLACE}, {name}")
            for name, own in sorted(self._heard.items())
        }
        kept = {name: [each.message for each in own] for name, own in self._heard.items()}
        bag = Bag(PLACE, topics, self._mountings, kept=kept)
        for each in (each for own in self._heard.values() for each in own):
            bag.add(each.topic, each.logged, each.message)
        bag.finish()
        return bag
