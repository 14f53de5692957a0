"""A bag's topics as sensors, with the default among several of a kind."""

import re
from collections.abc import Callable
from difflib import SequenceMatcher
from pathlib import Path

import numpy as np

from fgnav.errors import InputError
from fgnav.io._bags import logs
from fgnav.io._bags.bag import TF, Bag, Topic, read_bag
from fgnav.io._bags.storage import is_bag
from fgnav.io._calibration.cameras import read_calibration
from fgnav.io._files.notes import collected_notes
from fgnav.io._recordings.bag_cameras import find_cameras
from fgnav.io._recordings.bag_frames import BodyFrame
from fgnav.io._recordings.description import Description, FoundSensor, add_imu_noise
from fgnav.io._sources.motion import is_planar
from fgnav.io._sources.tables import ESTIMATE, as_transform

OWN_TOPICS = "/fgnav/"
_TRUTH = re.compile(r"truth|mocap|vicon|optitrack|gazebo|(^|[/_])gt([/_]|$)")
# What a filter made from the other topics would count them twice.
_FILTERED = re.compile(r"filter|ekf|ukf|fused|combined")
_DERIVED = re.compile(rf"{_FILTERED.pattern}|gps|gnss|global|slam|vio|vins")
_OF_WHEELS = re.compile(r"wheel|encoder|controller|drive|vehicle|speed")
_POSE_RATE = 10.0  # a second; much faster odometry is thinned to this


def describe(path: Path, calibration: Path | None = None) -> Description | None:
    """`calibration` takes the place of the bag's `CameraInfo`."""
    return describe_topics(read_bag(path), calibration) if is_bag(path) else None


def describe_topics(bag: Bag, calibration: Path | None = None) -> Description:
    """It reads no file of the bag's, so some seconds of live topics serve as well."""
    path = bag.path
    by_name = {
        name: FoundSensor(name, "", what=topic.kind, count=topic.count)
        for name, topic in bag.topics.items()
    }
    for topic in bag.topics.values():
        found = by_name[topic.name]
        found.times = None if topic.first is None else np.unique(topic.times)
        if topic.kind in _READERS:
            found.kind, describe_topic = _READERS[topic.kind]
            found.keys = {"file": path, "topic": topic.name}
            _try(describe_topic, found, topic)
        elif topic.kind == TF:
            found.what += f"; the bag has {len(bag.mountings.frames)} rigidly joined frames"
    lacks = _imus(bag, by_name)
    for each in by_name.values() if bag.kept is not None else ():
        if each.kind in ("odometry", "wheels") and _FILTERED.search(each.name.lower()):
            each.passed_over = "a filter may make it from fgnav's own output"
    for kinds in (("imu",), ("fixes",), ("odometry", "wheels")):
        _pass_over([each for each in by_name.values() if each.kind in kinds], lacks)
    sensors = [each for each in by_name.values() if each.usable and not each.part_of]
    body = BodyFrame(
        bag, [(each.kind, bag.topics[each.name]) for each in sensors if not each.passed_over]
    )
    given = (calibration, read_calibration(calibration)) if calibration else None
    cameras = find_cameras(bag, by_name, body, given)
    for each in sensors:
        _mount(each, bag.topics[each.name], body)
    others = [each for each in by_name.values() if each not in cameras]
    listed = cameras + sorted(others, key=lambda each: not each.kind)
    return Description(path, "a bag", listed, body=body.frame)


def _try(
    describe_topic: Callable[[FoundSensor, Topic], None], found: FoundSensor, topic: Topic
) -> None:
    if topic.first is None or len(topic.times) < 2:
        found.problem = "it has fewer than two intact messages"
        return
    try:
        with collected_notes():  # they come again if it is used
            describe_topic(found, topic)
    except InputError as error:
        found.problem = str(error).removeprefix(f"{topic.place}: ")
    if _TRUTH.search(topic.name.lower()):
        found.passed_over = "its name says that it is the truth"
    if topic.name.startswith(OWN_TOPICS):
        found.passed_over = "it is fgnav's own output"


