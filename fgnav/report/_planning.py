"""A map with its costs, routes and path."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Outline
from matplotlib.transforms import Affine2D

from fgnav.core.arrays import Floats
from fgnav.planning import Costs, Map, Path
from fgnav.planning.internal import SOLID, make_field
from fgnav.report._page import ESTIMATE, TRUTH, WARNING, Report

_OBSTACLE, _START = "#555b63", "#1b8a3a"
_CURVE_SAMPLES = 2000


def planning_report(
    area: Map,
    routes: Sequence[Floats],
    *,
    path: Path | None = None,
    ends: Sequence[Sequence[float]] = (),
    clearances: tuple[float, float] = (0.0, 0.0),
    costs: Costs | None = None,
    y_down: bool = False,
    table: Sequence[Sequence[object]] = (),
    warnings: Sequence[str] = (),
) -> Report:
    """`ends` are start and goal; `clearances` the minimum and the preferred one."""
    report = Report("fgnav plan")
    report.warnings(warnings)
    report.table(table)
    rows, columns = area.shape
    corners = area._to_world(np.array([[0, 0], [columns, 0], [0, rows], [columns, rows]], float))
    width, depth = np.ptp(corners, axis=0)
    with report.figure("Map", height=min(max(8 * depth / width + 1, 3), 10)) as figure:
        axes = figure.subplots()
        _draw_map(axes, area, costs or Costs(), clearances)
        thin = len(routes) > 1
        style = {"color": ESTIMATE, "linewidth": 0.5 if thin else 1.2, "label": "route"}
        axes.add_collection(LineCollection(routes, **style))  # type: ignore[arg-type]
        if len(routes) == 1:
            axes.plot(*routes[0].T, ".", color=ESTIMATE, markersize=5)
        if path is not None:
            samples = _samples(path)
            axes.plot(*samples[:, :2].T, color=WARNING, linewidth=1.4, label="path")
            backwards = np.where(samples[:, 4:] < 0, samples[:, :2], np.nan)
            if samples[:, 4].min() < 0:
                axes.plot(*backwards.T, color=TRUTH, linewidth=1.8, label="backwards")
        for end, name, colour in zip(ends, ("start", "goal"), (_START, TRUTH), strict=False):
            axes.plot(*end[:2], "o", color=colour, markeredgecolor="white", label=name)
            if len(end) == 3:
                ahead = 0.04 * max(width, depth) * np.array([math.cos(end[2]), math.sin(end[2])])
                arrow = {"arrowstyle": "->", "color": colour}
                axes.annotate("", tuple(end[:2] + ahead), (end[0], end[1]), arrowprops=arrow)
        shown = np.vstack([corners, *(end[:2] for end in ends)])
        (left, low), (right, high) = shown.min(axis=0), shown.max(axis=0)
        axes.set(xlim=(left, right), ylim=(high, low) if y_down else (low, high), aspect="equal")
        axes.set(xlabel="x", ylabel="y")
        axes.grid(False)
        figure.legend(loc="outside upper center", ncols=5, frameon=False)
    if path is not None and path.length > 0:
        with report.figure("Curvature along the path", height=2) as figure:
            edges = np.cumsum([0, *(segment.length for segment in path.segments)])
            axes = figure.subplots()
            axes.stairs([s.curvature for s in path.segments], edges, baseline=None, color=WARNING)
            axes.set(xlabel="distance", ylabel="curvature, left positive")
    return report


def _samples(path: Path) -> Floats:
    return path.sample(path.length / _CURVE_SAMPLES or 1.0)


def _draw_map(axes: Any, area: Map, costs: Costs, clearances: tuple[float, float]) -> None:
    rows, columns = area.shape
    place = Affine2D().scale(area.resolution).rotate(area.origin[2]).translate(*area.origin[:2])
    cells = place + axes.transData
    frame = {"origin": "lower", "extent": (0, columns, 0, rows), "transform": cells}
    field, _ = make_field(area, costs, *np.divide(clearances, area.resolution))
    factor = np.ma.masked_array(field.factor, area._distances == SOLID) if not field.uniform else None
    if factor is not None and factor.count() and factor.max() > factor.min():
        scale = LogNorm() if factor.max() > 20 * factor.min() else Normalize()
        image = axes.imshow(factor, cmap="YlOrBr", norm=scale, alpha=0.6, **frame)
        bar = axes.figure.colorbar(image, ax=axes, label="cost factor", shrink=0.6, format="{x:g}")
        bar.minorticks_off()
    if area.height is not None and min(area.shape) > 1 and np.ptp(area.height) > 0:
        x, y = np.moveaxis(area.centres(), -1, 0)
        axes.clabel(axes.contour(x, y, area.height, colors="#7a9a7a", linewidths=0.6), fontsize=7)
    solid = np.ma.masked_equal(area._cells.view(np.uint8), 0)
    axes.imshow(solid, cmap=ListedColormap([_OBSTACLE]), interpolation_stage="rgba", **frame)
    polygons = shapely.get_parts(shapely.orient_polygons(area._polygons))
    for polygon in polygons[~shapely.is_empty(polygons)]:
        rings = [
            Outline(shapely.get_coordinates(r), closed=True) for r in shapely.get_rings(polygon)
        ]
        outline = Outline.make_compound_path(*rings)
        axes.add_patch(PathPatch(outline, facecolor=_OBSTACLE, linewidth=0, transform=cells))
