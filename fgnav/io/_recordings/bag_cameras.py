"""A bag's image topics: which are cameras or depth, where they are, and which go together."""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

import gtsam
import numpy as np

from fgnav.errors import InputError
from fgnav.factors.internal import mounting_on_level_body
from fgnav.io._bags import cameras as in_bag
from fgnav.io._bags.bag import Bag, Topic
from fgnav.io._bags.images import encoding_of, is_depth
from fgnav.io._bags.messages import IMAGES
from fgnav.io._calibration.camera_set import CameraSet
from fgnav.io._files.notes import collected_notes
from fgnav.io._recordings.bag_frames import BodyFrame
from fgnav.io._recordings.description import FoundSensor
from fgnav.io._sources.rig import nearest_stamps
from fgnav.io._sources.tables import as_transform

# An infrared camera often sees its own projector's dots, which move with it.
_INFRARED = re.compile(r"infra|[/_]ir([/_]|$)")
_MOST_VERGENCE = 0.5  # radians
_LEAST_BASELINE = 0.005  # metres; two topics that are closer are of one camera
_SAME_RAY = 0.005  # radians
_FARTHEST_DEPTH = 0.3  # metres from a camera that it can serve


@dataclass(eq=False)
class _ImageTopic:
    """`frame_T_image` turns the frame that tf places to the optical axes of these images."""

    found: FoundSensor
    topic: Topic
    frame: str
    info: Topic | None
    frame_T_image: gtsam.Pose3
    mounting: gtsam.Pose3 | None = None
    depth: FoundSensor | None = None


def find_cameras(
    bag: Bag, by_name: dict[str, FoundSensor], body: BodyFrame, given: tuple[Path, CameraSet] | None
) -> list[FoundSensor]:
    """Describe the image topics, and give them with the default first."""
    images = [_image_topic(bag, by_name[t.name], t, body) for t in bag.of_kind(*IMAGES)]
    kinds = {each: is_depth(each.topic.name, each.topic.first) for each in images}
    # Where neither encoding nor name tells, depth needs a camera, and is none of a stereo pair.
    has_camera = False in kinds.values()
    in_pair = {each for a, b in permutations(images, 2) if _are_pair(a, b) for each in (a, b)}
    depths = [
        x for x, kind in kinds.items() if kind or (kind is None and has_camera and x not in in_pair)
    ]
    cameras = [each for each in images if each not in depths]
    for each in images:
        _describe(each, bag, needs_info=given is None and each in cameras)
    # Of one camera's topics, the raw images come first.
    cameras.sort(key=lambda each: (in_bag.is_rectified(each.topic), each.topic.kind != IMAGES[0]))
    usable = [each for each in cameras if each.found.usable]
    if given is not None:
        _calibrate(bag, usable, body, *given)
    usable = [each for each in usable if each.found.usable]
    frames = {each.topic.frame for each in usable}
    for depth in sorted(depths, key=lambda each: each.topic.frame not in frames):
        _register(depth, usable, bag)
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


def _image_topic(bag: Bag, found: FoundSensor, topic: Topic, body: BodyFrame) -> _ImageTopic:
    frame, info, turn = body.optical_frame(topic), in_bag.info_for(bag, topic), gtsam.Pose3()
    if body.is_link(frame):
        found.assumed.append(f"{frame} is taken for a link, with x ahead, and no optical frame")
        turn = mounting_on_level_body(None)
    if info and in_bag.is_rectified(topic) and (ideal := in_bag.rectification_of(info)):
        turn = turn * ideal.camera_T_rectified
    return _ImageTopic(found, topic, frame, info, turn)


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
    bag: Bag, cameras: list[_ImageTopic], body: BodyFrame, path: Path, calibration: CameraSet
) -> None:
    """The file's cameras are the topics that it names; else the topics in the order of their
    names, one for each camera."""
    indices = {each: in_bag.index_in(calibration, each.topic) for each in cameras}
    by_space = {in_bag.namespace(x.topic): at for x, at in indices.items() if at is not None}
    spaces = sorted({in_bag.namespace(each.topic) for each in cameras})
    is_guess = not by_space and len(spaces) > 1
    by_space = by_space or dict(zip(spaces, range(len(calibration.cameras)), strict=False))
    origin = None
    if calibration.on_body:
        body.assume(body.imu_frame, gtsam.Pose3())
        origin = body.mounting(body.imu_frame)
    for each, index in indices.items():
        indices[each] = by_space.get(in_bag.namespace(each.topic)) if index is None else index
    for each in sorted(cameras, key=lambda each: (indices[each] or 0, each.topic.name)):
        if (index := indices[each]) is None:
            each.found.passed_over = "the calibration is taken for another camera's"
            if each.info is not None:
                continue
        each.found.keys |= {"calibration": path, "index": index or 0}
        each.found.assumed += [f"it is taken for camera {index or 0} of {path.name}"] * is_guess
        with collected_notes():  # they come again if it is used
            stated = in_bag.calibration_for(bag, each.topic, calibration).cameras[index or 0]
        if index is not None and calibration.placed and len(calibration.cameras) > 1:
            origin = origin or _mounting(each, body) * stated.body_T_camera.inverse()
        each.mounting = None if origin is None or index is None else origin * stated.body_T_camera


