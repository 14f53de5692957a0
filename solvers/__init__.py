"""The one estimator over iSAM2. It knows no sensor."""

from fgnav.solvers._batch import SolveResult
from fgnav.solvers._estimator import Estimator

__all__ = ["Estimator", "SolveResult"]
