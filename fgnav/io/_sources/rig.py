"""Several cameras and depth images as one rig: what they saw is paired by its stamps."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, repeat
from typing import Any

import cv2
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Camera, Frame
from fgnav.factors.internal import checked_frame
from fgnav.fusion.internal import Shot
from fgnav.io._camera.footage import Stream, size_text
from fgnav.io._camera.tracks import TrackRows
from fgnav.io._files.notes import counted, note
from fgnav.io._sources.cameras import Channel, read_channels, read_depth
from fgnav.io._sources.tables import SourceTable

# How far apart stamps may be, in periods of the first camera. Colour and depth often run freely.
# The last is the limit for both, in seconds.
_STEREO_SLACK, _DEPTH_SLACK, _MOST_SLACK = 0.1, 0.6, 0.02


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
    if "depth" not in first.table and "depth_scale" in first.table:
        raise first.table.error("depth_scale needs depth")
    partners = [np.flatnonzero(kept)] + [
        _partners(first.times, each.times, _STEREO_SLACK, each.table, "images")[kept]
        for each in others
    ]
    cameras = tuple(camera for each in channels for camera in each.cameras)
    if first.nominal and (len(cameras) > 1 or any(cameras[0].distortion)):
        raise first.table.error("refine_lens is for one camera without distortion")
    seen: Any
    if isinstance(first.content, Stream):
        seen = _shots(channels, partners, warnings)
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


def nearest_stamps(times: Floats, stamps: Floats, slack: float = _STEREO_SLACK) -> Ints:
    """For each of `times`, the index of the stamp that belongs to it, or -1."""
    period = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    nearest = np.searchsorted((stamps[1:] + stamps[:-1]) / 2, times)
    return np.where(
        np.abs(stamps[nearest] - times) <= min(slack * period, _MOST_SLACK), nearest, -1
    )


def _partners(times: Floats, stamps: Floats, slack: float, table: SourceTable, what: str) -> Ints:
    found = nearest_stamps(times, stamps, slack)
    missing = int((found < 0).sum())
    if len(times) - missing < 0.2 * min(len(times), len(stamps)):
        raise table.error(
            f"the stamps of its {what} match only {len(times) - missing} of the first camera's "
            f"{len(times)} frames; they must be taken together"
        )
    if missing:
        note(f"{table.place}: {counted(missing, 'frame')} without one of its {what} at that time")
    return found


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
        parts = [_picked(s.images(warnings), at) for s, at in zip(streams, partners, strict=True)]
        ranges = _picked(depths(), partners[0]) if depths else repeat(None)
        for time, depth, *images in zip(times.tolist(), ranges, *parts, strict=False):
            yield Shot(time, images, depth)

    return shots


def _depths(
    channel: Channel, size: tuple[int, int], warnings: list[str]
) -> Callable[[], Iterator[Floats | None]]:
    """One for each of the channel's frames, in metres and in the size of its images."""
    (stream, scale), table = read_depth(channel.table), channel.table
    if abs(stream.size[0] * size[1] / (stream.size[1] * size[0]) - 1) > 0.005:
        raise table.error(
            f"the depth images are {size_text(stream.size)}, the camera's {size_text(size)}; "
            "depth must be registered to the camera"
        )
    partners = _partners(channel.times, stream.times, _DEPTH_SLACK, table, "depth images")

    def in_metres(image: Any) -> Any:
        if stream.size != size:
            image = cv2.resize(image, size, interpolation=cv2.INTER_NEAREST_EXACT)
        metres = image.astype(np.float32) * np.float32(scale or 1)
        return np.where((metres > 0) & (metres < np.inf), metres, np.float32(np.nan))

    return lambda: (
        None if image is None else in_metres(image)
        for image in _picked(stream.images(warnings), partners)
    )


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
