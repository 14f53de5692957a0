"""The path beyond the smoother's window: its places, its loops, and where it lies in a map.

The window keeps a frame of its own, and no loop touches it. Some of its frames are *visits*, which
are poses in a `PlaceGraph` too. Each is joined to the one before by their step in the window, and
to an older place if it recognises one. As a visit leaves the window it *settles*: it becomes a
place if its view is new, and else its steps are folded into the edges between places.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera, Trajectory
from fgnav.solvers.internal import FrameChange, PoseEstimate, is_placed
from fgnav.vision._descriptors import Described
from fgnav.vision._loops import DRIFT_GATE, METRIC_DRIFT, MOST_TURN
from fgnav.vision._navigator import VisualNavigator, body_poses
from fgnav.vision._place_graph import PlaceGraph, absolute, relative
from fgnav.vision._place_map import LEAST_INLIERS, Edge, Place, PlaceMap, locate, place_of

_LONGEST_STEP = 2.0  # seconds between two visits
_SAME_PLACE = 0.6  # the share of the last place's tracks that are still followed
_LEAST_TURN, _LEAST_SHIFT = 2e-4, 2e-4  # a step's least sigmas: radians, and scene depths
_LEAST_TILT = 0.02  # radians: the errors of gravity's direction last from place to place
_SMALL_MISS = 0.05  # radians and scene depths: a correction that one view may make alone
_SAME_VIEW = 0.2  # the same units: within this, a place shows what a view does
_WAITING_VIEWS = 5  # for which one that recognised a place waits for a second to agree
NO_STEP = Edge(gtsam.Pose3(), np.zeros((6, 6)))
_CUT = np.diag(np.repeat([1.0, 100.0], 3) ** 2)  # of a step across which the robot was carried


class Sighting(NamedTuple):
    place: int
    edge: Edge


@dataclass(eq=False)
class _Visit:
    """`frame` is its number, and `key` its pose's in the graph of places."""

    frame: int
    estimate: PoseEstimate
    keyframe_T_camera: gtsam.Pose3
    view: Described | None
    broken_at: float | None  # when tracking was lost, if it was since the visit before
    key: int = 0
    step: Edge = NO_STEP
    factor: Any = None
    sighting: Sighting | None = None
    is_cut: bool = False
    place: Place | None = None  # as a snapshot has made it


class _Anchor(NamedTuple):
    """Where a visit lies beside a pose of the graph."""

    time: float
    key: int
    step: gtsam.Pose3
    cut_at: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Relocation(FrameChange):
    """It rests on a visit, whose covariance in the window gives way to the one among the places."""

    visit: gtsam.Pose3
    own: Floats
    among_places: Floats

    def covariance(self, moved: gtsam.Pose3, covariance: Floats) -> Floats:
        carry = moved.between(self.visit).AdjointMap()
        since = absolute(covariance - carry @ self.own @ carry.T)
        return np.asarray(since + carry @ self.among_places @ carry.T)


