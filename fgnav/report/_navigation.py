"""The pages for a camera's run and for a simulated flight."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.evaluation import Comparison
from fgnav.evaluation.internal import errors_between
from fgnav.report._page import ESTIMATE, SECOND, TRUTH, WARNING, Report
from fgnav.solvers.internal import Navigation

if TYPE_CHECKING:
    from fgnav.scenarios import Flight


def navigation_report(
    navigation: Navigation,
    *,
    comparison: Comparison | None = None,
    table: Iterable[Sequence[object]] = (),
    loops: Sequence[tuple[int, int]] = (),
) -> Report:
    """The path, its errors within their 3-sigma bounds, and the time and inliers of each frame.

    `loops` are pairs of frames to be joined by a line.
    """
    report = Report("Camera motion")
    report.verdict(navigation.verdict)
    report.table(table)
    report.warnings(navigation.warnings)
    unit = "m" if navigation.metric or comparison else "arbitrary units"
    _plot_path(report, navigation, comparison, unit, loops)
    _plot_bounds(report, navigation, comparison, unit)
    with report.figure("Frames", "Compiling is not counted in the time.", height=2.8) as figure:
        has_camera = any(estimate.pixel_noise for estimate in navigation.estimates)
        timing, *others = figure.subplots(1, 1 + has_camera, squeeze=False)[0]
        timing.plot(1e3 * navigation.frame_seconds, color=ESTIMATE, linewidth=1)
        timing.set(xlabel="frame", ylabel="time per frame (ms)", ylim=(0, None))
        for tracks in others:
            tracks.plot([e.inliers for e in navigation.estimates], color=ESTIMATE, label="inliers")
            tracks.plot([e.returned for e in navigation.estimates], color=SECOND, label="returned")
            tracks.set(xlabel="frame", ylabel="tracks")
            tracks.legend()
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
) -> None:
    path = navigation.smoothed if comparison is None else comparison.aligned
    text = "Smoothed" + (f", after {comparison.alignment} alignment." if comparison else ".")
    with report.figure("Path", text, height=4.8) as figure:
        axes: Any = figure.subplots(1, 2 if comparison else 1, squeeze=False)[0]
        plane = widest_axes(path.positions)
        if comparison:
            truth = comparison.truth.positions
            axes[0].plot(
                *truth[:, plane].T, "--", color=TRUTH, linewidth=1, label="truth", zorder=3
            )
            frames = np.searchsorted(navigation.smoothed.times, path.times)
            axes[1].plot(frames, np.linalg.norm(path.positions - truth, axis=1), color=ESTIMATE)
            axes[1].set(xlabel="frame", ylabel="position error (m)", ylim=(0, None))
        points = path.positions[:, plane]
        axes[0].plot(*points.T, color=ESTIMATE, linewidth=2, label="estimate")
        axes[0].plot(*points[0], "o", color=ESTIMATE, label="start")
        breaks = np.isin(path.times, navigation.smoothed.times[list(navigation.breaks)])
        if breaks.any():
            axes[0].plot(*points[breaks].T, "x", color=WARNING, label="break")
        ends = np.searchsorted(path.times, navigation.smoothed.times[np.array(loops, int)])
        for index, pair in enumerate(ends.clip(0, len(path) - 1)):
            axes[0].plot(
                *points[pair].T, color=SECOND, linewidth=1, label=None if index else "loop"
            )
        axes[0].set(xlabel=f"{'xyz'[plane[0]]} ({unit})", ylabel=f"{'xyz'[plane[1]]} ({unit})")
        axes[0].set_aspect("equal", adjustable="datalim")
        axes[0].legend()


def _plot_bounds(
    report: Report, navigation: Navigation, comparison: Comparison | None, unit: str
) -> None:
    online = navigation.online
    assert online.covariances is not None
    sigmas = np.sqrt(np.diagonal(online.covariances, axis1=1, axis2=2))
    text = "The 3-sigma bounds of each pose as known at its own time, on its own axes."
    errors, frames = None, np.arange(len(online))
    if comparison is not None:
        frames = np.searchsorted(online.times, comparison.truth.times)
        poses, truth = online.poses[frames], comparison.truth.poses
        poses[:, :3, 3] *= comparison.scale
        sigmas[:, 3:] *= comparison.scale
        errors = errors_between(np.linalg.solve(poses[0], poses), np.linalg.solve(truth[0], truth))
        text += " The lines are the errors, with the first pose put on the truth."
    with report.figure("Uncertainty", text, height=4.4) as figure:
        grid: Any = figure.subplots(2, 3, sharex=True)
        for column, axes in enumerate(grid[::-1].ravel()):
            gain = 1.0 if column >= 3 else np.degrees(1.0)
            bound = 3 * gain * sigmas[:, column]
            axes.fill_between(
                range(len(bound)), -bound, bound, color=ESTIMATE, alpha=0.2, linewidth=0
            )
            if errors is not None:
                axes.plot(frames, gain * errors[:, column], color=ESTIMATE, linewidth=1)
            axis = "xyz"[column % 3]
            axes.set_ylabel(f"{axis} ({unit})" if column >= 3 else f"about {axis} (degrees)")
        figure.supxlabel("frame", fontsize=9)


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
