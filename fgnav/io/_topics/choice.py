"""Which live topics are used, and as what: by `inspect`'s rules, and the user's wishes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.fusion import Source
from fgnav.io._bags.bag import INFO, Bag
from fgnav.io._bags.clock import OTHER_CLOCK, TiedClock, tied_clocks
from fgnav.io._bags.messages import stamp_of
from fgnav.io._bags.tf import frame_name
from fgnav.io._calibration.cameras import read_calibration
from fgnav.io._files.documents import read_toml
from fgnav.io._files.notes import collected_notes, note
from fgnav.io._files.text import PathLike
from fgnav.io._recordings.bag import describe_topics
from fgnav.io._recordings.description import Description, FoundSensor
from fgnav.io._sources import measurements, motion
from fgnav.io._sources.rig import read_rig
from fgnav.io._sources.robot import sources_of_tables
from fgnav.io._sources.tables import (
    DEPTH_KEYS,
    MOUNTING,
    Document,
    SourceTable,
    document_of,
    document_text,
)
from fgnav.io._topics.feeds import Feed, FixFeed, ImuFeed, OdometryFeed, SpeedFeed
from fgnav.io._topics.shots import ShotFeed
from fgnav.io._topics.window import PLACE, Heard, Window

_KINDS = ("imu", "wheels", "odometry", "camera", "fixes")  # the best clock for a state first
_RECORDED = ("file", "input", "depth", "times")
_POSE_RATE = 10.0
_LEAP = 0.5  # seconds


class Wishes:
    """A sources file, whose recordings are left aside; the names to `use`; and a calibration.

    Raises:
        InputError: A file is bad, or has a table that no topic can feed.
    """

    def __init__(
        self, sources: PathLike | None, use: Sequence[str] | None, camera: PathLike | None
    ) -> None:
        self.use, self.path = use, PLACE if sources is None else Path(sources)
        self.tables: Document | None = None
        self.options: dict[str, Any] = {}
        calibrations = [] if camera is None else [Path(camera)]
        for kind, keys in [] if sources is None else document_of(read_toml(sources), sources):
            table, self.tables = SourceTable(self.path, kind, keys), self.tables or []
            if kind == "start":
                self.options = dict(zip(("start", "start_sigmas"), table.start(), strict=True))
            elif kind not in _KINDS:
                raise table.error(f"no topic can feed it; those are {', '.join(_KINDS)}")
            else:
                _ = table.pose(), table.time_offset()  # refused now, not when the sensor comes
                files = [key for key in keys if "calibration" in key and isinstance(keys[key], str)]
                own = {key: value for key, value in keys.items() if key not in _RECORDED}
                self.tables.append((kind, own | {key: table.file(key) for key in files}))
                calibrations += [table.file(key) for key in files if key == "calibration"]
        if sources is not None and not self.tables:
            raise InputError(f"{sources}: it names no sensor")
        with collected_notes():  # they come when it is used
            for file in calibrations:
                read_calibration(file)
        self.calibration = calibrations[0] if len(set(calibrations)) == 1 or camera else None


@dataclass(eq=False)
class Choice:
    """The sources for a navigator, and what feeds them.

    Attributes:
        feeds: By their source, in the order in which they may set the times of the states.
        options: Those of `Navigator`.
        body: The name of its frame.
        mountings: Each used topic's, as its keys have it.
        judged: The topics of which enough was heard to use them or pass them over.
        usable: Those of them that could be used.
        awaited: What the user has named, and has not been heard.
        text: A sources file that makes this choice.
    """

    sources: list[Source] = field(default_factory=list)
    feeds: dict[Source, Feed] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    rig: Sequence[Camera] = ()
    body: str = ""
    mountings: dict[str, Any] = field(default_factory=dict)
    judged: set[str] = field(default_factory=set)
    usable: set[str] = field(default_factory=set)
    awaited: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    text: str = ""
    _clocks: dict[str, TiedClock] = field(default_factory=dict)
    _leads: dict[str, tuple[float, float]] = field(default_factory=dict)

    def source_of(self, topic: str) -> Source | None:
        return next((source for source, feed in self.feeds.items() if topic in feed.topics), None)

    def messages(self, source: Source, heard: Heard) -> Sequence[Any]:
        """Raises `InputError` if it holds no measurement."""
        time = stamp_of(heard.message)
        if abs(source.time_offset) <= OTHER_CLOCK:  # a larger one bridges the clocks itself
            time = self._clocks[heard.topic].time(time, heard.logged)
        feed = self.feeds[source]
        lead, period = time - heard.logged, feed.periods[feed.topics.index(heard.topic)]
        before, self._leads[heard.topic] = self._leads.get(heard.topic), (time, lead)
        # All that follow would seem late. If they bear the leap out, only this one is lost.
        if before and min(time - before[0], lead - before[1]) > max(_LEAP, 3 * period):
            raise InputError("its stamp leaps ahead of the time that has passed")
        return feed.take(heard.topic, time, heard.message)


def choose(window: Window, wishes: Wishes) -> Choice:
    """A sensor that cannot be used is left out with a warning, and the others go on."""
    bag, choice = window.bag(), Choice(options=dict(wishes.options))
    with collected_notes(choice.warnings):
        description = describe_topics(bag, wishes.calibration)
        choice.body = description.body
        choice.usable = {each.name for each in description.found if each.usable}
        choice.judged = {
            each.name
            for each in description.found
            if each.usable or not (each.kind and _may_mend(bag, each))
        }
        if wishes.tables is not None:
            description = _as_wished(description, wishes.tables, choice)
        chosen = _chosen(description, wishes.use, choice)
        is_default = wishes.use is None and wishes.tables is None
        for remark in description.remarks(chosen, by_default=is_default):
            note(remark)
        for each in chosen:
            each.keys |= {key: bag for key in _RECORDED if each.keys.get(key) == PLACE}
        document = description.document(chosen)
        _make(bag, [SourceTable(wishes.path, *each) for each in document], choice)
    plain = [(k, {key: keys[key] for key in keys if key not in _RECORDED}) for k, keys in document]
    choice.text = document_text(plain, ["For fgnav live ros2 --sources.", *choice.warnings])
    timed = (topic for topic in bag.topics.values() if topic.kind != INFO)
    choice._clocks = tied_clocks({topic.name: (topic.stamps, topic.logged) for topic in timed})
    return choice


def _may_mend(bag: Bag, found: FoundSensor) -> bool:
    """Whether more of its own messages may make it usable, as a video's key frame does, or the
    first turn of a gyro that has read exactly zero."""
    topic = bag.topics[found.name]
    is_blank = found.kind == "camera" and not isinstance(topic.size, tuple)
    return len(topic.times) < 2 or is_blank or found.kind in ("imu", "fixes")


def _as_wished(found: Description, tables: Document, choice: Choice) -> Description:
    """Each table gets its topic, or the next of its kind, and what that says beyond its keys."""
    wished = replace(found, found=[])
    named = {frame_name(str(keys["topic"])) for _, keys in tables if "topic" in keys}
    free = [each for each in found.found if frame_name(each.name) not in named]
    free.sort(key=lambda each: bool(each.passed_over or each.problem))
    by_name = {frame_name(each.name): each for each in found.found if each.kind}
    for kind, keys in tables:
        if "topic" in keys:
            own = by_name.get(frame_name(str(keys["topic"])))
        elif own := next((each for each in free if each.kind == kind), None):
            free.remove(own)
        if own is None or own.name not in choice.judged:
            choice.awaited.append(str(keys.get("topic", kind)))
            continue
        is_placed = any(key in keys for key in MOUNTING) or isinstance(
            keys.get("calibration"), dict
        )
        stated = {k: v for k, v in own.keys.items() if not (is_placed and k in MOUNTING)}
        stated |= {key: value for key, value in keys.items() if key not in DEPTH_KEYS}
        sensor = FoundSensor(own.name, kind, stated, assumed=[] if is_placed else own.assumed)
        wished.found.append(sensor)
        if depth := by_name.get(frame_name(str(keys.get("depth_topic", "")))):
            stated = {k: v for k, v in (depth.keys | keys).items() if k in DEPTH_KEYS}
            wished.found.append(
                FoundSensor(depth.name, "depth", stated | {"depth": PLACE}, camera=sensor)
            )
        elif "depth_topic" in keys:
            choice.awaited.append(str(keys["depth_topic"]))
    return wished


def _chosen(found: Description, use: Sequence[str] | None, choice: Choice) -> list[FoundSensor]:
    if use is None:
        return found.choose(None)
    taken: list[str] = []
    for name in use:
        try:
            found.choose([*taken, name])
            taken.append(name)
        except InputError as error:
            choice.awaited.append(name)
            with suppress(InputError):
                found.named(name)
                note(str(error))
    return found.choose(taken)


def _make(bag: Bag, tables: Sequence[SourceTable], choice: Choice) -> None:
    """Each table is read as a bag's would be, for its checks and its warnings."""
    feeds: dict[SourceTable, Feed] = {}
    wheels, cameras = None, [table for table in tables if table.kind == "camera"]
    for table in (table for table in tables if table.kind in ("odometry", "wheels")):
        with _left_out_if_bad(table):
            if table.kind == "wheels":
                wheels = motion.wheel_log(table)
                feeds[table] = SpeedFeed(table, bag, is_alone=len(tables) == 1)
            elif planar := motion.as_wheels(table, motion.odometry_log(table)):
                wheels, keys = planar, {k: v for k, v in table.values.items() if k != "rate"}
                feeds[SourceTable(PLACE, "wheels", keys)] = OdometryFeed(table, bag, is_planar=True)
            else:
                feeds[table] = OdometryFeed(table, bag, is_planar=False)
    for table in (table for table in tables if table.kind == "imu"):
        with _left_out_if_bad(table):
            if imu := motion.beside_wheels(table, motion.imu_log(table), wheels):
                gravity = imu.accel[0] if isinstance(imu, motion.GyroLog) else None
                noises = {k: v for k, v in imu.options.items() if k.endswith("noise")}
                feeds[SourceTable(PLACE, "imu", table.values | noises)] = ImuFeed(
                    table, bag, gravity
                )
    for table in (table for table in tables if table.kind == "fixes"):
        with _left_out_if_bad(table):
            measurements.fix_log(table)
            feeds[table] = FixFeed(table, bag)
    for table in cameras[:1]:
        with _left_out_if_bad(table):
            rig, feed = read_rig(cameras, choice.warnings).cameras, ShotFeed(cameras, bag)
            choice.rig, feeds[table] = rig, feed
    used = [*feeds, *cameras[1 : len(choice.rig)]]
    choice.sources = sources_of_tables(used, choice.rig)
    pairs = zip(choice.sources, feeds.values(), strict=True)
    choice.feeds = dict(
        sorted(pairs, key=lambda pair: (_KINDS.index(pair[0].kind), pair[1].period))
    )
    choice.mountings = {t.values["topic"]: [t.values.get(k) for k in MOUNTING] for t in used}
    paced = (table for table in used if table.kind in ("imu", "wheels") and "rate" in table)
    choice.options["rate"] = next((table.positive("rate") for table in paced), _POSE_RATE)


@contextmanager
def _left_out_if_bad(table: SourceTable) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        note(f"{table.values['topic']} is not used: {error}")
