"""A recording played at its own pace, through the threads that a robot would use."""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING, Any

import gtsam

from fgnav.core.arrays import positive
from fgnav.fusion._beforehand import Learnt
from fgnav.fusion._cameras import Cameras
from fgnav.fusion._frames import RecordedFrames
from fgnav.fusion._listener import Listener
from fgnav.fusion._messages import DetectedFrame, Shot
from fgnav.fusion._navigator import Navigator
from fgnav.fusion._playback import (
    Push,
    cameras_of,
    in_order,
    navigator_of,
    pushes,
    with_image_sigma,
)
from fgnav.fusion._remembering import require_images
from fgnav.fusion._replay import recorded_times, require_causal, with_findings
from fgnav.fusion._results import Fused
from fgnav.fusion._source import Source
from fgnav.fusion._sources import Sources
from fgnav.fusion._state import State
from fgnav.solvers.internal import PoseEstimate

if TYPE_CHECKING:
    from fgnav.vision import FeatureTracker, PlaceMap, VisualNavigator

_HEAD_START = 0.2  # seconds, in which the first images are read


def play(
    sources: Sources,
    *,
    speed: float = 1.0,
    lag: float | None = None,
    tracker: "FeatureTracker | None" = None,
    on_state: Callable[[State, float], None] | None = None,
    on_pose: Callable[[PoseEstimate], None] | None = None,
    on_navigator: Callable[["VisualNavigator"], None] | None = None,
    stop: threading.Event | None = None,
    listeners: Iterable[Listener] = (),
    map: "PlaceMap | None" = None,
    makes_map: bool = False,
) -> Fused:
    """Push each message of a recording into a `Navigator` when it is due, and finish it.

    Args:
        speed: The recording's seconds in one of ours.
        lag, on_pose, listeners, map, makes_map: As the navigator's.
        tracker: As for `Cameras`.
        on_state: Is given the state at each sample of the fastest motion sensor, or else at each
            message; and the seconds from when that was due until its state was ready.
        on_navigator: Is given the camera's navigator, before its first frame.
        stop: Ends the playing when it is set.

    Raises:
        InputError: The speed is not positive, or the sources were not read with `causal=True`.
    """
    require_causal(sources, True)
    positive(speed, "speed")
    if map is not None or makes_map:
        require_images(sources)
    found = Learnt(with_image_sigma(sources), iter(sources.frames()), lag)
    leader, frames = _leader(found, tracker)
    hooks = {"on_pose": on_pose, "listeners": listeners, "map": map, "makes_map": makes_map}
    navigator = navigator_of(found.sources, leader, lag=lag, **hooks)
    if on_navigator is not None and isinstance(leader, Cameras):
        on_navigator(leader.navigator)
    streams = [list(each) for each in pushes(sources, navigator, None)]
    player = _Player(
        navigator, min(sources.times[0], *(s[0][0] for s in streams if s), 1e300), speed, stop
    )
    moving = {each.name for each in navigator._sources if each._measures_motion}
    fastest = max((s for s in streams if s and s[0][1] in moving), key=len, default=None)
    watched = {fastest[0][1]} if fastest else {leader.name} if leader else set(navigator.dropped)
    camera = threading.Thread(target=player.play, args=(frames, watched, on_state), daemon=True)
    camera.start()
    player.play(in_order(streams), watched, on_state)
    camera.join()
    if player.failure is not None:
        navigator._close()
        raise player.failure
    return with_findings(navigator.finish(), found)


class _Player:
    def __init__(
        self, navigator: Navigator, first: float, speed: float, stop: threading.Event | None
    ) -> None:
        self._navigator, self._first, self._speed = navigator, first, speed
        self._stop, self._began = stop or threading.Event(), monotonic() + _HEAD_START
        self.failure: Exception | None = None

    def play(
        self,
        stream: Iterable[Push],
        watched: set[str],
        on_state: Callable[[State, float], None] | None,
    ) -> None:
        try:
            for time, name, message in stream:
                due = self._began + (time - self._first) / self._speed
                if self._stop.wait(due - monotonic()) or self.failure is not None:
                    return
                self._navigator.push(name, message)
                if on_state and name in watched and (state := self._navigator.state(time)):
                    on_state(state, monotonic() - due)
        except Exception as error:
            self.failure = error


def _leader(
    found: Learnt, tracker: "FeatureTracker | None"
) -> tuple[Source | None, Iterator[Push]]:
    """The source that sets the poses, and what its driver would send."""
    sources, recorded = found.sources, found.sources.frames
    leader: Source | None
    if sources.camera is None:
        if (leader := recorded_times(found, True)) is None:
            return None, iter(())
    else:
        made = partial(cameras_of, sources, method="lba", keyframes=None)
        if isinstance(recorded, RecordedFrames) and callable(recorded.seen):
            return (cameras := made(tracker=tracker)), _shots(cameras, recorded, recorded.shots())
        leader = made(images=False)
    return leader, ((seen[0].time, leader.name, DetectedFrame(*seen)) for seen in found.frames)


def _shots(cameras: Cameras, recorded: RecordedFrames, shots: Iterable[Shot]) -> Iterator[Push]:
    rows = {time: row for row, time in enumerate(recorded.times.tolist())}

    def tracked(shot: Shot, turn: gtsam.Rot3 | None) -> Any:
        seen, step = (
            cameras._tracked(shot, turn),
            recorded.steps and recorded.steps[rows[shot.time]],
        )
        return seen._replace(frame=replace(seen.frame, odometry=step)) if step else seen

    cameras._track, cameras._skips = tracked, not recorded.steps
    return ((shot.time, cameras.name, shot) for shot in shots)
