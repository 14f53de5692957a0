"""The region and a factor graph together."""

import math
from bisect import bisect, bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap
from fgnav.factors import LandmarkFactor, Move, Sighting
from fgnav.factors.internal import SIGMAS, Landmarks, between, compose
from fgnav.motion import GroundModel
from fgnav.solvers import Estimator, Node, Reason, Smoother, Start, Transaction
from fgnav.solvers.internal import SAME_TIME, Link, like
from fgnav.uncertainty._evidence import run_reasons
from fgnav.uncertainty._hindsight import smoothed_regions
from fgnav.uncertainty._hinges import ActiveSet
from fgnav.uncertainty._localization import PLANAR_AXES, Localization
from fgnav.uncertainty._region import Pose, Region
from fgnav.uncertainty._smoothing import correlation_inflation
from fgnav.uncertainty._tracker import RegionTracker, Step

_LONGEST_GAP = 1.0  # seconds between variables while nothing is seen
_LAG, _BATCH = 10, 50  # variables kept beyond the tracker's memory, and how many leave at once
_ITERATIONS, _LOST_ITERATIONS = 3, 10  # a lost robot's first guess may be far off
_UNCORRELATED_AFTER = 4.0  # correlation times; the correlation is then below 2%
_TILT = 0.1  # radians: a region says nothing of roll and pitch


@dataclass(slots=True)
class _PoseVariable:
    """The pose at the step `index`, with the factors that the step put on it."""

    index: int
    key: int
    linked: bool
    factors: list[Any]


class _Odometry(GroundModel):
    """The localiser's moves, as the smoother's motion model.

    Attributes:
        jumps: The times at which a lost robot starts afresh; odometry does not lead there.
        needed: The time of the oldest pose that a late sighting or the smoothing may still need.
    """

    def __init__(self, start: Region, history: list[Step]) -> None:
        super().__init__()
        self._start, self._history = start, history
        self.jumps: list[float] = []
        self.needed = -math.inf

    def begin(self, smoother: Smoother, first: Node, start: Start) -> None:
        if not start.given:
            start.pose = like(start.pose, gtsam.Pose3(gtsam.Pose2(*self._start.likely)))
            start.covariance = np.diag(_sigmas(start.pose, self._start, SIGMAS) ** 2)

    def link(self, smoother: Smoother, before: Node, after: Node) -> Link | None:
        jumped = bisect(self.jumps, before.time) < bisect(self.jumps, after.time)
        return None if jumped else super().link(smoother, before, after)

    def oldest_needed(self) -> float:
        return self.needed

    def reasons(self, smoother: Smoother) -> Iterable[Reason]:
        steps = [step for step in self._history if not step.inserted]
        times, lost = np.array([s.time for s in steps]), np.array([s.lost for s in steps])
        return run_reasons(times, lost, *_accepted_and_rejected(self._history))


def _accepted_and_rejected(history: list[Step]) -> tuple[list[Sighting], list[Sighting]]:
    """The sightings that were accepted, and those that were set aside."""
    accepted = [sighting for step in history for sighting in step.accepted]
    used = set(map(id, accepted))
    return accepted, [s for step in history for s in step.sightings if id(s) not in used]


