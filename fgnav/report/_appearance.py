"""The pages of `fgnav appearance` and of the room scenario."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from fgnav.appearance import Atlas, HeadingResult, HeldOut
from fgnav.appearance.internal import INSIDE_95
from fgnav.core.arrays import Floats
from fgnav.factors import AppearanceFix
from fgnav.report._page import ESTIMATE, SECOND, TRUTH, WARNING, Report
from fgnav.scenarios import Survey

Rows = Sequence[Sequence[object]]

_LISTED = 200


def training_report(atlas: Atlas, rows: Rows, header: Sequence[str]) -> Report:
    report = Report("Appearance: training")
    report.table(rows, header=header)
    report.warnings(atlas.warnings)
    text = (
        "A line joins each true position, a circle, to its estimate, a cross. On the right each "
        "position was held out; red crosses were refused."
    )
    for name, held_out in atlas.held_out.items():
        with report.figure(f"Errors in {name}", text, height=5.3) as figure:
            trained, held = figure.subplots(1, 2, sharex=True, sharey=True)
            _error_map(trained, held_out, held_out.fitted, "Trained on")
            _error_map(held, held_out, held_out.estimates, "Held out")
            held.plot(*held_out.estimates[~held_out.accepted].T, "x", color=WARNING)
        with report.figure(f"Size of the held-out errors in {name}", height=3.2) as figure:
            where, sizes = figure.subplots(1, 2)
            order = held_out.errors.argsort()
            dots = where.scatter(*held_out.positions[order].T, c=held_out.errors[order], s=22)
            figure.colorbar(dots, label="error")
            where.set(aspect="equal", xlabel="x", ylabel="y")
            sizes.hist(held_out.errors, bins=40, color=ESTIMATE)
            sizes.set(xlabel="error", ylabel="images")
    return report


def _error_map(axes: Any, held_out: HeldOut, estimates: Floats, title: str) -> None:
    lines = np.stack([held_out.positions, estimates], axis=1)
    axes.add_collection(LineCollection(list(lines), colors=SECOND, linewidths=1))
    axes.plot(*held_out.positions.T, "o", color=TRUTH, fillstyle="none", ms=5, mew=0.5)
    axes.plot(*estimates.T, "+", color=ESTIMATE, ms=4, mew=0.7)
    error = np.linalg.norm(estimates - held_out.positions, axis=1).mean()
    axes.set(aspect="equal", xlabel="x", ylabel="y", title=f"{title}: mean error {error:.3g}")


def fixes_report(
    atlas: Atlas, files: Sequence[object], fixes: Sequence[AppearanceFix], rows: Rows
) -> Report:
    report = Report("Appearance: positions")
    report.table(rows)
    text = "Accepted images with their 95% ellipses, over the trained positions in grey."
    with report.figure("Map", text, height=6) as figure:
        axes = _trained_area(figure.add_subplot(), atlas)
        angles = np.linspace(0, 2 * np.pi, 40)
        circle = np.sqrt(INSIDE_95) * np.column_stack([np.cos(angles), np.sin(angles)])
        good = [fix for fix in fixes if fix.accepted]
        rings = [f.position + circle @ np.linalg.cholesky(f.covariance[:2, :2]).T for f in good]
        axes.add_collection(LineCollection(rings, colors=ESTIMATE, linewidths=0.7))
        axes.plot(*np.reshape([f.position for f in good], (-1, 2)).T, ".", color=ESTIMATE, ms=2)
    if "route" in atlas.layouts.values() and len(fixes) > 1:
        text = "Each accepted image's largest sigma, in the order given. Red marks the refused."
        with report.figure("Along the recording", text, height=2.8) as figure:
            axes, accepted = figure.add_subplot(), np.array([fix.accepted for fix in fixes])
            sigmas = [np.sqrt(np.linalg.eigvalsh(fix.covariance[:2, :2])[-1]) for fix in good]
            axes.plot(np.flatnonzero(accepted), sigmas, ".", color=ESTIMATE, ms=3)
            axes.plot(np.flatnonzero(~accepted), np.zeros((~accepted).sum()), "|", color=WARNING)
            axes.set(xlabel="image", ylabel="sigma")
    if refused := [(n, f.refusal) for n, f in zip(files, fixes, strict=True) if not f.accepted]:
        report.section("Refused", "All are in poses.csv." if len(refused) > _LISTED else "")
        report.table(refused[:_LISTED])
    return report


def heading_report(atlas: Atlas, result: HeadingResult, odometry: Floats, rows: Rows) -> Report:
    report = Report("Appearance: heading")
    report.table(rows)
    text = "Near the trained heading the fixes move as odometry says, and inconsistency is low."
    with report.figure("Sweeps", text, height=4) as figure:
        curve, where = figure.subplots(1, 2)
        order = result.directions.argsort()
        curve.plot(np.degrees(result.directions[order]), result.inconsistency[order], ".-")
        curve.set(xlabel="the camera's direction by odometry (degrees)", ylabel="inconsistency")
        path = np.array([result.world_T_odometry.transformFrom(point) for point in odometry[:, :2]])
        _trained_area(where, atlas).plot(*path.T, "o-", color=ESTIMATE)
        ahead = result.pose.rotation().matrix()[:, 0]
        where.quiver(result.pose.x(), result.pose.y(), *ahead, color=SECOND, scale=8, zorder=3)
    return report


def _trained_area(axes: Any, atlas: Atlas) -> Any:
    for region in atlas._regions:
        axes.plot(*region.map.places.T, ".", color="0.75", ms=3)
    axes.set(aspect="equal", xlabel="x", ylabel="y")
    return axes


def survey_report(survey: Survey) -> Report:
    report = Report("A rendered room" if survey.headings is None else "A rendered corridor")
    with report.figure("Some of the images", height=5) as figure:
        shown = np.linspace(0, len(survey.images) - 1, 6).astype(int)
        for axes, index in zip(figure.subplots(2, 3).flat, shown, strict=True):
            axes.imshow(survey.images[index], cmap="gray", vmin=0, vmax=255)
            axes.set_title("at ({:.3g}, {:.3g})".format(*survey.positions[index]))
            axes.set_axis_off()
    with report.figure("Positions", "Blue to train on, orange held out.", height=4) as figure:
        axes = figure.add_subplot(aspect="equal")
        axes.plot(*survey.positions.T, ".", color=ESTIMATE)
        axes.plot(*survey.test_positions.T, ".", color=SECOND)
    return report
