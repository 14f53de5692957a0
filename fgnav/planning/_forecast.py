"""The uncertainty polygons to expect along a plan."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import shapely

from fgnav.core.arrays import Bools, Floats, positive
from fgnav.core.planar import wrap, wrap_all
from fgnav.errors import InputError
from fgnav.factors import Camera, Move
from fgnav.planning._body import placed
from fgnav.planning._costs import not_negative
from fgnav.planning._map import Map
from fgnav.planning._path import Plan
from fgnav.planning._sightings import FIELD_OF_VIEW, Lookout
from fgnav.uncertainty import MeadowMap, Region, RegionTracker, Robot

_FRAME_SIGMAS = 2.0  # as `localize` widens its regions
_TURN_RATE = 0.5  # rad/s on the spot, for a robot whose errors grow with time
_BODY_HEADINGS = 9  # at which a footprint is placed within a wedge


@dataclass(frozen=True, eq=False)
class RegionForecast:
    """Where a robot will be at the start of a plan, and after each of its n - 1 commands.

    Attributes:
        waypoints: (n, 2), the places on the plan that it steers for.
        distances, times: (n,), along the plan, in metres and seconds.
        regions: Each holds the robot as it arrives, before it has looked for landmarks there.
        sighted: The ids of the landmarks that it should then see.
        lost: (n,), whether the polygon exceeds the robot's `lost_area` even with those.
        touches: (n,), whether the body may meet an obstacle on its way from the region before.
    """

    waypoints: Floats
    distances: Floats
    times: Floats
    regions: tuple[Region, ...]
    sighted: tuple[tuple[str, ...], ...]
    lost: Bools
    touches: Bools

    def stretches(self, steps: Bools) -> list[tuple[float, float]]:
        """The first and last distance of each run of true steps, such as those of `lost`."""
        edges = np.flatnonzero(np.diff(np.r_[False, steps, False])).reshape(-1, 2) - np.arange(2)
        return [(first, last) for first, last in self.distances[edges].tolist()]


def forecast_regions(
    area: Map,
    plan: Plan,
    landmarks: MeadowMap,
    robot: Robot,
    *,
    start: Region | tuple[float, float] = (0.2, 0.2),
    step: float = 1.0,
    speed: float = 0.5,
    robot_radius: float = 0.0,
    camera: Camera | None = None,
    field_of_view: float = FIELD_OF_VIEW,
) -> RegionForecast:
    """The polygons of a robot that looks for landmarks at each waypoint, and steers for the next.

    Each command grows the region by the errors of its terrain, and the expected sightings cut it.
    A sighting tells the robot where it is, but does not move it. So a cut shows one step later,
    when the robot has steered back.

    Args:
        area: Its obstacles hide landmarks, as those of `landmarks` do.
        start: A region, or how far the robot may be from the plan's start, in metres and radians.
        step: The longest run between two looks, in metres.
        speed: In m/s. It gives the times, and the errors of a robot with `velocity_noise`.
        robot_radius: Of the body, or the margin round the plan's footprint, for `touches`.
        camera: With one, the `Expecter` gives the sightings and their bounds. Without a size, its
            principal point is taken for the image's middle.
        field_of_view: Without one, the whole width in which `robot.sensor` sees, in radians.

    Raises:
        InputError: Nothing gives the motion's errors, or the robot has nothing to sight with.
    """
    lookout, speed = (
        Lookout(area, landmarks, robot, camera, field_of_view),
        positive(speed, "speed"),
    )
    heading = start.likely[2] if isinstance(start, Region) else _first_heading(plan)
    commands = plan.commands(heading=heading, max_run=positive(step, "step"))
    headings = heading + np.cumsum(commands[:, 0])
    legs = commands[:, 1:] * np.column_stack([np.cos(headings), np.sin(headings)])
    waypoints = plan.route[0] + np.cumsum([(0.0, 0.0), *legs], axis=0)
    if not isinstance(start, Region):
        start = Region.around((*waypoints[0], heading), *start)
    tracker = RegionTracker(
        start, landmarks.landmarks, sensor=robot.sensor, lost_area=robot.lost_area
    )
    regions, sighted, lost = [start], list[tuple[str, ...]](), []
    for index in range(len(waypoints)):
        if index:
            known, run = tracker.region, commands[index - 1, 1]
            turn, run = _steered(known, waypoints[index], headings[index - 1], run)
            for move in _moves(known, turn, run, landmarks, robot, speed):
                tracker.move(tracker.time + 1, move)
            # It sets out from wherever the sightings have shown it to be.
            slack = _subtended(regions[-1], waypoints[index]) if sighted[-1] and run else 0.0
            regions.append(tracker.region.widen(0.0, slack) if slack else tracker.region)
        accepted = tracker.observe(lookout.sightings(tracker.time, tracker.region.likely))
        sighted.append(tuple(sighting.landmark for sighting in accepted))
        lost.append(tracker.lost)
    if robot.origin_sigma or robot.heading_sigma:
        margins = _FRAME_SIGMAS * robot.origin_sigma, _FRAME_SIGMAS * robot.heading_sigma
        regions = [region.widen(*margins) for region in regions]
    distances = np.cumsum([0.0, *abs(commands[:, 1])])
    touches = _touches(area, regions, plan.footprint, not_negative(robot_radius, "robot_radius"))
    return RegionForecast(
        waypoints,
        distances,
        distances / speed,
        tuple(regions),
        tuple(sighted),
        np.array(lost),
        touches,
    )


def _first_heading(plan: Plan) -> float:
    if plan.path is not None:
        return plan.path.segments[0].heading
    dx, dy = plan.route[:2][-1] - plan.route[0]
    return math.atan2(dy, dx) if plan.start_heading is None else plan.start_heading


def _steered(region: Region, waypoint: Floats, heading: float, run: float) -> tuple[float, float]:
    """The command from the likely pose to a waypoint, in the direction of the planned `run`."""
    x, y, facing = region.likely
    if not run:
        return wrap(heading - facing), 0.0
    dx, dy = math.copysign(1, run) * (waypoint - (x, y))
    return wrap(math.atan2(dy, dx) - facing), math.copysign(math.hypot(dx, dy), run)


def _moves(
    region: Region, turn: float, run: float, landmarks: MeadowMap, robot: Robot, speed: float
) -> list[Move]:
    """As in `localize`, a robot's velocity noise comes before any terrain."""
    if (noise := robot.velocity_noise) is not None:
        # The planned motion is the true one, whatever the odometry reads for it.
        noise = replace(noise, v_scale=1, omega_scale=1, omega_offset=0, rest_v=0, rest_omega=0)
        parts = (0.0, turn, abs(turn) / _TURN_RATE), (run, 0.0, abs(run) / speed)
        return [Move.from_velocity(s / t, angle / t, t, noise) for s, angle, t in parts if t]
    if not (landmarks.meadows or robot.terrain):
        raise InputError("the motion needs the robot's v_sigma and omega_sigma, or a terrain")
    return [landmarks.turn_and_run(region, turn, run, elsewhere=robot.terrain, sigmas=robot.sigmas)]


