"""One pass over a bag keeps all that is small: times, rows of numbers, and the mountings."""

from array import array
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._bags.messages import ROWS, stamp_of
from fgnav.io._bags.storage import open_bag
from fgnav.io._bags.tf import Mountings, frame_name
from fgnav.io._files.notes import counted, note

TF = "tf2_msgs/TFMessage"
IMAGES = ("sensor_msgs/Image", "sensor_msgs/CompressedImage")


@dataclass(eq=False)
class Topic:
    """Its intact messages, in the order of logging. Only the first is kept whole.

    Attributes:
        kind: The type, as `sensor_msgs/Imu`.
        count: Of all its messages, also if their kind is not read.
    """

    name: str
    kind: str
    count: int
    place: str
    first: Any = None
    damaged: int = 0
    unstamped: int = 0
    _values: "array[float]" = field(default_factory=lambda: array("d"))
    _width: int = 1

    def add(self, logged: float, message: Any) -> None:
        if self.first is None:
            self.first = message
        stamp, row = stamp_of(message), ROWS[self.kind](message)
        self.unstamped += not stamp
        self._width = 1 + len(row)
        self._values.extend((stamp or logged, *row))

    @property
    def times(self) -> Floats:
        """The header's stamps, or the time of logging where there is none."""
        return np.array(self._values[:: self._width])

    @property
    def rows(self) -> Floats:
        """As `messages.ROWS` makes them."""
        return np.array(self._values).reshape(-1, self._width)[:, 1:]

    @property
    def frame(self) -> str:
        """The frame of the sensor itself: odometry's is the one that moves."""
        return frame_name(getattr(self.first, "child_frame_id", self.first.header.frame_id))


@dataclass(frozen=True, eq=False)
class Bag:
    path: Path
    topics: dict[str, Topic]
    mountings: Mountings
    damage: str
    parts: int

    def of_kind(self, *kinds: str) -> list[Topic]:
        return [t for t in self.topics.values() if t.kind in kinds and t.first is not None]

    def topic(self, name: str | None, *kinds: str) -> Topic:
        """The one to be used, which needs no name if it is the only one of these kinds."""
        offered = self.of_kind(*kinds)
        found = [t for t in offered if name is None or frame_name(t.name) == frame_name(name)]
        if len(found) != 1:
            wanted = "a topic must be named" if name is None else f"{name[:200]} is no such topic"
            listed = ", ".join(topic.name for topic in offered) or "none"
            raise InputError(f"{self.path}: {wanted}; of {' or '.join(kinds)} it has {listed}")
        (topic,) = found
        if topic.damaged:
            note(f"{topic.place}: {counted(topic.damaged, 'damaged message')} set aside")
        if topic.unstamped and topic.kind != "sensor_msgs/CameraInfo":
            note(
                f"{topic.place}: {counted(topic.unstamped, 'message')} without a stamp, and "
                "timed by the bag"
            )
        return topic


def read_bag(path: Path) -> Bag:
    """Each sensor asks for its bag, so the last one is remembered until it changes."""
    files = sorted(path.glob("*")) if path.is_dir() else [path]
    state = tuple(
        (file.resolve(), file.stat().st_size, file.stat().st_mtime_ns)
        for file in files
        if file.is_file()
    )
    bag = _scan(path, state)
    if bag.damage:
        note(f"{bag.damage}; what can be read of it is used")
    if bag.parts > 1:
        note(f"{path}: its {bag.parts} bags are taken for the parts of one recording")
    return bag


@lru_cache(maxsize=1)
def _scan(path: Path, _state: object) -> Bag:
    mountings = Mountings()
    with open_bag(path) as bag:
        damage = ""
        if bag.is_cut:
            damage = f"{path}: the bag is cut off or damaged, and has no intact index"
        topics = {
            name: Topic(name, kind, count, f"{path}, {name}")
            for name, (kind, count) in bag.topics().items()
        }
        wanted = [name for name, topic in topics.items() if topic.kind in (*ROWS, TF)]
        try:
            for name, logged, message in bag.messages(wanted):
                topic = topics[name]
                if not fits(message, topic.kind):
                    topic.damaged += 1
                elif topic.kind == TF:
                    mountings.add(message, static=name.endswith("tf_static"))
                else:
                    topic.add(logged, message)
        except InputError as error:
            damage = str(error)
    return Bag(path, topics, mountings, damage, bag.parts)


def fits(message: Any, kind: str) -> bool:
    """Two nodes can publish different types on one topic."""
    return message is not None and message.__msgtype__.replace("/msg/", "/") == kind