def _imus(bag: Bag, by_name: dict[str, FoundSensor]) -> list[FoundSensor]:
    """Join each gyro to an accelerometer on a topic of its own. Gives the gyros that stay alone."""
    topics = [topic for topic in bag.of_kind(logs.IMU) if by_name[topic.name].usable]
    halves, alone = {topic: logs.imu_halves(topic) for topic in topics}, []
    spare = [topic for topic in topics if halves[topic] == (False, True)]

    def describe_imu(found: FoundSensor, topic: Topic) -> None:
        if not halves[topic][0]:
            raise InputError("it has no turn rates")
        partner = None
        if spare and not halves[topic][1]:  # the one in its frame, else with the likest name
            likeness = {x: SequenceMatcher(None, x.name, topic.name).ratio() for x in spare}
            partner = max(spare, key=lambda x: (x.frame == topic.frame, likeness[x]))
        if logs.imu_of(topic, partner, bag.mountings).forces is None:
            alone.append(found)
        densities = logs.imu_densities(topic)
        if partner is not None:
            spare.remove(partner)
            found.keys["accel_topic"], own = partner.name, by_name[partner.name]
            own.part_of, own.passed_over = found, f"it is the accelerometer of {topic.name}"
            found.assumed.append(f"it has no accelerations, and is joined to {partner.name}")
            densities |= {k: v for k, v in logs.imu_densities(partner).items() if "accel" in k}
        add_imu_noise(found, densities)

    for topic in sorted(topics, key=lambda topic: not halves[topic][0]):
        if not by_name[topic.name].part_of:
            _try(describe_imu, by_name[topic.name], topic)
    return alone


def _fixes(found: FoundSensor, topic: Topic) -> None:
    places = logs.fixes_of(topic).places[:, :2]
    if not np.any(np.isfinite(places).all(axis=1) & places.any(axis=1)):
        raise InputError("the receiver never had a fix")


def _odometry(found: FoundSensor, topic: Topic) -> None:
    rows = np.nan_to_num(topic.rows)
    if not np.ptp(rows[:, :7], axis=0).any() and rows[:, 7:9].any():  # it has only a twist
        found.kind = "wheels"
        return
    log = logs.poses_of(topic)
    found.what += ", planar" * is_planar(log.poses)
    if log.times is not None and np.median(np.diff(log.times)) < 0.5 / _POSE_RATE:
        found.keys["rate"] = _POSE_RATE


def _twist(found: FoundSensor, topic: Topic) -> None:
    logs.speeds_of(topic)
    if "cmd" in topic.name or not _OF_WHEELS.search(topic.name):
        found.passed_over = "it may be a command, or a velocity in the world"


_READERS: dict[str, tuple[str, Callable[[FoundSensor, Topic], None]]] = {
    logs.IMU: ("imu", lambda *_: None),
    logs.FIX: ("fixes", _fixes),
    logs.ODOMETRY: ("odometry", _odometry),
    **dict.fromkeys(logs.TWISTS, ("wheels", _twist)),
}


def _pass_over(rivals: list[FoundSensor], lacks: list[FoundSensor]) -> None:
    """All but one: whole before those that lack a half, a sensor's own before a filter's, wheels
    before the rest, then the fastest."""

    def rank(each: FoundSensor) -> tuple[int, ...]:
        name = each.name.lower()
        derived = _DERIVED.search(re.sub("gps|gnss", "", name) if each.kind == "fixes" else name)
        flaws = each in lacks, derived, each.kind == "wheels", not _OF_WHEELS.search(name)
        return *map(bool, flaws), -(each.count or 0)

    ranked = sorted((each for each in rivals if each.usable and not each.passed_over), key=rank)
    for each in ranked[1:]:
        each.passed_over = f"the default is {ranked[0].name}"


def _mount(found: FoundSensor, topic: Topic, body: BodyFrame) -> None:
    mounting = body.mounting(topic.frame)
    if mounting is None and found.kind == "imu":
        found.keys["angles"] = ESTIMATE
    elif mounting is None:
        if body.has_others(topic):
            found.assumed.append("tf does not place it, so it is taken to be at the body's origin")
    elif found.kind == "fixes":
        found.keys["position"] = mounting.translation().tolist()
    elif found.kind == "imu" or topic.frame != body.frame:
        found.keys["transform"] = as_transform(mounting)
