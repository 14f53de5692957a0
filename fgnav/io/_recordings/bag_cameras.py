"""A bag's image topics: which are cameras or depth, where they are, and which go together."""

import re
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

import gtsam
import numpy as np

from fgnav.errors import InputError
from fgnav.factors.internal import mounting_on_level_body
from fgnav.io._bags import cameras as in_bag
from fgnav.io._bags.bag import IMAGES, Bag, Topic
from fgnav.io._bags.images import encoding_of, is_depth
from fgnav.io._calibration.camera_set import CameraSet
from fgnav.io._recordings.bag_frames import BodyFrame
from fgnav.io._recordings.description import FoundSensor
from fgnav.io._sources.rig import nearest_stamps
from fgnav.io._sources.tables import as_transform

# An infrared camera often sees its own projector's dots, which move with it.
_INFRARED = re.compile(r"infra|[/_]ir([/_]|$)")
_MOST_VERGENCE = 0.5  # radians
_LEAST_BASELINE = 0.005  # metres; two topics that are closer are of one camera


@dataclass(eq=False)
class _ImageTopic:
    found: FoundSensor
    topic: Topic
    frame: str
    info: Topic | None
    mounting: gtsam.Pose3 | None = None
    depth: FoundSensor | None = None


def find_cameras(
    bag: Bag, by_name: dict[str, FoundSensor], body: BodyFrame, given: tuple[Path, CameraSet] | None
) -> list[FoundSensor]:
    """Describe the image topics, and give them with the default first."""
    cameras, depths = list[_ImageTopic](), list[_ImageTopic]()
    for topic in bag.of_kind(*IMAGES):
        each = _ImageTopic(
            by_name[topic.name], topic, body.optical_frame(topic), in_bag.info_for(bag, topic)
        )
        (depths if is_depth(topic.name, topic.first) else cameras).append(each)
        _describe(each, bag, needs_info=given is None and each in cameras)
    # Of one camera's topics, the raw images come first.
    cameras.sort(key=lambda each: (in_bag.is_rectified(each.topic), each.topic.kind != IMAGES[0]))
    usable = [each for each in cameras if each.found.usable]
    if given is not None:
        _calibrate(usable, body, *given)
    usable = [each for each in usable if each.found.usable]
    for depth in depths:
        _register(depth, usable)
    _place(usable, body)
    default = _default(usable)
    for each in usable:
        if each not in default:
            each.found.passed_over = (
                f"the default is {' with '.join(c.found.name for c in default)}"
            )
    for depth in depths:
        if len(default) != 1 or default[0].depth is not depth.found:
            depth.found.passed_over = "it does not belong to a camera that is used alone"
    return [each.found for each in dict.fromkeys([*default, *cameras, *depths])]


def _describe(each: _ImageTopic, bag: Bag, *, needs_info: bool) -> None:
    found, topic = each.found, each.topic
    found.kind, found.keys = "camera", {"input": bag.path, "topic": topic.name}
    found.what += f", {encoding_of(topic.first)[:40]}"
    problems = ["it has only one image"] * (len(topic.times) < 2)
    try:
        found.what += ", {}x{}".format(*in_bag.image_size(topic))
        if needs_info and each.info is None:
            raise InputError("there is no CameraInfo for it; give --camera")
        if needs_info and each.info is not None:
            lens = in_bag.camera_of(each.info, rectified=in_bag.is_rectified(topic))
            found.what += f", calibrated by {each.info.name} (fx {lens.fx:.1f})"
    except InputError as error:
        problems.append(str(error).removeprefix(f"{topic.place}: "))
    found.problem = ", and ".join(problems)


def _calibrate(
    cameras: list[_ImageTopic], body: BodyFrame, path: Path, calibration: CameraSet
) -> None:
    """The file's cameras are the topics in the order of their names, one for each camera."""
    spaces = sorted({in_bag.namespace(each.topic) for each in cameras})
    origin = None
    if calibration.on_body:
        body.assume(body.imu_frame, gtsam.Pose3())
        origin = body.mounting(body.imu_frame)
    for each in sorted(cameras, key=lambda each: each.topic.name):
        if (index := spaces.index(in_bag.namespace(each.topic))) >= len(calibration.cameras):
            index, each.found.passed_over = 0, "the calibration is taken for another camera's"
        each.found.keys |= {"calibration": path, "index": index}
        each.found.assumed += [f"it is taken for camera {index} of {path.name}"] * (len(spaces) > 1)
        stated = calibration.cameras[index].body_T_camera
        if calibration.placed and len(calibration.cameras) > 1 and origin is None:
            origin = _mounting(each, body) * stated.inverse()
        each.mounting = None if origin is None or each.found.passed_over else origin * stated


