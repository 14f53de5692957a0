"""The tables `[camera]`: each one's lens, its mounting, and its images or tracks."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.io._bags import cameras as in_bag
from fgnav.io._bags.bag import Bag, Topic
from fgnav.io._bags.messages import IMAGES
from fgnav.io._calibration.camera_set import CameraSet
from fgnav.io._calibration.cameras import read_calibration
from fgnav.io._calibration.documents import parse_document
from fgnav.io._camera.folders import camera_index
from fgnav.io._camera.footage import (
    Decoded,
    Stream,
    decoded_file,
    find_frames,
    is_footage,
    require_fit,
    turns_to_fit,
)
from fgnav.io._camera.frames import frame_times
from fgnav.io._camera.photographs import read_photo_folder
from fgnav.io._camera.tracks import TrackRows, is_stereo_tracks, read_tracks
from fgnav.io._files.notes import collected_notes, note
from fgnav.io._files.text import is_file, located
from fgnav.io._files.transforms import transform_from
from fgnav.io._sources.tables import SourceTable

_MILLIMETRE = 1e-3


@dataclass(frozen=True, eq=False)
class Channel:
    """What one table names.

    Attributes:
        cameras: Mounted on the body. Stereo tracks have two.
        calibration, index: Where the first of them came from.
        nominal: Whether its lens is only a guess, to be refined.
        exact: Whether the file forbids any correction of it.
    """

    table: SourceTable
    cameras: tuple[Camera, ...]
    numbers: Ints
    times: Floats
    content: Stream | TrackRows
    calibration: CameraSet
    index: int
    nominal: bool = False
    exact: bool = False


def read_channels(tables: Sequence[SourceTable]) -> list[Channel]:
    channels: list[Channel] = []
    for table in tables:
        channel = read_channel(table, channels)
        mounting = channel.cameras[0].body_T_camera
        if any(mounting.equals(other.cameras[0].body_T_camera, 1e-9) for other in channels):
            raise table.error("two cameras are in the same place; give each its transform")
        channels.append(channel)
    return channels


def read_channel(table: SourceTable, earlier: Sequence[Channel] = ()) -> Channel:
    """`earlier` are the tables above it, with which it may share a calibration."""
    source, stream, own, topic = table.file("input"), None, None, None
    if bag := table.bag("input"):
        topic = table.topic(bag, *IMAGES)
        stream = _bag_stream(bag, topic, partial(in_bag.grey_images, bag, topic))
        own = None if "calibration" in table else _bag_camera(bag, topic)
    elif "calibration" not in table and source.is_dir():
        photos = read_photo_folder(source)
        stream, own = photos.stream(), photos.camera()
    elif is_footage(source):
        stream = _file_stream(source, table.file("times") if "times" in table else None)
    if stream is not None and "times" in table and (bag or own):
        stream = stream._replace(times=frame_times(table.file("times"), stream.numbers))
    calibration = CameraSet((own,)) if own else _calibration(table, stream)
    named = camera_index(stream.files[0]) if stream else None
    if bag and topic and not own:
        calibration = in_bag.calibration_for(bag, topic, calibration)
        named = in_bag.index_in(calibration, topic)
    name = table.values.get("calibration")
    sharing = [each for each in earlier if name and each.table.values.get("calibration") == name]
    index = _index(table, calibration, named, len(sharing))
    cameras = _mounted(table, calibration, index, sharing)
    content: Stream | TrackRows
    if stream is None:
        cameras = _of_tracks(table, cameras, calibration)
        content = read_tracks(source, cameras)
        numbers = content.frame_numbers
        times = frame_times(table.file("times") if "times" in table else None, numbers)
    else:
        stream = stream.turned(turns_to_fit(cameras[0], stream.size, stream.files[0], table.place))
        cameras, content, numbers, times = cameras[:1], stream, stream.numbers, stream.times
    nominal = table.flag("refine_lens", own is not None and not bag)
    exact = "refine_lens" in table and not nominal
    times = times + table.time_offset()
    return Channel(table, cameras, numbers, times, content, calibration, index, nominal, exact)


def rig_of_tables(tables: Sequence[SourceTable]) -> list[Camera]:
    """For a live robot. Only a camera without a calibration has its recording opened."""
    channels: list[Channel] = []
    for table in tables:
        if "calibration" not in table:
            channels.append(read_channel(table, channels))
            continue
        calibration, name = _calibration(table, None), table.values["calibration"]
        sharing = [each for each in channels if each.table.values.get("calibration") == name]
        index = _index(table, calibration, None, len(sharing))
        cameras = _mounted(table, calibration, index, sharing)
        has_pair = "input" in table and is_file(table.path("input"))
        cameras = _of_tracks(table, cameras, calibration) if has_pair else cameras[:1]
        nothing: Any = None
        channels.append(Channel(table, cameras, nothing, nothing, nothing, calibration, index))
    return [camera for each in channels for camera in each.cameras]


def _file_stream(source: Path, times: Path | None) -> Stream:
    left_out: list[str] = []
    stream = Stream.of_files(*find_frames(source, times, left_out))
    for text in left_out:
        note(text)
    return stream


def _bag_stream(bag: Bag, topic: Topic, decode: Callable[[], Decoded]) -> Stream:
    times = in_bag.image_times(topic)
    return Stream(np.arange(len(times)), times, in_bag.image_size(topic), decode, [bag.path])


def _bag_camera(bag: Bag, topic: Topic) -> Camera:
    if (info := in_bag.info_for(bag, topic)) is None:
        raise InputError(f"{topic.place}: there is no CameraInfo for it; give a calibration")
    return in_bag.camera_of(info, rectified=in_bag.is_rectified(topic))


def _calibration(
    table: SourceTable, stream: Stream | None = None, key: str = "calibration"
) -> CameraSet:
    if isinstance(inline := table.values.get(key), dict):
        with located(table.place):
            return parse_document(inline, table.place)
    return read_calibration(table.file(key), size=stream.size if stream else None)


def _index(table: SourceTable, calibration: CameraSet, named: int | None, turn: int) -> int:
    """Which camera of the calibration: as stated, by its folder or topic, or else the next."""
    count = len(calibration.cameras)
    if "index" in table:
        if (index := float(table.numbers("index", ()))) not in range(count):
            raise table.error(
                f"index must be from 0 to {count - 1}, as the calibration has {count}"
            )
        return int(index)
    return next(each for each in (named, turn, 0) if each is not None and each < count)


def _mounted(
    table: SourceTable, calibration: CameraSet, index: int, sharing: Sequence[Channel]
) -> tuple[Camera, ...]:
    """The calibration's cameras from `index` on, moved as one to where the first is mounted."""
    stated = calibration.cameras[index].body_T_camera
    if not table.is_mounted and sharing and calibration.placed:
        other = sharing[0]
        step = calibration.cameras[other.index].body_T_camera.between(stated)
        mounting = other.cameras[0].body_T_camera * step
    elif not table.is_mounted and calibration.on_body:
        mounting = stated
    else:
        mounting = table.camera_mounting()
    others = (
        replace(camera, body_T_camera=mounting * stated.between(camera.body_T_camera))
        for camera in calibration.cameras[index + 1 :]
    )
    return replace(calibration.cameras[index], body_T_camera=mounting), *others


