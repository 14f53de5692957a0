"""Self-contained HTML pages of plots."""

from fgnav.report._calibration import calibration_report
from fgnav.report._localization import localization_report
from fgnav.report._navigation import navigation_report
from fgnav.report._page import Report
from fgnav.report._targets import add_targets

__all__ = [
    "Report",
    "add_targets",
    "calibration_report",
    "localization_report",
    "navigation_report",
]
