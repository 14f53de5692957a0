"""One query, from the arguments to the plan."""

import math
from itertools import product
from typing import Any, TypeAlias

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.core.planar import planar, wrap
from fgnav.errors import InputError
from fgnav.planning._collision import TOUCH, Space, line_is_free, points_are_free
from fgnav.planning._costs import Costs, Field, make_field, not_negative, piece_cost
from fgnav.planning._driving import drive
from fgnav.planning._map import Map
from fgnav.planning._outline import CORNER_STEP
from fgnav.planning._path import NoRouteError, Path, Plan, Reason, Segment
from fgnav.planning._patterns import FLATTEST, Vehicle
from fgnav.planning._search import find_route, require_raster_fits
from fgnav.planning._smoothing import improve, route_cost

PoseLike: TypeAlias = ArrayLike | gtsam.Pose2 | gtsam.Pose3

DEFAULT_COSTS = Costs()
SMOOTHING = 1.001
# Raster cells along the map's longer side. Uniform costs need few, as the rim has the detail.
_FEWEST_CELLS, _MOST_CELLS, _WEIGHTED_CELLS = 64, 256, 512
_CELLS_TO_GOAL = 32
_HAIR = 1e-8
_TIGHTEST = 1e-3  # turn radius, in cells
_CORNERS_IN_CELL = 1.5
_AROUND = np.array([(math.cos(a), math.sin(a)) for a in (np.arange(16) + 2) * math.tau / 16])


def plan(
    area: Map,
    start: PoseLike,
    goal: PoseLike,
    *,
    clearance: float = 0.0,
    preferred_clearance: float = 0.0,
    turn_radius: float | None = None,
    reverse: bool = False,
    costs: Costs = DEFAULT_COSTS,
    cell_size: float | None = None,
    smoothing: float = SMOOTHING,
) -> Plan:
    """The cheapest route from `start` to `goal`, and with `turn_radius` a drivable path.

    Args:
        start, goal: (x, y), (x, y, heading), or a GTSAM pose. Without a heading, any will do.
        clearance: The distance from obstacles that is always kept.
        preferred_clearance: The distance that is kept unless that costs too much length.
        turn_radius: The smallest radius that the vehicle can drive.
        reverse: Whether the path may run backwards.
        cell_size: That of the search's raster. By default it follows from the map and the query.
        smoothing: A stretch of route is straightened if that multiplies its cost by at most this.

    Raises:
        NoRouteError: With the reason.
    """
    (first, start_heading), (last, goal_heading) = as_pose(start, "start"), as_pose(goal, "goal")
    scale = area.resolution
    kept = not_negative(clearance, "clearance") / scale
    preferred = not_negative(preferred_clearance, "preferred_clearance") / scale
    radius = None if turn_radius is None else positive(turn_radius, "turn_radius") / scale
    cell = None if cell_size is None else positive(cell_size, "cell_size") / scale
    if not 1 <= smoothing < math.inf:
        raise InputError(f"smoothing must be 1 or more, not {smoothing}")
    if radius is not None and not _TIGHTEST <= radius <= FLATTEST:
        limits = f"{_TIGHTEST * scale:g} and {FLATTEST * scale:g}"
        raise InputError(f"turn_radius must lie between {limits} on this map, not {turn_radius}")
    if cell is not None:
        cell = min(cell, float(max(area.shape)))
        require_raster_fits(area.shape, cell)

    space = area._space(min(kept, max(area.shape)))
    starts = footholds(area, space, first, "start blocked", clearance)
    goals = footholds(area, space, last, "goal blocked", clearance)
    closeness = (kept, preferred) if preferred > kept else (0.0, 0.0)
    field, transition = area._remember(
        (costs, closeness), lambda: make_field(area, costs, *closeness)
    )
    distance = math.dist(first, last) / scale
    cell, spacing = _cell_sizes(area, field, distance) if cell is None else (cell, cell)
    routes = [
        found
        for a, b in product(starts, goals)
        if (found := _route(area, space, field, a, b, (cell, spacing), smoothing)) is not None
    ]
    if transition:
        transition.raise_error()
    if not routes:
        within = f" with a clearance of {clearance:g}" if clearance else ""
        raise NoRouteError(f"no connection: no route joins start and goal{within}")
    points = min(routes, key=lambda option: route_cost(field, option))
    route = np.vstack([first, area._to_world(points[1:-1]), last])

    path = None
    if radius is not None:
        headings = [h if h is None else h - area.origin[2] for h in (start_heading, goal_heading)]
        rim = area._rim(space, spacing)
        pieces = drive(space, rim, field, Vehicle(radius, bool(reverse)), points, headings)
        if transition:
            transition.raise_error()
        if isinstance(pieces, str):
            message = f"no room to turn: with a turn radius of {turn_radius:g}, {pieces}"
            raise NoRouteError(message, reason="no room to turn", route=route)
        path = _path(area, field, pieces, first, radius)
    length = float(np.hypot(*np.diff(route, axis=0).T).sum())
    cost = field.least * length if field.uniform else route_cost(field, points) * scale
    return Plan(route, length, cost, path, float(clearance), start_heading, goal_heading)


