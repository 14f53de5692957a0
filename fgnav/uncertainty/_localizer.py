"""The region and a factor graph together."""

import math
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats
from fgnav.core.planar import wrap
from fgnav.factors import LandmarkFactor, Move, MoveFactor, Sighting, Trajectory
from fgnav.factors.internal import SIGMAS, Landmarks, between, compose
from fgnav.solvers import Estimator
from fgnav.uncertainty._keeper import RegionKeeper
from fgnav.uncertainty._region import Pose, Region
from fgnav.uncertainty._tracker import RegionTracker, Step

_LONGEST_GAP = 1.0  # seconds between variables while nothing is seen
_LAG, _BATCH = 10, 50  # variables kept beyond the tracker's memory, and how many leave at once
_ITERATIONS, _LOST_ITERATIONS = 3, 10


@dataclass(frozen=True, eq=False)
class Localization:
    """One entry for the start and for each move.

    Attributes:
        smoothed: (n, 3): x, y and heading, improved by the sightings of the next seconds.
        online: (n, 3): each pose as it was known at its time.
        regions: With all sightings up to their time, late ones too.
        accepted, set_aside: All sightings, by what became of them.
    """

    times: Floats
    smoothed: Floats
    online: Floats
    regions: list[Region]
    lost: Bools
    accepted: list[Sighting]
    set_aside: list[Sighting]

    @property
    def trajectory(self) -> Trajectory:
        """The smoothed poses in space, at height zero."""
        return on_ground(self.times, self.smoothed)


def on_ground(times: Floats, poses: Floats) -> Trajectory:
    matrices = np.tile(np.eye(4), (len(poses), 1, 1))
    c, s = np.cos(poses[:, 2]), np.sin(poses[:, 2])
    matrices[:, :2, :2] = np.array([[c, -s], [s, c]]).transpose(2, 0, 1)
    matrices[:, :2, 3] = poses[:, :2]
    return Trajectory(times, matrices)


@dataclass(slots=True)
class _Node:
    """A variable at the step `index`. `pose` is its estimate when it left the graph."""

    index: int
    key: int
    linked: bool
    pose: Pose = (0.0, 0.0, 0.0)


