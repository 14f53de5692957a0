"""A bag's cameras: their calibration from `CameraInfo`, and their images as a stream."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, compress, islice
from typing import Any

import gtsam
import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, Image
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._bags.bag import INFO, Bag, Topic
from fgnav.io._bags.images import ImageDecoder, encoding_of
from fgnav.io._bags.tf import frame_name
from fgnav.io._bags.video import codec_of
from fgnav.io._calibration.camera_set import CameraSet
from fgnav.io._calibration.keyed import Rectified, camera_from_fields, rectified_camera
from fgnav.io._files.fields import Fields
from fgnav.io._files.images import eight_bit, full_scale_of
from fgnav.io._files.notes import counted, note
from fgnav.io._files.text import located

_TRANSPORT = re.compile(r"/(compressed|compressedDepth|foxglove|ffmpeg|h264|h265)$")


def info_for(bag: Bag, topic: Topic) -> Topic | None:
    """The `CameraInfo` beside the images, as `image_transport` has it; else that of their frame."""
    infos, name = bag.of_kind(INFO), _TRANSPORT.sub("", topic.name)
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


def _fields(info: Topic) -> Fields:
    """ROS 1 has the matrices in capitals."""
    values = {name.lower(): value for name, value in vars(info.first).items()}
    plain = ("width", "height", "distortion_model", "binning_x", "binning_y")
    matrices = {name: values[name].tolist() for name in "kdrp"}
    return Fields.of(
        {name: values[name] for name in plain} | matrices | {"roi": vars(values["roi"])}
    )


def camera_of(info: Topic, *, rectified: bool = False) -> Camera:
    """The lens of the raw images is `K` and `D`; that of the rectified ones is `P`."""
    if rectified and (ideal := rectification_of(info)):
        return ideal.lens
    if not (fields := _fields(info)).get("k")[0]:
        raise InputError(f"{info.place}: the camera is not calibrated, as its K is zero")
    with located(info.place):
        camera = camera_from_fields(fields, info.place)
    return replace(camera, distortion=()) if rectified else camera


def rectification_of(info: Topic) -> Rectified | None:
    return rectified_camera(_fields(info), info.place)


def place_in_pair(info: Topic, *, rectified: bool) -> gtsam.Pose3 | None:
    """Where `R` and `P` put the camera, in the rectified frame of its stereo pair."""
    if (ideal := rectification_of(info)) is None:
        return None
    return ideal.in_pair * ideal.camera_T_rectified if rectified else ideal.in_pair


def calibration_for(bag: Bag, topic: Topic, calibration: CameraSet) -> CameraSet:
    """A file's raw or rectified cameras, whichever the topic shows.

    Some cameras rectify by themselves, and a file made from such a topic has it as the raw one. So
    the bag's own `CameraInfo` decides, where there is one.
    """
    if not is_rectified(topic) or index_in(calibration, topic) is not None:
        return calibration
    if not calibration.rectified:
        if any(any(camera.distortion) for camera in calibration.cameras):
            note(
                f"{topic.place}: it is named as rectified, but its calibration's distortion is used"
            )
        return calibration
    fits_raw = "rect_raw" in topic.name
    if (info := info_for(bag, topic)) and (own := rectification_of(info)):
        raw, rectified = (
            min(np.abs(camera.matrix - own.lens.matrix).sum() for camera in cameras)
            for cameras in (calibration.cameras, calibration.rectified)
        )
        fits_raw = raw < rectified
    form = "raw camera, K and D" if fits_raw else "rectified camera, R and P"
    note(f"{topic.place}: it is taken for its calibration's {form}")
    return calibration if fits_raw else replace(calibration, cameras=calibration.rectified)


def index_in(calibration: CameraSet, topic: Topic) -> int | None:
    """Of the camera for which a file names this topic, as Kalibr's does."""
    names = [frame_name(_TRANSPORT.sub("", name)) for name in (topic.name, *calibration.topics)]
    return names[1:].index(names[0]) if names[0] in names[1:] else None


def image_size(topic: Topic) -> tuple[int, int]:
    if not isinstance(topic.size, tuple):
        raise InputError(str(topic.size or f"{topic.place}: it has no image"))
    return topic.size


def image_times(topic: Topic) -> Floats:
    times, kept = _in_sequence(topic)
    if topic.undecoded:
        note(f"{topic.place}: {counted(topic.undecoded, 'first image')} set aside, as undecodable")
    if late := int((~kept).sum()) - topic.undecoded:
        note(f"{topic.place}: {counted(late, 'image')} set aside for a stamp that is out of order")
    return np.asarray(times[kept])


def _in_sequence(topic: Topic) -> tuple[Floats, NDArray[np.bool_]]:
    """A stream cannot be sorted. One stamp far in the future must not cost all that follow.

    A video's decoder does sort its frames.
    """
    times = np.sort(topic.times) if codec_of(encoding_of(topic.first)) else topic.times
    ahead = np.zeros(len(times), dtype=bool)
    ahead[:-2] = (times[:-2] > times[1:-1]) & (times[:-2] > times[2:])
    ahead[: topic.undecoded] = True
    times[ahead] = -np.inf
    return times, times > np.maximum.accumulate(np.concatenate([[-np.inf], times[:-1]]))


def decoded_images(bag: Bag, topic: Topic) -> Iterator[NDArray[Any] | InputError]:
    """One for each of `image_times`."""
    kept, decoder = _in_sequence(topic)[1], ImageDecoder(topic.first, topic.place)
    messages = chain(islice(bag.messages(topic), len(kept)), [None])
    yield from compress(chain.from_iterable(map(decoder.decode, messages)), kept)


class Greys:
    """Takes one camera's images to 8 bits. Deep images share a scale, which only grows."""

    def __init__(self) -> None:
        self._full_scale = 1.0

    def __call__(self, image: NDArray[Any]) -> Image:
        if image.dtype == np.uint8:
            return image
        self._full_scale = max(self._full_scale, full_scale_of(image))
        return eight_bit(image, self._full_scale)


def grey_images(bag: Bag, topic: Topic) -> Iterator[Image | InputError]:
    grey = Greys()
    return (x if isinstance(x, InputError) else grey(x) for x in decoded_images(bag, topic))
