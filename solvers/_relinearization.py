"""When the estimator linearises anew: the tightest of the tolerances that the models declare."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from fgnav.solvers._estimator import Estimator
from fgnav.solvers._models import SensorModel
from fgnav.solvers._tree import DEFAULT_THRESHOLD

_BUDGET = 20  # variables an update
_MOST_SKIPPED = 10  # updates


class Relinearization:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._declared: list[Mapping[str, ArrayLike]] = []

    def follow(self, models: Sequence[SensorModel]) -> None:
        """Letters that no model declares keep the estimator's own thresholds."""
        declared = [own for model in models if (own := model.tolerances())]
        if list(map(id, declared)) == list(map(id, self._declared)):
            return
        self._declared, estimator = declared, self._estimator
        tightest = {
            letter: reduce(
                np.minimum, [np.asarray(own[letter]) for own in declared if letter in own]
            )
            for letter in set().union(*declared)
        }
        before = estimator.relinearize_threshold
        estimator.relinearize_threshold = {
            **(before if isinstance(before, Mapping) else {}),
            **tightest,
        }
        if "x" in tightest:  # poses that may turn ten times as far are checked a tenth as often
            turn = np.ravel(tightest["x"])[0] / DEFAULT_THRESHOLD
            estimator.relinearize_skip = round(float(np.clip(turn, 1, _MOST_SKIPPED)))
        if not any(model._needs_every_check for model in models):
            estimator.relinearize_budget = round(_BUDGET / estimator.relinearize_skip**0.5)
