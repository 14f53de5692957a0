"""Several cameras and depth images as one rig: what they saw is paired by its stamps."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, islice, repeat
from typing import Any

import cv2
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.core.images import Deferred, loaded
from fgnav.factors import Camera, Frame
from fgnav.factors.internal import checked_frame
from fgnav.fusion.internal import Shot
from fgnav.io._camera.footage import Stream, size_text
from fgnav.io._camera.registration import Registration
from fgnav.io._camera.stereo_check import checked_pair
from fgnav.io._camera.tracks import TrackRows
from fgnav.io._files.notes import counted, note
from fgnav.io._sources.cameras import Channel, depth_sensor, read_channels, read_depth
from fgnav.io._sources.tables import DEPTH_KEYS, SourceTable

_Slack = tuple[float, float]
# How far apart stamps may be, in periods of the first camera. Colour and depth often run freely.
# Each also has a limit in seconds.
STEREO_SLACK, DEPTH_SLACK = (0.3, 0.05), (0.6, 0.02)
_SAME_STAMP = 0.002  # seconds
_CHECKED_FRAMES = 20  # of the first, among which some must show how a pair is mounted


@dataclass(frozen=True, eq=False)
class RigRecording:
    """The first camera's frames, with the others' beside them.

    Attributes:
        seen: The frames of tracks; or for images, what starts a pass over their shots.
    """

    cameras: tuple[Camera, ...]
    numbers: Ints
    times: Floats
    seen: Sequence[Frame] | Callable[[], Iterator[Shot]]
    pixel_sigma: float
    nominal: bool
    exact: bool


def read_rig(tables: Sequence[SourceTable], warnings: list[str]) -> RigRecording:
    """`warnings` grows while the images are read."""
    first, *others = channels = read_channels(tables)
    kept = first.table.thinned(first.times)
    for each in others:
        if type(each.content) is not type(first.content):
            raise each.table.error("the cameras must all have images, or all have tracks")
        for key in ("depth", "rate", "pixel_sigma"):
            if each.table.values.get(key) not in (None, first.table.values.get(key)):
                raise each.table.error(f"{key} belongs to the first camera")
    for key in (key for key in DEPTH_KEYS if key in first.table and "depth" not in first.table):
        raise first.table.error(f"{key} needs depth")
    partners = [np.flatnonzero(kept)] + [
        _partners(first.times, each.times, STEREO_SLACK, each.table, "images")[kept]
        for each in others
    ]
    cameras = tuple(camera for each in channels for camera in each.cameras)
    if first.nominal and (len(cameras) > 1 or any(cameras[0].distortion)):
        raise first.table.error("refine_lens is for one camera without distortion")
    seen: Any
    if isinstance(first.content, Stream):
        seen = _shots(channels, partners, warnings)
        cameras = _checked(channels, partners) if len(channels) == 2 else cameras
    elif "depth" in first.table:
        raise first.table.error("depth needs images, and the input is tracks")
    elif others:
        seen = _joined_tracks(channels, partners)
    else:
        seen = tuple(compress(first.content.frames(first.times), kept))
    sigma = first.table.positive("pixel_sigma", 1.0)
    return RigRecording(
        cameras, first.numbers[kept], first.times[kept], seen, sigma, first.nominal, first.exact
    )


def nearest_stamps(times: Floats, stamps: Floats, slack: _Slack = STEREO_SLACK) -> Ints:
    """For each of `times`, the index of the stamp that belongs to it, or -1."""
    period = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    nearest = np.searchsorted((stamps[1:] + stamps[:-1]) / 2, times)
    return np.where(
        np.abs(stamps[nearest] - times) <= min(slack[0] * period, slack[1]), nearest, -1
    )


def _partners(times: Floats, stamps: Floats, slack: _Slack, table: SourceTable, what: str) -> Ints:
    found = nearest_stamps(times, stamps, slack)
    missing = int((found < 0).sum())
    if len(times) - missing < 0.2 * min(len(times), len(stamps)):
        raise table.error(
            f"the stamps of its {what} match only {len(times) - missing} of the first camera's "
            f"{len(times)} frames; they must be taken together"
        )
    if missing:
        note(f"{table.place}: {counted(missing, 'frame')} without one of its {what} at that time")
    apart = np.median(stamps[found[found >= 0]] - times[found >= 0])
    if slack is STEREO_SLACK and abs(apart) > _SAME_STAMP:
        note(
            f"{table.place}: its images are stamped {1e3 * apart:+.0f} ms from the first camera's, "
            "and are taken to be exposed with them"
        )
    return found


def _checked(pair: Sequence[Channel], partners: Sequence[Ints]) -> tuple[Camera, ...]:
    streams = [each.content.images([]) for each in pair if isinstance(each.content, Stream)]
    left, right = (
        _picked(s, at[:_CHECKED_FRAMES]) for s, at in zip(streams, partners, strict=True)
    )
    images = islice(zip(left, right, strict=True), 0, None, 5)
    first, second, finding = checked_pair(pair[0].cameras[0], pair[1].cameras[0], images)
    if finding:
        note(f"{pair[1].table.place}: the pair's images show that {finding}; that is corrected")
    return first, second


def _picked(items: Iterable[Any], indices: Ints) -> Iterator[Any]:
    """The items at these increasing indices, and None for -1 or beyond the end."""
    source, at, item = iter(items), -1, None
    for index in indices.tolist():
        while at < index:
            at, item = at + 1, next(source, None)
        yield item if index >= 0 else None


def _shots(
    channels: Sequence[Channel], partners: Sequence[Ints], warnings: list[str]
) -> Callable[[], Iterator[Shot]]:
    first, times = channels[0], channels[0].times[partners[0]]
    streams = [each.content for each in channels if isinstance(each.content, Stream)]
    depths = _depths(first, streams[0].size, warnings) if "depth" in first.table else None

    def shots() -> Iterator[Shot]:
        parts = [_picked(s.deferred(warnings), at) for s, at in zip(streams, partners, strict=True)]
        ranges = _picked(depths(), partners[0]) if depths else repeat(None)
        for time, depth, *images in zip(times.tolist(), ranges, *parts, strict=False):
            yield Shot(time, images, depth)

    return shots


def _depths(
    channel: Channel, size: tuple[int, int], warnings: list[str]
) -> Callable[[], Iterator[Any]]:
    """One for each of the channel's frames."""
    stream, in_metres = depth_stream(channel, size)
    partners = _partners(channel.times, stream.times, DEPTH_SLACK, channel.table, "depth images")

    def read(image: Any) -> Floats | None:
        return None if (own := loaded(image)) is None else in_metres(own)

    return lambda: (
        None if image is None else Deferred(partial(read, image))
        for image in _picked(stream.deferred(warnings), partners)
    )


