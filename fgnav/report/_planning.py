"""A map with its costs, routes and path."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize, to_rgb
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Outline
from matplotlib.transforms import Affine2D

from fgnav.core.arrays import Floats
from fgnav.factors import Landmark
from fgnav.planning import Costs, Map, Path, RegionForecast
from fgnav.planning.internal import block_maxima, factors_in, make_body, placed
from fgnav.report._page import ESTIMATE, SECOND, TRUTH, WARNING, Report

_OBSTACLE, _START = "#555b63", "#1b8a3a"
_CURVE_SAMPLES = 2000
_MOST_PIXELS, _MOST_BODIES = 1500, 150
# On a map this many times larger than a body's path, that path gets a picture of its own.
_CLOSE_UP = 2.5


def planning_report(
    area: Map,
    routes: Sequence[Floats],
    *,
    paths: Sequence[Path] = (),
    stops: Sequence[Sequence[float]] = (),
    footprint: Floats | None = None,
    clearances: tuple[float, float] = (0.0, 0.0),
    costs: Costs | None = None,
    y_down: bool = False,
    forecast: RegionForecast | None = None,
    landmarks: Collection[Landmark] = (),
    table: Sequence[Sequence[object]] = (),
    warnings: Sequence[str] = (),
) -> Report:
    """`stops` are start, waypoints and goal; `clearances` the minimum and the preferred one."""
    report = Report("fgnav plan")
    report.warnings(warnings)
    report.table(table)
    rows, columns = area.shape
    corners = area._to_world(np.array([[0, 0], [columns, 0], [0, rows], [columns, rows]], float))
    views = {"Map": np.vstack([corners, *(stop[:2] for stop in stops)])}
    path = paths[0] if len(paths) == 1 else None
    if path is not None and footprint is not None:
        swept = placed(footprint, _samples(path)).reshape(-1, 2)
        border = np.ptp(footprint) / 2
        near = np.array([swept.min(axis=0) - border, swept.max(axis=0) + border])
        if _CLOSE_UP * np.ptp(near, axis=0).max() < np.ptp(corners, axis=0).max():
            views["Close-up"] = near
    inradius = 0.0 if footprint is None else make_body(footprint, 0.0).inradius
    for title, shown in views.items():
        (left, low), (right, high) = shown.min(axis=0), shown.max(axis=0)
        height = min(max(8 * (high - low) / (right - left) + 1, 3), 10)
        with report.figure(title, height=height) as figure:
            axes = figure.subplots()
            _draw_map(axes, area, costs or Costs(), np.add(clearances, inradius), shown)
            if path is not None and footprint is not None:
                _draw_bodies(axes, path, footprint)
            if forecast is not None:
                _draw_forecast(axes, forecast, landmarks)
            _draw_ways(axes, routes, paths)
            _draw_stops(axes, stops, footprint, 0.04 * max(right - left, high - low))
            axes.set(xlim=(left, right), ylim=(high, low) if y_down else (low, high))
            axes.set(xlabel="x", ylabel="y", aspect="equal")
            axes.grid(False)
            figure.legend(loc="outside upper center", ncols=7, frameon=False)
    if path is not None and path.length > 0:
        with report.figure("Curvature along the path", height=2) as figure:
            edges = np.cumsum([0, *(segment.length for segment in path.segments)])
            axes = figure.subplots()
            axes.stairs([s.curvature for s in path.segments], edges, baseline=None, color=WARNING)
            axes.set(xlabel="distance", ylabel="curvature, left positive")
    if forecast is not None:
        with report.figure("The polygons' area along the plan", height=2.2) as figure:
            axes, areas = figure.subplots(), np.array([r.area for r in forecast.regions])
            axes.plot(forecast.distances, areas, color=ESTIMATE)
            seen = np.array([bool(names) for names in forecast.sighted])
            axes.plot(forecast.distances[seen], areas[seen], ".", color=_START, label="sightings")
            axes.set(xlabel="distance", ylabel="area", ylim=(0, None))
            axes.legend(frameon=False)
    return report


def _draw_forecast(axes: Any, forecast: RegionForecast, landmarks: Collection[Landmark]) -> None:
    lost, touches = forecast.lost, forecast.touches & ~forecast.lost
    kinds = {"polygon": (~lost & ~touches, ESTIMATE), "may touch": (touches, SECOND)}
    for label, (steps, colour) in (kinds | {"lost": (lost, WARNING)}).items():
        corners = [shapely.get_coordinates(forecast.regions[i].polygon) for i in steps.nonzero()[0]]
        if corners:
            fill = (*to_rgb(colour), 0.1)
            axes.add_collection(
                PolyCollection(corners, facecolor=fill, edgecolor=colour, lw=0.6, label=label)
            )
    for index, mark in enumerate(landmarks):
        points = np.transpose([(mark.x, mark.y), mark.end or (mark.x, mark.y)])
        axes.plot(*points, "^-", color=_START, markersize=4, label="_" if index else "landmark")


def _samples(path: Path) -> Floats:
    return path.sample(path.length / _CURVE_SAMPLES or 1.0, max_turn=0.1)


def _draw_ways(axes: Any, routes: Sequence[Floats], paths: Sequence[Path]) -> None:
    width = 0.5 if len(routes) > 1 else 1.2
    axes.add_collection(LineCollection(routes, color=ESTIMATE, linewidth=width, label="route"))
    if len(routes) == 1:
        axes.plot(*routes[0].T, ".", color=ESTIMATE, markersize=5)
    if paths:
        samples = np.vstack([np.vstack([_samples(path), np.full(5, np.nan)]) for path in paths])
        axes.plot(*samples[:, :2].T, color=WARNING, linewidth=1.2 * width, label="path")
        backwards = (samples[:, 4] < 0) | (np.roll(samples[:, 4], 1) < 0)
        if backwards.any():
            points = np.where(backwards[:, None], samples[:, :2], np.nan)
            axes.plot(*points.T, color=TRUTH, linewidth=1.5 * width, label="backwards")


def _draw_bodies(axes: Any, path: Path, footprint: Floats) -> None:
    step = max(np.ptp(footprint) / 4, path.length / _MOST_BODIES)
    outlines = list(placed(footprint, path.sample(step, max_turn=0.3)))
    style = {"facecolor": (*to_rgb(WARNING), 0.05), "edgecolor": (*to_rgb(WARNING), 0.5)}
    axes.add_collection(PolyCollection(outlines, linewidth=0.5, label="body", **style))  # type: ignore[arg-type]


def _draw_stops(
    axes: Any, stops: Sequence[Sequence[float]], footprint: Floats | None, arrow: float
) -> None:
    for index, stop in enumerate(stops):
        name, colour = ("start", _START) if index == 0 else ("goal", TRUTH)
        if 0 < index < len(stops) - 1:
            name, colour = "waypoint" if index == 1 else "_", ESTIMATE
        axes.plot(*stop[:2], "o", color=colour, markeredgecolor="white", label=name)
        if len(stop) == 3:
            x, y, heading = stop
            tip = x + arrow * math.cos(heading), y + arrow * math.sin(heading)
            axes.annotate("", tip, (x, y), arrowprops={"arrowstyle": "->", "color": colour})
            if footprint is not None:
                outline = placed(footprint, np.array([stop], float))[0]
                axes.fill(*outline.T, fill=False, edgecolor=colour, linewidth=1.2)


def _draw_map(axes: Any, area: Map, costs: Costs, clearances: Floats, shown: Floats) -> None:
    """The part round the points `shown`, with no more pixels than a page has."""
    place = Affine2D().scale(area.resolution).rotate(area.origin[2]).translate(*area.origin[:2])
    cells = place + axes.transData
    box = area._to_cells(shapely.get_coordinates(shapely.multipoints(shown).envelope))
    first = np.floor(box.min(axis=0)).clip(0, np.subtract(area.shape[::-1], 1)).astype(int)
    end = np.ceil(box.max(axis=0)).clip(first + 1, area.shape[::-1]).astype(int)
    stride = math.ceil((end - first).max() / _MOST_PIXELS)
    window = slice(first[1], end[1], stride), slice(first[0], end[0], stride)
    rows, columns = (np.arange(part.start, part.stop, stride) for part in window)
    extent = (columns[0], columns[-1] + stride, rows[0], rows[-1] + stride)
    frame = {"origin": "lower", "extent": extent, "transform": cells}

    clearance, preferred = clearances / area.resolution
    factor = np.ma.masked_invalid(factors_in(area, costs, clearance, preferred, window))
    if factor.count() and factor.max() > factor.min():
        scale = LogNorm() if factor.max() > 20 * factor.min() else Normalize()
        image = axes.imshow(factor, cmap="YlOrBr", norm=scale, alpha=0.6, **frame)
        bar = axes.figure.colorbar(image, ax=axes, label="cost factor", shrink=0.6, format="{x:g}")
        bar.minorticks_off()
    if area.height is not None and min(factor.shape) > 1 and np.ptp(area.height[window]) > 0:
        style = {"colors": "#7a9a7a", "linewidths": 0.6}
        x, y = np.moveaxis(area._to_world(np.dstack(np.meshgrid(columns, rows)) + 0.5), -1, 0)
        axes.clabel(axes.contour(x, y, area.height[window], **style), fontsize=7)
    solid = np.ma.masked_equal(block_maxima(area._cells, window).view(np.uint8), 0)
    axes.imshow(solid, cmap=ListedColormap([_OBSTACLE]), interpolation_stage="rgba", **frame)
    polygons = shapely.get_parts(shapely.orient_polygons(area._polygons))
    for polygon in polygons[~shapely.is_empty(polygons)]:
        rings = [
            Outline(shapely.get_coordinates(r), closed=True) for r in shapely.get_rings(polygon)
        ]
        outline = Outline.make_compound_path(*rings)
        axes.add_patch(PathPatch(outline, facecolor=_OBSTACLE, linewidth=0, transform=cells))
