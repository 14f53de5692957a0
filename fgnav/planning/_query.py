"""One query, taken into map cells and answered in the world."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from time import monotonic

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap
from fgnav.planning._arrival import Goal
from fgnav.planning._body import make_body
from fgnav.planning._collision import LEAST_CLEARANCE, line_is_free
from fgnav.planning._costs import Costs, make_field, piece_cost
from fgnav.planning._driving import PathFinder
from fgnav.planning._itinerary import Itinerary
from fgnav.planning._map import Map
from fgnav.planning._path import NoRouteError, Path, Plan, Segment
from fgnav.planning._patterns import Vehicle
from fgnav.planning._routing import Router
from fgnav.planning._smoothing import route_cost
from fgnav.planning._stops import Stop, StopFinder, body_space
from fgnav.planning._viterbi import PathProblem

# Near a stop within the clearance, this share of its distance from the obstacles is kept. The
# second is for a vehicle that has to come closer before it can steer away.
SQUEEZE_SHARES = (0.95, 0.5)
# A footprint keeps this share of its reach even without a clearance, so that it never touches.
_LEAST_MARGIN = 2.5e-4
# The tolerance for a pose that was rounded to millimetres and milliradians.
_ROUNDING_METRES, _ROUNDING_RADIANS = 1e-3, 1e-3


@dataclass(frozen=True)
class Query:
    """The checked arguments. The vehicle and the cell are in map cells."""

    area: Map
    poses: list[tuple[Floats, float | None]]
    footprint: Floats | None
    clearance: float
    preferred: float
    vehicle: Vehicle | None
    costs: Costs
    cell: float | None
    smoothing: float
    tolerance: tuple[float, float] | None
    squeeze: float
    deadline: float
    previous: Path | None


class Planner:
    """Takes a query into map cells, and its answer back."""

    def __init__(self, query: Query) -> None:
        self._query, self._area, area = query, query.area, query.area
        scale, kept = area.resolution, query.clearance / area.resolution
        corners = None if query.footprint is None else query.footprint / scale
        body = make_body(corners, kept - LEAST_CLEARANCE)
        margin = max(body.margin, _LEAST_MARGIN * body.reach, LEAST_CLEARANCE)
        self._body = body._replace(margin=margin)
        # The route is that of the largest disc round the anchor that the body holds.
        disc = kept + body.inradius * (1 - 1e-6)
        preferred = disc + (query.preferred - query.clearance) / scale
        closeness = (disc, preferred) if preferred > disc else (0.0, 0.0)
        self._field, self._transition = area._cached(
            (query.costs, closeness), lambda: make_field(area, query.costs, *closeness)
        )
        self._router = Router(area, self._field, disc, query.cell, query.smoothing)

    def plan(self) -> Plan:
        query, scale = self._query, self._area.resolution
        stops, goal = self._stops()
        margins = [stop.margin * scale for stop in stops if stop.margin is not None]
        kept = min([query.clearance, *margins])
        if not all(stop.anchors for stop in stops):  # no way out: squeeze all along
            preferred = max(query.clearance, query.preferred)
            return Planner(replace(query, clearance=kept, preferred=preferred)).plan()
        try:
            routes = [self._route(*pair) for pair in pairwise(stops)]
            route, cost = self._in_world(stops, routes)
            path = None if query.vehicle is None else self._path(stops, routes, goal, query.vehicle)
        except NoRouteError as error:
            if error.reason == "no connection":
                raise
            if kept < query.clearance and query.squeeze > SQUEEZE_SHARES[-1]:
                return Planner(replace(query, squeeze=SQUEEZE_SHARES[-1])).plan()
            error.route = route
            raise
        finally:
            if self._transition:
                self._transition.raise_error()
        length = float(np.hypot(*(route[1:] - route[:-1]).T).sum())
        cost = self._field.least * length if cost is None else cost
        headings = query.poses[0][1], query.poses[-1][1]
        timed_out = path is not None and monotonic() > query.deadline
        return Plan(route, length, cost, path, kept, *headings, query.footprint, timed_out)

    def _stops(self) -> tuple[list[Stop], Goal]:
        area, query, scale = self._area, self._query, self._area.resolution
        first, *between, last = (
            (area._to_cells(point), None if heading is None else heading - float(area.origin[2]))
            for point, heading in query.poses
        )
        finder = StopFinder(area, self._router, self._body, query.clearance / scale, query.squeeze)
        stops = [finder.find(*first, "start blocked")]
        stops += [finder.find(*pose, "waypoint blocked") for pose in between]
        if query.tolerance is None:
            radius = query.vehicle.radius if query.vehicle else 0.0
            distance = min(_ROUNDING_METRES / scale, radius / 100) + _ROUNDING_RADIANS * radius
            goal = Goal(*last, distance, 2 * _ROUNDING_RADIANS)
            return [*stops, finder.find(*last, "goal blocked")], goal
        goal, before = Goal(*last, query.tolerance[0] / scale, query.tolerance[1]), stops[-1]
        # Without a path the robot turns on the spot, so only its position has to be right.
        heading = goal.heading if before.heading is None or not query.vehicle else before.heading
        is_known_free = before.heading is not None or not self._body.reach
        if is_known_free and goal.holds((*before.point, heading or 0.0)):
            return [*stops, before._replace(heading=heading)], goal
        return [*stops, finder.find_goal(goal, before)], goal

    def _route(self, start: Stop, goal: Stop) -> Floats:
        if (route := self._router.route(start.anchors, goal.anchors)) is not None:
            return route
        what = "the footprint's inscribed disc" if self._body.reach else ""
        clearance = f"a clearance of {self._query.clearance:g}" if self._query.clearance else ""
        needs = " and ".join(filter(None, (what, clearance)))
        within = f" with {needs}" if needs else ""
        ends = "start and goal" if len(self._query.poses) == 2 else "all stops"
        raise NoRouteError(f"no connection: no route joins {ends}{within}")

    def _in_world(self, stops: list[Stop], routes: list[Floats]) -> tuple[Floats, float | None]:
        """The whole route from stop to stop, and its cost unless that follows from its length."""
        area, parts, cost = self._area, [], 0.0
        places = [
            point if (stop.point == area._to_cells(point)).all() else area._to_world(stop.point)
            for stop, (point, _) in zip(stops, self._query.poses, strict=True)
        ]
        for (start, goal), route, place in zip(pairwise(stops), routes, places, strict=False):
            if start.margin is not None or goal.margin is not None or any(self._body.anchor):
                route = self._from_stop(goal, self._from_stop(start, route)[::-1])[::-1].copy()
                route = route[[0, -1]] if (start.point == goal.point).all() else route
            parts += [place[None], area._to_world(route[1:-1])]
            cost += 0.0 if self._field.uniform else route_cost(self._field, route) * area.resolution
        return np.concatenate([*parts, places[-1][None]]), None if self._field.uniform else cost

    def _from_stop(self, stop: Stop, route: Floats) -> Floats:
        """A route that begins at the stop itself, and meets its first leg at a slant if it can."""
        if math.dist(stop.point, route[0]) < 1e-3:
            return route
        space, leg = self._router.space, route[1] - route[0]
        share = min(2 * space.clearance / (math.hypot(*leg) or 1.0), 1.0)
        merge = route[0] + share * leg
        narrow = space.with_clearance(self._body.inradius + (stop.margin or 0.0))
        if not line_is_free(narrow, *stop.point, *merge):
            return np.vstack([stop.point, route])
        return np.vstack([stop.point, *([merge] if share < 1 else []), route[1:]])

    def _path(self, stops: list[Stop], routes: list[Floats], goal: Goal, vehicle: Vehicle) -> Path:
        area, query, body = self._area, self._query, self._body
        extent = 2 * (vehicle.radius + body.reach + body.margin)
        zones = [[*stop.point, extent, stop.margin] for stop in stops if stop.margin is not None]
        body = body._replace(zones=np.array(zones, float).reshape(-1, 4))
        problem = PathProblem(body_space(area, body), body, self._field, vehicle)
        path_finder = PathFinder(area, problem, self._router, query.deadline)
        previous = None if query.previous is None else self._pieces(query.previous)
        sampled = query.tolerance is not None and any(query.tolerance)
        itinerary = Itinerary(
            area, path_finder, stops, routes, goal, sampled=sampled, previous=previous
        )
        pieces = itinerary.pieces()

        scale, max_curvature = area.resolution, 1 / vehicle.radius
        places = [query.poses[0][0].tolist(), *area._to_world(pieces[1:, :2]).tolist()]
        segments = tuple(
            Segment(
                x,
                y,
                wrap(heading + area.origin[2]),
                min(max(curvature, -max_curvature), max_curvature) / scale,
                abs(run) * scale,
                -1 if run < 0 else 1,
            )
            for (x, y), (_, _, heading, curvature, run) in zip(places, pieces.tolist(), strict=True)
        )
        return Path(segments, scale * sum(piece_cost(self._field, *row) for row in pieces.tolist()))

    def _pieces(self, path: Path) -> Floats:
        area, scale = self._area, self._area.resolution
        return np.array(
            [
                [
                    *area._to_cells(np.array([s.x, s.y])),
                    s.heading - area.origin[2],
                    s.curvature * scale,
                    s.direction * s.length / scale,
                ]
                for s in path.segments
            ]
        )
