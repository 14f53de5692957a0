"""Self-contained HTML pages of plots."""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand

if TYPE_CHECKING:
    from fgnav.report._calibration import calibration_report
    from fgnav.report._floor import add_floor_map
    from fgnav.report._localization import localization_report
    from fgnav.report._navigation import navigation_report
    from fgnav.report._page import Report
    from fgnav.report._targets import add_targets
else:
    __getattr__ = on_demand(__name__)

__all__ = [
    "Report",
    "add_floor_map",
    "add_targets",
    "calibration_report",
    "localization_report",
    "navigation_report",
]
