"""Recorded sources through a navigator, as fast as it goes."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from fgnav.errors import InputError
from fgnav.fusion._beforehand import Learnt, learn
from fgnav.fusion._blame import with_blame
from fgnav.fusion._cameras import Cameras
from fgnav.fusion._frames import RecordedFrames
from fgnav.fusion._listener import Listener
from fgnav.fusion._messages import DetectedFrame
from fgnav.fusion._navigator import Navigator
from fgnav.fusion._playback import (
    Push,
    cameras_of,
    in_order,
    navigator_of,
    pushes,
    with_image_sigma,
)
from fgnav.fusion._poses import RecordedTimes
from fgnav.fusion._remembering import lag_for, require_images
from fgnav.fusion._results import Fused, conclude
from fgnav.fusion._source import Source
from fgnav.fusion._sources import Seen, Sources
from fgnav.solvers import Smoother, Verdict
from fgnav.solvers.internal import SAME_TIME, PoseEstimate, keep_past

if TYPE_CHECKING:
    from fgnav.vision import PlaceMap, VisualNavigator


def fuse(
    sources: Sources,
    *,
    lag: float | None = None,
    progress: Callable[[Iterable[Seen]], Iterable[Seen]] = iter,
    method: str = "lba",
    keyframes: bool | None = None,
    on_navigator: Callable[["VisualNavigator"], None] | None = None,
    on_pose: Callable[[PoseEstimate], None] | None = None,
    causal: bool = False,
    listeners: Iterable[Listener] = (),
    map: "PlaceMap | None" = None,
    makes_map: bool = False,
) -> Fused:
    """Push all that the sources recorded into a `Navigator`, and finish it.

    Args:
        lag: As the smoother's, in seconds. By default the whole path is smoothed, but for hours
            of an IMU or wheels, or over five minutes of images in metres; or if `causal`, it is
            the navigator's own.
        progress: May wrap the frames, to watch or stop.
        method: The camera's, one of `fgnav.vision.METHODS`.
        keyframes: Whether only keyframes enter the graph. By default they do for `lba`, and for
            an IMU without a camera, unless it is to be `causal`.
        on_navigator: Is given the camera's navigator, before its first frame.
        on_pose: Is given each pose as soon as it is estimated.
        causal: Whether an online pose may depend only on what had arrived by its time, as on a
            robot. Otherwise the result's `looked_ahead` lists what was learnt first.
        listeners: As the navigator's. They get no images, which are tracked before it.
        map, makes_map: As the navigator's.

    Raises:
        InputError: It is to be `causal`, and the sources have looked ahead already; or there is a
            map, and they have no images.
    """
    require_causal(sources, causal)
    if map is not None or makes_map:
        require_images(sources)
    run = partial(_run, method=method, keyframes=keyframes)
    hooks: dict[str, Any] = {
        "on_pose": on_pose,
        "listeners": listeners,
        "map": map,
        "makes_map": makes_map,
    }
    fused = run(sources, lag, progress, on_navigator, causal=causal, **hooks)
    is_whole = fused.tracking.navigation.smoothed.times[-1] >= sources.times[-1] - SAME_TIME
    return with_blame(fused, sources, run) if is_whole else fused


def _run(
    sources: Sources,
    lag: float | None = None,
    progress: Callable[[Iterable[Seen]], Iterable[Seen]] = iter,
    on_navigator: Callable[["VisualNavigator"], None] | None = None,
    *,
    method: str,
    keyframes: bool | None,
    causal: bool = False,
    **hooks: Any,
) -> Fused:
    makes_map = hooks.get("makes_map", False)
    lag = lag_for(sources) if lag is None and method.startswith("lba") else lag
    window = None if lag == math.inf else lag
    if isinstance(frames := sources.frames, RecordedFrames):
        describes = bool(hooks.get("map") or makes_map or window or causal)
        sources = replace(
            sources, frames=replace(frames, describes=describes, forgets=bool(window))
        )
    found = Learnt(with_image_sigma(sources), iter(progress(sources.frames())), lag)
    if sources.camera is not None:  # refuses bad options before any frame is read
        _camera(found, method, keyframes)._connect(Smoother(lag=window), ())
    if not causal:
        learn(found)
    if sources.camera is None:
        leader = recorded_times(found, causal, keyframes=keyframes is not False)
    else:
        leader = _camera(found, method, keyframes)
    lag = math.inf if found.lag is None and not causal else found.lag
    navigator = navigator_of(found.sources, leader, lag=lag, buffer=0, threaded=False, **hooks)
    if found.keeps_past:
        keep_past(navigator.smoother)
    if leader is not None and not (causal and sources.camera):
        leader._patience = max(leader._patience, 1.01 * np.diff(sources.times).max(initial=0))
    if isinstance(leader, Cameras) and on_navigator is not None:
        on_navigator(leader.navigator)
    _push_all(navigator, found, leader, causal)
    fused = conclude(navigator._graph, {}, is_causal=causal, makes_map=makes_map)
    fused = with_findings(fused, found)
    refined = found.sources.camera
    return replace(fused, refined_camera=None if refined is sources.camera else refined)


def require_causal(sources: Sources, causal: bool) -> None:
    if causal and sources.looked_ahead:
        what = " and ".join(sources.looked_ahead)
        raise InputError(f"{what} came from the whole recording; read it with causal=True")


def recorded_times(found: Learnt, causal: bool, *, keyframes: bool = False) -> Source | None:
    """A robot's own navigator would choose the times, unless steps of odometry lead to them."""
    has_odometry = any(frame.odometry is not None for frame in islice(found.head(), 2))
    if causal and not has_odometry:
        return None
    # A late measurement falls between the poses that there are, so those must lie close.
    sources = found.sources
    is_late = any(arrival > each.time + SAME_TIME for arrival, each in sources.measurements)
    keyframes &= not (is_late or sources.estimated_offsets)
    return RecordedTimes(has_odometry=has_odometry, keyframes=keyframes)


