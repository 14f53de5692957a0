"""Takes a navigator's checkpoints as it runs."""

import math
from bisect import bisect_left
from collections.abc import Callable
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Trajectory
from fgnav.fusion._cameras import Cameras
from fgnav.fusion._checkpoint import NOWHERE, Checkpoint, extended
from fgnav.fusion._fixes import Fixes
from fgnav.fusion._graph import Graph
from fgnav.fusion._listener import Listener, Progress
from fgnav.solvers import Verdict
from fgnav.solvers.internal import is_placed

if TYPE_CHECKING:
    from fgnav.vision import PlaceMap
    from fgnav.vision.internal import Memory

# In seconds: between two checkpoints, and by which a resumed run begins before its own.
PERIOD, OVERLAP = 12.0, 14.0


class _Online(NamedTuple):
    times: Floats = np.zeros(0)
    poses: Floats = np.zeros((0, 4, 4))
    covariances: Floats = np.zeros((0, 6, 6))
    coasting: Floats = np.zeros(0)


class Checkpoints(Listener):
    """One is given to `keep` each `PERIOD`, once the path is placed and in metres.

    Attributes:
        past: That of the earlier navigators, which each new one includes.
    """

    def __init__(
        self, keep: Callable[[Checkpoint], None], past: Checkpoint | None, *, needs_places: bool
    ) -> None:
        self._keep, self.past, self._needs_places = keep, past, needs_places
        self._graph: Graph | None = None
        self._due = -math.inf
        self._forget()

    def on_pose(self, progress: Progress) -> None:
        time = progress.estimate.time
        if progress._graph is not self._graph:
            if self._graph is not None:  # another has taken over, or the clock has jumped back
                is_later = time > self._graph.estimates[-1].time - OVERLAP
                self.past = (self._taken() or self.past) if is_later else None
            elif self.past is not None and time < self.past.time - 2 * OVERLAP:
                self.past = None
            self._graph = progress._graph
            self._due = max(time, self.past.time if self.past else time) + PERIOD
            self._forget()
        self._is_metric = progress.is_metric
        if time >= self._due and self.take():
            self._due = time + PERIOD

    def take(self) -> bool:
        """In the estimator's thread, or after it has ended."""
        if found := self._taken():
            self._keep(found)
        return found is not None

    def _forget(self) -> None:
        self._is_metric, self._final = False, 0  # rows, whose poses have left the window
        self._poses: Floats = np.zeros((0, 4, 4))
        self._online = _Online()
        self._settled: tuple[Ints, Floats] = np.zeros(0, np.int64), self._poses

    def _taken(self) -> Checkpoint | None:
        if (graph := self._graph) is None or not (self._is_metric and is_placed(graph.smoother)):
            return None
        smoother, online = graph.smoother, self._handed(graph)
        cameras = [each for each in graph.heard if isinstance(each, Cameras)]
        memory = next(filter(None, (each._memory for each in cameras)), None)
        receiver = next((each for each in graph.heard if isinstance(each, Fixes)), None)
        origin = receiver.origin if receiver else None
        located_at = memory.located_at if memory else None
        found, places, poses = self._beside_places(
            memory, online.times, self._smoothed(graph), origin
        )
        rows: Ints | slice = slice(None)  # a copy of a long path would cost megabytes
        if np.any(np.diff(online.times) <= 0):  # two rigs may share a time
            rows = np.unique(online.times, return_index=True)[1]
        # What is lost in a map may yet find itself.
        reasons = (each for each in smoother.verdict().reasons if each.source != "map")
        own = Checkpoint(
            Trajectory(
                online.times[rows], online.poses[rows], covariances=online.covariances[rows]
            ),
            places[rows],
            poses[rows],
            found,
            tuple(online.times[np.diff(online.coasting, prepend=0) > 0].tolist()),
            receiver is not None or located_at is not None,
            any(model._is_level for model in smoother.models),
            origin,
            located_at,
            dict(smoother.used),
            dict(smoother.set_aside),
            Verdict(reasons),
        )
        if self.past is None:
            return own
        is_in_map = bool(memory and found and self.past.map and memory.known is self.past.map)
        return extended(self.past, own, is_in_map=is_in_map)

    def _beside_places(
        self, memory: "Memory | None", times: Floats, poses: Floats, origin: Any
    ) -> tuple["PlaceMap | None", Ints, Floats]:
        """A pose whose visit has settled stays as it is beside its place."""
        if memory is not None:
            from fgnav.vision.internal import snapshot

            done = len(self._settled[0])
            if kept := snapshot(memory, times[done:], poses[done:], origin):
                places, beside = (
                    np.concatenate(both) for both in zip(self._settled, kept[1:], strict=True)
                )
                done = int(np.searchsorted(times, memory.settled_until))
                self._settled = places[:done], beside[:done]
                return kept[0], places, beside
        return None, np.full(len(poses), NOWHERE), poses

    def _handed(self, graph: Graph) -> _Online:
        new = graph.handed[len(self._online.times) :]
        if new:
            parts = (
                [each.time for each in new],
                [each.world_T_body.matrix() for each in new],
                [each.covariance for each in new],
                [each.status == "coasting" for each in new],
            )
            self._online = _Online(
                *(np.concatenate([old, own]) for old, own in zip(self._online, parts, strict=True))
            )
        return self._online

    def _smoothed(self, graph: Graph) -> Floats:
        """In the graph's frame. Only those in the window are read again, unless all have moved."""
        if self._final and not np.array_equal(
            _poses(graph, self._final - 1, self._final), self._poses[self._final - 1 : self._final]
        ):
            self._final = 0
        new = _poses(graph, self._final, len(graph.estimates))
        self._poses = np.concatenate([self._poses[: self._final], new])
        retired = len(graph.smoother._timeline.retired)
        left = graph.smoother.times[retired - 1] if retired else -math.inf
        self._final = bisect_left(graph.estimates, left, key=attrgetter("time"))
        return self._poses


def _poses(graph: Graph, start: int, stop: int) -> Floats:
    return np.reshape([graph.smoothed(i).matrix() for i in range(start, stop)], (-1, 4, 4))
