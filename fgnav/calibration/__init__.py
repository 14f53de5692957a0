"""Calibration of a parallel robot from a camera's view of its legs."""

from fgnav.calibration._calibrator import Calibration, Calibrator, calibrate
from fgnav.calibration._checks import displacement_gaps, straightness
from fgnav.calibration._four_steps import FourSteps, four_steps
from fgnav.calibration._matching import find_edges
from fgnav.calibration._mechanisms import I4, LINEAR_DELTA
from fgnav.calibration._observations import rod_axes
from fgnav.factors.internal import Leg, Mechanism, RodAxes, RodEdges

__all__ = [
    "I4",
    "LINEAR_DELTA",
    "Calibration",
    "Calibrator",
    "FourSteps",
    "Leg",
    "Mechanism",
    "RodAxes",
    "RodEdges",
    "calibrate",
    "displacement_gaps",
    "find_edges",
    "four_steps",
    "rod_axes",
    "straightness",
]
