"""From the estimate to the next command: round the shelves, and round where the vehicle will be."""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely

from fgnav.core.arrays import Floats
from fgnav.core.planar import planar, wrap
from fgnav.mission._collisions import Forecast
from fgnav.planning import Map, NoRouteError, plan_from_estimate
from fgnav.scenarios import Site
from fgnav.solvers import Estimator
from fgnav.tracking import TargetEstimate

LONGEST_RUN, SHARPEST_TURN = 0.4, 0.3
_MARGIN = 0.1
_ARRIVED_METRES, _ARRIVED_RADIANS = 0.08, 0.03
_HORIZON = 25.0  # seconds of the vehicle's future to keep clear of
# That path is only a guide for the planner, and must leave it room: its margin in metres, and how
# fast it widens in m/s.
_WIDEST_MARGIN, _WIDENING = 0.5, 0.02
# The steps over which a collision's chance is judged: enough to turn about and to run 3 m.
_STEPS_AHEAD = 18
# A route may have the first chance of a collision. Escapes below the second count as equally safe.
_ACCEPTED_RISK, _NEGLIGIBLE_RISK = 1e-3, 1e-5
_ESCAPES, _ESCAPE_RUNS = 24, 8  # directions, and the most runs in each
# Sigmas in m and m/s: a third of the gap at which the two touch, and of the robot's own speed.
_VAGUE_PLACE, _VAGUE_SPEED = 0.3, 0.15
_NO_ROUTE = np.zeros((0, 2))


class Command(NamedTuple):
    """A turn on the spot in radians, and then a straight run in metres.

    `route` (n, 2) is empty if there is none; `keep_out` is the vehicle's predicted path.
    """

    turn: float
    run: float
    route: Floats
    keep_out: Any = None
    arrived: bool = False