def depth_stream(channel: Channel, size: tuple[int, int]) -> tuple[Stream, Callable[[Any], Floats]]:
    """The depth images, and what takes each to metres in the camera's pixels, of this `size`."""
    (stream, scale), table = read_depth(channel.table), channel.table
    sensor = depth_sensor(table, stream)
    register = sensor and Registration(sensor, stream.size, channel.cameras[0], size)
    if not register and abs(stream.size[0] * size[1] / (stream.size[1] * size[0]) - 1) > 0.005:
        raise table.error(
            f"the depth images are {size_text(stream.size)}, the camera's {size_text(size)}; "
            "depth must be registered to the camera, or have its depth_calibration"
        )

    def in_metres(image: Any) -> Any:
        metres = np.multiply(image, scale or 1, dtype=np.float32)
        metres[(metres <= 0) | (metres == np.inf)] = np.nan
        metres = register(metres) if register else metres
        if metres.shape[::-1] == size:
            return metres
        return cv2.resize(metres, size, interpolation=cv2.INTER_NEAREST_EXACT)

    return stream, in_metres


def _joined_tracks(channels: Sequence[Channel], partners: Sequence[Ints]) -> list[Frame]:
    """A name means the same track in every camera's table."""
    codes: dict[str, int] = {}
    parts: list[list[tuple[Ints, Floats, Ints]]] = [[] for _ in partners[0]]
    first_camera = 0
    for channel, indices in zip(channels, partners, strict=True):
        rows = channel.content
        assert isinstance(rows, TrackRows)
        ids = np.array([codes.setdefault(name, len(codes)) for name in rows.names])
        for own, frame in zip(parts, _picked(rows.frames(channel.times), indices), strict=True):
            if frame is not None:
                own.append((ids[frame.track_ids], frame.pixels, frame.cameras + first_camera))
        first_camera += len(channel.cameras)
    frames = []
    for time, own in zip(channels[0].times[partners[0]].tolist(), parts, strict=True):
        tracks, pixels, cameras = map(np.concatenate, zip(*own, strict=True))
        frames.append(checked_frame(time, tracks, pixels, None, cameras))
    return frames
