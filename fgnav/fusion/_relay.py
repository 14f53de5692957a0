"""Navigators in succession, for a robot whose sensors are not known beforehand.

A navigator's sources are fixed. When the robot gains one, a new navigator runs beside the old until
it has settled, and then takes over where that stands.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from time import monotonic
from typing import Any

import gtsam
import numpy as np

from fgnav.factors import Frame
from fgnav.fusion._cameras import Cameras
from fgnav.fusion._fixes import Fixes
from fgnav.fusion._graph import moved_estimate
from fgnav.fusion._joining import change_between, joined
from fgnav.fusion._listener import Budget, Listener, Progress
from fgnav.fusion._messages import Shot
from fgnav.fusion._motion_source import MotionSource
from fgnav.fusion._navigator import Navigator
from fgnav.fusion._prediction import Motion
from fgnav.fusion._results import Fused
from fgnav.fusion._source import Source
from fgnav.fusion._state import LEVELLING, State, moved_motion
from fgnav.solvers import Verdict
from fgnav.solvers.internal import FrameChange

_SETTLING = 1.0  # seconds of poses, before a navigator takes over
_FRESH = 1.0  # seconds: the age of its state by then
_CATCHING_UP, _FIRST_BACKLOG = 15.0, 400  # seconds without skipping, and the frames that may wait
_VERDICT_SHARE, _VERDICT_PERIOD = 0.005, 1.0  # of the estimator's time; seconds


class Leg(Listener):
    """One navigator's part of the run.

    Attributes:
        verdict, is_metric: As of a second ago; or longer, as the graph grows.
        faults: For each source by name, what the navigator has found wrong with its stream.
        change: From its own world to the run's, unless they are the same.
    """

    def __init__(
        self, sources: Sequence[Source], listeners: Sequence[Listener], **options: Any
    ) -> None:
        self.receivers = [each for each in sources if isinstance(each, Fixes)]
        self.has_world = bool(self.receivers or options.get("map"))  # one that all legs share
        self.verdict, self.is_metric = Verdict(), True
        self._movers = [each for each in sources if isinstance(each, MotionSource)]
        self.faults: dict[str, str] = {}
        self.change: FrameChange | None = None
        self._odom_T_own: gtsam.Pose3 | None = None
        self._tilt = 0.0, np.zeros(3)
        self._listeners, self._is_heard = listeners, True
        self._needs_places = any(getattr(each, "_needs_places", 0) for each in listeners)
        self._span, self._shown_after = [math.inf, -math.inf], -math.inf  # of its poses
        self._budget = Budget(_VERDICT_SHARE, _VERDICT_PERIOD)
        self._catching_up = [each for each in sources if isinstance(each, Cameras)]
        for cameras in self._catching_up:  # frames have piled up while their kernels were loaded
            cameras._skips, cameras._backlog = False, _FIRST_BACKLOG
        self.navigator = Navigator(sources, listeners=[self], **options)
        self._began = monotonic()

    @property
    def has_poses(self) -> bool:
        return self._span[1] > -math.inf

    def on_image(self, shot: Shot, frame: Frame) -> None:
        for listener in self._listeners if self._is_heard else ():
            listener.on_image(shot, frame)

    def on_pose(self, progress: Progress) -> None:
        time = progress.estimate.time
        self._span = [min(self._span[0], time), time]
        if self._budget.is_due:
            with self._budget.spending():
                self.verdict, self.is_metric = progress.verdict(), progress.is_metric
                self.faults = {x.name: "; ".join(x._health.warnings(x.name)) for x in self._movers}
        if self._is_heard and time > self._shown_after:
            if (change := self.change) is not None:
                progress.estimate = moved_estimate(progress.estimate, change)
                progress._world_T_own = change.new_T_old.matrix()
            for listener in self._listeners:
                listener.on_pose(progress)

    def take_over(self, old: State, own: State) -> None:
        """Its states go on from another's, at the same time. If its IMU shows that the other's odom
        was tilted, that fades."""
        is_level = any(each.kind == "imu" for each in self._movers)
        odom = change_between(old.odom_T_body, own.odom_T_body, is_level=is_level).new_T_old
        tilt = old.odom_T_body.rotation() * (odom * own.odom_T_body).rotation().inverse()
        self._odom_T_own, self._tilt = odom, (own.time, gtsam.Rot3.Logmap(tilt))
        if not self.has_world:
            poses = old.world_T_body, own.world_T_body
            self.change = change_between(*poses, old.covariance, is_level=is_level)

    def state(self, time: float) -> State | None:
        if (state := self.navigator.state(time)) is None:
            return None
        if self._catching_up and monotonic() > self._began + _CATCHING_UP:
            for cameras in self._catching_up:
                cameras._skips, cameras._backlog = True, Cameras._backlog
            self._catching_up = []
        if self._odom_T_own is None:
            return state
        motion = Motion(state.world_T_body, state.velocity, state.turn_rate, state._spread)
        pose, velocity, _, spread = moved_motion(motion, self.change) if self.change else motion
        odom, (since, tilt) = self._odom_T_own * state.odom_T_body, self._tilt
        left = gtsam.Rot3.Expmap(tilt * math.exp(min(since - time, 0) / LEVELLING))
        odom = gtsam.Pose3(left * odom.rotation(), odom.translation())
        return replace(
            state, world_T_body=pose, odom_T_body=odom, velocity=velocity, _spread=spread
        )


class Relay:
    """Its methods are for one thread.

    Attributes:
        current: The leg whose states are handed out.
        coming: The one that is to take over from it. Both need all messages.
    """

    def __init__(self, on_end: Callable[[Leg], object]) -> None:
        self.current: Leg | None = None
        self.coming: Leg | None = None
        self._on_end, self._finisher = on_end, ThreadPoolExecutor(1)
        self._runs: list[list[tuple[Leg, Future[Fused]]]] = [[]]

    def add(self, leg: Leg) -> None:
        """Before its first message."""
        self.discard(self.coming)
        if self.current is None or not self.current.has_poses:
            self.discard(self.current)
            self.current, self.coming = leg, None
            return
        self.coming, leg._is_heard = leg, False
        for receiver in leg.receivers if self.current.receivers else ():
            receiver.origin = self.current.receivers[0].origin

    def state(self, time: float) -> State | None:
        if self.current is None or (old := self.current.state(time)) is None:
            return None
        if (leg := self.coming) is None or (new := leg.state(time)) is None:
            return old
        loses_place = self.current.has_world and old.is_placed and not new.is_placed
        # A computer that is too slow for both would never let the new one catch up.
        is_fresh = new.age < _FRESH or monotonic() > leg._began + _CATCHING_UP
        if leg._span[1] < leg._span[0] + _SETTLING or not is_fresh or loses_place:
            return old
        leg.take_over(old, new)
        leg._shown_after = self.current._span[1]
        self._end(self.current)
        self.current, self.coming, leg._is_heard = leg, None, True
        return leg.state(time)

    def start_over(self) -> None:
        """What follows is another run, as after a clock has jumped back."""
        self.discard(self.coming)
        if self.current is not None:
            self._end(self.current)
        self.current = self.coming = None
        self._runs.append([])

    def finish(self) -> list[tuple[Fused, Leg]]:
        """Each run that had poses, with its last leg. A path without a scale is joined to none."""
        self.start_over()
        self._finisher.shutdown()
        runs: list[tuple[Fused, Leg]] = []
        for legs in self._runs:
            begun = len(runs)
            for leg, future in (each for each in legs if each[0].has_poses):
                fused, before = future.result(), runs[-1][0] if len(runs) > begun else None
                if before and all(each.tracking.navigation.metric for each in (before, fused)):
                    is_placed = runs.pop()[1].has_world
                    fused = joined(before, fused, leg.change, is_placed=is_placed)
                runs.append((fused, leg))
        return runs

    def _end(self, leg: Leg) -> None:
        leg._is_heard = False
        self._on_end(leg)
        self._runs[-1].append((leg, self._finisher.submit(leg.navigator.finish)))

    def discard(self, leg: Leg | None) -> None:
        if leg is not None:
            leg._is_heard = False
            self._on_end(leg)
            self._finisher.submit(leg.navigator._close)
