"""The images of a rig's topics, paired by their stamps as they come."""

import heapq
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

from fgnav.errors import InputError
from fgnav.fusion import Shot
from fgnav.io._bags.bag import Bag, Topic
from fgnav.io._bags.cameras import Greys, image_size
from fgnav.io._bags.images import ImageDecoder
from fgnav.io._bags.messages import IMAGES
from fgnav.io._camera.footage import size_text
from fgnav.io._sources.cameras import read_channel
from fgnav.io._sources.rig import DEPTH_SLACK, STEREO_SLACK, depth_stream
from fgnav.io._sources.tables import SourceTable
from fgnav.io._topics.feeds import Feed

_MOST_WAITING = 30  # images of a topic
_PATIENCE = 0.25  # seconds, for the partner of a frame
_LONGEST_WAIT = 1.0  # seconds of a partner's silence, from which no frame waits for it
_STRAY = 10.0  # seconds ahead of a frame, from which a partner's stamp is wrong


class _Images:
    """One topic's decoded images that wait for their partners. `shift` is added to their times."""

    def __init__(
        self, topic: Topic, convert: Callable[[Any], Any], slack: Sequence[float], shift: float
    ) -> None:
        self._topic, self._size, self._shift = topic, image_size(topic), shift
        self.convert, self.slack = convert, slack
        self.waiting = deque[tuple[float, NDArray[Any]]](maxlen=_MOST_WAITING)
        self.restart()

    def restart(self) -> None:
        self._decoder, self._times = ImageDecoder(self._topic.first, "it"), list[float]()

    def add(self, time: float, message: Any) -> None:
        """A video's decoder gives its frames late, and in order of time."""
        heapq.heappush(self._times, time + self._shift)
        results = [(heapq.heappop(self._times), each) for each in self._decoder.decode(message)]
        problem = None
        for own, image in results:
            if isinstance(image, InputError):
                problem = InputError(str(image).removeprefix("it: "))
            elif (size := (image.shape[1], image.shape[0])) != self._size:
                problem = InputError(f"it is {size_text(size)}, and not {size_text(self._size)}")
            else:
                self.waiting.append((own, image))
        if problem is not None:
            raise problem


class ShotFeed(Feed):
    def __init__(self, tables: Sequence[SourceTable], bag: Bag) -> None:
        first, topics = tables[0], [table.topic(bag, *IMAGES) for table in tables]
        self._parts = [
            _Images(topic, Greys(), STEREO_SLACK, table.time_offset() - first.time_offset())
            for topic, table in zip(topics, tables, strict=True)
        ]
        if "depth" in first:
            topics.append(first.topic(bag, *IMAGES, key="depth_topic"))
            in_metres = depth_stream(read_channel(first), image_size(topics[0]))[1]
            self._parts.append(_Images(topics[-1], in_metres, DEPTH_SLACK, 0.0))
        super().__init__(first, topics)
        self._cameras, self._heard_at = len(tables), dict[_Images, float]()

    def restart(self, topic: str) -> None:
        self._parts[self.topics.index(topic)].restart()

    def take(self, topic: str, time: float, message: Any) -> Sequence[Any]:
        (part := self._parts[self.topics.index(topic)]).add(time, message)
        self._heard_at[part] = time
        (first, *others), shots = self._parts, []
        while first.waiting:
            at, image = first.waiting[0]
            partners = [self._partner(each, at) for each in others]
            is_awaited = any(
                found is None
                and not each.waiting
                and self._heard_at.setdefault(each, at) > at - _LONGEST_WAIT
                for each, found in zip(others, partners, strict=True)
            )
            if is_awaited and abs(first.waiting[-1][0] - at) < _PATIENCE:
                break
            first.waiting.popleft()
            if self._is_kept(at):
                pairs = zip(self._parts, [image, *partners], strict=True)
                seen = [None if own is None else each.convert(own) for each, own in pairs]
                depth = seen.pop() if len(seen) > self._cameras else None
                shots.append(Shot(at, seen, depth))
        return shots

    def _partner(self, part: _Images, time: float) -> NDArray[Any] | None:
        slack = min(part.slack[0] * self.period, part.slack[1])
        while part.waiting and not time - slack <= part.waiting[0][0] < time + _STRAY:
            part.waiting.popleft()
        distance, image = min(
            ((abs(own - time), image) for own, image in part.waiting),
            key=lambda pair: pair[0],
            default=(slack, None),
        )
        return image if distance <= slack else None