def _subtended(region: Region, point: Floats) -> float:
    """By how much the direction to `point` from within the polygon may differ from the likely."""
    rays = (point - np.vstack([region.likely[:2], shapely.get_coordinates(region.polygon)])) @ [
        1,
        1j,
    ]
    return float(abs(wrap_all(np.angle(rays) - np.angle(rays[0]))).max())


def _touches(area: Map, regions: list[Region], footprint: Floats | None, radius: float) -> Bools:
    bodies = [_body(region, footprint) for region in regions]
    swept = shapely.convex_hull(
        [shapely.multipoints(np.vstack(pair)) for pair in pairwise([bodies[0], *bodies])]
    )
    walls = shapely.linestrings(area._to_world(area._outline.walls.reshape(-1, 2, 2)))
    touches = area._covers_each(area._to_cells(np.array([r.likely[:2] for r in regions])))
    touches[shapely.STRtree(walls).query(swept, "dwithin", distance=radius)[0]] = True
    return touches


def _body(region: Region, footprint: Floats | None) -> Any:
    """Points whose hull holds the footprint, or else the body's origin, anywhere in the region."""
    corners = shapely.get_coordinates(region.polygon)
    if footprint is None:
        return corners
    poses = np.zeros((_BODY_HEADINGS, 3))
    poses[:, 2] = np.linspace(*region.headings, _BODY_HEADINGS)
    return (placed(footprint, poses).reshape(-1, 1, 2) + corners).reshape(-1, 2)