def _of_tracks(
    table: SourceTable, cameras: tuple[Camera, ...], calibration: CameraSet
) -> tuple[Camera, ...]:
    if not is_stereo_tracks(source := table.file("input")):
        return cameras[:1]
    if "index" in table:
        if table.values["index"] != 0:
            raise table.error("of stereo tracks, only the left camera can be used alone: index = 0")
        return cameras[:1]
    if len(cameras) < 2 or not calibration.placed:
        note(f"{source}: only the left camera is used, as the calibration places no second one")
        return cameras[:1]
    return cameras[:2]


def read_depth(table: SourceTable) -> tuple[Stream, float | None]:
    """The depth images, and the metres for each of their units if the table states them."""
    scale = table.positive("depth_scale") if "depth_scale" in table else None
    if bag := table.bag("depth", "depth_topic"):
        topic = table.topic(bag, *IMAGES, key="depth_topic")
        stream = _bag_stream(bag, topic, partial(in_bag.decoded_images, bag, topic))
    else:
        stream = _file_stream(table.file("depth"), None)
        files = stream.files
        stream = stream.picking(lambda index: decoded_file(files[index]))
    images = (image for image in stream.decode() if not isinstance(image, InputError))
    if (first := next(images, None)) is not None and scale is None and first.dtype.kind != "f":
        if first.dtype == np.uint8:
            raise table.error("the depth images have only 8 bits; give their depth_scale")
        if not bag:  # REP 118 says so for a bag
            note(
                f"{table.place}: depth is taken to be in millimetres; depth_scale can say otherwise"
            )
        scale = _MILLIMETRE
    return stream._replace(times=stream.times + table.time_offset()), scale


def depth_sensor(table: SourceTable, stream: Stream) -> Camera | None:
    """The depth camera, mounted on the first camera. None if its images are registered to that."""
    if "depth_transform" not in table and "depth_calibration" not in table:
        return None
    if "depth_calibration" not in table and (bag := table.bag("depth", "depth_topic")):
        lens = _bag_camera(bag, table.topic(bag, *IMAGES, key="depth_topic"))
    else:
        lens = _calibration(table, stream, "depth_calibration").cameras[0]
    require_fit(lens, stream.size, f"{table.place}, depth")
    with located(table.place):
        stated = table.values.get("depth_transform", np.eye(4).tolist())
        return replace(lens, body_T_camera=transform_from(stated, "depth_transform"))


def stated_time_shift(table: SourceTable) -> float:
    """The seconds by which its calibration says that the IMU's clock is ahead of the camera's."""
    with collected_notes(), suppress(InputError):  # they come when the camera is read
        if "calibration" in table and any(shifts := _calibration(table).time_shifts):
            return shifts[min(read_channel(table).index, len(shifts) - 1)]
    return 0.0
