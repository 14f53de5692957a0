"""The errors and the report of `run` and `fuse`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fgnav.evaluation import Comparison, compare
from fgnav.factors import Trajectory
from fgnav.solvers.internal import Navigation
from fgnav.tracking import Tracking

if TYPE_CHECKING:
    from fgnav.cli._images import ImageSource
    from fgnav.report import Report

Table = list[tuple[str, object]]


def score(
    result: Navigation, truth: Trajectory | None, results: dict[str, Any], table: Table
) -> Comparison | None:
    """Add the errors against the truth, if there is one, to the results and the table."""
    if truth is None or truth.covers(result.smoothed.times).sum() < 2:
        return None
    found = compare(result.smoothed, truth, alignment="rigid" if result.metric else "similarity")
    for name in ("ate", "rpe_position", "rpe_rotation", "alignment"):
        results[name] = getattr(found, name)
    table.append(("ATE", f"{found.ate:.4f} m after {found.alignment} alignment"))
    table.append(("RPE", f"{found.rpe_position:.4f} m, {found.rpe_rotation:.5f} rad"))
    return found


def run_report(
    tracking: Tracking,
    comparison: Comparison | None,
    table: Table,
    results: dict[str, Any],
    images: "ImageSource | None",
) -> "Report":
    from fgnav.report import add_targets, navigation_report
    from fgnav.report.internal import add_samples

    navigation = replace(tracking.navigation, warnings=tuple(results["warnings"]))
    report = navigation_report(
        navigation, comparison=comparison, table=table, loops=results.get("loops", ())
    )
    if "targets" in results:
        add_targets(report, tracking)
    add_samples(report, images.samples if images else {})
    return report