class Pilot:
    """Plans anew at each step, and gives the first turn and run of that plan.

    It follows a route only while a collision is unlikely. Otherwise it waits and turns to watch
    the nearest vehicle. If what it sees makes waiting unsafe too, it runs out of the way.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self._map = Map.from_polygons(site.hall, resolution=0.25).with_obstacles(list(site.shelves))
        free = site.hall.difference(shapely.union_all(site.shelves))
        self._roomy = free.buffer(-site.robot_radius - LONGEST_RUN)
        shapely.prepare(self._roomy)
        self._refuge: Floats | None = None  # the end of the escape that is under way

    def command(
        self, estimator: Estimator, key: int, polygon: Any, vehicles: tuple[TargetEstimate, ...]
    ) -> Command:
        """The clearance comes from `polygon`, or from the covariance if that is None."""
        site, pose = self._site, planar(estimator.estimate(key))[0]
        if math.dist(pose[:2], site.goal[:2]) < _ARRIVED_METRES:
            turn = wrap(site.goal[2] - pose[2])
            return Command(_limited(turn), 0.0, _NO_ROUTE, None, abs(turn) < _ARRIVED_RADIANS)
        keep_out = shapely.union_all([self._swept(vehicle, _HORIZON) for vehicle in vehicles])
        route = self._route(estimator, key, polygon, keep_out)
        if vehicles:
            route = self._safest(pose, route, vehicles)
        else:
            self._refuge = None
        if len(route):
            return Command(*_first_step(pose, route), route, keep_out)
        sights = [vehicle.position[:2] - pose[:2] for vehicle in vehicles]
        turn = _turn_to(pose, min(sights, key=np.linalg.norm)) if sights else 0.0
        return Command(_limited(turn), 0.0, _NO_ROUTE, keep_out)

    def _route(self, estimator: Estimator, key: int, polygon: Any, keep_out: Any) -> Floats:
        """To the goal, round the shelves; and round `keep_out`, unless it starts in that."""
        radius, area, goal = self._site.robot_radius + _MARGIN, self._map, self._site.goal[:2]
        here = shapely.Point(planar(estimator.estimate(key))[0][:2])
        if not keep_out.is_empty and keep_out.distance(here) > radius + _MARGIN:
            area = area.with_obstacles(keep_out)
        for region in (polygon, None):  # a wide polygon may fit through no gap
            try:
                return plan_from_estimate(
                    area, estimator, key, goal, robot_radius=radius, region=region, squeeze=True
                ).route
            except NoRouteError:
                continue
        return _NO_ROUTE

    def _safest(self, pose: Floats, route: Floats, vehicles: tuple[TargetEstimate, ...]) -> Floats:
        """The route if it is safe; else none, to wait and look; else the least risky way."""
        site = self._site
        seconds = site.step_seconds * np.arange(1, _STEPS_AHEAD + 1, dtype=float)
        forecast = Forecast(vehicles, seconds, site.vehicle_acceleration)
        reach = site.robot_radius + site.vehicle_radius + _MARGIN

        def risks(routes: list[Floats]) -> Floats:
            return forecast.risks(np.array([_places(pose, each) for each in routes]), reach)

        driving, waiting = risks([route, _NO_ROUTE])
        refuge, self._refuge = self._refuge, None
        if len(route) and driving < _ACCEPTED_RISK:
            return route
        # Turns are slow, so an escape is finished unless a vehicle is seen anew.
        is_blind = not any(vehicle.seen for vehicle in vehicles)
        if is_blind and refuge is not None and math.dist(refuge, pose[:2]) > LONGEST_RUN / 2:
            self._refuge = refuge
            return np.array([pose[:2], refuge])
        # To run from a vehicle turns the camera away from it, so a vague estimate is renewed first.
        if any(map(_is_vague, vehicles)) or waiting < _ACCEPTED_RISK:
            return _NO_ROUTE
        ways = [_NO_ROUTE, *self._escapes(pose)]
        way = ways[int(np.maximum(risks(ways), _NEGLIGIBLE_RISK).argmin())]
        self._refuge = way[-1] if len(way) else None
        return way

    def _escapes(self, pose: Floats) -> list[Floats]:
        """Straight runs as far as there is room, those that need the least turn first."""
        turns = sorted(np.linspace(-math.pi, math.pi, _ESCAPES, endpoint=False), key=abs)
        headings = pose[2] + np.array(turns)
        directions = np.column_stack([np.cos(headings), np.sin(headings)])
        runs = LONGEST_RUN * np.arange(1, _ESCAPE_RUNS + 1)
        places = pose[:2] + runs[:, None] * directions[:, None]
        free = shapely.contains_xy(self._roomy, places[..., 0], places[..., 1])
        counts = free.cumprod(axis=1).sum(axis=1)
        return [
            np.array([pose[:2], own[n - 1]]) for own, n in zip(places, counts, strict=True) if n
        ]

    def _swept(self, vehicle: TargetEstimate, seconds: float) -> Any:
        reach = self._site.vehicle_radius + 2 * _MARGIN
        ends = [vehicle.position[:2] + t * vehicle.velocity[:2] for t in (0, seconds)]
        margin = min(2 * _least_sigma(vehicle), _WIDEST_MARGIN)
        discs = [
            shapely.Point(end).buffer(reach + margin + _WIDENING * t, 4)
            for end, t in zip(ends, (0, seconds), strict=True)
        ]
        return shapely.union_all(discs).convex_hull


def _least_sigma(vehicle: TargetEstimate) -> float:
    """Along the line of sight the uncertainty is largest, and matters least."""
    return math.sqrt(np.linalg.eigvalsh(vehicle.covariance[:2, :2])[0])


def _is_vague(vehicle: TargetEstimate) -> bool:
    """Whether it has long been unseen, or is too new for its speed to be known."""
    speed_sigma = math.sqrt(np.linalg.eigvalsh(vehicle.covariance[3:5, 3:5])[1])
    return speed_sigma > _VAGUE_SPEED or _least_sigma(vehicle) > _VAGUE_PLACE


def _first_step(pose: Floats, route: Floats) -> tuple[float, float]:
    """The turn and the run. It aims a run's length along, so that small bends are not driven."""
    aim = _along(route, np.array([LONGEST_RUN]))[0] - pose[:2]
    turn, run = _turn_to(pose, aim), float(np.linalg.norm(aim))
    # A turn that is cut short still lets it run, if the run then ends within the margin.
    astray = (abs(turn) - SHARPEST_TURN) * run
    return _limited(turn), run if astray < _MARGIN / 2 else 0.0


def _places(pose: Floats, route: Floats) -> Floats:
    """(steps, 2): where the robot is after each coming step. It first turns on the spot."""
    if not len(route):
        return np.tile(pose[:2], (_STEPS_AHEAD, 1))
    turn = _turn_to(pose, _along(route, np.array([LONGEST_RUN]))[0] - pose[:2])
    turning = max(abs(turn) / SHARPEST_TURN - 1, 0)
    return _along(route, LONGEST_RUN * (np.arange(1, _STEPS_AHEAD + 1) - turning))


def _along(route: Floats, distances: Floats) -> Floats:
    lengths = np.append(0, np.linalg.norm(np.diff(route, axis=0), axis=1).cumsum())
    return np.column_stack([np.interp(distances, lengths, axis) for axis in route.T])


def _turn_to(pose: Floats, direction: Floats) -> float:
    return float(wrap(math.atan2(direction[1], direction[0]) - pose[2]))


def _limited(turn: float) -> float:
    return max(-SHARPEST_TURN, min(turn, SHARPEST_TURN))
