"""The vehicle's outline, in map cells and in its own frame, with x ahead."""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely

from fgnav.core.arrays import Floats, finite_array
from fgnav.errors import InputError

_MOST_DISCS = 8  # each costs a look-up at every stride of a sweep


class Body(NamedTuple):
    """A polygon with a margin round it. A disc is a polygon of one corner."""

    edges: Floats  # (n, 5), anticlockwise: the first corner, the unit direction, the length
    box: tuple[float, float, float, float]  # the least x and y, and the greatest
    discs: Floats  # (m, 2): the centres of equal discs that cover the polygon
    disc_radius: float
    reach: float  # to the farthest corner
    anchor: tuple[float, float]  # the point within the polygon that follows the route
    inradius: float  # from the anchor to the outline
    margin: float
    zones: Floats  # (k, 4): x, y and radius of a circle on the map, and the smaller margin in it


def as_footprint(footprint: Any) -> Floats:
    """The corners (n, 2), anticlockwise, of a list of corners or a shapely polygon."""
    if isinstance(footprint, shapely.Polygon):
        if footprint.interiors:
            raise InputError("the footprint must have no holes")
        footprint = shapely.get_coordinates(footprint)
    corners = finite_array(footprint, "footprint", (None, 2))
    corners = corners[(corners != np.roll(corners, -1, axis=0)).any(axis=1)]
    if len(corners) < 3:
        raise InputError(f"the footprint needs three corners or more, not {len(corners)}")
    polygon = shapely.Polygon(corners)
    if not polygon.is_valid:
        raise InputError(f"the footprint is no simple polygon: {shapely.is_valid_reason(polygon)}")
    return np.array(corners if polygon.exterior.is_ccw else corners[::-1])


def make_body(corners: Floats | None, margin: float) -> Body:
    """The body with these anticlockwise corners; without any, a disc with the radius `margin`."""
    zones = np.empty((0, 4))
    if corners is None:
        edges, discs = np.array([[0.0, 0, 1, 0, 0]]), np.zeros((1, 2))
        return Body(edges, (0.0,) * 4, discs, 0.0, 0.0, (0.0, 0.0), 0.0, margin, zones)
    spans = np.roll(corners, -1, axis=0) - corners
    lengths = np.hypot(*spans.T)
    edges = np.column_stack([corners, spans / lengths[:, None], lengths])

    low, high = corners.min(axis=0), corners.max(axis=0)
    # A row of equal discs along the bounding box's longer side covers the box.
    size, counts = high - low, [1, 1]
    counts[int(size.argmax())] = min(math.ceil(size.max() / size.min()), _MOST_DISCS)
    shares = (np.indices(counts).reshape(2, -1).T + 0.5) / counts
    discs = np.ascontiguousarray(low + shares * size)
    disc_radius = math.hypot(*size / counts) / 2

    polygon, anchor = shapely.Polygon(corners), shapely.Point(0, 0)
    if polygon.exterior.distance(anchor) < 1e-3 * size.min() or not polygon.contains(anchor):
        anchor = shapely.get_point(shapely.maximum_inscribed_circle(polygon), 0)
    return Body(
        edges,
        (*low.tolist(), *high.tolist()),
        discs,
        disc_radius,
        float(np.hypot(*corners.T).max()),
        (anchor.x, anchor.y),
        polygon.exterior.distance(anchor),
        margin,
        zones,
    )


def placed(points: Floats, poses: Floats) -> Floats:
    """Points (m, 2) of the body's frame, on the map at each of the poses (n, 3): (n, m, 2)."""
    cos, sin = np.cos(poses[:, 2:3]), np.sin(poses[:, 2:3])
    x, y = points.T
    return np.stack([poses[:, :1] + cos * x - sin * y, poses[:, 1:2] + sin * x + cos * y], axis=-1)
