"""What has left a window, kept so that one solve at the end can smooth the whole path."""

from collections.abc import Sequence
from dataclasses import dataclass

import gtsam

from fgnav.solvers._estimator import Estimator
from fgnav.solvers._record import Factor
from fgnav.solvers._transaction import Transaction


class Past:
    """Steps then cost what they do under a lag, and the result is that of a graph without one."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self.values, self.kinds = gtsam.Values(), dict[int, str]()
        self.factors: dict[int, Factor] = {}  # by id
        self._summaries: dict[int, Factor] = {}  # by id: those in the graph that stand for them

    def marginalize(self, keys: Sequence[int]) -> None:
        estimator, record = self._estimator, self._estimator._record
        values = record.values.extract(keys).retract(estimator._tree.isam.getDelta())
        kinds, priors = {key: record.kinds[key] for key in keys}, list(estimator._priors)
        leaving = {i: record.factors[i] for key in keys for i in estimator._tree.factors_on(key)}
        estimator.marginalize(keys)
        self.values.insert(values)
        self.kinds |= kinds
        self.factors |= {i: f for i, f in leaving.items() if self._summaries.pop(i, None) is None}
        self._summaries |= {
            id(new): new for new in estimator._priors if all(new is not old for old in priors)
        }

    def restored(self) -> Transaction:
        factors, summaries = list(self.factors.values()), list(self._summaries.values())
        return _Restored(factors, removed=summaries, source="the past", past=self)


@dataclass(eq=False, kw_only=True)
class _Restored(Transaction):
    past: Past

    def _stage(self, estimator: Estimator) -> None:
        estimator._staged.values.insert(self.past.values)
        estimator._staged.kinds |= self.past.kinds
        super()._stage(estimator)
