"""A bag's cameras: their calibration from `CameraInfo`, and their images as a stream."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import gtsam
import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, Image
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._bags.bag import Bag, Topic, fits
from fgnav.io._bags.images import pixels_of
from fgnav.io._bags.storage import open_bag
from fgnav.io._calibration.documents import in_rectified_frame
from fgnav.io._calibration.keyed import Fields, camera_from_fields
from fgnav.io._files.images import eight_bit, full_scale_of
from fgnav.io._files.notes import counted, note
from fgnav.io._files.text import located

_TRANSPORT = re.compile(r"/(compressed|compressedDepth)$")


def info_for(bag: Bag, topic: Topic) -> Topic | None:
    """The `CameraInfo` beside the images, as `image_transport` has it; else that of their frame."""
    infos, name = bag.of_kind("sensor_msgs/CameraInfo"), _TRANSPORT.sub("", topic.name)
    for space in (name, name.rpartition("/")[0]):
        for info in infos:
            if info.name.rpartition("/")[0] == space:
                return info
    same_frame = [info for info in infos if info.frame == topic.frame]
    return same_frame[0] if len(same_frame) == 1 else None


def namespace(topic: Topic) -> str:
    """What the topics of one camera have in common."""
    return _TRANSPORT.sub("", topic.name).rpartition("/")[0] or topic.name


def is_rectified(topic: Topic) -> bool:
    return re.search(r"[/_]rect(ified)?([/_]|$)", topic.name) is not None


def _values(info: Topic) -> dict[str, Any]:
    """ROS 1 has the matrices in capitals."""
    values = {name.lower(): value for name, value in vars(info.first).items()}
    plain = ("width", "height", "distortion_model", "binning_x", "binning_y")
    return {
        **{name: values[name] for name in plain},
        **{name: values[name].tolist() for name in "kdrp"},
        "roi": vars(values["roi"]),
    }


def camera_of(info: Topic, *, rectified: bool = False) -> Camera:
    """The lens of the raw images is `K` and `D`; that of the rectified ones is `P`."""
    values = _values(info)
    if not values["k"][0]:
        raise InputError(f"{info.place}: the camera is not calibrated, as its K is zero")
    if rectified and values["p"][0]:
        matrix = np.reshape(values["p"], (3, 4))[:, :3]
        values |= {"k": matrix.tolist(), "d": [], "distortion_model": ""}
    with located(info.place):
        camera = camera_from_fields(Fields(values), info.place)
    return replace(camera, distortion=()) if rectified else camera


def place_in_pair(info: Topic, *, rectified: bool) -> gtsam.Pose3 | None:
    """Where `R` and `P` put the camera, in the rectified frame of its stereo pair."""
    with located(info.place):
        pose = in_rectified_frame(Fields(_values(info)))
    return gtsam.Pose3(gtsam.Rot3(), pose.translation()) if pose and rectified else pose


def image_size(topic: Topic) -> tuple[int, int]:
    height, width = pixels_of(topic.first, topic.place).shape
    return width, height


def image_times(topic: Topic) -> Floats:
    kept = _in_sequence(topic)
    if late := int((~kept).sum()):
        note(f"{topic.place}: {counted(late, 'image')} set aside for a stamp that is out of order")
    return np.asarray(topic.times[kept])


def _in_sequence(topic: Topic) -> NDArray[np.bool_]:
    """A stream cannot be sorted. One stamp far in the future must not cost all that follow."""
    times = topic.times
    ahead = np.zeros(len(times), dtype=bool)
    ahead[:-2] = (times[:-2] > times[1:-1]) & (times[:-2] > times[2:])
    times[ahead] = -np.inf
    return np.asarray(times > np.maximum.accumulate(np.concatenate([[-np.inf], times[:-1]])))


def decoded_images(bag: Bag, topic: Topic) -> Iterator[NDArray[Any] | InputError]:
    """One for each of `image_times`."""
    kept = _in_sequence(topic)
    with open_bag(bag.path) as source:
        intact = (m for _, _, m in source.messages([topic.name]) if fits(m, topic.kind))
        for message, keep in zip(islice(intact, len(kept)), kept, strict=False):
            try:
                if keep:
                    yield pixels_of(message, topic.place)
            except InputError as error:
                yield error


def grey_images(bag: Bag, topic: Topic) -> Iterator[Image | InputError]:
    """Deep images share a scale, which only grows."""
    full_scale = 1.0
    for image in decoded_images(bag, topic):
        if not isinstance(image, InputError) and image.dtype != np.uint8:
            image = eight_bit(image, full_scale := max(full_scale, full_scale_of(image)))
        yield image
