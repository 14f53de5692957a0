"""A recording as a robot: its sources, and their messages in the order in which they arrived."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, repeat
from operator import itemgetter
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import NoAnswerError
from fgnav.fusion._cameras import Cameras
from fgnav.fusion._fixes import Fixes, Measurements
from fgnav.fusion._frames import RecordedFrames
from fgnav.fusion._logs import Arrival, ImuLog, WheelLog
from fgnav.fusion._navigator import Navigator
from fgnav.fusion._source import KINDS, Source
from fgnav.fusion._sources import Sources

Push = tuple[float, str, Any]  # when, under which name, and what


def with_image_sigma(sources: Sources) -> Sources:
    """Large images are searched at a lower resolution, whose pixel is then the default sigma."""
    if sources.camera is None or sources.camera.size is None or sources.pixel_sigma != 1:
        return sources
    from fgnav.vision.internal import reduction_of

    return replace(sources, pixel_sigma=reduction_of(sources.camera.size))


def cameras_of(sources: Sources, *, method: str, keyframes: bool | None, **options: Any) -> Cameras:
    assert sources.camera is not None
    may_have_steps = not isinstance(own := sources.frames, RecordedFrames) or own.steps
    return Cameras(
        sources.rig or sources.camera,
        targets={"in_graph": None, **sources.targets} if may_have_steps else sources.targets,
        method=method,
        keyframes=method == "lba" if keyframes is None else keyframes,
        pixel_sigma=sources.pixel_sigma,
        correct_lens=sources.correct_lens,
        **options,
    )


def navigator_of(sources: Sources, leader: Source | None, **options: Any) -> Navigator:
    """With the source that sets the poses, if one does."""
    made: list[Source] = [] if leader is None else [leader]
    for log in sources.logs:
        own = {"find_axes": True} if isinstance(log, ImuLog) and not log.has_axes else {}
        made.append(KINDS[log.kind](name=log.name, **log.options, **own))
    for name, arrivals in _by_source(sources).items():
        options_of: dict[str, Any] = (
            {"estimate_time_offset": True} if name in sources.estimated_offsets else {}
        )
        if any(each.position for _, each in arrivals):
            made.append(fixes := Fixes(name, **sources._stated.get(name, {}) | options_of))
            fixes._widening, fixes.origin = sources._excess.get(name, 1.0), sources.origin
        else:
            made.append(Measurements(name, **options_of))
    _refuse_drift(sources, made)
    start, sigmas = sources.start or (None, None)
    rate = 1 / np.median(np.diff(sources.times)) if len(sources.times) > 1 else 1.0
    if leader is None or leader.kind != "camera":
        options["rate"] = float(f"{rate:.4g}")  # the stamps are rounded
    return Navigator(made, start=start, start_sigmas=sigmas, **options)


def pushes(sources: Sources, navigator: Navigator, poses: Floats | None) -> list[Iterable[Push]]:
    """Each source's but the camera's. With the poses' times, logs are read just ahead of them."""
    streams = {log.name: log.messages(poses) for log in sources.logs} | _by_source(sources)
    return [named(name, streams[name]) for name in navigator.dropped if name in streams]


def named(name: str, arrivals: Iterable[Arrival]) -> Iterator[Push]:
    return ((time, own, message) for own, (time, message) in zip(repeat(name), arrivals))


def in_order(streams: Iterable[Iterable[Push]]) -> Iterator[Push]:
    return heapq.merge(*streams, key=itemgetter(0))


def _by_source(sources: Sources) -> dict[str, list[Arrival]]:
    ordered = sorted(sources.measurements, key=lambda entry: (entry[1].source, entry[0]))
    return {name: list(own) for name, own in groupby(ordered, lambda entry: entry[1].source)}


def _refuse_drift(sources: Sources, made: list[Source]) -> None:
    others = [each for each in made if each._gives_shape or not each._sets_poses]
    if len(others) == 1 and others[0]._measures_motion:
        if not others[0]._gives_shape:
            raise NoAnswerError(
                "one such sensor alone drifts without bound; add fixes or a calibrated camera"
            )
        if isinstance(log := sources.logs[0], WheelLog) and not log.measures_turns:
            raise NoAnswerError(
                "speed alone gives no heading; add omega, an IMU, fixes or a camera"
            )