class Localizer(RegionTracker):
    """A `RegionTracker` that also estimates the pose, in a fixed-lag graph of its own.

    The graph has the moves, the accepted sightings and the regions as constraints.

    Args:
        constrain: False leaves the regions' factors out.
        gate: False lets the sightings that were set aside into the graph too.
        options: Those of `RegionTracker`.
    """

    def __init__(
        self,
        start: Region,
        landmarks: Landmarks,
        *,
        constrain: bool = True,
        gate: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(start, landmarks, **options)
        self._constrain, self._gate = constrain, gate
        self._estimator = Estimator(relinearize_threshold=0.05)
        self._keeper = RegionKeeper(self._estimator, window=5)
        self._history = list(self._steps)
        self._online: dict[float, Pose] = {}
        self._nodes: list[_Node] = []
        self._retired = self._keys = 0
        self._start, self._pose = start, start.likely
        # How many steps `_pose` has been taken through, and how many of those still stand.
        self._posed = self._synced = 0

    @property
    def pose(self) -> Pose:
        """The estimate of x, y and heading now."""
        self._sync()
        return self._pose[0], self._pose[1], wrap(self._pose[2])

    def move(self, time: float, move: Move) -> list[Sighting]:
        self._online[self.time] = self.pose
        return super().move(time, move)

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
        nodes, undone = self._nodes, False
        while nodes and nodes[-1].index >= self._synced:
            self._estimator.remove_variable(nodes.pop().key)
            undone = True
        if nodes and self._synced < self._posed:
            self._pose = self._estimate(nodes[-1])
            self._synced = nodes[-1].index + 1
        added = None
        for index in range(self._synced, len(self._history)):
            step = self._history[index]
            self._pose = compose(self._pose, step.move.mean) if step.move else self._start.likely
            gap = step.time - self._history[nodes[-1].index].time if nodes else math.inf
            if step.sightings or step.widened or gap >= _LONGEST_GAP:
                added = self._add_node(index, step)
        if added or undone:
            self._keeper.update(iterations=_LOST_ITERATIONS if self.lost else _ITERATIONS)
            self._pose = self._estimate(nodes[-1])
            for step in self._history[nodes[-1].index + 1 :]:
                self._pose = compose(self._pose, step.move.mean) if step.move else self._pose
            self._retire()
        self._synced = self._posed = len(self._history)

    def _add_node(self, index: int, step: Step) -> _Node:
        estimator, region = self._estimator, step.region
        before = self._nodes[-1] if self._nodes else None
        # Odometry does not lead to where a lost robot turns out to be: it starts afresh there.
        jumped = before and self._history[before.index].lost and not region._holds(*self._pose)
        node = _Node(index, gtsam.symbol("x", self._keys), not (jumped or step.widened))
        self._keys += 1
        if not (before and node.linked) and not region._holds(*self._pose):
            self._pose = region.likely
        estimator.add_variable(node.key, gtsam.Pose2(*self._pose))
        if before and node.linked:
            moves = [s.move for s in self._history[before.index + 1 : index + 1] if s.move]
            estimator.add_factor(MoveFactor(before.key, node.key, moves))
        else:
            # A later region comes from the sightings themselves, so its prior is kept weak.
            known = (
                (self._pose, region, 0.5) if before else (self._start.likely, self._start, SIGMAS)
            )
            estimator.add_factor(_prior(node.key, *known))
        if sightings := step.accepted if self._gate else step.sightings:
            estimator.add_factor(
                LandmarkFactor(node.key, sightings, self._landmarks, sensor=self._sensor)
            )
        if self._constrain:
            self._keeper.add(region.factor(node.key))
        self._nodes.append(node)
        return node

    def _estimate(self, node: _Node) -> Pose:
        pose = self._estimator.estimate(node.key)
        return pose.x(), pose.y(), pose.theta()

    def _retire(self) -> None:
        """Marginalise variables that no late sighting can reach any more."""
        last = self._retired + _BATCH + _LAG
        if (
            last < len(self._nodes)
            and self._history[self._nodes[last].index].time < self._steps[0].time
        ):
            leaving = self._nodes[self._retired : self._retired + _BATCH]
            for node in leaving:
                node.pose = self._estimate(node)
            self._estimator.marginalize([node.key for node in leaving])
            self._retired += _BATCH

    def result(self) -> Localization:
        """The whole run so far."""
        self._online[self.time] = self.pose
        for node in self._nodes[self._retired :]:
            node.pose = self._estimate(node)
        poses: list[Pose] = []
        for node, following in zip(self._nodes, [*self._nodes[1:], None], strict=True):
            poses += self._stretch(node, following)
        steps = [step for step in self._history if not step.inserted]
        accepted = [sighting for step in self._history for sighting in step.accepted]
        used = set(map(id, accepted))
        return Localization(
            np.array([step.time for step in steps]),
            np.array(poses)[[not step.inserted for step in self._history]],
            np.array([self._online[step.time] for step in steps]),
            [step.region for step in steps],
            np.array([step.lost for step in steps]),
            accepted,
            [s for step in self._history for s in step.sightings if id(s) not in used],
        )

    def _stretch(self, node: _Node, following: _Node | None) -> list[Pose]:
        """The poses up to the next variable, by odometry with its misfit spread over the time."""
        steps = self._history[node.index : following.index + 1 if following else None]
        poses = [node.pose]
        for step in steps[1:]:
            poses.append(compose(poses[-1], step.move.mean) if step.move else poses[-1])
        misfit, seconds = np.zeros(3), 1.0
        if following:
            reached, seconds = poses.pop(), steps[-1].time - steps[0].time
            misfit = np.array(between(reached, following.pose)) * following.linked
        shares = [(step.time - steps[0].time) / seconds for step in steps]
        moved = (
            compose(pose, (share * misfit).tolist())
            for pose, share in zip(poses, shares, strict=False)
        )
        return [(x, y, wrap(heading)) for x, y, heading in moved]


def _prior(key: int, pose: Pose, region: Region, extent: float) -> Any:
    """A prior for which the region is `extent` sigmas large."""
    reach = np.hypot(*(region._corners - pose[:2]).T).max()
    turn = (region.headings[1] - region.headings[0]) / 2
    sigmas = np.maximum(np.array([reach, reach, turn]) / extent, 1e-4)
    return gtsam.PriorFactorPose2(key, gtsam.Pose2(*pose), gtsam.noiseModel.Diagonal.Sigmas(sigmas))
