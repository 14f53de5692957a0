"""Polygons, given in map cells, on the map's raster."""

from typing import Any

import cv2
import numpy as np
import shapely

from fgnav.core.arrays import Floats, Image
from fgnav.planning._outline import equal_parts


def touched_and_inside(polygons: Any, shape: tuple[int, ...]) -> tuple[Image, Image]:
    """On the map with a border of one cell: the cells on an outline, and roughly those inside."""
    touched, inside = np.zeros((2, *shape), np.uint8)
    samples = shapely.get_coordinates(shapely.segmentize(polygons.boundary, 0.5))
    x, y = np.floor(samples + 1).clip(0, np.subtract(shape[::-1], 1)).astype(int).T
    touched[y, x] = 1
    rings = shapely.get_rings(shapely.get_parts(polygons))
    sixteenths = [np.rint(16 * (shapely.get_coordinates(r) + 0.5)).astype(np.int32) for r in rings]
    cv2.fillPoly(inside, sixteenths, 1, shift=4)
    return touched, inside


def covered_shares(geometry: Any) -> tuple[tuple[slice, slice], Floats]:
    """The window of cells round a geometry, and the exact share of each that its polygons cover.

    By Green's theorem, a stretch of outline within one cell that rises by dy, with its middle at
    the share f of that cell's width, takes dy (1 - f) from the cell and dy from all to its right.
    """
    parts = shapely.get_parts(shapely.get_parts(geometry))
    rings = shapely.get_rings(shapely.orient_polygons(parts[shapely.area(parts) > 0]))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    if not len(points):
        return (slice(0), slice(0)), np.zeros((0, 0))
    low, high = np.floor(points.min(axis=0)).astype(int), np.ceil(points.max(axis=0)).astype(int)
    is_edge = ring[1:] == ring[:-1]
    starts, spans = points[:-1][is_edge] - low, np.diff(points, axis=0)[is_edge]

    # Cut each edge at its ends and at the lines between cells.
    edges, cuts = [np.tile(np.arange(len(starts)), 2)], [np.repeat([0.0, 1.0], len(starts))]
    for begin, span in zip(starts.T, spans.T, strict=True):
        first = np.floor(np.minimum(begin, begin + span)) + 1
        counts = (np.ceil(np.maximum(begin, begin + span)) - first).clip(0).astype(int)
        edge, middle = equal_parts(counts)
        edges.append(edge)
        cuts.append((first[edge] + np.floor(middle * counts[edge]) - begin[edge]) / span[edge])
    edge, cut = np.concatenate(edges), np.concatenate(cuts)
    order = np.lexsort((cut, edge))
    edge, cut = edge[order], cut[order]
    within = edge[1:] == edge[:-1]
    edge, before, after = edge[1:][within], cut[:-1][within], cut[1:][within]

    x, y = (starts[edge] + spans[edge] * (before + after)[:, None] / 2).T
    rise, (columns, rows) = spans[edge, 1] * (after - before), high - low
    column, row = x.astype(int).clip(0, columns - 1), y.astype(int).clip(0, rows - 1)
    changes = np.zeros((rows, columns + 1))
    np.add.at(changes, (row, column), -rise * (column + 1 - x))
    np.add.at(changes, (row, column + 1), -rise * (x - column))
    shares = changes.cumsum(axis=1)[:, :-1].round(9).clip(0, 1)
    return (slice(low[1], high[1]), slice(low[0], high[0])), shares