def _register(depth: _ImageTopic, cameras: list[_ImageTopic]) -> None:
    """Depth serves the camera in whose frame it is. Of its topics, the rectified one."""
    found = depth.found
    found.kind, found.keys = "depth", {"depth": found.keys["input"], "depth_topic": found.name}
    own = [each for each in cameras if each.topic.frame == depth.topic.frame]
    if own and found.usable:
        camera = max(
            own,
            key=lambda each: (
                not _INFRARED.search(each.topic.name),
                in_bag.is_rectified(each.topic),
            ),
        )
        found.camera, camera.depth = camera.found, camera.depth or found
    elif found.usable:
        found.problem = "it is not registered to a calibrated camera: none has its frame"


def _mounting(camera: _ImageTopic, body: BodyFrame) -> gtsam.Pose3:
    if (mounting := body.mounting(camera.frame)) is not None:
        return mounting
    if body.frame:
        camera.found.assumed.append("tf does not place it; it is taken to be level and look ahead")
    body.assume(camera.frame, mounting_on_level_body(None))
    return mounting_on_level_body(None)


def _place(cameras: list[_ImageTopic], body: BodyFrame) -> None:
    """By tf. The two of a stereo pair often name one frame, and then `CameraInfo` parts them."""
    placed: list[_ImageTopic] = []
    for each in sorted(
        cameras, key=lambda each: (_baseline(each) != 0, not body.mounting(each.frame))
    ):
        shared = any(other.frame == each.frame for other in placed)
        left = next((other for other in placed if _are_pair(other, each)), None)
        if each.mounting is None and left and (shared or body.mounting(each.frame) is None):
            a, b = (_in_pair(side) or gtsam.Pose3() for side in (left, each))
            each.mounting = (left.mounting or gtsam.Pose3()) * a.between(b)
        each.mounting = each.mounting or _mounting(each, body)
        each.found.keys["transform"] = as_transform(each.mounting)
        placed.append(each)


def _in_pair(camera: _ImageTopic) -> gtsam.Pose3 | None:
    rectified = in_bag.is_rectified(camera.topic)
    return camera.info and in_bag.place_in_pair(camera.info, rectified=rectified)


def _baseline(camera: _ImageTopic) -> float:
    place = _in_pair(camera)
    return 0.0 if place is None else float(np.linalg.norm(place.translation()))


def _are_pair(left: _ImageTopic, right: _ImageTopic) -> bool:
    """As `CameraInfo` has it: with `P`'s shift in the right one only, and the same projection."""
    if _baseline(left) or not _baseline(right) or left.info is None or right.info is None:
        return False
    same_form = in_bag.is_rectified(left.topic) == in_bag.is_rectified(right.topic)
    a, b = (in_bag.camera_of(info, rectified=True) for info in (left.info, right.info))
    return same_form and abs(a.fy - b.fy) + abs(a.cy - b.cy) < 1e-3


def _default(cameras: list[_ImageTopic]) -> list[_ImageTopic]:
    """A stereo pair; else a camera with depth; else the first. Infrared comes last."""
    offered = [each for each in cameras if not each.found.passed_over]
    for group in ([each for each in offered if not _INFRARED.search(each.topic.name)], offered):
        for left, right in permutations(group, 2):
            if _are_stereo(left, right):
                return [left, right]
        if with_depth := [each for each in group if each.depth]:
            return with_depth[:1]
    return sorted(offered, key=lambda each: bool(_INFRARED.search(each.topic.name)))[:1]


def _are_stereo(left: _ImageTopic, right: _ImageTopic) -> bool:
    """Side by side or one above the other, looking the same way, and triggered together."""
    assert left.mounting is not None
    assert right.mounting is not None
    step = left.mounting.between(right.mounting)
    beside = max(step.x(), step.y()) > max(_LEAST_BASELINE, -step.x(), -step.y())
    parallel = step.rotation().matrix()[2, 2] > np.cos(_MOST_VERGENCE)
    paired = nearest_stamps(np.unique(left.topic.times), np.unique(right.topic.times)) >= 0
    return bool(beside and parallel and paired.mean() > 0.5)
