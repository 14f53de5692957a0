"""What a sensor or a motion model can do on a smoother. Every method is optional."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats
from fgnav.errors import NoAnswerError
from fgnav.factors import Odometry
from fgnav.solvers._frame_change import FrameChange
from fgnav.solvers._gate import whitened
from fgnav.solvers._transaction import Transaction
from fgnav.solvers._verdict import Reason

if TYPE_CHECKING:
    from fgnav.solvers._smoother import Smoother

Link = tuple[Odometry | None, Transaction]


class Extrapolation(Odometry):
    """A step that continues the estimated velocity, as an IMU's does. It measures no distance."""


class Node(NamedTuple):
    """A pose of the smoother.

    Attributes:
        time: In seconds.
        pose: `world_T_body`: the estimate or, until it is committed, the starting value. While
            a new pose is being linked, it may be None.
        step: The motion that led to it, if a motion model predicted that.
    """

    time: float
    key: int
    pose: Any
    step: Odometry | None = None


@dataclass
class Start:
    """The prior on the first pose. Unless the user has `given` it, a model may change it.

    `covariance` is (6, 6) for a `Pose3`, in radians and then metres; for a `Pose2` it is (3, 3),
    in metres and then radians.
    """

    pose: Any
    covariance: Floats
    given: bool


class SensorModel:
    """The base of a sensor that has a state, or work to do between its measurements."""

    _is_level = False  # whether its factors keep the world's z up
    _needs_every_check = False  # whether no check of the tolerances may be put off
    _world_vectors = _world_points = ""  # the letters of its variables that move with the world

    def begin(self, smoother: "Smoother", first: Node, start: Start) -> Transaction | None:
        """The first pose is being added. Give the variables and priors that come with it."""
        return None

    def after_update(self, smoother: "Smoother") -> Transaction | None:
        """Look at the new estimate. This is asked again after each transaction that it gives."""
        return None

    def refine(self, smoother: "Smoother") -> Transaction | None:
        """`Smoother.smooth` was called. Give the factors that should be evaluated anew."""
        return None

    def tolerances(self) -> Mapping[str, ArrayLike] | None:
        """By key letter, how far a variable may move before your factors are too far from linear.

        The smoother takes the tightest of all models. Give the same object until they change.
        """
        return None

    def oldest_needed(self) -> float:
        """The time of the oldest pose that must stay in the graph, whatever the lag."""
        return math.inf

    def before_marginalizing(self, keys: Collection[int], time: float) -> None:
        """These variables are about to leave. `time` is that of the oldest pose that stays."""

    def reasons(self, smoother: "Smoother") -> Iterable[Reason]:
        """`Smoother.verdict` was called. Give all your evidence so far against the estimate."""
        return ()

    def _repair(self, error: NoAnswerError, changes: Transaction) -> bool:
        """As `Transaction.repair`, for any update that fails by what it added earlier."""
        return False

    def _centre_of_scale(self) -> Floats | None:
        """Its place on the body, while the path is in units of its own."""
        return None

    def _before_moving(self, smoother: "Smoother", change: FrameChange, moves: Transaction) -> None:
        """The world frame changes. Add what else must, beside the variables that `moves` resets."""


class MotionModel(SensorModel):
    """The base of a sensor that measures the motion between any two times."""

    # Beyond any sensor's mounting, clock and scales: what else may be off, as value and sigma.
    _calibration_priors: ClassVar[dict[str, tuple[float, float]]] = {}

    def link(self, smoother: "Smoother", before: Node, after: Node) -> Link | None:
        """The predicted step between two successive poses, and the factors that join them.

        None if the model knows nothing of that time. The transaction's variables leave with
        `after`. If a pose is put in between later, the factors are replaced by two new links.
        """
        return None

    def misfit(self, factor: Any, values: Any) -> Floats | None:
        """For the verdict: the residual (m,) of one of its links' factors at `values`, in sigmas.

        None if the factor is only an assumption, which no other sensor can contradict.
        """
        return whitened(factor, values)

    def _calibration_columns(self, factor: Any, jacobians: Mapping[int, Floats]) -> list[Floats]:
        """A factor's Jacobians by its `_calibration_priors`, from those by its own keys."""
        return []