def with_findings(fused: Fused, found: Learnt) -> Fused:
    """Adds what was found before the run."""
    navigation = fused.tracking.navigation
    navigation = replace(
        navigation,
        seconds=navigation.seconds + found.seconds,
        verdict=navigation.verdict + Verdict(found.doubts),
    )
    return replace(
        fused,
        tracking=replace(fused.tracking, navigation=navigation),
        warnings=(*found.sources.warnings, *found.warnings, *fused.warnings),
        looked_ahead=(*found.sources.looked_ahead, *fused.looked_ahead),
        _scatters=bool(found.sources._excess),
    )


def _camera(found: Learnt, method: str, keyframes: bool | None) -> Cameras:
    survey = found.survey
    own = {"scene_depth": survey.depth} if survey and found.sources.measurements else {}
    keyframes = False if survey else keyframes
    return cameras_of(found.sources, method=method, keyframes=keyframes, images=False, **own)


def _push_all(navigator: Navigator, found: Learnt, leader: Source | None, causal: bool) -> None:
    """If the frames end early, they were told to stop, and so does all else."""
    sources, stopped_at = found.sources, math.inf

    def frames() -> Iterator[Push]:
        nonlocal stopped_at
        count, time = 0, -math.inf
        for count, (frame, detections) in enumerate(found.frames, 1):  # noqa: B007
            time = frame.time
            if found.survey is None:
                yield time, leader.name if leader else "", DetectedFrame(frame, detections)
        if found.survey is not None:
            yield math.inf, "camera", found.survey
        elif count < len(sources.times):
            stopped_at = time

    navigator._trust()
    others = pushes(sources, navigator, None if causal else sources.times)
    for time, name, message in in_order([*others, frames()]):
        if time > stopped_at:
            break
        if name:
            navigator.push(name, message)
    navigator._close()
