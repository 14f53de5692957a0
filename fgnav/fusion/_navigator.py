"""The navigator: measurements are pushed in, and a pose is there at once."""

import math
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from queue import SimpleQueue
from time import monotonic
from typing import TYPE_CHECKING, Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import positive
from fgnav.errors import FgnavError, InputError
from fgnav.fusion._cameras import Cameras
from fgnav.fusion._graph import Graph
from fgnav.fusion._listener import Listener, Progress
from fgnav.fusion._messages import DetectedFrame, Shot
from fgnav.fusion._ordering import Entry, Ordering
from fgnav.fusion._prediction import Prediction
from fgnav.fusion._results import Fused, conclude
from fgnav.fusion._source import Source
from fgnav.fusion._state import Present, State
from fgnav.solvers import Smoother
from fgnav.solvers.internal import PoseEstimate, is_placed

if TYPE_CHECKING:
    from fgnav.vision import PlaceMap

_LAG_WITHOUT_LOOPS = 60.0  # seconds
_BEHIND = 16  # frames that wait, for each one in a row that is skipped
_SWITCH_INTERVAL = 5e-4  # seconds for which a thread keeps Python's lock; 5 ms is too long a wait
_UNKNOWN = np.diag(np.repeat([math.pi, 1e4], 3) ** 2)
_KINDS_FIRST = ("imu", "wheels", "odometry")