def as_pose(pose: Any, name: str) -> tuple[Floats, float | None]:
    """The position, and the heading if there is one."""
    if isinstance(pose, gtsam.Pose2 | gtsam.Pose3):
        pose = planar(pose)[0]
    values = finite_array(pose, name, (None,))
    if len(values) not in (2, 3):
        raise InputError(f"{name} must be (x, y) or (x, y, heading), not {len(values)} numbers")
    return values[:2], float(values[2]) if len(values) == 3 else None


def _route(
    area: Map,
    space: Space,
    field: Field,
    start: Floats,
    goal: Floats,
    sizes: tuple[float, float],
    smoothing: float,
) -> Floats | None:
    if (start == goal).all():
        return np.array([start, goal])
    if field.uniform:
        # A straight line that just touches an obstacle is free when it is moved aside by a hair.
        aside = _HAIR * (goal - start)[::-1] * [-1, 1] / math.dist(start, goal)
        for shift in (0, 2, -2):
            line = np.array([start, goal]) + shift * aside
            if line_is_free(space, *line.ravel()) and not area._covers(line[0]):
                return line
    cell, spacing = sizes
    rim = area._rim(space, spacing)
    steps = find_route(space, rim, field, start, goal, cell)
    if steps is None and space.clearance > TOUCH:
        # The rim's polygons may have shut a door that barely fits; if so, draw them closer.
        lenient = area._space(space.clearance * math.cos(CORNER_STEP / 2))
        if find_route(lenient, area._rim(lenient, spacing), field, start, goal, cell) is not None:
            rim = area._rim(space, spacing, CORNER_STEP / 8)
            steps = find_route(space, rim, field, start, goal, cell)
    return None if steps is None else improve(space, rim, field, steps, float(smoothing), cell)


def _cell_sizes(area: Map, field: Field, distance: float) -> tuple[float, float]:
    """The raster's cell for this query, and the smallest for any, which spaces the rim."""
    side = max(area.shape)
    # A cell with many corners in it would link them all to each other.
    uncrowded = math.sqrt(
        _CORNERS_IN_CELL * math.prod(area.shape) / (len(area._outline.corners) + 1)
    )
    finest = max(min(side / (_MOST_CELLS if field.uniform else _WEIGHTED_CELLS), uncrowded), 1.0)
    coarsest = min(distance / _CELLS_TO_GOAL, side / _FEWEST_CELLS, uncrowded)
    return max(coarsest, finest) if field.uniform else finest, finest


def footholds(
    area: Map, space: Space, point: Floats, reason: Reason, clearance: float
) -> list[Floats]:
    """The point in cells; if it is on an edge, a point a hair off it on each side that is free."""
    here = area._to_cells(point)
    if not area._covers(here) and line_is_free(space, *here, *here):
        return [here]
    # The second size allows for the rounding of large coordinates.
    for hair in (_HAIR, _HAIR + 4 * np.spacing(np.abs(point).max()) / area.resolution):
        found: list[Floats] = []
        around = here + hair * _AROUND
        for near in around[points_are_free(space, around)]:
            if not area._covers(near) and not any(line_is_free(space, *near, *f) for f in found):
                found.append(near)
        if found:
            return found
    if area._is_outside(here):
        cause = "is outside the map"
    elif distance := area.distance(point):
        cause = f"is {distance:.4g} from an obstacle, within the clearance of {clearance:g}"
    else:
        cause = "is in an obstacle"
    raise NoRouteError(f"{reason}: ({point[0]:.10g}, {point[1]:.10g}) {cause}", reason=reason)


def _path(area: Map, field: Field, pieces: Floats, start: Floats, radius: float) -> Path:
    """Pieces in cells as segments in the world; neighbours that continue each other are joined."""
    scale, rows = area.resolution, pieces[:1].tolist()
    for piece in pieces[1:].tolist():
        if abs(piece[3] - rows[-1][3]) < 1e-12 and piece[4] * rows[-1][4] > 0:
            rows[-1][4] += piece[4]
        else:
            rows.append(piece)
    places = [start.tolist(), *area._to_world(np.array(rows)[1:, :2]).tolist()]
    segments = tuple(
        Segment(
            x,
            y,
            wrap(heading + area.origin[2]),
            min(max(curvature, -1 / radius), 1 / radius) / scale,
            abs(run) * scale,
            -1 if run < 0 else 1,
        )
        for (x, y), (_, _, heading, curvature, run) in zip(places, rows, strict=True)
    )
    return Path(segments, scale * sum(piece_cost(field, *row) for row in rows))
