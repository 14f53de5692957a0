"""An active-set method for the regions' inequality constraints, on top of iSAM2."""

import numpy as np

from fgnav.core.arrays import Bools
from fgnav.errors import InputError
from fgnav.factors import RegionFactor
from fgnav.solvers import Estimator, SensorModel, Smoother, Transaction
from fgnav.solvers.internal import smoother_of

_ROUNDS, _ITERATIONS = 20, 3  # changes of the active set, and iSAM2 updates after each
_TOLERANCE = 1e-3  # of a wall's sigma


class RegionKeeper:
    """Updates an estimator so that its region factors act exactly where the estimate needs them.

    iSAM2 linearises a factor at a point that lags behind the estimate, so it misses a step
    across a border, in or out. The keeper compares each factor's linearisation with the estimate,
    and has it linearised again with the right walls until the two agree.

    Args:
        estimator: A `Smoother`, or an `Estimator`. Poses may be marginalised or removed.
        window: How many of the newest factors each update checks; None for all.

    Raises:
        InputError: The window is less than 1.
    """

    def __init__(self, estimator: Estimator | Smoother, *, window: int | None = 10) -> None:
        if window is not None and window < 1:
            raise InputError(f"the window must be at least 1, not {window}")
        self._smoother = smoother_of(estimator)
        self._active_set = self._smoother.add(ActiveSet(self._smoother.estimator, window))

    def add(self, factor: RegionFactor) -> None:
        """Stage the factor in the estimator, and check it from the next update on.

        Raises:
            InputError: It is not a `RegionFactor`.
        """
        if not isinstance(factor, RegionFactor):
            raise InputError(f"expected a RegionFactor, not {type(factor).__name__}")
        self._smoother.estimator.add_factor(factor)
        self._active_set.factors.append(factor)

    def update(self, *, iterations: int = 1) -> bool:
        """Call this instead of `Estimator.update`, or after it.

        Returns false if the set of active constraints was still changing after 20 rounds. Every
        commit of the smoother does the same.
        """
        self._smoother.commit(Transaction(iterations=iterations), strict=True)
        return self._active_set.settled


class ActiveSet(SensorModel):
    """Watches the newest region factors after each update."""

    def __init__(self, estimator: Estimator, window: int | None) -> None:
        self._estimator, self._window = estimator, window
        self.factors: list[RegionFactor] = []
        self.settled = True
        self._rounds = 0

    def after_update(self, smoother: Smoother) -> Transaction | None:
        factors = [factor for factor in self.factors if self._estimator.has_factor(factor)]
        self.factors = factors[-self._window :] if self._window else factors
        wanted = [(factor, self._wanted(factor)) for factor in self.factors]
        stale = [factor for factor, walls in wanted if walls is not None]
        self.settled = not stale
        self._rounds = self._rounds + 1 if stale and self._rounds < _ROUNDS else 0
        for factor, walls in wanted:
            held = factor._walls.linearized if walls is None else walls
            factor._walls.forced = held if self._rounds else None
        if not self._rounds:
            return None
        return Transaction(stale, removed=list(stale), iterations=_ITERATIONS, source="a region")

    def _wanted(self, factor: RegionFactor) -> Bools | None:
        """The walls that should be active, or None if those are active already."""
        walls, pose = factor._walls, self._estimator.estimate(factor.keys()[0])
        if not walls.linearized.any() and walls.excess(pose).max() <= 0:
            return None
        excess = walls.linear_excess(pose) / factor._sigmas
        wanted = walls.linearized & (excess > -1e-9)
        # One new wall at a time: several at once would hold the pose where they meet.
        others = np.where(walls.linearized, 0.0, excess)
        wanted[others.argmax()] |= others.max() > _TOLERANCE
        return None if (wanted == walls.linearized).all() else wanted
