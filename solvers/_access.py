"""What fgnav's own front ends may ask of an estimator, beyond its public methods."""

from typing import Any

import gtsam

from fgnav.solvers._estimator import Estimator
from fgnav.solvers._tree import Summarize


def estimates_of(estimator: Estimator) -> gtsam.Values:
    return estimator._tree.best_estimate()


def is_damped(estimator: Estimator) -> bool:
    """Whether the last `solve` has left damping in the graph, which narrows its covariances."""
    return any(map(estimator.has_factor, estimator._damping.values()))


def release_damping(estimator: Estimator) -> None:
    """Have the next update take out what the last `solve` damped, on all variables."""
    estimator._converged = False


def linearized_at(estimator: Estimator, key: int) -> Any:
    """Where the next update of one iteration will linearise the variable, near enough."""
    if estimator._check_is_due():
        return estimator.estimate(key)
    return getattr(estimator._record.values, f"at{estimator._kind(key)}")(key)


def summarize_with(estimator: Estimator, summarize: Summarize) -> None:
    """Choose the factor that holds what marginalised variables leave behind."""
    estimator._summarize = summarize


def version_of(estimator: Estimator) -> int:
    """It changes whenever the estimate may have."""
    return estimator._version
