"""Calibration of a parallel robot from a camera's view of its legs."""

from fgnav.calibration._calibrator import Calibrator, calibrate
from fgnav.calibration._checks import displacement_gaps, straightness
from fgnav.calibration._faults import Fault
from fgnav.calibration._firmware import PrinterSettings, printer_settings
from fgnav.calibration._four_steps import FourSteps, four_steps
from fgnav.calibration._matching import find_edges
from fgnav.calibration._mechanisms import I4, LINEAR_DELTA, ROTARY_DELTA, STEWART
from fgnav.calibration._observations import rod_axes
from fgnav.calibration._result import Calibration
from fgnav.factors.internal import CrankLeg, ExtendingLeg, Leg, Mechanism, RodAxes, RodEdges

__all__ = [
    "I4",
    "LINEAR_DELTA",
    "ROTARY_DELTA",
    "STEWART",
    "Calibration",
    "Calibrator",
    "CrankLeg",
    "ExtendingLeg",
    "Fault",
    "FourSteps",
    "Leg",
    "Mechanism",
    "PrinterSettings",
    "RodAxes",
    "RodEdges",
    "calibrate",
    "displacement_gaps",
    "find_edges",
    "four_steps",
    "printer_settings",
    "rod_axes",
    "straightness",
]
