"""What a run has found so far, and how a later navigator's results are joined to it.

No graph is stored. The later one begins a little earlier, and finds itself among the places. Each
earlier pose is kept beside a place, and so follows the loops that it closes.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.factors import Trajectory
from fgnav.fusion._graph import moved_estimate
from fgnav.fusion._joining import change_between, summed
from fgnav.fusion._results import Fused
from fgnav.solvers import Reason, Verdict
from fgnav.solvers.internal import SAME_TIME, FrameChange, PoseEstimate, online_trajectory
from fgnav.tracking import TargetUpdate

if TYPE_CHECKING:
    from fgnav.vision import PlaceMap

NOWHERE = -1


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A run up to its `time`.

    Attributes:
        online: The poses as they were handed out, with their covariances.
        places, beside: For each, a place of the `map` or `NOWHERE`; and the smoothed pose (4, 4) in
            that one's frame, or else in the world.
        breaks: The times at which tracking was lost.
        has_world: Whether fixes or a map have set the world. If not, it is the first pose's.
        is_level: Whether gravity has set its z.
    """

    online: Trajectory
    places: Ints
    beside: Floats
    map: "PlaceMap | None"
    breaks: tuple[float, ...]
    has_world: bool
    is_level: bool
    origin: tuple[float, float, float] | None
    located_at: float | None
    used: dict[str, int]
    set_aside: dict[str, int]
    verdict: Verdict

    @property
    def time(self) -> float:
        return float(self.online.times[-1])

    def path(self, place_poses: Floats | None = None) -> Trajectory:
        """The smoothed one, with the places where they are now."""
        if place_poses is None:
            place_poses = np.zeros((0, 4, 4)) if self.map is None else self.map.poses
        frames = np.concatenate([place_poses, np.eye(4)[None]])
        return Trajectory(self.online.times, frames[self.places] @ self.beside)

    def moved(self, change: gtsam.Pose3) -> "Checkpoint":
        """With its smoothed path and its map in another world."""
        matrix, is_free = change.matrix(), (self.places == NOWHERE)[:, None, None]
        found = self.map and replace(self.map, poses=matrix @ self.map.poses)
        return replace(self, beside=np.where(is_free, matrix @ self.beside, self.beside), map=found)

    def loosened(self) -> "Checkpoint":
        """Its poses no longer follow its places."""
        return replace(self, places=np.full_like(self.places, NOWHERE), beside=self.path().poses)


@dataclass(frozen=True, eq=False)
class Seam:
    """Where a later path takes over from a checkpoint's.

    Attributes:
        past: The checkpoint, in the joined world.
        time: Its smoothed poses count up to here, and its online poses all do.
        change: What takes the later path into that world, unless it is there.
    """

    past: Checkpoint
    time: float
    change: FrameChange | None
    verdict: Verdict


def seam_of(past: Checkpoint, later: Trajectory, *, has_world: bool, is_in_map: bool) -> Seam:
    """It lies in the middle of their overlap, where both have seen before and after it.

    Args:
        is_in_map: Whether the later path has found itself in the checkpoint's own map.
    """
    time, reasons = min((later.times[0] + past.time) / 2, past.time), []
    if is_in_map or (has_world and past.has_world):
        return Seam(past, time, None, Verdict())
    if later.times[0] > past.time + 1:
        finding = "nothing shows where it went on, so it is taken to have stood still until then"
        advice = "resume in view of a mapped place, or with fixes"
        reasons.append(Reason("doubtful", "run", finding, advice, times=(time, later.times[0])))
    old, new = (_pose_at(path, time) for path in (past.path(), later))
    if has_world:
        past = past.moved(change_between(new, old, is_level=past.is_level).new_T_old)
        return Seam(past, time, None, Verdict(reasons))
    assert past.online.covariances is not None
    change = change_between(old, new, past.online.covariances[-1], is_level=past.is_level)
    return Seam(past, time, change, Verdict(reasons))


def extended(past: Checkpoint, later: Checkpoint, *, is_in_map: bool) -> Checkpoint:
    """Of two maps that are not joined, the past one is kept unless the other has a world."""
    seam = seam_of(past, later.path(), has_world=later.has_world, is_in_map=is_in_map)
    past, online = seam.past, later.online
    if seam.change is not None:
        later = later.moved(seam.change.new_T_old)
        online = replace(online, poses=seam.change.new_T_old.matrix() @ online.poses)
    keeps_map = not is_in_map and past.map is not None and not (later.map and later.has_world)
    if keeps_map:
        later = replace(later.loosened(), map=past.map)
    elif not is_in_map:
        past = past.loosened()
    old, new = past.online.times <= seam.time + SAME_TIME, online.times > seam.time + SAME_TIME
    online = _handed_out(past.online, online, old, new)
    return replace(
        later,
        online=online,
        places=np.append(past.places[old], later.places[new]),
        beside=np.concatenate([past.beside[old], later.beside[new]]),
        breaks=(*past.breaks, *(time for time in later.breaks if time > past.time)),
        has_world=past.has_world or (later.has_world and not is_in_map),
        origin=past.origin or later.origin,
        located_at=_located_at(past, later.located_at, is_in_map),
        used=summed(past.used, later.used),
        set_aside=summed(past.set_aside, later.set_aside),
        verdict=past.verdict
        + seam.verdict
        + _counted_from(later.verdict, old.sum() - (~new).sum()),
    )