class Localizer(RegionTracker):
    """A `RegionTracker` that also estimates the pose, on a smoother.

    The graph has the moves, the accepted sightings and the regions as constraints.

    Args:
        constrain: False leaves the regions' factors out.
        gate: False lets the sightings that were set aside into the graph too.
        smoother: One to share with other sensors; by default it has a planar one with a lag.
            Poses in space also need a `FloorModel` or an IMU. Unless the smoother was given a
            start, or has poses already, it starts in `start`.
        options: Those of `RegionTracker`.

    Raises:
        InputError: As `RegionTracker` does.
    """

    def __init__(
        self,
        start: Region,
        landmarks: Landmarks,
        *,
        constrain: bool = True,
        gate: bool = True,
        smoother: Smoother | None = None,
        **options: Any,
    ) -> None:
        super().__init__(start, landmarks, **options)
        self._constrain, self._gate = constrain, gate
        first = gtsam.Pose2(*start.likely)
        self._smoother = smoother or Smoother(
            lag=self._memory,
            start=first,
            start_sigmas=_sigmas(first, start, SIGMAS),
            estimator=Estimator(relinearize_threshold=0.05),
        )
        self._history = list(self._steps)
        self._odometry = self._smoother.add(_Odometry(start, self._history))
        self._active_set = self._smoother.add(ActiveSet(self._smoother.estimator, window=5))
        self._online: dict[float, tuple[Pose, Floats]] = {}
        self._nodes: list[_PoseVariable] = []
        self._settled = 0  # how many nodes may leave the graph
        self._start, self._pose = start, start.likely
        self._covariance = np.zeros((3, 3))  # of `_pose`, on the world's axes
        # How many steps `_pose` has been taken through, and how many of those still stand.
        self._posed = self._synced = 0

    @property
    def smoother(self) -> Smoother:
        """The smoother that holds the poses. Reading `pose` brings it up to date."""
        return self._smoother

    @property
    def pose(self) -> Pose:
        """The estimate of x, y and heading now, in metres and radians."""
        self._sync()
        return self._pose[0], self._pose[1], wrap(self._pose[2])

    @property
    def covariance(self) -> Floats:
        """(3, 3): of `pose`, on the world's axes, in metres and radians."""
        self._sync()
        return self._covariance.copy()

    def move(self, time: float, move: Move) -> list[Sighting]:
        """As `RegionTracker.move`. The pose before it is kept as the online one of its time."""
        self._online[self.time] = self.pose, self._covariance
        before = self.time
        accepted = super().move(time, move)
        self._odometry.add(before, time, move)
        if self._smoother.times[-1] > before + SAME_TIME:  # another sensor was ahead
            self._smoother.relink(self._odometry, before)
        return accepted

    def _changed(self, first: int) -> None:
        index = len(self._history)
        while index and self._history[index - 1].time >= self._steps[first].time:
            index -= 1
        self._history[index:] = self._steps[first:]
        self._synced = min(self._synced, index)

    def _sync(self) -> None:
        """Bring the graph up to the steps. A late sighting has it built anew from there."""
        if self._synced == len(self._history):
            return
        nodes, changes = self._nodes, Transaction()
        while nodes and nodes[-1].index >= self._synced:
            changes.removed += nodes.pop().factors
        if nodes and self._synced < self._posed:
            self._return_to(nodes[-1])
            self._synced = nodes[-1].index + 1
        since, known = self._history[self._synced].time, len(nodes)
        old_jumps = self._odometry.jumps[bisect_left(self._odometry.jumps, since) :]
        del self._odometry.jumps[len(self._odometry.jumps) - len(old_jumps) :]
        for index in range(self._synced, len(self._history)):
            step = self._history[index]
            if step.move:
                self._advance(step.move)
            else:
                self._pose = self._start.likely
            gap = step.time - self._history[nodes[-1].index].time if nodes else math.inf
            if step.sightings or step.widened or gap >= _LONGEST_GAP:
                self._add_node(index, step, changes, moved=bool(old_jumps))
        if len(nodes) > known or changes.removed:
            if known and (old_jumps or since <= max(self._odometry.jumps[-1:], default=-math.inf)):
                self._smoother.relink(self._odometry, self._history[nodes[known - 1].index].time)
            self._release_old_nodes()
            changes.iterations = _LOST_ITERATIONS if self.lost else _ITERATIONS
            self._smoother.commit(changes, strict=True)
            self._return_to(nodes[-1])
            for step in self._history[nodes[-1].index + 1 :]:
                if step.move:
                    self._advance(step.move)
        self._synced = self._posed = len(self._history)

    def _return_to(self, node: _PoseVariable) -> None:
        self._pose, own = self._estimate(node), self._smoother.estimator.covariance(node.key)
        world_R_body = _rotation(self._pose[2])
        planar = own if len(own) == 3 else own[np.ix_(PLANAR_AXES, PLANAR_AXES)]
        self._covariance = world_R_body @ planar @ world_R_body.T

    def _advance(self, move: Move) -> None:
        """P' = F P F' + R Q R', where F swings the new position about the old."""
        (x, y, heading), self._pose = self._pose, compose(self._pose, move.mean)
        F = np.array([[1, 0, y - self._pose[1]], [0, 1, self._pose[0] - x], [0, 0, 1]])
        R = _rotation(heading)
        self._covariance = F @ self._covariance @ F.T + R @ move.covariance @ R.T

    def _weight(self, index: int, sighting: Sighting) -> float:
        """Less than one if the landmark's last sighting shares this one's error."""
        correlation_time = getattr(sighting.sensor or self._sensor, "correlation_time", 0.0)
        for earlier in range(index - 1, -1, -1):
            step = self._history[earlier]
            if (gap := sighting.time - step.time) >= _UNCORRELATED_AFTER * correlation_time:
                break
            if any(other.landmark == sighting.landmark for other in step.accepted):
                return 1 / float(correlation_inflation(np.array([gap]), correlation_time)[0])
        return 1.0

    def _add_node(self, index: int, step: Step, changes: Transaction, *, moved: bool) -> None:
        """With `moved`, a pose that is in the graph already may be far from where it belongs."""
        smoother, region = self._smoother, step.region
        before = self._nodes[-1] if self._nodes else None
        # Odometry does not lead to where a lost robot turns out to be: it starts afresh there.
        jumped = before and self._history[before.index].lost and not region._holds(*self._pose)
        linked = not (jumped or step.widened)
        if not (before and linked) and not region._holds(*self._pose):
            self._pose = region.likely
        if before and not linked:
            self._odometry.jumps.append(step.time)
        guess = gtsam.Pose2(*self._pose)
        if smoother.times and isinstance(smoother.node(-1).pose, gtsam.Pose3):
            guess = gtsam.Pose3(guess)
        # Between its own nodes, another sensor's poses are the better start.
        is_own = isinstance(guess, gtsam.Pose2) or not linked
        key = smoother.add_pose(step.time, guess=guess if is_own else None).key
        if key in smoother.estimator and (moved or changes.resets or (before and not linked)):
            changes.resets[key] = guess
        factors = []
        if before and not linked:
            # A later region comes from the sightings themselves, so its prior is kept weak.
            noise = gtsam.noiseModel.Diagonal.Sigmas(_sigmas(guess, region, 0.5))
            factors.append(getattr(gtsam, f"PriorFactor{type(guess).__name__}")(key, guess, noise))
        if sightings := step.accepted if self._gate else step.sightings:
            weights = [self._weight(index, sighting) for sighting in sightings]
            factors.append(
                LandmarkFactor(
                    key, sightings, self._landmarks, sensor=self._sensor, weights=weights
                )
            )
        if self._constrain:
            factors.append(region.factor(key))
            self._active_set.factors.append(factors[-1])
        changes.factors += factors
        self._nodes.append(_PoseVariable(index, key, linked, factors))

    def _estimate(self, node: _PoseVariable) -> Pose:
        pose = self._smoother.pose(node.key)
        if isinstance(pose, gtsam.Pose3):
            return pose.x(), pose.y(), pose.rotation().yaw()
        return pose.x(), pose.y(), pose.theta()

    def _release_old_nodes(self) -> None:
        """Let the smoother marginalise the poses that no late sighting can reach any more."""
        nodes, last = self._nodes, self._settled + _BATCH + _LAG
        if last < len(nodes) and self._history[nodes[last].index].time < self._steps[0].time:
            for node in nodes[self._settled : self._settled + _BATCH]:
                node.factors = []
            self._settled += _BATCH
            self._odometry.needed = self._history[nodes[self._settled].index].time

    def result(self) -> Localization:
        """The whole run so far."""
        self._online[self.time] = self.pose, self._covariance
        poses: list[Pose] = []
        for node, following in zip(self._nodes, [*self._nodes[1:], None], strict=True):
            poses += self._poses_until(node, following)
        steps = [step for step in self._history if not step.inserted]
        online, covariances = zip(*(self._online[step.time] for step in steps), strict=True)
        pairs = zip(self._history, smoothed_regions(self._history, self._exponent), strict=True)
        regions = [region for step, region in pairs if not step.inserted]
        lost = [
            self._is_lost(region, step.search) for step, region in zip(steps, regions, strict=True)
        ]
        return Localization(
            np.array([step.time for step in steps]),
            np.array(poses)[[not step.inserted for step in self._history]],
            np.array(online),
            [step.region for step in steps],
            np.array([step.lost for step in steps]),
            *_accepted_and_rejected(self._history),
            covariances=np.array(covariances),
            verdict=self._smoother.verdict(),
            smoothed_regions=regions,
            smoothed_lost=np.array(lost),
        )

    def _poses_until(self, node: _PoseVariable, following: _PoseVariable | None) -> list[Pose]:
        """The poses up to the next variable, by odometry with its misfit spread over the time."""
        steps = self._history[node.index : following.index + 1 if following else None]
        poses = [self._estimate(node)]
        for step in steps[1:]:
            poses.append(compose(poses[-1], step.move.mean) if step.move else poses[-1])
        misfit, seconds = np.zeros(3), 1.0
        if following:
            reached, seconds = poses.pop(), steps[-1].time - steps[0].time
            misfit = np.array(between(reached, self._estimate(following))) * following.linked
        shares = [(step.time - steps[0].time) / seconds for step in steps]
        moved = (
            compose(pose, (share * misfit).tolist())
            for pose, share in zip(poses, shares, strict=False)
        )
        return [(x, y, wrap(heading)) for x, y, heading in moved]


def _rotation(heading: float) -> Floats:
    c, s = math.cos(heading), math.sin(heading)
    return np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])


def _sigmas(pose: Any, region: Region, extent: float) -> Floats:
    """Of a prior on the pose for which the region is `extent` sigmas large."""
    reach = np.hypot(*(region._corners - pose.translation()[:2]).T).max() / extent
    turn = (region.headings[1] - region.headings[0]) / 2 / extent
    planar = isinstance(pose, gtsam.Pose2)
    return np.maximum([reach, reach, turn] if planar else [_TILT, _TILT, turn, *[reach] * 3], 1e-4)