class Navigator:
    """Estimates a robot's motion from any mix of sensors, while it moves.

    Args:
        sources: Its sensors, in any order and each with a name of its own.
        lag: The seconds that stay in the graph; `math.inf` for all. By default that is a minute
            without a camera, and 30 s with images in metres, whose loops close beyond it. One
            camera alone, or tracks without images, keep all.
        start, start_sigmas: The first pose, as for a `Smoother`. By default fixes place the path,
            and without them it begins at the origin.
        rate: The poses a second, where no camera sets their times.
        buffer: The seconds for which a message waits for earlier ones. Within it, the order of
            arrival changes nothing.
        threaded: If False, `push` does the work itself and nothing is skipped, as suits a test or
            a simulation. It must then be called by one thread at a time.
        on_pose: Is given each pose as soon as it is estimated, in the estimator's thread.
        listeners: Are told of each image and each pose, as a `fgnav.view.Viewer` is.
        map: Of earlier runs. Once the first camera has found itself there, that is the world.
        makes_map: Whether the result is to have a map: of this run, joined with the one given.

    Attributes:
        smoother: The graph. With threads, use it only in `on_pose` and after `finish`.

    Raises:
        InputError: There is no source, two have one name, an option is out of range, or there is a
            map and no camera.
    """

    def __init__(
        self,
        sources: Iterable[Source],
        *,
        lag: float | None = None,
        start: gtsam.Pose3 | None = None,
        start_sigmas: ArrayLike | None = None,
        rate: float = 10.0,
        buffer: float = 0.02,
        threaded: bool = True,
        on_pose: Callable[[PoseEstimate], None] | None = None,
        listeners: Iterable[Listener] = (),
        map: "PlaceMap | None" = None,
        makes_map: bool = False,
    ) -> None:
        self._sources = _in_order(list(sources))
        self._ranks = {source.name: rank for rank, source in enumerate(self._sources)}
        if not 0 <= buffer < math.inf:
            raise InputError(f"buffer must be zero or more seconds, not {buffer}")
        cameras = next((each for each in self._sources if isinstance(each, Cameras)), None)
        if cameras is None and (map is not None or makes_map):
            raise InputError("a map is made of a camera's images, and there is no camera")
        if chooses_lag := lag is None:
            lag = _LAG_WITHOUT_LOOPS if cameras is None else math.inf
        self.smoother = Smoother(
            lag=None if lag == math.inf else lag, start=start, start_sigmas=start_sigmas
        )
        self._graph = Graph(
            self._sources,
            self.smoother,
            has_start=start is not None,
            rate=positive(rate, "rate"),
            on_pose=self._publish,
        )
        self._listeners = tuple(listeners)
        needs_places = (
            map or makes_map or any(getattr(each, "_needs_places", 0) for each in self._listeners)
        )
        if cameras is not None and (needs_places or chooses_lag or self.smoother.lag):
            is_light = cameras._options.get("method", "lba").startswith("lba")
            cameras._remember_places(map, chooses_lag=chooses_lag and is_light)
        self._makes_map = makes_map
        self._ordering = Ordering(buffer, sources=len(self._sources))
        self._on_pose, self._is_open = on_pose, True
        self._raises = False  # whether a bad message is an error, as it is in a recording
        self._wants_state = threaded  # without threads, predictions are made once one is asked for
        self._predicts = True  # whether the sources must keep what a prediction needs
        self._present: Present | None = None
        self._waiting, self._skipped = Counter[Source](), Counter[Source]()
        self._drops = Counter[tuple[str, str]]()
        self._failure: BaseException | None = None
        self._arrival, self._state_lock = threading.Condition(), threading.Lock()
        self._prepared = SimpleQueue[tuple[Source, Any] | None]()
        loops = (self._run_front_end, self._run_estimator) if threaded else ()
        self._threads = [threading.Thread(target=loop, daemon=True) for loop in loops]
        if threaded:
            sys.setswitchinterval(min(sys.getswitchinterval(), _SWITCH_INTERVAL))
        for thread in self._threads:
            thread.start()

    @property
    def dropped(self) -> Mapping[str, int]:
        """For each source, how many messages were bad, too late, or could not be kept up with."""
        counts = dict.fromkeys(self._ranks, 0)
        with self._arrival:
            for (name, _), count in self._drops.items():
                counts[name] += count
        return counts

    def push(self, source: str, message: Any) -> None:
        """Take in a sensor's message, from any thread and in any order. It does not wait.

        A message that cannot be used is counted in `dropped`. Do not change its arrays afterwards.

        Raises:
            InputError: No source has that name, or the navigator has finished.
        """
        if source not in self._ranks:
            raise InputError(f"there is no source {source!r}; there are {', '.join(self._ranks)}")
        if not self._is_open:
            raise InputError("the navigator has finished")
        own = self._sources[self._ranks[source]]
        try:
            self._take(own, own._checked(_stamped(message, own.time_offset)))
        except InputError as error:
            self._drop(own, error)
        while not self._threads and (entry := self._ordering.due(0.0)):
            self._estimate(self._prepare(entry))

    def state(self, time: float | None = None) -> State | None:
        """The body at `time`, by default that of the newest message; None before the first.

        It does not wait for the estimator. A time before the newest pose is extrapolated back.

        Raises:
            InputError: The time is not finite.
            Exception: Whatever has stopped the estimator's threads.
        """
        if self._failure is not None:
            raise self._failure
        if time is not None and not math.isfinite(time):
            raise InputError(f"the time must be finite, not {time}")
        if not self._wants_state:
            self._wants_state = True
            self._publish(None)
        with self._state_lock:
            if self._present is None:
                if not math.isfinite(self._ordering.newest):
                    return None
                self._present = Present(self._at_rest())
            return self._present.at(self._ordering.newest if time is None else time)

    def finish(self) -> Fused:
        """Use all that has been pushed, smooth the path, and judge it.

        Raises:
            NoAnswerError: No pose could be estimated.
        """
        self._close()
        return conclude(self._graph, self._drops, is_causal=True, makes_map=self._makes_map)

    def _trust(self) -> None:
        """For a recording, which its reader has checked: what is bad all the same is an error."""
        self._raises, self._ordering.leap = True, math.inf
        self._predicts = any(source._needs_predictions for source in self._sources)

    def _close(self) -> None:
        with self._arrival:
            self._is_open, strays = False, self._ordering.close()
            self._arrival.notify()
        self._drop_strays(strays)
        for thread in self._threads:
            thread.join()
        while entry := self._ordering.due(0.0):
            self._estimate(self._prepare(entry))
        if self._failure is not None:
            raise self._failure
        self._graph.close()

    def _take(self, source: Source, message: Any) -> None:
        with self._arrival:
            if self._waiting[source] >= source._backlog and self._threads:
                raise InputError("the estimator was too far behind")
            self._waiting[source] += 1
            now = monotonic() if self._threads else math.inf
            taken, strays = self._ordering.add(message.time, self._ranks[source.name], message, now)
            with self._state_lock:
                for entry in taken if self._predicts or self._wants_state else ():
                    self._sources[entry.rank]._remember(entry.message)
            self._arrival.notify()
        self._drop_strays(strays)

    def _drop_strays(self, strays: list[Entry]) -> None:
        for entry in strays:
            self._drop(
                self._sources[entry.rank], InputError("its stamp lies far ahead of all others"), 1
            )

    def _drop(self, source: Source, cause: FgnavError, waiting: int = 0) -> None:
        if self._raises:
            raise cause
        with self._arrival:
            self._waiting[source] -= waiting
            known = [text for name, text in self._drops if name == source.name]
            is_new = str(cause) not in known and len(known) >= 3  # causes may hold numbers
            self._drops[source.name, "other causes" if is_new else str(cause)] += 1

    def _prepare(self, entry: Entry) -> tuple[Source, Any] | None:
        source = self._sources[entry.rank]
        try:
            is_behind = self._threads and self._skipped[source] < self._waiting[source] // _BEHIND
            if is_behind and source._may_skip(entry.message):
                self._skipped[source] += 1
                raise InputError("it was skipped, as the estimator had fallen behind")
            self._skipped[source] = 0
            prepared = source._prepare(entry.message)
            for listener in self._listeners if isinstance(entry.message, Shot) else ():
                listener.on_image(entry.message, prepared.frame)
            return source, prepared
        except InputError as error:
            self._drop(source, error, 1)
            return None

    def _estimate(self, prepared: tuple[Source, Any] | None) -> None:
        if prepared is not None:
            try:
                self._graph.add(*prepared)
            except FgnavError as error:
                self._drop(prepared[0], error)
            with self._arrival:
                self._waiting[prepared[0]] -= 1

    def _run_front_end(self) -> None:
        try:
            while entry := self._next_due():
                if prepared := self._prepare(entry):
                    self._prepared.put(prepared)
        except BaseException as error:
            self._failure = error
        self._prepared.put(None)

    def _next_due(self) -> Entry | None:
        with self._arrival:
            while not (entry := self._ordering.due(monotonic())) and self._is_open:
                self._arrival.wait(min(self._ordering.patience(monotonic()), 1.0))
            return entry

    def _run_estimator(self) -> None:
        try:
            while prepared := self._prepared.get():
                self._estimate(prepared)
        except BaseException as error:
            self._failure = error

    def _at_rest(self) -> Prediction:
        """Before the first pose, only gravity may be known."""
        rotations = (source._first_rotation() for source in self._sources)
        pose = gtsam.Pose3(next(filter(None, rotations), gtsam.Rot3()), np.zeros(3))
        return Prediction(self._ordering.newest, pose, _UNKNOWN, np.zeros(6))

    def _publish(self, estimate: PoseEstimate | None) -> None:
        if self._wants_state and self._graph.estimates:
            prediction, change = self._graph.prediction(), self._graph.change
            is_found = is_placed(self.smoother) and not self._graph.is_lost
            with self._state_lock:
                self._present = self._present or Present(prediction)
                self._present.replace(prediction, change, is_found)
        if estimate is not None and self._on_pose is not None:
            self._on_pose(estimate)
        for listener in self._listeners:
            if estimate is not None:
                listener.on_pose(Progress(self._graph, estimate))


def _in_order(sources: list[Source]) -> list[Source]:
    """What measures the motion comes first, and what sets a pose last, as it needs the others."""
    if not sources or not all(isinstance(source, Source) for source in sources):
        raise InputError("a navigator needs one or more of the class Source")
    if twice := [name for name, count in Counter(s.name for s in sources).items() if count > 1]:
        raise InputError(f"two sources are named {twice[0]!r}; give each a name of its own")
    kinds = {kind: rank for rank, kind in enumerate(_KINDS_FIRST)}
    return sorted(sources, key=lambda s: (s._sets_poses, kinds.get(s.kind, len(kinds)), s.name))


def _stamped(message: Any, offset: float) -> Any:
    if not (isinstance(time := getattr(message, "time", None), Real) and math.isfinite(time)):
        raise InputError("it has no finite time")
    if not offset:
        return message
    shifted = message.time + offset
    if isinstance(message, DetectedFrame):
        return message._replace(frame=replace(message.frame, time=shifted))
    return getattr(message, "_replace", partial(replace, message))(time=shifted)
