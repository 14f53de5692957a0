"""The pages for a camera's run and for a simulated flight."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.evaluation import Comparison
from fgnav.evaluation.internal import errors_between
from fgnav.report._chart import Chart, add_charts
from fgnav.report._page import ESTIMATE, SECOND, TRUTH, WARNING, Report, stretch_of
from fgnav.report._sensors import add_residuals
from fgnav.solvers.internal import Navigation

if TYPE_CHECKING:
    from fgnav.scenarios import Flight

_MOST_POINTS = 12_000
_FIRST_SHARE, _SETTLED = 0.1, 3  # of a run's poses; and times the median bound
_POINT_COLOUR, _DOUBTFUL_COLOUR, _FIX_COLOUR = "#9aa5b1", "#f2a0a0", "#2e7d32"


def navigation_report(
    navigation: Navigation,
    *,
    comparison: Comparison | None = None,
    table: Iterable[Sequence[object]] = (),
    loops: Sequence[tuple[int, int]] = (),
    points: Floats | None = None,
    residuals: Mapping[str, Floats] | None = None,
    fixes: Floats | None = None,
) -> Report:
    """The verdict, the path, the residuals, the 3-sigma bounds, and each frame's time and inliers.

    Args:
        comparison: With the truth, to which the path is then aligned.
        table: Rows to show below the path.
        loops: Pairs of frames, counted from 0, to be joined by a line.
        points: (n, 3) in the world frame, to be drawn under the path.
        residuals: For each sensor but the camera, rows of a time and a residual in sigmas.
        fixes: (n, 3), measured positions in the world frame, to be drawn beside the path.
    """
    has_camera = any(estimate.pixel_noise for estimate in navigation.estimates)
    report = Report("Camera motion" if has_camera else "The robot's path")
    report.verdict(navigation.verdict, times=navigation.online.times)
    unit = "m" if navigation.metric or comparison else "arbitrary units"
    _plot_path(report, navigation, comparison, unit, loops, points, fixes)
    report.section("Summary")
    report.table(table)
    report.warnings(navigation.warnings)
    _plot_bounds(report, navigation, comparison, unit)
    frames = np.arange(len(navigation.estimates))
    charts = [Chart("frame", "time per frame (ms)", from_zero=True)]
    seconds = navigation.frame_seconds
    charts[0].plot((np.arange(len(seconds)), 1e3 * seconds), ESTIMATE)
    if has_camera:
        charts.append(Chart("frame", "tracks", from_zero=True))
        inliers, returned = np.transpose([(e.inliers, e.returned) for e in navigation.estimates])
        charts[1].plot((frames, inliers), ESTIMATE, label="inliers")
        charts[1].plot((frames, returned), SECOND, label="returned in a loop")
    text = "Compiling is not counted in the time."
    add_charts(report, "Frames", text, charts, columns=len(charts), height=240)
    add_residuals(report, navigation, residuals or {})
    return report


def widest_axes(positions: Floats) -> list[int]:
    """The two world axes along which the path spreads most."""
    return sorted(np.argsort(np.ptp(positions, axis=0), kind="stable")[1:].tolist())


def _plot_path(
    report: Report,
    navigation: Navigation,
    comparison: Comparison | None,
    unit: str,
    loops: Sequence[tuple[int, int]],
    points: Floats | None,
    fixes: Floats | None,
) -> None:
    times, positions = navigation.smoothed.times, navigation.smoothed.positions
    points = np.zeros((0, 3)) if points is None else points[:: len(points) // _MOST_POINTS + 1]
    fixes = np.zeros((0, 3)) if fixes is None else fixes[:: len(fixes) // _MOST_POINTS + 1]
    if comparison is not None:
        drawn = positions, points, fixes
        positions, points, fixes = (_aligned(each, navigation, comparison) for each in drawn)
    # The points settle the plane of a straight path; the farthest would only shrink the map.
    bulk = np.quantile(points, [0.05, 0.95], axis=0) if len(points) else points
    plane = widest_axes(np.vstack([positions, bulk[: 2 * _is_straight(positions)]]))
    chart = Chart(*(f"{'xyz'[axis]} ({unit})" for axis in plane), equal=True)
    chart.plot(bulk[:, plane].T, "none")
    dots, path = points[:, plane].T, positions[:, plane].T
    chart.plot(dots, _POINT_COLOUR, style="dots", width=1.6, label="points", sets_limits=False)
    for reason in navigation.verdict.reasons:
        if stretch := stretch_of(reason, times):
            first, last = np.searchsorted(times, stretch).clip(0, len(times) - 1)
            chart.plot(path[:, first : last + 1], _DOUBTFUL_COLOUR, width=11, label="in doubt")
    chart.plot(path, ESTIMATE, width=2.5, label="estimate")
    # A fix that is far astray would shrink the path to a dot.
    near = np.abs(fixes - positions.mean(axis=0))[:, plane].max(axis=1) < 2 * np.ptp(path, 1).max()
    chart.plot(fixes[near][:, plane].T, "none")
    dots = fixes[:, plane].T
    chart.plot(dots, _FIX_COLOUR, style="dots", width=4, label="fixes", sets_limits=False)
    if comparison is not None:
        chart.plot(comparison.truth.positions[:, plane].T, TRUTH, style="dashed", label="truth")
    for pair in loops:
        chart.plot(path[:, list(pair)], SECOND, width=1.5)
    chart.plot(path[:, [max(p) for p in loops]], SECOND, style="dots", width=7, label="loop")
    chart.plot(path[:, list(navigation.breaks)], WARNING, style="dots", width=6, label="break")
    chart.plot(path[:, :1], ESTIMATE, style="dots", width=10, label="start")
    text = "Smoothed" + (f", after {comparison.alignment} alignment." if comparison else ".")
    if any(stretch_of(reason, times) is None for reason in navigation.verdict.reasons):
        text += " The verdict puts all of it in doubt."
    add_charts(report, "Path", text, [chart], height=480)
    if comparison is not None:
        chart, aligned = Chart("time (s)", "position error (m)", from_zero=True), comparison.aligned
        errors = np.linalg.norm(aligned.positions - comparison.truth.positions, axis=1)
        chart.plot((aligned.times - times[0], errors), ESTIMATE)
        add_charts(report, "Error against the truth", "", [chart], height=200)


def _is_straight(positions: Floats) -> bool:
    _, second, widest = np.sort(np.ptp(positions, axis=0))
    return bool(second <= 0.1 * widest)


def _aligned(points: Floats, navigation: Navigation, comparison: Comparison) -> Floats:
    """The points under the transform that put the path on the truth."""
    after = comparison.aligned.poses[0]
    before = navigation.smoothed.at(comparison.aligned.times[:1]).poses[0]
    local = comparison.scale * (points - before[:3, 3]) @ before[:3, :3]
    return np.asarray(local @ after[:3, :3].T + after[:3, 3])


def _plot_bounds(
    report: Report, navigation: Navigation, comparison: Comparison | None, unit: str
) -> None:
    online = navigation.online
    assert online.covariances is not None
    sigmas = np.sqrt(np.diagonal(online.covariances, axis1=1, axis2=2))
    text = "The 3-sigma bounds of each pose as known at its own time, on its own axes."
    if any(estimate.inliers for estimate in navigation.estimates):
        text += " They allow for a few pixels of error in the camera's calibration, and no more."
    errors, times = None, online.times - online.times[0]
    outline = np.append(times, times[::-1])
    if comparison is not None:
        frames = np.searchsorted(online.times, comparison.truth.times)
        # The online first pose would not do: its tilt is a guess, and would turn all the others.
        poses = np.linalg.solve(navigation.smoothed.poses[frames[0]], online.poses[frames])
        poses[:, :3, 3] *= comparison.scale
        sigmas[:, 3:] *= comparison.scale
        errors = errors_between(comparison.truth.poses[0] @ poses, comparison.truth.poses)
        text += " The lines are the errors, with the smoothed first pose put on the truth."
    text += " The start may lie beyond the axes."
    charts = []
    for column in (3, 4, 5, 0, 1, 2):
        axis, gain = "xyz"[column % 3], 1.0 if column >= 3 else np.degrees(1.0)
        chart = Chart("time (s)", f"{axis} ({unit})" if column >= 3 else f"about {axis} (degrees)")
        bound = 3 * gain * sigmas[:, column]
        area = outline, np.append(bound, -bound[::-1])
        chart.plot(area, ESTIMATE, style="area", sets_limits=False)
        reach = bound[(settled := _first_settled(bound)) :].max()
        if errors is not None:
            chart.plot((times[frames], gain * errors[:, column]), ESTIMATE, sets_limits=False)
            reach = (gain * np.abs(errors[frames >= settled, column])).max(initial=reach)
        chart.plot((times[[0, -1]], [-reach, reach]), "none")
        charts.append(chart)
    add_charts(report, "Uncertainty", text, charts, columns=3, height=220)


def _first_settled(bound: Floats) -> int:
    """The first pose after the start, at which little is known; that may last until it moves."""
    first = int(_FIRST_SHARE * len(bound))
    return first + int(np.argmax(bound[first:] <= _SETTLED * np.median(bound[first:])))


def flight_report(flight: "Flight") -> Report:
    """A simulated flight from above."""
    report = Report("Simulated flight")
    text = f"{len(flight.frames)} frames and {len(flight.landmarks)} landmarks, shaded by height."
    with report.figure("From above", text, height=6.5) as figure:
        axes = figure.subplots()
        x, y, z = flight.landmarks.T
        axes.scatter(x, y, c=z, s=2, cmap="summer", linewidths=0)
        axes.plot(*flight.truth.positions[:, :2].T, ".-", color=TRUTH, linewidth=1, label="camera")
        axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.legend()
    return report
