"""The one estimator over iSAM2. It knows no sensor."""

from fgnav.solvers._estimator import Estimator, SolveResult

__all__ = ["Estimator", "SolveResult"]
