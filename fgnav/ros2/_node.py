"""The node's loop: topics in, through a navigator, and its state out."""

import math
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from time import monotonic
from typing import TYPE_CHECKING

from fgnav.core.arrays import positive
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Camera
from fgnav.fusion import Fused, Listener, Source, State
from fgnav.fusion.internal import Leg, Relay
from fgnav.io.internal import (
    OWN_TOPICS,
    ROWS,
    TF,
    Choice,
    Heard,
    Mountings,
    PathLike,
    Window,
    Wishes,
    choose,
    frame_name,
    stamp_of,
)
from fgnav.ros2._bus import Bus, Sample
from fgnav.ros2._clock import CLOCK, Clock
from fgnav.ros2._finding import Finder
from fgnav.ros2._health import Health, diagnostics, verdict_status
from fgnav.ros2._outputs import Outputs
from fgnav.ros2._settings import unreached

if TYPE_CHECKING:
    from fgnav.vision import PlaceMap

_TICK, _REPORT = 0.05, 0.5  # seconds between two rounds of chores, and two diagnostics
_TAKE_OVER = 0.2  # seconds of a sensor's silence, from which the next sets the states' times
_NEAR = 2.0  # seconds from the newest state, within which another node's odometry is used
_MALFORMED = "it is malformed"


