"""What has left a window, kept so that one solve at the end can smooth the whole path."""

from collections.abc import Sequence
from typing import Any

from fgnav.solvers._estimator import Estimator
from fgnav.solvers._record import Factor
from fgnav.solvers._transaction import Transaction


class Past:
    """Steps then cost what they do under a lag, and the result is that of a graph without one."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self.values: dict[int, Any] = {}
        self.factors: dict[int, Factor] = {}  # by id
        self._summaries: dict[int, Factor] = {}  # by id: those in the graph that stand for them

    def marginalize(self, keys: Sequence[int]) -> None:
        estimator = self._estimator
        values = {key: estimator.estimate(key) for key in keys}
        known, priors = estimator._record.factors, list(estimator._priors)
        leaving = {i: known[i] for key in keys for i in estimator._tree.factors_on(key)}
        estimator.marginalize(keys)
        self.values |= values
        self.factors |= {i: f for i, f in leaving.items() if self._summaries.pop(i, None) is None}
        self._summaries |= {
            id(new): new for new in estimator._priors if all(new is not old for old in priors)
        }

    def restored(self) -> Transaction:
        summaries = list(self._summaries.values())
        return Transaction(
            list(self.factors.values()), variables=self.values, removed=summaries, source="the past"
        )
