"""Self-contained HTML pages of plots."""

from fgnav.report._navigation import flight_report, navigation_report
from fgnav.report._page import Report

__all__ = ["Report", "flight_report", "navigation_report"]
