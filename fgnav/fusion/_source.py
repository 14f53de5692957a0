"""A kind of sensor: its keys, its messages, its factors and its checks, in one class."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import gtsam

from fgnav.errors import InputError
from fgnav.fusion._prediction import Prediction
from fgnav.solvers import SensorModel, Smoother, Transaction
from fgnav.solvers.internal import FrameChange, Parameter, PoseEstimate

KINDS: dict[str, type["Source"]] = {}
VELOCITY_ERROR = 2.0  # m/s, as at the end of a long outage


class Source(SensorModel):
    """The base of a navigator's sensors. A subclass needs only `add`.

    It joins the smoother as a `SensorModel` with its first message, and may have all of that
    class's methods. If it has a `kind`, a sources file may have tables of that name: their `file`
    has a column for each field of `message`, and their other keys are the constructor's options.

    Attributes:
        name: The one under which its messages are pushed, counted and reported.
        kind: The name of its table.
        time_offset: The seconds that are added to the time of each message as it is pushed.
        message: The type of its messages, such as a `NamedTuple`. Each has a `time` in seconds.
    """

    kind: ClassVar[str] = ""
    message: ClassVar[Any] = object
    time_offset = 0.0

    _sets_poses = False  # whether each of its messages gets a pose
    _measures_motion = False  # whether it joins poses at any times
    _gives_shape = False  # whether the path has a shape with it alone
    _lacks_scale = False  # whether that shape is in units of its own
    _places = False  # whether it measures positions in the world
    _needs_every_pose = True  # whether it may count on each pose being in the graph
    _needs_predictions = False  # whether it asks the others to `_predict`
    _is_linking = False  # whether its model has joined the smoother
    _is_lost = False  # whether it has yet to find itself in a map
    _patience = 2.0  # seconds of its silence, after which the others go on without it
    _backlog = 10_000  # messages that may wait

    def __init_subclass__(cls) -> None:
        if kind := vars(cls).get("kind"):
            known = KINDS.setdefault(kind, cls)
            if known.__module__.startswith("fgnav.") and known is not cls:
                raise InputError(f"fgnav has a kind of sensor {kind!r} of its own")
            KINDS[kind] = cls

    def __init__(self, name: str | None = None) -> None:
        self.name = name or self.kind or type(self).__name__.lower()

    def add(self, smoother: Smoother, message: Any) -> None:
        """Take in a message, most often by `smoother.measure`.

        Messages come in order of time, but for those that arrived later than the navigator's
        buffer. Raise `InputError` for one that cannot be used; it is then counted as dropped.
        """
        raise NotImplementedError

    def estimates(self, smoother: Smoother) -> Mapping[str, Parameter]:
        """What was estimated of the sensor, by name. One far from its prior is a reason."""
        return {}

    def warnings(self, smoother: Smoother) -> Iterable[str]:
        """What its user should know at the end."""
        return ()

    def _connect(self, smoother: Smoother, sources: Sequence["Source"]) -> None:
        """The navigator is being made, with these sources."""

    def _checked(self, message: Any) -> Any:
        """In the thread that pushes. Raises `InputError` for what no model should see."""
        if not isinstance(message, self.message):
            raise InputError(f"a {type(message).__name__} is none of its messages")
        numbers = message if isinstance(message, tuple) else ()
        if not all(math.isfinite(each) for each in numbers if isinstance(each, float)):
            raise InputError("a value is not finite")
        return message

    def _remember(self, message: Any) -> None:
        """In the thread that pushes: keep what `_predict` needs of the present."""

    def _links_from(self, time: float) -> bool:
        """Whether it can tie a new pose to the one at this time."""
        return False

    def _measures_turns(self) -> bool:
        return self._measures_motion

    def _may_skip(self, message: Any) -> bool:
        return False

    def _prepare(self, message: Any) -> Any:
        """In the front end's thread, in order of time: the work that needs no estimate."""
        return message

    def _before_pose(self, smoother: Smoother, time: float) -> None:
        """A pose at this time is next; or none is, and it is infinite."""

    def _add_poses(self, smoother: Smoother, message: Any) -> Sequence[PoseEstimate]:
        """In place of `add`, if it sets the poses."""
        raise NotImplementedError

    def _smoothed(self, smoother: Smoother, estimate: PoseEstimate) -> gtsam.Pose3:
        """One of the poses that it has set, as the graph stands."""
        return smoother.pose(estimate.key)

    def _after_pose(self, smoother: Smoother, estimate: PoseEstimate) -> None:
        """A pose has been estimated."""

    def _correction(self) -> FrameChange | None:
        """What leads from the graph's frame to the world, if it knows of a difference."""
        return None

    def _at_end(self, smoother: Smoother) -> Transaction | None:
        """What joins the final solve of a path without a camera."""
        return None

    def _usual_scene_depth(self) -> float:
        """In metres, the usual distance of what it sees."""
        return math.inf

    def _first_rotation(self) -> gtsam.Rot3 | None:
        """The body's, as far as it shows that before any pose."""
        return None

    def _predict(self, smoother: Smoother, steady: Prediction, key: int) -> Prediction | None:
        """What carries the newest estimate on, if it does better than a `steady` motion."""
        return None
