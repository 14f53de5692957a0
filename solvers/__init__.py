"""The smoother that all sensors share, and the estimator under it. Neither knows a sensor."""

from fgnav.solvers._batch import SolveResult
from fgnav.solvers._estimator import Estimator
from fgnav.solvers._models import MotionModel, Node, SensorModel, Start
from fgnav.solvers._parameters import Parameter
from fgnav.solvers._smoother import Smoother
from fgnav.solvers._transaction import Outcome, Transaction
from fgnav.solvers._verdict import Reason, Verdict

__all__ = [
    "Estimator",
    "MotionModel",
    "Node",
    "Outcome",
    "Parameter",
    "Reason",
    "SensorModel",
    "Smoother",
    "SolveResult",
    "Start",
    "Transaction",
    "Verdict",
]