class Memory:
    """Follows a metric `VisualNavigator`.

    Attributes:
        located_at: The time at which it found itself in the `known` map.
        loops: Pairs of a frame, and the one of this run whose place it recognised.
        refused: How many pairs of views agreed on a place that the path cannot have reached.
        carried_at: The times at which it found itself again after being carried off.
    """

    def __init__(self, navigator: VisualNavigator, known: PlaceMap | None) -> None:
        self._navigator, self._scene, self.known = navigator, navigator._scene, known
        self._smoother, self._mounting = navigator.smoother, self._scene.camera.body_T_camera
        self._graph = PlaceGraph(known)
        self._known_keys = set(self._graph.places)
        self._waiting, self._visits = deque[_Visit](), deque[_Visit]()
        self._settled: _Visit | None = None
        self._last_seen: tuple[_Visit, Described] | None = None
        self._tether: Sighting | None = None  # the last settled visit, from its place
        self._anchors: list[_Anchor] = []
        self._frames: dict[int, int] = {}  # of this run's places
        self._prior: Any = None  # on this run's first pose, until it is located
        self._first_covariance = None if known is None else known._first_covariance
        self._is_level, self.is_corrected = False, False
        self._time = -math.inf  # of the last visit
        self._broken_at: float | None = None
        self._place_ids = np.zeros(0, np.int64)
        self._unconfirmed: tuple[gtsam.Pose3, int] | None = None  # a change, and views to wait
        self._way, self._was_broken = 0.0, False  # since it last recognised a place
        self._among_places = np.zeros((6, 6))
        self.located_at: float | None = None
        self.loops: list[tuple[int, int]] = []
        self.carried_at: list[float] = []
        self.refused = 0

    @property
    def is_lost(self) -> bool:
        return self.known is not None and self.located_at is None

    @property
    def settled_until(self) -> float:
        return self._anchors[-1].time if self._anchors else -math.inf

    def oldest_needed(self) -> float:
        visit = self._settled or next(iter(self._visits), None)
        return math.inf if visit is None else visit.estimate.time - _LONGEST_STEP

    def add(self, estimate: PoseEstimate, view: Described | None) -> None:
        """After each frame. Until the path is metric, its visits wait."""
        smoother, time = self._smoother, estimate.time
        if estimate.status == "coasting" or estimate.inliers < LEAST_INLIERS / 2:
            self._broken_at = time if self._broken_at is None else self._broken_at
        if view is not None or time > self._time + _LONGEST_STEP:
            offset = smoother.pose(estimate.key).between(estimate.world_T_body) * self._mounting
            frame = len(self._navigator._times) - 1
            self._waiting.append(_Visit(frame, estimate, offset, view, self._broken_at))
            self._time, self._broken_at = time, None
        while self._waiting and self._waiting[0].estimate.key not in smoother.estimator:
            self._waiting.popleft()
        while self._waiting and self._navigator.metric and is_placed(smoother):
            self._visit(self._waiting.popleft())
        while self._is_due(time):
            self._settle()

    def change(self) -> FrameChange | None:
        """From the window's frame to the world; None while they are the same."""
        if not self.is_corrected:
            return None
        visit = self._visits[-1]
        pose = self._graph.pose(visit.key)
        return Relocation(
            pose * self._own(visit).inverse(),
            np.zeros(3),
            np.zeros((7, 7)),
            visit=pose * self._mounting.inverse(),
            own=visit.estimate.covariance,
            among_places=self._among_places,
        )

    def changes(self, path: Trajectory) -> Floats | None:
        """At the end: (n, 4, 4), what takes each pose of the smoothed path into the world."""
        for index in range(len(self._visits)):
            self._link(index, is_final=True)
        if not self._visits:
            return None
        self._graph.estimator.solve(max_iterations=20, tolerance=1e-6)
        if not self.is_corrected:
            return None
        anchors = [*self._anchors, *(self._anchor(each, each.key) for each in self._visits)]
        times = np.array([anchor.time for anchor in anchors])
        own = path.poses[np.searchsorted(path.times, times)] @ self._mounting.matrix()
        world = [(self._graph.pose(each.key) * each.step).matrix() for each in anchors]
        cuts = np.array([np.nan if each.cut_at is None else each.cut_at for each in anchors])
        return _blended(times, world @ np.linalg.inv(own), cuts, path)

    def as_map(self, origin: tuple[float, float, float] | None) -> PlaceMap | None:
        """After `changes`. A known map in which it has not found itself stays as it was."""
        if self.is_lost:
            return self.known
        if self._last_seen is not None:  # the next run is likeliest to start where this one ends
            visit, view = self._last_seen
            visit.view = view
        while self._visits:
            self._settle()
        if self._first_covariance is None:
            return None
        return self._graph.as_map(*self._rig_and_origin(origin), self._first_covariance)

    def known_poses(self) -> Floats:
        """(n, 4, 4): those of the given map's places, as they stand."""
        poses = [self._graph.pose(key).matrix() for key in sorted(self._known_keys)]
        return np.reshape(poses, (-1, 4, 4))

    def _rig_and_origin(self, origin: Any) -> tuple[Sequence[Camera], Any]:
        return (self.known.rig, self.known.origin) if self.known else (self._scene.cameras, origin)

    def _place(self, visit: _Visit, pose: gtsam.Pose3) -> Place:
        up = np.append(pose.rotation().matrix()[2], _LEAST_TILT) if self._is_level else None
        return place_of(self._scene, visit.view or _NOTHING, pose)._replace(up=up)

    def _is_due(self, time: float) -> bool:
        lag = self._smoother.lag or math.inf
        return len(self._visits) > 1 and self._visits[0].estimate.time < time - lag

    def _own(self, visit: _Visit, *, is_final: bool = False) -> gtsam.Pose3:
        """Its camera's pose in the window."""
        if is_final:
            return body_poses(self._navigator, [visit.frame])[0] * self._mounting
        return self._smoother.pose(visit.estimate.key) * visit.keyframe_T_camera

    def _visit(self, visit: _Visit) -> None:
        graph, guess = self._graph, self._own(visit)
        if self._visits:
            last = self._visits[-1]
            guess = graph.pose(last.key) * self._own(last).between(guess)
        else:
            self._is_level = any(model._is_level for model in self._smoother.models)
        visit.key = graph.add_pose(guess)
        self._visits.append(visit)
        self._link(len(self._visits) - 1, is_final=False)
        graph.estimator.update()
        self._way += float(np.linalg.norm(visit.step.step.translation()))
        self._was_broken |= visit.broken_at is not None
        if (view := visit.view) is not None:
            self._recognize(visit, view)
            self._last_seen = visit, view
            followed = np.isin(self._place_ids, view.ids)
            is_new = not len(followed) or followed.mean() < _SAME_PLACE
            self._place_ids = view.ids if is_new or visit.sighting else self._place_ids
            visit.view = view if is_new and not visit.sighting else None
        if self.is_corrected:
            to_body = self._mounting.AdjointMap()
            self._among_places = to_body @ graph.estimator.covariance(visit.key) @ to_body.T

    def _link(self, index: int, *, is_final: bool) -> None:
        """Stage the factor that leads to this visit, by the window's present estimate."""
        graph, visit, estimator = self._graph, self._visits[index], self._smoother.estimator
        before = self._visits[index - 1] if index else self._settled
        pose, to_camera = self._own(visit, is_final=is_final), self._mounting.inverse().AdjointMap()
        floor = np.diag(np.repeat([_LEAST_TURN, _LEAST_SHIFT * self._scene.depth], 3) ** 2)
        if visit.factor is not None:
            graph.estimator.remove_factor(visit.factor)
            visit.factor = None
        if before is None:
            if self.located_at is None:
                own = to_camera @ estimator.covariance(visit.estimate.key) @ to_camera.T + floor
                visit.factor = self._prior = graph.hold(visit.key, Edge(pose, own))
                self._first_covariance = self._first_covariance if self.known else own
            return
        step = self._own(before, is_final=is_final).between(pose)
        if visit.step is NO_STEP:  # later frames would narrow it but little
            own = relative(estimator, before.estimate.key, visit.estimate.key).covariance
            visit.step = Edge(step, to_camera @ own @ to_camera.T + floor)
        visit.step = Edge(step, _CUT if visit.is_cut else visit.step.covariance)
        if index:
            visit.factor = graph.link(before.key, visit.key, visit.step)
        elif self._tether is not None:
            place, edge = self._tether
            visit.factor = graph.link(place, visit.key, edge.then(visit.step))

    def _recognize(self, visit: _Visit, view: Described) -> None:
        """Fixes bound the drift themselves, so beside them only a known map is searched."""
        graph = self._graph
        keys = graph.candidates(view) if self.known or not self._smoother.positions else ()
        found = [
            (own, key) for key in keys if (own := locate(self._scene, graph.places[key], view))
        ]
        earlier, self._unconfirmed = self._unconfirmed, None
        if not found:
            self._unconfirmed = (earlier[0], earlier[1] - 1) if earlier and earlier[1] else None
            return
        # While it is lost, the map's places count for more than its own.
        (edge, _), key = max(
            found, key=lambda f: (self.is_lost and f[1] in self._known_keys, f[0][1])
        )
        wanted, pose = graph.pose(key) * edge.step, graph.pose(visit.key)
        finds_itself = self.is_lost and key in self._known_keys
        if finds_itself or not self._is_small(pose, wanted):
            if not (earlier and self._is_small(earlier[0] * pose, wanted)):
                self._unconfirmed = wanted * pose.inverse(), _WAITING_VIEWS
                return
            if finds_itself:
                self._find_itself(wanted * pose.inverse(), visit.estimate.time)
            elif not self._could_drift(Sighting(key, edge), visit):
                if not self._was_broken:
                    self.refused += 1
                    return
                self._cut(wanted * pose.inverse())
        visit.sighting, self._way, self._was_broken = Sighting(key, edge), 0.0, False
        self.is_corrected = True
        self.loops += [(visit.frame, self._frames[key])] if key in self._frames else []
        graph.link(key, visit.key, edge)
        graph.estimator.update(iterations=5)

    def _is_small(self, pose: gtsam.Pose3, other: gtsam.Pose3, most: float = _SMALL_MISS) -> bool:
        miss = np.linalg.norm(pose.logmap(other).reshape(2, 3), axis=1)
        return bool(np.all(miss < most * np.array([1, self._scene.depth])))

    def _could_drift(self, sighting: Sighting, visit: _Visit) -> bool:
        """As for a loop in the window: within the covariance, or a small share of the way."""
        step, covariance = self._graph.between(sighting.place, visit.key)
        miss = step.logmap(sighting.edge.step)
        turn, shift = np.linalg.norm(miss.reshape(2, 3), axis=1)
        is_near = miss @ np.linalg.solve(covariance + sighting.edge.covariance, miss) < DRIFT_GATE
        return bool(turn < MOST_TURN and (is_near or shift < METRIC_DRIFT * self._way))

    def _move(self, keys: list[int], change: gtsam.Pose3) -> None:
        for key in keys:
            self._graph.estimator.reset_variable(key, change * self._graph.pose(key))

    def _find_itself(self, change: gtsam.Pose3, time: float) -> None:
        graph, self.located_at = self._graph, time
        self._move([*self._frames, *(each.key for each in self._visits)], change)
        graph.estimator.remove_factor(self._prior)
        if self._settled is None:
            self._visits[0].factor = None
        if self.known and all(place.up is None for place in self.known._places):
            self._is_level = False
            graph.forget_gravity()

    def _cut(self, change: gtsam.Pose3) -> None:
        """It has been carried off where tracking was last lost, or else just now."""
        visits = list(self._visits)
        after = max((i + 1 for i, each in enumerate(visits) if each.sighting), default=0)
        broken = [i for i in range(after, len(visits)) if visits[i].broken_at is not None]
        first = broken[0] if broken else len(visits) - 1
        self._move([each.key for each in visits[first:]], change)
        visits[first].is_cut = True
        self._link(first, is_final=False)
        self.carried_at.append(visits[-1].estimate.time)

    def _anchor(self, visit: _Visit, key: int) -> _Anchor:
        step = self._graph.pose(key).between(self._graph.pose(visit.key))
        cut_at = (visit.broken_at or visit.estimate.time) if visit.is_cut else None
        return _Anchor(visit.estimate.time, key, step, cut_at)

    def _is_covered(self, visit: _Visit, reached: Sighting) -> bool:
        """Whether an earlier pass has left a place here. A view may fail to recognise it, and the
        map of one room must not grow with each that does."""
        graph, times = self._graph, self._navigator._times
        pose, since = graph.pose(visit.key), visit.estimate.time - (self._smoother.lag or math.inf)
        return any(
            self._is_small(pose, graph.pose(key), _SAME_VIEW)
            for key in graph.around(reached.place)
            if key not in self._frames or times[self._frames[key]] < since
        )

    def _settle(self) -> None:
        graph, visit = self._graph, self._visits[0]
        self._link(0, is_final=True)
        graph.estimator.update()
        place = self._place(visit, self._own(visit, is_final=True))
        reached = self._tether and Sighting(self._tether.place, self._tether.edge.then(visit.step))
        if visit.sighting is not None:
            self._tether = visit.sighting
            if reached:
                back = visit.sighting.edge.inverse()
                graph.join(reached.place, visit.sighting.place, reached.edge.then(back))
        elif reached and (len(place.points) < LEAST_INLIERS or self._is_covered(visit, reached)):
            self._tether = reached
        else:
            graph.add_place(visit.key, place)
            self._frames[visit.key] = visit.frame
            self._tether = Sighting(visit.key, NO_STEP)
            if reached:
                graph.estimator.remove_factor(visit.factor)
                graph.join(reached.place, visit.key, reached.edge)
        self._anchors.append(self._anchor(visit, self._tether.place))
        self._settled, visit.view, visit.place = self._visits.popleft(), None, None
        if self._visits:
            self._link(0, is_final=True)
        if visit.key not in graph.places:
            graph.estimator.remove_variable(visit.key)
        graph.estimator.update()


_NOTHING = Described(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros((0, 32), np.uint8))


def _blended(times: Floats, changes: Floats, cuts: Floats, path: Trajectory) -> Floats:
    """Between two visits, each pose goes part of the way by the change of each."""
    after = np.searchsorted(times, path.times).clip(max=len(times) - 1)
    before = (after - 1).clip(0)
    shares = ((path.times - times[before]) / (times[after] - times[before] + 1e-12)).clip(0, 1)
    shares = np.where(np.isnan(cuts[after]), shares, path.times >= cuts[after])
    poses = []
    for pose, first, second, share in zip(path.poses, before, after, shares.tolist(), strict=True):
        one, other = (gtsam.Pose3(changes[index] @ pose) for index in (first, second))
        poses.append(one.expmap(share * one.logmap(other)).matrix())
    return np.asarray(poses @ np.linalg.inv(path.poses))