def resumed(past: Checkpoint, fused: Fused, *, has_fixes: bool) -> Fused:
    """The whole run. A later navigator that was given a map was given the checkpoint's, if any."""
    own, is_in_map = fused.tracking.navigation, bool(past.map) and fused.located_at is not None
    has_world = has_fixes or fused.located_at is not None
    seam = seam_of(past, own.smoothed, has_world=has_world, is_in_map=is_in_map)
    change = np.eye(4) if seam.change is None else seam.change.new_T_old.matrix()
    early = seam.past.path(fused._place_poses if is_in_map else None)
    old, new = early.times <= seam.time + SAME_TIME, own.online.times > seam.time + SAME_TIME
    moved = [moved_estimate(each, seam.change) for each in own.estimates]
    online = _handed_out(past.online, online_trajectory(moved), old, new)
    count, skipped = int(old.sum()), int((~new).sum())
    blank = PoseEstimate(0.0, 0, gtsam.Pose3(), np.eye(6), "tracking", 0, 0, 0.0, ())
    rows = [blank] * max(count - skipped, 0) + moved[max(skipped - count, 0) :]
    assert online.covariances is not None
    estimates = tuple(
        replace(each, time=time, world_T_body=gtsam.Pose3(pose), covariance=covariance)
        for each, time, pose, covariance in zip(
            rows, online.times.tolist(), online.poses, online.covariances, strict=True
        )
    )
    breaks = [*past.breaks, *(t for t in own.online.times[list(own.breaks)] if t > past.time)]
    poses = np.concatenate([early.poses[old], change @ own.smoothed.poses[new]])
    navigation = replace(
        own,
        smoothed=Trajectory(online.times, poses),
        online=online,
        estimates=estimates,
        frame_seconds=np.append(np.zeros(count), own.frame_seconds[new]),
        breaks=tuple(np.searchsorted(online.times, breaks).clip(max=len(poses) - 1).tolist()),
        verdict=past.verdict + seam.verdict + _counted_from(own.verdict, count - skipped),
    )
    note = f"it was resumed from its checkpoint at {past.time:.3f} s"
    if any("frame" in text for text in fused.warnings):
        note += f"; the warnings after this one take frame {count - skipped} for frame 0"
    updates = (TargetUpdate((), (), ()),) * count + fused.tracking.updates[skipped:]
    return replace(
        fused,
        tracking=replace(fused.tracking, navigation=navigation, updates=updates),
        used=summed(past.used, fused.used),
        set_aside=summed(past.set_aside, fused.set_aside),
        warnings=(note, *fused.warnings),
        located_at=_located_at(past, fused.located_at, is_in_map),
        _first_frame=count - skipped,
    )


def _handed_out(past: Trajectory, later: Trajectory, old: Bools, new: Bools) -> Trajectory:
    """At the times of the `old` and the `new` rows: the past's poses wherever it has them."""
    assert past.covariances is not None and later.covariances is not None
    times = np.append(past.times[old], later.times[new])
    poses = np.concatenate([past.poses[old], later.poses[new]])
    covariances = np.concatenate([past.covariances[old], later.covariances[new]])
    rows = np.searchsorted(past.times, times - SAME_TIME).clip(max=len(past) - 1)
    known = np.abs(past.times[rows] - times) <= SAME_TIME
    poses[known], covariances[known] = past.poses[rows[known]], past.covariances[rows[known]]
    return Trajectory(times, poses, covariances=covariances)


def _counted_from(verdict: Verdict, first: int) -> Verdict:
    """A later navigator counts its own frames."""
    return Verdict(
        replace(
            each, frames=each.frames and (int(each.frames[0] + first), int(each.frames[1] + first))
        )
        for each in verdict.reasons
    )


def _pose_at(path: Trajectory, time: float) -> gtsam.Pose3:
    return gtsam.Pose3(path.at([np.clip(time, *path.times[[0, -1]])], max_gap=math.inf).poses[0])


def _located_at(past: Checkpoint, later: float | None, is_in_map: bool) -> float | None:
    """In the user's map."""
    return past.located_at if is_in_map or past.located_at is not None else later