class Node:
    """Finds a robot's sensors among its topics, and publishes its state.

    Args:
        sources, use, camera: A sources file, the names of sensors, and a calibration. They take
            the place of what would be found.
        lag, listeners, map, makes_map: As a `Navigator`'s.
        map_frame, odom_frame: The names of REP 105's frames.
        map_tf, odom_tf: Whether to publish `map -> odom`, and `odom -> base_link`. By default each
            is published unless another node is heard to.
        on_state: Is given each state that is published, and the seconds since its message came.
        on_news: Is given a line for each choice of sensors, and for each warning about them.

    Attributes:
        chosen: A sources file that makes the present choice.
        rig: The cameras among it.
        origin: After `run`, the place from which the world is east, north and up, if it is. Set it
            before, to keep an earlier run's.

    Raises:
        InputError: A file or an option is bad.
    """

    def __init__(
        self,
        *,
        sources: PathLike | None = None,
        use: Sequence[str] | None = None,
        camera: PathLike | None = None,
        lag: float | None = None,
        listeners: Iterable[Listener] = (),
        map: "PlaceMap | None" = None,
        makes_map: bool = False,
        map_frame: str = "map",
        odom_frame: str = "odom",
        map_tf: bool | None = None,
        odom_tf: bool | None = None,
        on_state: Callable[[State, float], None] = lambda *_: None,
        on_news: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._frames = frame_name(map_frame), frame_name(odom_frame)
        if len({*self._frames, ""}) < 3:
            raise InputError("the frames map and odom need two different names")
        self._wishes, self._tf = Wishes(sources, use, camera), {"map": map_tf, "odom": odom_tf}
        self._lag = lag if lag in (None, math.inf) else positive(lag, "lag")
        self._listeners, self._on_state, self._on_news = tuple(listeners), on_state, on_news
        self._map, self._makes_map = map, makes_map
        self.chosen = ""
        self.rig: Sequence[Camera] = ()
        self.origin: tuple[float, float, float] | None = None

    def run(
        self, *, seconds: float | None = None, stop: threading.Event | None = None
    ) -> list[Fused]:
        """Work for `seconds`, or until `stop` is set, on the network that ROS's variables name.

        Returns:
            The smoothed result. There is a further one for each time that it had to start over, as
            when the clock jumped back.

        Raises:
            InputError: The extra is not installed, or a variable is bad.
            NoAnswerError: No pose could be estimated.
        """
        end = math.inf if seconds is None else monotonic() + positive(seconds, "seconds")
        bus = Bus(os.environ)
        try:
            loop = _Loop(self, bus)
            while monotonic() < end and not (stop and stop.is_set()):
                loop.turn()
        finally:
            bus.close()
        return loop.finish()


class _Loop:
    def __init__(self, node: Node, bus: Bus) -> None:
        self._node, self._bus, self._mountings = node, bus, Mountings()
        self._outputs = Outputs(
            bus, self._mountings, node._frames, map_tf=node._tf["map"], odom_tf=node._tf["odom"]
        )
        bus.advertise("/diagnostics", "diagnostic_msgs/DiagnosticArray")
        self._clock, self._finder = Clock(), Finder(self._mountings)
        self._choices: dict[Leg, Choice] = {}
        self._relay = Relay(lambda leg: self._choices.pop(leg, None))
        self._kinds: dict[str, str] = {}
        self._health = defaultdict[str, Health](Health)
        self._fed: dict[str, str] = {}  # each topic's source
        self._latest: Choice | None = None
        self._chooser = ThreadPoolExecutor(1)
        self._choosing: Future[tuple[Choice, Leg | None]] | None = None
        self._backlog: list[Heard] = []
        self._state: State | None = None
        self._times: dict[Source, float] = {}  # of each one's newest message
        self._chores_at = self._report_at = 0.0
        self._warnings: list[str] = []
        for warning in unreached(os.environ):
            self._warn(warning)
        node._on_news(f"listening on domain {bus.domain}")

    def turn(self) -> None:
        samples, arrived = self._bus.receive(_TICK), monotonic()
        self._clock.read()
        for sample in samples:
            self._take(sample, arrived)
        if arrived >= self._report_at:
            self._report_at = arrived + _REPORT
            self._report()
        if arrived >= self._chores_at:
            self._chores_at = arrived + _TICK
            self._subscribe()
            self._choose(arrived)

    def finish(self) -> list[Fused]:
        self._chooser.shutdown()
        if self._choosing is not None and (leg := self._choosing.result()[1]):
            self._relay.discard(leg)
        if self._relay.coming and self._relay.current:
            running = self._choices[self._relay.current]
            for topic in [topic for topic in self._fed if not running.source_of(topic)]:
                self._warnings.append(f"{topic} is not used: the run ended before it had settled")
                del self._fed[topic]
        runs = self._relay.finish()
        outdated = tuple(f"{topic} is not used" for topic in self._fed)
        self._warnings = [text for text in self._warnings if not text.startswith(outdated)]
        for topic in self._fed:
            self._warnings += [f"{topic}: {text}" for text in self._health[topic].warnings()]
        if not runs:
            heard = ", ".join(sorted(self._health)) or f"no sensor on domain {self._bus.domain}"
            awaited = [f"{name} cannot be heard" for name in self._awaited]
            causes = [
                f"no pose could be estimated; it heard {heard}",
                *awaited,
                *self._warnings[:3],
            ]
            raise NoAnswerError("; ".join(causes))
        last, leg = runs[-1]
        self._node.origin = next((receiver.origin for receiver in leg.receivers), None)
        if last.located_at is not None and (known := self._node._map) is not None:
            self._node.origin = known.origin
        dropped = dict(last.dropped)
        for topic, name in self._fed.items():
            health = self._health[topic]
            dropped[name] = dropped.get(name, 0) + health.set_aside.total() + health.lost
        awaited = [f"{name} was never heard" for name in self._awaited]
        last = replace(last, dropped=dropped, warnings=(*self._warnings, *awaited, *last.warnings))
        return [*(fused for fused, _ in runs[:-1]), last]

    @property
    def _awaited(self) -> list[str]:
        return self._latest.awaited if self._latest else []

    def _take(self, sample: Sample, arrived: float) -> None:
        topic, message, now = sample.topic, sample.message, self._clock.now()
        if message is None:
            self._health[topic].refuse(now, _MALFORMED)
        elif sample.kind == CLOCK:
            if self._clock.set(message):
                self._start_over("the clock has jumped back")
        elif sample.kind == TF:
            self._take_transforms(sample, arrived)
        elif not self._clock.is_left_over(message):
            if self._health[topic].hear(now, stamp_of(message) or now, sample.writer):
                for choice in self._choices.values():
                    if source := choice.source_of(topic):
                        choice.feeds[source].restart(topic)
            self._finder.hear(sample.kind, heard := Heard(topic, now, arrived, message))
            if self._choosing is not None:
                self._backlog.append(heard)
            for leg in list(self._choices):
                self._feed(leg, heard)

    def _take_transforms(self, sample: Sample, arrived: float) -> None:
        frames = len(self._mountings.frames) if (static := sample.topic != "/tf") else 0
        odometry = self._outputs.hear(sample.message, static=static)
        if static and len(self._mountings.frames) > frames and self._latest is not None:
            self._finder.look(arrived)
        if odometry and self._state and abs(odometry[0] - self._state.time) < _NEAR:
            leg = self._relay.current
            if leg is not None and (state := leg.state(odometry[0])):
                self._outputs.publish_above(state, odometry[1])

    def _feed(self, leg: Leg, heard: Heard) -> None:
        if (choice := self._choices.get(leg)) is None:
            return
        if (source := choice.source_of(heard.topic)) is None:
            return
        is_current = leg is self._relay.current
        try:
            messages = choice.messages(source, heard)
        except InputError as error:
            if is_current:
                self._health[heard.topic].refuse(self._clock.now(), str(error))
            return
        for message in messages:
            leg.navigator.push(source.name, message)
            if is_current and self._sets_pace(choice, source, message.time + source.time_offset):
                self._publish(self._times[source], heard)
                if leg not in self._choices:
                    return

    def _sets_pace(self, choice: Choice, source: Source, time: float) -> bool:
        """Whether it is the first sensor of the choice that is not silent."""
        self._times[source] = time
        for other, feed in choice.feeds.items():
            if other is source:
                break
            if time - self._times.get(other, -math.inf) < max(_TAKE_OVER, 3 * feed.period):
                return False
        return self._state is None or time > self._state.time

    def _publish(self, time: float, heard: Heard) -> None:
        if (state := self._relay.state(time)) is not None:
            self._outputs.publish(state, heard.message)
            self._state = state
            self._node._on_state(state, monotonic() - heard.arrived)

    def _subscribe(self) -> None:
        """Of a topic that has two kinds of message, the first is taken."""
        for topic, kind, *_ in self._bus.publishers.values():
            is_special = (topic, kind) in (("/clock", CLOCK), ("/tf", TF), ("/tf_static", TF))
            if (kind in ROWS or is_special) and not topic.startswith(OWN_TOPICS):
                self._kinds.setdefault(topic, kind)
        self._bus.listen(
            [
                (topic, kind)
                for topic, kind in self._kinds.items()
                if self._choosing is not None
                or self._finder.wants(topic)
                or any(choice.source_of(topic) for choice in self._choices.values())
            ]
        )

    def _choose(self, now: float) -> None:
        """That takes a thread of its own, since a camera's kernels load for seconds."""
        if self._choosing is None:
            offered = {each.topic for each in self._bus.publishers.values()} & self._kinds.keys()
            if found := self._finder.take(now, [x for x in offered if self._kinds[x] in ROWS]):
                running = next(reversed(self._choices.values()), None)
                self._choosing = self._chooser.submit(
                    self._new_leg, found[0], running, self._latest
                )
                self._backlog = found[1]
        elif self._choosing.done():
            (choice, leg), backlog = self._choosing.result(), self._backlog
            self._choosing, self._backlog, self._latest = None, [], choice
            self._finder.settle(now, choice)
            if leg is not None:
                self._begin(choice, leg)
                for heard in backlog:
                    self._feed(leg, heard)
            for warning in choice.warnings if leg or not self._choices else _not_used(choice):
                self._warn(warning)

    def _new_leg(
        self, window: Window, running: Choice | None, latest: Choice | None
    ) -> tuple[Choice, Leg | None]:
        """Only for a sensor that could not be used before, or is mounted otherwise. Rivals whose
        ranks have merely changed places are no reason."""
        choice, node = choose(window, self._node._wishes), self._node
        topics = {topic for feed in choice.feeds.values() for topic in feed.topics}
        if running is not None and latest is not None:
            is_moved = any(running.mountings.get(k, v) != v for k, v in choice.mountings.items())
            if not is_moved and all(running.source_of(x) or x in latest.usable for x in topics):
                return choice, None
        if all(source.kind == "imu" for source in choice.sources):
            choice.warnings += [
                f"{x} is not used: alone, it would drift without bound" for x in topics
            ]
            return choice, None
        maps = {"map": node._map, "makes_map": node._makes_map} if choice.rig else {}
        return choice, Leg(choice.sources, node._listeners, lag=node._lag, **choice.options, **maps)

    def _begin(self, choice: Choice, leg: Leg) -> None:
        body, node = choice.body or "base_link", self._node
        if self._relay.current and self._relay.current.has_poses and body != self._outputs.body:
            self._warn(f"the body is now {body}, so the estimate starts over")
            self._relay.start_over()
        for receiver in leg.receivers:
            receiver.origin = receiver.origin or node.origin
        self._relay.add(leg)
        self._choices[leg], node.chosen, node.rig = choice, choice.text, choice.rig
        self._outputs.set_body(body)
        for source, feed in choice.feeds.items():
            self._fed |= dict.fromkeys(feed.topics, source.name)
            for topic, period in zip(feed.topics, feed.periods, strict=True):
                self._health[topic].expect(period)
            node._on_news(f"{source.name}: {' and '.join(feed.topics)}, {1 / feed.period:.3g} Hz")
        owned = "".join(f"; another node owns the transform from {x}" for x in self._outputs.owned)
        node._on_news(f"the body is {body}{owned}")

    def _start_over(self, cause: str) -> None:
        if self._choices:
            self._warn(f"{cause}, so the estimate starts over")
        if self._choosing is not None and (leg := self._choosing.result()[1]):
            self._relay.discard(leg)
        self._relay.start_over()
        self._finder.start_over()
        self._choosing, self._backlog, self._state, self._times = None, [], None, {}

    def _report(self) -> None:
        now, leg = self._clock.now(), self._relay.current
        for topic, count in self._bus.refused().items():
            self._health[topic].refuse(now, _MALFORMED, count)
        state = self._state
        if leg is not None and state is not None:  # its age goes on when all sensors are silent
            silence = min(self._health[topic].silence(now) for topic in self._fed)
            state = replace(state, age=state.age + silence)
        statuses = [verdict_status(leg, state, self._awaited)]
        dropped = leg.navigator.dropped if leg else {}
        for topic, name in self._fed.items():
            self._health[topic].blame(now, leg.faults.get(name, "") if leg else "")
            counts = dropped.get(name, 0), self._bus.lost(topic)
            statuses.append(self._health[topic].status(now, topic, name, *counts))
        self._bus.publish("/diagnostics", diagnostics(now, statuses))

    def _warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.append(text)
            self._node._on_news(f"warning: {text}")


def _not_used(choice: Choice) -> list[str]:
    return [text for text in choice.warnings if " is not used: " in text]
