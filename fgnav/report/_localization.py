"""The pages of `localize` and of the campus scenario."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.patches import Wedge

from fgnav.core.arrays import Floats
from fgnav.report._page import ESTIMATE, SECOND, TRUTH, WARNING, Report, log_scale
from fgnav.scenarios import Campus
from fgnav.uncertainty import Localization, MeadowMap

_MOST_REGIONS, _CLOSE_UPS, _MOST_LABELS = 150, 4, 30
_PATH = "#0b2a5c"
_GROUNDS = ("#e6e6ee", "#d9d9d9", "#eadfcb", "#dcebd2", "#d8e8ee", "#f1dede")


def localization_report(
    result: Localization,
    meadows: MeadowMap,
    *,
    truth: Floats | None = None,
    table: Sequence[Sequence[object]] = (),
    warnings: Sequence[str] = (),
) -> Report:
    """The verdict, the regions along the path, and their size over time.

    Args:
        truth: (n, 3): x, y and heading at the result's times, in metres and radians; NaN where
            unknown.
        table: Rows to show below the verdict.
    """
    report = Report("Localisation")
    report.verdict(result.verdict, times=result.times)
    report.warnings(warnings)
    report.table(table)
    shown = np.unique(np.linspace(0, len(result.times) - 1, _MOST_REGIONS).astype(int))
    text = f"{len(shown)} of the {len(result.times)} polygons; red where the robot was lost."
    with report.figure("Regions along the path", text, height=7) as figure:
        axes = figure.subplots()
        _draw_map(axes, meadows)
        axes.plot(*result.smoothed[:, :2].T, color=_PATH, lw=1, label="estimate")
        if truth is not None:
            axes.plot(*truth[:, :2].T, color=TRUTH, lw=0.6, ls="--", label="truth")
        for lost, colour, alpha in ((True, WARNING, 0.06), (False, ESTIMATE, 0.1)):
            outlines = [result.regions[i]._corners for i in shown if result.lost[i] == lost]
            polygons = PolyCollection(outlines, fc=(colour, alpha), ec=(colour, 0.5), lw=0.5)
            axes.add_collection(polygons, autolim=not lost)
        axes.autoscale_view()
        figure.legend(loc="outside lower center", ncols=6, frameon=False)
    text = (
        "The polygon, and the wedge at the estimate. The outline is the smoothed polygon, which "
        "later sightings have cut too. The truth, if known, is black."
    )
    with report.figure("Close up", text, height=2.7) as figure:
        steps = np.linspace(0, len(result.times) - 1, _CLOSE_UPS + 1).astype(int)[1:]
        for axes, step in zip(figure.subplots(1, _CLOSE_UPS), steps, strict=True):
            _draw_step(axes, result, int(step), truth)
    text = "Red bands mark the times when the robot was lost."
    with report.figure("Over time", text, height=4.2 if truth is None else 6) as figure:
        _draw_series(figure.subplots(2 + (truth is not None), sharex=True), result, truth)
    return report


def _draw_map(axes: Any, meadows: MeadowMap) -> None:
    names = list(dict.fromkeys(cell.terrain.name for cell in meadows.meadows.values()))
    for cell in meadows.meadows.values():
        colour = _GROUNDS[names.index(cell.terrain.name) % len(_GROUNDS)]
        axes.fill(*cell.polygon.exterior.xy, facecolor=colour, edgecolor="white", zorder=0)
        if len(meadows.meadows) <= _MOST_LABELS:
            axes.text(*cell.polygon.centroid.coords[0], f"{cell.terrain.name}\n\n", color="#777")
    for obstacle in meadows.obstacles:
        for part in getattr(obstacle, "geoms", [obstacle]):
            axes.fill(*part.exterior.xy, color="#999", zorder=0)
    styles = {
        "vertical": ("^", "vertical line"),
        "point": ("o", "point"),
        "line": ("-", "ground line"),
    }
    labels = {kind: label for kind, (_, label) in styles.items()}
    for mark in meadows.landmarks.values():
        points = np.array([(mark.x, mark.y), *([mark.end] if mark.end else [])])
        label = labels.pop(mark.kind, None)
        axes.plot(*points.T, styles[mark.kind][0], color=SECOND, ms=5, label=label)
        if len(meadows.landmarks) <= _MOST_LABELS:
            axes.annotate(mark.id, points[0], (4, 4), textcoords="offset points", fontsize=7)
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")


def _draw_step(axes: Any, result: Localization, step: int, truth: Floats | None) -> None:
    region, colour = result.regions[step], WARNING if result.lost[step] else ESTIMATE
    size = 0.6 * float(np.ptp(region._corners, axis=0).max())
    axes.fill(*region._corners.T, color=colour, alpha=0.25)
    if result.smoothed_regions:
        axes.fill(*result.smoothed_regions[step]._corners.T, fill=False, ec=_PATH, lw=0.8)
    x, y, _ = result.online[step]
    low, high = np.degrees(region.headings)
    axes.add_patch(Wedge((x, y), size, low, high, color=SECOND, alpha=0.6))
    axes.plot(x, y, "o", color=colour, ms=4)
    if truth is not None:
        x, y, heading = truth[step]
        ahead = [x, x + size * np.cos(heading)], [y, y + size * np.sin(heading)]
        axes.plot(*ahead, color=TRUTH, lw=0.8, marker="+", markevery=[0])
    axes.set_aspect("equal", adjustable="datalim")
    axes.locator_params(nbins=3)
    axes.set_title(f"{result.times[step] - result.times[0]:.1f} s, {region.area:.3g} m²")


def _draw_series(rows: Any, result: Localization, truth: Floats | None) -> None:
    times = result.times - result.times[0]
    kinds = ("online", result.regions, ESTIMATE), ("smoothed", result.smoothed_regions, _PATH)
    for label, regions, colour in kinds:
        if regions:
            rows[0].plot(times, [r.area for r in regions], color=colour, lw=0.8, label=label)
            widths = np.ptp([region.headings for region in regions], axis=1)
            rows[1].plot(times, widths, color=colour, lw=0.8)
    rows[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    rows[0].set_ylabel("area (m²)")
    log_scale(rows[0])
    if np.divide(*rows[0].get_ylim()) < 1e-2:
        rows[0].yaxis.get_major_locator().set_params(subs=(1,))
    rows[1].set(ylabel="wedge (rad)", ylim=(0, None))
    if truth is not None:
        errors = np.hypot(*(result.smoothed - truth)[:, :2].T)
        rows[2].plot(times, errors, color=ESTIMATE, lw=0.8)
        known = np.flatnonzero(np.isfinite(errors))
        out = [step for step in known if not result.regions[step].contains(truth[step])]
        rows[2].plot(times[out], errors[out], "x", color=WARNING, ms=4, label="truth outside")
        rows[2].set(ylabel="position error (m)", ylim=(0, None))
        rows[2].legend(loc="upper right")
    for axes in rows:
        band = {"transform": axes.get_xaxis_transform(), "color": WARNING, "alpha": 0.15}
        axes.fill_between(times, 0, 1, where=result.lost, **band)
    rows[-1].set_xlabel("time since the start (s)")


def campus_report(world: Campus, meadows: MeadowMap) -> Report:
    report = Report("Campus")
    with report.figure("The map and the true path", height=7) as figure:
        axes = figure.subplots()
        _draw_map(axes, meadows)
        axes.plot(*world.truth[:, :2].T, ".-", color=TRUTH, lw=0.6, ms=3, label="truth")
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
    with report.figure("What the camera sees", height=2.7) as figure:
        steps = np.linspace(0, len(world.times), 10)[[0, 3, 6]].astype(int)
        for axes, step in zip(figure.subplots(1, 3), steps, strict=True):
            axes.imshow(world.image(int(step))[..., ::-1])
            axes.set_title(f"{world.times[step]:g} s")
            axes.set_axis_off()
    return report
