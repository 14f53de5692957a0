"""What watches a navigator as it works: a viewer, a logger, a health monitor."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from time import monotonic, thread_time

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Frame, Trajectory
from fgnav.fusion._cameras import Cameras
from fgnav.fusion._fixes import Fixes
from fgnav.fusion._graph import Graph
from fgnav.fusion._messages import Shot
from fgnav.fusion._remembering import moved_points, moved_target
from fgnav.solvers import Verdict
from fgnav.solvers.internal import PoseEstimate, is_placed, residuals_of
from fgnav.tracking import TargetEstimate


class Progress:
    """A navigator's estimate after a pose. Its methods may be called only within `on_pose`, and
    all but `fixes` take longer as the graph grows.

    Attributes:
        estimate: That pose, in the world.
        targets: Those that the cameras follow.
    """

    def __init__(self, graph: Graph, estimate: PoseEstimate) -> None:
        self._graph, self._smoother, self.estimate = graph, graph.smoother, estimate
        self._world_T_own = np.eye(4)  # of a navigator that has taken over from another
        self._cameras = [each for each in graph.heard if isinstance(each, Cameras)]
        change = graph.change if is_placed(graph.smoother) else None
        self._world_T_graph = np.eye(4) if change is None else change.new_T_old.matrix()
        self.targets: list[TargetEstimate] = [
            moved_target(target, self._world_T_graph)
            for each in self._cameras
            for target in each.targets.estimates
        ]

    @property
    def is_metric(self) -> bool:
        """False while one camera's own unit stands for the metre."""
        heard = self._graph.heard
        has_scale = any(each._gives_shape and not each._lacks_scale for each in heard)
        is_fixed = is_placed(self._smoother) and any(each._places for each in heard)
        cameras = [each.navigator.metric for each in self._cameras]
        return has_scale or is_fixed or not cameras or any(cameras)

    def path(self) -> Trajectory:
        """The graph's poses as they stand, with all corrections so far."""
        path = self._smoother.trajectory()
        poses = self._world_T_own @ path.poses
        if (change := self._graph.change) is not None:
            poses[:, :3, 3] *= change.scale
            poses = change.new_T_old.matrix() @ poses
        return Trajectory(path.times, poses)

    def points(self) -> Floats:
        """(n, 3): those of the cameras' tracks whose depth is measured. None until it is placed."""
        cameras = self._cameras if is_placed(self._smoother) else []
        found = (each.navigator.triangulate().points for each in cameras if each.navigator.statuses)
        points = np.vstack([np.zeros((0, 3)), *found])
        return moved_points(points, self._world_T_own @ self._world_T_graph)

    def fixes(self, after: float) -> Floats:
        """(n, 4): the time and the position of each fix that is later."""
        rows = [
            [fix.time, *fix.position[0]]
            for source in self._graph.heard
            if isinstance(source, Fixes)
            for fix in takewhile(lambda fix: fix.time > after, reversed(source._kept))
            if fix.position
        ]
        return np.reshape(sorted(rows), (-1, 4))

    def residuals(self) -> dict[str, Floats]:
        """As `Fused.residuals`."""
        return residuals_of(self._smoother)

    def verdict(self) -> Verdict:
        """On the estimate so far."""
        return self._smoother.verdict()


class Listener:
    """The base of what a `Navigator` tells of its work. Its threads wait for these methods, so
    hand anything slow to a thread of your own."""

    _needs_places = False

    def on_image(self, shot: Shot, frame: Frame) -> None:
        """The front end has found these tracks in these images."""

    def on_pose(self, progress: Progress) -> None:
        """The estimator has finished a pose."""


class Budget:
    """Keeps a recurring job to a `share` of the time, and to one in `period` seconds at most."""

    def __init__(self, share: float, period: float) -> None:
        self._share, self._period, self._next = share, period, 0.0

    @property
    def is_due(self) -> bool:
        return monotonic() >= self._next

    @contextmanager
    def spending(self) -> Iterator[None]:
        start = thread_time()
        yield
        self._next = monotonic() + max((thread_time() - start) / self._share, self._period)
