"""From the estimate to the next command: round the shelves, and round where the vehicle will be."""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely

from fgnav.core.arrays import Floats
from fgnav.core.planar import planar, wrap
from fgnav.planning import Map, NoRouteError, plan_from_estimate
from fgnav.scenarios import Site
from fgnav.solvers import Estimator
from fgnav.tracking import TargetEstimate

LONGEST_RUN, SHARPEST_TURN = 0.4, 0.3
_MARGIN = 0.1
_ARRIVED_METRES, _ARRIVED_RADIANS = 0.08, 0.03
_HORIZON = 25.0  # seconds of the vehicle's future to keep clear of


class Command(NamedTuple):
    """`route` is empty if there is none; `keep_out` is the vehicle's predicted path."""

    turn: float
    run: float
    route: Floats
    keep_out: Any = None
    arrived: bool = False


class Pilot:
    """Plans anew at each step, and gives the first turn and run of that plan."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._map = Map.from_polygons(site.hall, resolution=0.25).with_obstacles(list(site.shelves))
        free = site.hall.difference(shapely.union_all(site.shelves))
        self._roomy = free.buffer(-site.robot_radius - LONGEST_RUN)

    def command(
        self, estimator: Estimator, key: int, polygon: Any, vehicles: tuple[TargetEstimate, ...]
    ) -> Command:
        """The clearance comes from `polygon`, or from the covariance if that is None."""
        site, (x, y, heading) = self._site, planar(estimator.estimate(key))[0]
        if math.dist((x, y), site.goal[:2]) < _ARRIVED_METRES:
            turn = wrap(site.goal[2] - heading)
            return Command(
                _limited(turn), 0.0, np.zeros((0, 2)), None, abs(turn) < _ARRIVED_RADIANS
            )
        radius = site.robot_radius + _MARGIN
        keep_out = shapely.union_all([self._swept(vehicle, _HORIZON) for vehicle in vehicles])
        area, goal, here = self._map, site.goal[:2], shapely.Point(x, y)
        if vehicles and keep_out.distance(here) < radius + _MARGIN:
            # In the vehicle's way, there is no route round it: first step aside.
            clear = self._roomy.difference(keep_out.buffer(radius + LONGEST_RUN))
            goal = shapely.shortest_line(here, clear).coords[-1] if clear.area else (x, y)
        elif vehicles:
            area = area.with_obstacles(keep_out)
        for region in (polygon, None):  # a wide polygon may fit through no gap
            try:
                found = plan_from_estimate(
                    area, estimator, key, goal, robot_radius=radius, region=region, squeeze=True
                )
            except NoRouteError:
                continue
            # Aim a run's length along the route, so that its small bends are not driven one by one.
            aim = shapely.LineString(found.route).interpolate(LONGEST_RUN)
            turn = wrap(math.atan2(aim.y - y, aim.x - x) - heading)
            # A turn that is cut short still lets it run, if the run then ends within the margin.
            astray = (abs(turn) - SHARPEST_TURN) * here.distance(aim)
            run = here.distance(aim) if astray < _MARGIN / 2 else 0.0
            return Command(_limited(turn), run, found.route, keep_out)
        return Command(0.0, 0.0, np.zeros((0, 2)), keep_out)

    def _swept(self, vehicle: TargetEstimate, seconds: float) -> Any:
        reach = self._site.vehicle_radius + 2 * _MARGIN
        ends = [vehicle.position[:2] + t * vehicle.velocity[:2] for t in (0, seconds)]
        # Along the line of sight the uncertainty is largest, and matters least.
        margin = min(2 * math.sqrt(np.linalg.eigvalsh(vehicle.covariance[:2, :2])[0]), 0.5)
        discs = [
            shapely.Point(end).buffer(reach + margin + 0.02 * t, 4)
            for end, t in zip(ends, (0, seconds), strict=True)
        ]
        return shapely.union_all(discs).convex_hull


def _limited(turn: float) -> float:
    return max(-SHARPEST_TURN, min(turn, SHARPEST_TURN))
