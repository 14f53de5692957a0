"""Makes region constraints take hold under iSAM2."""

import numpy as np

from fgnav.core.arrays import Bools
from fgnav.errors import InputError
from fgnav.factors import RegionFactor
from fgnav.solvers import Estimator

_ROUNDS, _ITERATIONS = 20, 3
_TOLERANCE = 1e-3  # of a wall's sigma


class RegionKeeper:
    """Updates an estimator so that its region factors act exactly where the estimate needs them.

    iSAM2 linearises a factor at a point that lags behind the estimate, so it misses a step
    across a border, in or out. The keeper compares each factor's linearisation with the estimate,
    and has it linearised again with the right walls until the two agree.

    Args:
        estimator: It may be shared. Poses may be marginalised or removed at any time.
        window: How many of the newest factors each update checks; None for all.
    """

    def __init__(self, estimator: Estimator, *, window: int | None = 10) -> None:
        if window is not None and window < 1:
            raise InputError(f"the window must be at least 1, not {window}")
        self._estimator, self._window = estimator, window
        self._factors: list[RegionFactor] = []

    def add(self, factor: RegionFactor) -> None:
        """Stage the factor in the estimator, and watch it."""
        if not isinstance(factor, RegionFactor):
            raise InputError(f"expected a RegionFactor, not {type(factor).__name__}")
        self._estimator.add_factor(factor)
        self._factors.append(factor)

    def update(self, *, iterations: int = 1) -> bool:
        """Call this instead of `Estimator.update`, or after it. False if walls did not settle."""
        estimator = self._estimator
        estimator.update(iterations=iterations)
        self._factors = [factor for factor in self._factors if estimator.has_factor(factor)]
        self._factors = self._factors[-self._window :] if self._window else self._factors
        try:
            for _ in range(_ROUNDS):
                wanted = [(factor, self._wanted(factor)) for factor in self._factors]
                if all(walls is None for _, walls in wanted):
                    return True
                for factor, walls in wanted:
                    factor._walls.forced = factor._walls.linearized if walls is None else walls
                    if walls is not None:
                        estimator.remove_factor(factor)
                        estimator.add_factor(factor)
                estimator.update(iterations=_ITERATIONS)
            return False
        finally:
            for factor in self._factors:
                factor._walls.forced = None

    def _wanted(self, factor: RegionFactor) -> Bools | None:
        """The walls that should push, if they are not those that do."""
        walls, pose = factor._walls, self._estimator.estimate(factor.keys()[0])
        if not walls.linearized.any() and walls.excess(pose).max() <= 0:
            return None
        excess = walls.linear_excess(pose) / factor._sigmas
        wanted = walls.linearized & (excess > -1e-9)
        # One new wall at a time: several at once would hold the pose where they meet.
        others = np.where(walls.linearized, 0.0, excess)
        wanted[others.argmax()] |= others.max() > _TOLERANCE
        return None if (wanted == walls.linearized).all() else wanted
