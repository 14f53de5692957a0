"""One pass over a bag keeps all that is small: times, rows of numbers, and the mountings."""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._bags.clock import OTHER_CLOCK, common_times
from fgnav.io._bags.images import ImageDecoder
from fgnav.io._bags.messages import IMAGES, ROWS, frame_of, stamp_of
from fgnav.io._bags.storage import open_bag
from fgnav.io._bags.tf import Mountings, frame_name
from fgnav.io._files.notes import counted, note

TF, INFO = "tf2_msgs/TFMessage", "sensor_msgs/CameraInfo"


@dataclass(eq=False)
class Topic:
    """Its intact messages, in the order of logging. Only the first is kept whole.

    Attributes:
        kind: The type, as `sensor_msgs/Imu`.
        count: Of all its messages, also if their kind is not read.
        size: Of images: their width and height, or why none could be decoded.
        undecoded: The messages before the first image, as a video has before its first key frame.
        tied: Its times on the common clock, where they are not its stamps.
    """

    name: str
    kind: str
    count: int
    place: str
    first: Any = None
    damaged: int = 0
    size: tuple[int, int] | InputError | None = None
    undecoded: int = 0
    tied: Floats | None = None
    _decoder: ImageDecoder | None = None
    _values: "array[float]" = field(default_factory=lambda: array("d"))
    _width: int = 2

    def add(self, logged: float, message: Any) -> None:
        if self.first is None:
            self.first = message
            self._decoder = ImageDecoder(message, self.place) if self.kind in IMAGES else None
        row = ROWS[self.kind](message)
        self._width = 2 + len(row)
        self._values.extend((stamp_of(message), logged, *row))
        self.find_size(message)

    def find_size(self, message: Any | None) -> None:
        """From the first image that can be decoded. None says that no more messages follow."""
        for image in self._decoder.decode(message) if self._decoder else ():
            if not isinstance(image, InputError):
                self.size, self._decoder = (image.shape[1], image.shape[0]), None
                return
            self.size, self.undecoded = image, self.undecoded + 1

    @property
    def stamps(self) -> Floats:
        """As recorded. Zero is none."""
        return np.array(self._values[:: self._width])

    @property
    def logged(self) -> Floats:
        return np.array(self._values[1 :: self._width])

    @property
    def times(self) -> Floats:
        return self.stamps if self.tied is None else self.tied.copy()

    @property
    def rows(self) -> Floats:
        """As `messages.ROWS` makes them."""
        return np.array(self._values).reshape(-1, self._width)[:, 2:]

    @property
    def frame(self) -> str:
        return frame_name(frame_of(self.first))


@dataclass(eq=False)
class Bag:
    """What is known of some topics. It can be filled from live ones too: `add`, then `finish`.

    Attributes:
        kept: The messages of live topics, which no file holds.
    """

    path: Path
    topics: dict[str, Topic]
    mountings: Mountings = field(default_factory=Mountings)
    damage: str = ""
    parts: int = 1
    kept: Mapping[str, Sequence[Any]] | None = None

    def add(self, name: str, logged: float, message: Any) -> None:
        topic = self.topics[name]
        if topic.kind == TF:
            self.mountings.add(message, static=name.endswith("tf_static"))
        else:
            topic.add(logged, message)

    def finish(self) -> None:
        timed = self.of_kind(*(kind for kind in ROWS if kind != INFO))
        tied = common_times({topic.name: (topic.stamps, topic.logged) for topic in timed})
        for topic in timed:
            topic.tied = tied.get(topic.name)
            topic.find_size(None)

    def messages(self, topic: Topic) -> Iterator[Any]:
        """The intact ones again, whole."""
        if self.kept is not None:
            yield from self.kept[topic.name]
            return
        with open_bag(self.path) as source:
            yield from (m for _, _, m in source.messages([topic.name]) if fits(m, topic.kind))

    def of_kind(self, *kinds: str) -> list[Topic]:
        return [t for t in self.topics.values() if t.kind in kinds and t.first is not None]

    def topic(self, name: str | None, *kinds: str, offset: float = 0.0) -> Topic:
        """The one to be used, which needs no name if it is the only one of these kinds.

        `offset` will be added to its times. If that bridges the clocks, its stamps are kept.
        """
        offered = self.of_kind(*kinds)
        found = [t for t in offered if name is None or frame_name(t.name) == frame_name(name)]
        if len(found) != 1:
            wanted = "a topic must be named" if name is None else f"{name[:200]} is no such topic"
            listed = ", ".join(topic.name for topic in offered) or "none"
            raise InputError(f"{self.path}: {wanted}; of {' or '.join(kinds)} it has {listed}")
        (topic,) = found
        if topic.damaged:
            note(f"{topic.place}: {counted(topic.damaged, 'damaged message')} set aside")
        stamps = topic.stamps
        shifts = np.where(stamps, topic.times - stamps, 0)
        if count := int(np.sum(stamps == 0)):
            messages = counted(count, "message")
            note(f"{topic.place}: {messages} without a stamp, and timed by the bag")
        if not (moved := int(np.count_nonzero(shifts))):
            return topic
        if abs(np.median(shifts) - offset) < OTHER_CLOCK < abs(offset):
            return replace(topic, tied=topic.times - shifts)
        note(
            f"{topic.place}: {counted(moved, 'message')} stamped by another clock, "
            f"{-np.median(shifts[shifts != 0]):+.1f} s from the other sensors', and tied to theirs "
            "by the times of logging"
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
    with open_bag(path) as source:
        topics = {
            name: Topic(name, kind, count, f"{path}, {name}")
            for name, (kind, count) in source.topics().items()
        }
        bag = Bag(path, topics, parts=source.parts)
        if source.is_cut:
            bag.damage = f"{path}: the bag is cut off or damaged, and has no intact index"
        wanted = [name for name, topic in topics.items() if topic.kind in (*ROWS, TF)]
        try:
            for name, logged, message in source.messages(wanted):
                if fits(message, topics[name].kind):
                    bag.add(name, logged, message)
                else:
                    topics[name].damaged += 1
        except InputError as error:
            bag.damage = str(error)
    bag.finish()
    return bag


def fits(message: Any, kind: str) -> bool:
    """Two nodes can publish different types on one topic."""
    return message is not None and message.__msgtype__.replace("/msg/", "/") == kind
