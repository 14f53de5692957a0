"""A camera's memory in a navigator: what it changes in the results, and what it has to say."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Trajectory
from fgnav.fusion._frames import RecordedFrames
from fgnav.fusion._sources import Sources
from fgnav.solvers import Reason
from fgnav.tracking import TargetEstimate, Tracking

if TYPE_CHECKING:
    from fgnav.vision.internal import Memory

LAG_WITH_MEMORY = 30.0  # seconds
_LONG_RUN, _MANY_FRAMES = 300.0, 3000  # seconds and frames, below which the whole graph is kept


def lag_for(sources: Sources) -> float | None:
    """That of a long recording of images in metres, whose loops close beyond the window."""
    frames = sources.frames
    if np.ptp(sources.times) < _LONG_RUN or len(sources.times) < _MANY_FRAMES:
        return None
    if not (isinstance(frames, RecordedFrames) and callable(frames.seen)):
        return None
    is_metric = len(sources.rig) > 1 or sources.logs or frames.steps
    return LAG_WITH_MEMORY if is_metric or next(frames.shots()).depth is not None else None


def require_images(sources: Sources) -> None:
    frames = sources.frames
    if sources.camera is None or (isinstance(frames, RecordedFrames) and not callable(frames.seen)):
        raise InputError("a map is made of a camera's images, and there are none")


def in_world(tracking: Tracking, changes: Floats) -> Tracking:
    """With the smoothed path and the targets moved by these changes, one for each pose."""
    path = tracking.navigation.smoothed

    def moved(target: TargetEstimate) -> TargetEstimate:
        row = min(int(np.searchsorted(path.times, target.time)), len(changes) - 1)
        return moved_target(target, changes[row])

    return replace(
        tracking,
        navigation=replace(
            tracking.navigation, smoothed=Trajectory(path.times, changes @ path.poses)
        ),
        updates=tuple(
            replace(u, estimates=tuple(map(moved, u.estimates))) for u in tracking.updates
        ),
        smoothed=tuple(map(moved, tracking.smoothed)),
    )


def moved_points(points: Floats, change: Floats) -> Floats:
    return np.asarray(points @ change[:3, :3].T + change[:3, 3])


def moved_target(target: TargetEstimate, change: Floats) -> TargetEstimate:
    turn = change[:3, :3]
    both = np.kron(np.eye(2), turn)
    return replace(
        target,
        position=moved_points(target.position, change),
        velocity=turn @ target.velocity,
        covariance=both @ target.covariance @ both.T,
    )


def memory_reasons(memory: "Memory", *, is_metric: bool) -> Iterator[Reason]:
    if memory.is_lost:
        finding = "it never found itself there, so the path is in a frame of its own"
        advice = "see that the run passes through the mapped area, and looks the same way"
        if not is_metric:
            advice = "add a second camera, depth, an IMU or odometry; a map needs metres"
        yield Reason("doubtful", "map", finding, advice)


def memory_warnings(memory: "Memory") -> Iterator[str]:
    for time in memory.carried_at:
        yield f"map: at {time:.3f} s it found itself again, far from where tracking was lost"
    if memory.refused:
        yield f"map: {memory.refused} places were refused, as the path cannot have reached them"
