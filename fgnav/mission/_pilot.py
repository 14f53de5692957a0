"""From the estimate to the next command: round the obstacles, and round where targets will be."""

import math
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import shapely

from fgnav.core.arrays import Floats, positive
from fgnav.core.planar import wrap
from fgnav.errors import InputError
from fgnav.mission._collisions import Forecast
from fgnav.planning import Map, NoRouteError, uncertainty_radius
from fgnav.planning.internal import as_pose, plan_squeezed
from fgnav.scenarios import Site
from fgnav.solvers import Estimator
from fgnav.tracking import TargetEstimate

_MARGIN = 0.1
_ARRIVED_METRES, _ARRIVED_RADIANS = 0.08, 0.03
_HORIZON = 25.0  # seconds of a target's future to keep clear of
# That path is only a guide for the planner, and must leave it room: its margin in metres, and how
# fast it widens in m/s.
_WIDEST_MARGIN, _WIDENING = 0.5, 0.02
# A route may have the first chance of a collision. Escapes below the second count as equally safe.
_ACCEPTED_RISK, _NEGLIGIBLE_RISK = 1e-3, 1e-5
_ESCAPES, _ESCAPE_RUNS = 24, 8  # directions, and the most runs in each
# A target is vague if a sigma exceeds this share of the gap at which the two touch, or of the
# robot's own speed.
_VAGUE_SHARE = 0.3
_NO_ROUTE = np.zeros((0, 2))


class Command(NamedTuple):
    """A turn on the spot in radians, and then a straight run in metres.

    `route` (n, 2) is empty if there is none; `keep_out` is the targets' predicted paths.
    """

    turn: float
    run: float
    route: Floats
    keep_out: Any = None
    arrived: bool = False