def _register(depth: _ImageTopic, cameras: list[_ImageTopic], bag: Bag) -> None:
    """Depth serves the camera in whose frame it is, else one beside it to which tf joins it. Of a
    camera's topics, the rectified one."""
    found = depth.found
    found.kind, found.keys = "depth", {"depth": found.keys["input"], "depth_topic": found.name}
    steps: dict[_ImageTopic, gtsam.Pose3 | None]
    steps = {each: None for each in cameras if each.topic.frame == depth.topic.frame}
    for each in cameras if not steps and depth.info and depth.frame else ():
        if (between := bag.mountings.between(each.frame, depth.frame)) is not None:
            step = each.frame_T_image.between(between * depth.frame_T_image)
            if _are_parallel(step) and np.linalg.norm(step.translation()) < _FARTHEST_DEPTH:
                steps[each] = step
    if not (steps and found.usable):
        found.problem = found.problem or (
            "it is in no calibrated camera's frame, and to register it needs its own CameraInfo "
            "and tf to a camera beside it"
        )
        return
    camera = max(
        steps, key=lambda x: (not _INFRARED.search(x.topic.name), in_bag.is_rectified(x.topic))
    )
    found.camera, camera.depth = camera.found, camera.depth or found
    if (step := steps[camera]) is None and _lenses_differ(depth, camera):
        step = camera.frame_T_image.between(depth.frame_T_image)
    if step is not None:
        found.keys["depth_transform"] = as_transform(step)
        found.what += f", to be registered to {camera.found.name}"


def _lenses_differ(a: _ImageTopic, b: _ImageTopic) -> bool:
    """Whether their `CameraInfo`s give the same share of an image different rays."""
    rays = []
    for each in (a, b):
        with suppress(InputError), collected_notes():
            if each.info is not None and each.info is not (b if each is a else a).info:
                lens = in_bag.camera_of(each.info, rectified=in_bag.is_rectified(each.topic))
                if lens.size == in_bag.image_size(each.topic):
                    rays.append(
                        lens.normalize(np.multiply([[0.2, 0.2], [0.8, 0.8]], lens.size) - 0.5)
                    )
    return len(rays) == 2 and bool(np.abs(rays[0] - rays[1]).max() > _SAME_RAY)


def _mounting(camera: _ImageTopic, body: BodyFrame) -> gtsam.Pose3:
    if (mounting := body.mounting(camera.frame)) is not None:
        return mounting * camera.frame_T_image
    if body.frame:
        camera.found.assumed.append("tf does not place it; it is taken to be level and look ahead")
    body.assume(camera.frame, mounting_on_level_body(None) * camera.frame_T_image.inverse())
    return mounting_on_level_body(None)


def _place(cameras: list[_ImageTopic], body: BodyFrame) -> None:
    """By tf. The two of a stereo pair often name one frame, and then `CameraInfo` parts them.

    Rectified cameras are parallel, whatever tf says of their lenses.
    """
    placed: list[_ImageTopic] = []
    for each in sorted(
        cameras, key=lambda each: (_baseline(each) != 0, not body.mounting(each.frame))
    ):
        shared = any(other.frame == each.frame for other in placed)
        left = next((other for other in placed if _are_pair(other, each)), None)
        if each.mounting is None and left and left.mounting:
            a, b = (_in_pair(side) or gtsam.Pose3() for side in (left, each))
            if shared or body.mounting(each.frame) is None:
                each.mounting = left.mounting * a.between(b)
            elif in_bag.is_rectified(each.topic):
                by_info, by_tf = left.mounting * a.between(b), _mounting(each, body).translation()
                agree = np.linalg.norm(by_tf - by_info.translation()) < 0.2 * _baseline(each)
                each.mounting = by_info if agree else gtsam.Pose3(by_info.rotation(), by_tf)
                each.found.assumed += ["tf and its P disagree on the baseline; tf is taken"] * (
                    not agree
                )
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
    a, b = (in_bag.rectification_of(x.info) if x.info else None for x in (left, right))
    if _baseline(left) or not _baseline(right) or a is None or b is None:
        return False
    same_form = in_bag.is_rectified(left.topic) == in_bag.is_rectified(right.topic)
    return same_form and abs(a.lens.fy - b.lens.fy) + abs(a.lens.cy - b.lens.cy) < 1e-3


def _default(cameras: list[_ImageTopic]) -> list[_ImageTopic]:
    """A stereo pair; else a camera with depth; else the first. Infrared comes last."""
    offered = [each for each in cameras if not each.found.passed_over]
    for group in ([each for each in offered if not _INFRARED.search(each.topic.name)], offered):
        if pairs := [list(pair) for pair in permutations(group, 2) if _are_stereo(*pair)]:
            return min(pairs, key=lambda pair: _baseline(pair[0]) > _baseline(pair[1]) == 0)
        if with_depth := [each for each in group if each.depth]:
            return with_depth[:1]
    return sorted(offered, key=lambda each: bool(_INFRARED.search(each.topic.name)))[:1]


def _are_stereo(left: _ImageTopic, right: _ImageTopic) -> bool:
    """Side by side or one above the other, looking the same way, and triggered together."""
    assert left.mounting is not None
    assert right.mounting is not None
    step = left.mounting.between(right.mounting)
    beside = max(step.x(), step.y()) > max(_LEAST_BASELINE, -step.x(), -step.y())
    # Some drivers give P the wrong sign, which the images will show.
    beside |= _are_pair(left, right) and np.hypot(step.x(), step.y()) > _LEAST_BASELINE
    paired = nearest_stamps(np.unique(left.topic.times), np.unique(right.topic.times)) >= 0
    return bool(beside and _are_parallel(step) and paired.mean() > 0.5)


def _are_parallel(step: gtsam.Pose3) -> bool:
    return bool(step.rotation().matrix()[2, 2] > np.cos(_MOST_VERGENCE))