class Pilot:
    """Plans anew at each step, and gives the first turn and run of that plan.

    It follows a route only while a collision is unlikely. Otherwise it waits and turns to watch
    the nearest target. If what it sees makes waiting unsafe too, it runs out of the way. Poses and
    targets are in the map's frame, with z up; lengths are in metres and angles in radians.

    Args:
        site: Any map; or a `Site`, which then also gives the goal, both radii, the acceleration
            and the step's seconds.
        goal: (x, y), or (x, y, heading).
        target_radius: Of a target whose own `radius` is not known.
        target_acceleration: By how much a target's velocity may wander in one second, in m/s.
        step_seconds: How long the robot takes for a command.
        longest_run, sharpest_turn: Of one command.

    Raises:
        InputError: A map comes without a goal, or a number is not positive.
    """

    def __init__(
        self,
        site: Map | Site,
        goal: Any = None,
        *,
        robot_radius: float = 0.3,
        target_radius: float = 0.6,
        target_acceleration: float = 0.02,
        step_seconds: float = 0.8,
        longest_run: float = 0.4,
        sharpest_turn: float = 0.3,
    ) -> None:
        if isinstance(site, Site):
            goal, robot_radius = site.goal if goal is None else goal, site.robot_radius
            target_radius, target_acceleration = site.vehicle_radius, site.vehicle_acceleration
            step_seconds = site.step_seconds
            site = Map.from_polygons(site.hall, resolution=0.25).with_obstacles(list(site.shelves))
        if goal is None:
            raise InputError("a pilot on a map needs a goal")
        self._map, (self._goal, self._goal_heading) = site, as_pose(goal, "goal")
        self._radius = positive(robot_radius, "robot_radius")
        self._target_radius = positive(target_radius, "target_radius")
        self._acceleration = positive(target_acceleration, "target_acceleration")
        self._run = positive(longest_run, "longest_run")
        self._turn = positive(sharpest_turn, "sharpest_turn")
        # A collision's chance is judged for as long as it takes to turn about and to escape.
        steps = round(math.pi / self._turn) + _ESCAPE_RUNS
        self._seconds = positive(step_seconds, "step_seconds") * np.arange(1.0, steps + 1)
        self._refuge: Floats | None = None  # the end of the escape that is under way

    def command(
        self, estimator: Estimator, key: int, polygon: Any, vehicles: tuple[TargetEstimate, ...]
    ) -> Command:
        """`steer`, from a pose in an estimator."""
        pose, covariance = estimator.estimate(key), estimator.covariance(key)
        return self.steer(pose, covariance, vehicles, polygon=polygon)

    def steer(
        self,
        pose: Any,
        covariance: Floats,
        targets: Sequence[TargetEstimate] = (),
        *,
        polygon: Any = None,
    ) -> Command:
        """The next command.

        Args:
            pose, covariance: As `fgnav.planning.uncertainty_radius` takes them, with a heading.
            polygon: One that holds the robot. It gives the clearance, where that leaves a route.

        Raises:
            InputError: The pose has no heading, or is not that of a body with z up.
        """
        place, heading = as_pose(pose, "pose")
        if heading is None:
            raise InputError("the pilot needs a pose with a heading")
        if math.dist(place, self._goal) < _ARRIVED_METRES:
            turn = 0.0 if self._goal_heading is None else wrap(self._goal_heading - heading)
            return Command(self._limited(turn), 0.0, _NO_ROUTE, None, abs(turn) < _ARRIVED_RADIANS)
        doubts = [uncertainty_radius(pose, u) for u in (polygon, covariance) if u is not None]
        keep_out = [self._swept(target) for target in targets]
        here = np.append(place, heading)
        route = self._safest(here, self._route(place, doubts, keep_out), targets)
        if len(route):
            return Command(*self._first_step(here, route), route, shapely.union_all(keep_out))
        sights = [target.position[:2] - place for target in targets]
        turn = _turn_to(here, min(sights, key=np.linalg.norm)) if sights else 0.0
        return Command(self._limited(turn), 0.0, _NO_ROUTE, shapely.union_all(keep_out))

    def _route(self, place: Floats, doubts: list[float], keep_out: list[Any]) -> Floats:
        """To the goal, round the obstacles, and round each predicted path that it is not in."""
        radius, here = self._radius + _MARGIN, shapely.Point(place)
        ahead = [path for path in keep_out if path.distance(here) > radius + _MARGIN]
        area = self._map.with_obstacles(ahead) if ahead else self._map
        for doubt in doubts:  # a wide polygon may fit through no gap
            try:
                return plan_squeezed(area, place, self._goal, radius + doubt, radius).route
            except NoRouteError:
                continue
        return _NO_ROUTE

    def _safest(self, pose: Floats, route: Floats, targets: Sequence[TargetEstimate]) -> Floats:
        """The route if it is safe; else none, to wait and look; else the least risky way."""
        refuge, self._refuge = self._refuge, None
        if not targets:
            return route
        forecast = Forecast(targets, self._seconds, self._acceleration)
        reaches = np.array([self._radius + self._radius_of(t) + _MARGIN for t in targets])

        def risks(routes: list[Floats]) -> Floats:
            return forecast.risks(np.array([self._places(pose, each) for each in routes]), reaches)

        driving, waiting = risks([route, _NO_ROUTE])
        if len(route) and driving < _ACCEPTED_RISK:
            return route
        shares = forecast.chances(self._places(pose, _NO_ROUTE)[None], reaches)[0].max(axis=1)
        threat = targets[int(shares.argmax())]
        # Turns are slow, so an escape is finished unless the threat is seen anew.
        if not threat.seen and refuge is not None and math.dist(refuge, pose[:2]) > self._run / 2:
            self._refuge = refuge
            return np.array([pose[:2], refuge])
        # To run from a target turns the camera away from it, so a vague estimate is renewed first.
        if self._is_vague(threat) or waiting < _ACCEPTED_RISK:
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
        runs = self._run * np.arange(1, _ESCAPE_RUNS + 1)

        def has_room(place: Floats) -> bool:
            return self._map.distance(place) > self._radius + self._run

        ways = [list(takewhile(has_room, pose[:2] + runs[:, None] * each)) for each in directions]
        return [np.array([pose[:2], way[-1]]) for way in ways if way]

    def _radius_of(self, target: TargetEstimate) -> float:
        return target.radius or self._target_radius

    def _swept(self, target: TargetEstimate) -> Any:
        reach = (
            self._radius_of(target) + 2 * _MARGIN + min(2 * _least_sigma(target), _WIDEST_MARGIN)
        )
        discs = [
            shapely.Point((target.position + t * target.velocity)[:2]).buffer(
                reach + _WIDENING * t, 4
            )
            for t in (0, _HORIZON)
        ]
        return shapely.union_all(discs).convex_hull

    def _is_vague(self, target: TargetEstimate) -> bool:
        """Whether it has long been unseen, or is too new for its speed to be known."""
        speed_sigma = math.sqrt(np.linalg.eigvalsh(target.covariance[3:5, 3:5])[1])
        gap, speed = self._radius + self._radius_of(target) + _MARGIN, self._run / self._seconds[0]
        return bool(max(speed_sigma / speed, _least_sigma(target) / gap) > _VAGUE_SHARE)

    def _first_step(self, pose: Floats, route: Floats) -> tuple[float, float]:
        """The turn and the run. It aims a run's length along, so small bends are not driven."""
        aim = _along(route, np.array([self._run]))[0] - pose[:2]
        turn, run = _turn_to(pose, aim), float(np.linalg.norm(aim))
        # A turn that is cut short still lets it run, if the run then ends within the margin.
        astray = (abs(turn) - self._turn) * run
        return self._limited(turn), run if astray < _MARGIN / 2 else 0.0

    def _places(self, pose: Floats, route: Floats) -> Floats:
        """(steps, 2): where the robot is after each coming step. It first turns on the spot."""
        steps = np.arange(1, len(self._seconds) + 1)
        if not len(route):
            return np.tile(pose[:2], (len(steps), 1))
        turn = _turn_to(pose, _along(route, np.array([self._run]))[0] - pose[:2])
        return _along(route, self._run * (steps - max(abs(turn) / self._turn - 1, 0)))

    def _limited(self, turn: float) -> float:
        return max(-self._turn, min(turn, self._turn))


def _least_sigma(target: TargetEstimate) -> float:
    """Along the line of sight the uncertainty is largest, and matters least."""
    return math.sqrt(np.linalg.eigvalsh(target.covariance[:2, :2])[0])


def _along(route: Floats, distances: Floats) -> Floats:
    lengths = np.append(0, np.linalg.norm(np.diff(route, axis=0), axis=1).cumsum())
    return np.column_stack([np.interp(distances, lengths, axis) for axis in route.T])


def _turn_to(pose: Floats, direction: Floats) -> float:
    return float(wrap(math.atan2(direction[1], direction[0]) - pose[2]))
