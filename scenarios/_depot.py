"""A depot for the whole mission, and a ground robot in it that obeys commands."""

import math
from dataclasses import dataclass, field, replace
from functools import cache

import gtsam
import numpy as np
import shapely
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, Image, Ints
from fgnav.errors import InputError
from fgnav.factors import Camera, Detection, Landmark, TargetSize
from fgnav.factors.internal import RodEdges
from fgnav.scenarios._campus import COLOURS, SLIP, drive, rectangle
from fgnav.scenarios._cell import I4Cell
from fgnav.scenarios._i4 import i4_cell
from fgnav.scenarios._landmark_images import render_landmarks
from fgnav.scenarios._room_render import Room

_HALL = (0.0, 0.0, 30.0, 12.0)
_SHELVES = ((8, 0, 9.5, 4.2), (17.5, 8.6, 19, 12), (22.5, 0, 24, 7), (25.2, 9.6, 28.8, 11))
_FLOORS = {"tile": (0, 8), "concrete": (8, 16), "gravel": (16, 23), "grass": (23, 30)}
_SIGNS = (
    (7.9, 3.5),
    (7, 9.5),
    (13, 2.5),
    (17.4, 9.2),
    (22.4, 3),
    (22.4, 6.2),
    (29.8, 8.5),
    (24.5, 11.8),
)
_POLES = ((11, 10.5), (15, 1.5), (21, 11.3), (29.5, 6), (29.4, 11.6))
_BAY, _GOAL = (2.5, 6.0), (27.0, 8.0, math.pi / 2)
_CELL = np.array([25.6, 9.6, 1.3])  # the origin of the I4's base
_SECONDS = 0.8
_VEHICLE = TargetSize(1.2, thickness=0.0)
_AHEAD = gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
_MOUNT = gtsam.Pose3(_AHEAD, np.array([0.1, 0, 0.8]))
_CAMERA = Camera(300, 300, 239.5, 179.5, size=(480, 360), body_T_camera=_MOUNT)
_BINNED = Camera(100, 100, 79.5, 59.5, size=(160, 120), body_T_camera=_MOUNT)
# The steps, counted from the robot's first run, at which things go wrong.
_WRONG_VIEW, _BLACKOUT, _WRONG_MATCHES = (2,), range(12, 17), range(30, 33)


@dataclass(frozen=True, eq=False)
class Site:
    """All that a robot is told beforehand. The world has z up, and the body x ahead.

    Attributes:
        hall, shelves: Shapely polygons.
        floors: The corners (4, 2) of each terrain's part of the hall, by the terrain's name.
        camera, binned_camera: The one camera, at full size and as it gives `Senses.small_image`.
        survey_images, survey_positions: Small images of the bay, all looking along x.
        bump_sigmas: Of the body's roll, pitch and height on the floor.
        vehicle_radius, vehicle_acceleration: Of the other vehicle.
        step_seconds: How long the robot takes for a command.
    """

    hall: shapely.Polygon
    shelves: tuple[shapely.Polygon, ...]
    floors: dict[str, Floats]
    landmarks: tuple[Landmark, ...]
    goal: tuple[float, float, float]
    camera: Camera
    binned_camera: Camera
    survey_images: Image
    survey_positions: Floats
    robot_radius: float = 0.3
    pixel_sigma: float = 0.5
    bump_sigmas: tuple[float, float, float] = (5e-4, 5e-4, 1e-3)
    vehicle_radius: float = 0.6
    vehicle_acceleration: float = 0.02
    step_seconds: float = field(default=_SECONDS, kw_only=True)


@dataclass(frozen=True, eq=False)
class Senses:
    """What the camera gives at `time`, in seconds. `pixels` is (n, 2), and `track_ids` (n,).

    In a blackout the images are None, and there are no features or detections.
    """

    time: float
    image: Image | None
    small_image: Image | None
    track_ids: Ints
    pixels: Floats
    detections: tuple[Detection, ...]


class _HallRoom(Room):
    """The room's renderer, with the depot's walls and shelves."""

    def __init__(self) -> None:
        super().__init__()
        limits = [(*_HALL, 5.0), *((*shelf, 4.0) for shelf in _SHELVES)]
        self._boxes = np.array([[[w, s, 0], [e, n, top]] for w, s, e, n, top in limits], float)


def _site(hall: _HallRoom) -> Site:
    marks = [Landmark(f"sign-{i}", *p, height=2.4, width=0.4) for i, p in enumerate(_SIGNS)]
    marks += [
        Landmark(f"pole-{i}", *p, kind="vertical", height=4.0, width=0.15)
        for i, p in enumerate(_POLES)
    ]
    marks.append(Landmark("stripe", 10.0, 8.4, kind="line", end=(16.0, 8.4), width=0.1))
    places = np.array(_BAY) + 0.1 * np.array(list(np.ndindex(15, 9))) - [0.4, 0.4]
    images = [
        hall.render(x, y, 0.0, size=(160, 120), focal=100, light=0.1, seed=i)
        for i, (x, y) in enumerate(places)
    ]
    return Site(
        shapely.box(*_HALL),
        tuple(shapely.box(*shelf) for shelf in _SHELVES),
        {name: rectangle(west, 0, east, _HALL[3]) for name, (west, east) in _FLOORS.items()},
        tuple(
            replace(mark, colour=colour, ranges=(1.0, 6.0 if mark.end else 12.0))
            for mark, colour in zip(marks, COLOURS, strict=False)
        ),
        _GOAL,
        _CAMERA,
        _BINNED,
        np.array(images),
        places,
    )


@cache
def _building() -> tuple[_HallRoom, Site]:
    hall = _HallRoom()
    return hall, _site(hall)


@dataclass(frozen=True, eq=False)
class Depot:
    """One day at the depot. The building is the same for every seed."""

    seed: int
    faults: bool
    site: Site

    def robot(self) -> "DepotRobot":
        """A robot that has just been switched on, somewhere in the bay."""
        return DepotRobot(self)


def depot(seed: int, *, faults: bool = False) -> Depot:
    """A hall of 30 x 12 m with four floors, a vehicle that comes the other way, and an I4 cell.

    Args:
        faults: Whether the camera gives a stale image, a blackout and a burst of wrong matches.

    Raises:
        InputError: If the seed is negative.
    """
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    return Depot(seed, faults, _building()[1])


@dataclass
class _Truth:
    """By time: the body's pose and the vehicle's centre. For scoring only."""

    poses: dict[float, gtsam.Pose3] = field(default_factory=dict)
    vehicle: dict[float, Floats] = field(default_factory=dict)
    least_gap: float = math.inf
    cell: I4Cell | None = None


class DepotRobot:
    """`sense`, `drive` and `watch_machine` are all that a mission may use; `truth` scores it."""

    def __init__(self, world: Depot) -> None:
        self._world, self._site, self.truth = world, world.site, _Truth()
        start, self._slip, self._noise, self._traffic, points = np.random.default_rng(
            world.seed
        ).spawn(5)
        x, y = np.array(_BAY) + start.uniform(-0.12, 0.12, 2)
        self._pose, self._time, self._runs = (x, y, start.uniform(-math.pi, math.pi)), 0.0, 0
        self._vehicle = np.array([21.0, 6.4 + start.uniform(-0.4, 0.4), -0.4, 0.0])
        self._solid = shapely.union_all([*self._site.shelves, self._site.hall.exterior])
        self._blocks = shapely.union_all(self._site.shelves).buffer(-0.01)
        shapely.prepare(self._blocks)
        floor = np.column_stack([points.uniform(_HALL[:2], _HALL[2:], (500, 2)), np.zeros(500)])
        edges = shapely.union_all(
            [shape.exterior for shape in (self._site.hall, *self._site.shelves)]
        )
        on_walls = shapely.get_coordinates(
            shapely.line_interpolate_point(edges, points.random(600), normalized=True)
        )
        self._points = np.vstack([floor, np.column_stack([on_walls, points.uniform(0, 4, 600)])])
        self._record_pose()

    def drive(self, turn: float, run: float) -> None:
        """Turn on the spot by `turn` radians, then run straight for `run` metres; both slip."""
        before, vehicle = self._pose, self._vehicle[:2].copy()
        self._pose = drive(*before, turn, run, self._slip, 0.0, _slip_at)
        self._time, self._runs = (
            round(self._time + _SECONDS, 6),
            self._runs + (self._runs > 0 or run > 0),
        )
        if self._runs:  # the vehicle sets off when the robot does
            first, second = self._site.vehicle_acceleration * self._traffic.normal(size=(2, 2))
            self._vehicle[:2] += _SECONDS * self._vehicle[2:] + _SECONDS**1.5 * (
                first / 2 + second / 12**0.5
            )
            self._vehicle[2:] += _SECONDS**0.5 * first
        way = np.array([before[:2], self._pose[:2]])
        to_vehicle = shapely.LineString(way - [vehicle, self._vehicle[:2]]).distance(
            shapely.Point(0, 0)
        )
        gap = min(
            shapely.LineString(way).distance(self._solid), to_vehicle - self._site.vehicle_radius
        )
        self.truth.least_gap = min(self.truth.least_gap, gap - self._site.robot_radius)
        self._record_pose()

    def _record_pose(self) -> None:
        roll, pitch, height = self._noise.normal(0, self._site.bump_sigmas)
        x, y, heading = self._pose
        self._body = gtsam.Pose3(gtsam.Rot3.Ypr(heading, pitch, roll), np.array([x, y, height]))
        self.truth.poses[self._time] = self._body
        self.truth.vehicle[self._time] = np.append(self._vehicle[:2], _VEHICLE.height / 2)

    def sense(self) -> Senses:
        """What the camera gives now. Features and boxes are simulated; the images are rendered."""
        step = self._runs if self._world.faults else 0
        if step in _BLACKOUT:
            return Senses(self._time, None, None, np.zeros(0, np.int64), np.zeros((0, 2)), ())
        ids, pixels, _ = self._project(self._points, 14.0)
        if step in _WRONG_MATCHES:
            wrong = self._noise.random(len(ids)) < 0.7
            pixels[wrong] = self._noise.uniform(0, [480, 360], (int(wrong.sum()), 2))
        _, centres, depths = self._project(self.truth.vehicle[self._time][None], 16.0)
        detections = tuple(
            Detection(
                (u, v),
                target="vehicle",
                sigma=0.5,
                box_height=300 * _VEHICLE.height / z + self._noise.normal(0, 0.5),
                size=_VEHICLE,
            )
            for (u, v), z in zip(centres, depths, strict=True)
        )
        x, y, _ = (self._body * _MOUNT).translation()
        x -= 0.7 * (step in _WRONG_VIEW)
        small = _building()[0].render(
            x, y, self._pose[2], size=(160, 120), focal=100, light=0.1, seed=self._noise
        )
        walls = [shapely.get_coordinates(shelf)[:-1] for shelf in self._site.shelves]
        image = render_landmarks(
            _CAMERA,
            self._body,
            self._site.landmarks,
            walls=walls,
            seed=int(self._noise.integers(1 << 31)),
        )
        return Senses(self._time, image, small, ids, pixels, detections)

    def _project(self, points: Floats, reach: float) -> tuple[Ints, Floats, Floats]:
        eye = (self._body * _MOUNT).matrix()
        local = (points - eye[:3, 3]) @ eye[:3, :3]
        inside = np.all(np.abs(local[:, :2]) < local[:, 2:] * [0.79, 0.59], axis=1)
        ids = np.flatnonzero(inside & (local[:, 2] > 0.5) & (local[:, 2] < reach))
        sights = np.stack([np.tile(eye[:2, 3], (len(ids), 1)), points[ids, :2]], axis=1)
        hidden: NDArray[np.bool_] = shapely.intersects(self._blocks, shapely.linestrings(sights))
        ids = ids[~hidden]
        pixels = 300 * local[ids, :2] / local[ids, 2:] + [239.5, 179.5]
        return (
            ids,
            pixels + self._noise.normal(0, self._site.pixel_sigma, pixels.shape),
            local[ids, 2],
        )

    def watch_machine(self) -> tuple[RodEdges, ...]:
        """The edge lines of the I4's rods in twenty poses, as seen from where the robot stands."""
        base_T_camera = gtsam.Pose3(gtsam.Rot3(), -_CELL) * self._body * _MOUNT
        self.truth.cell = i4_cell(
            self._world.seed,
            poses=20,
            locked_poses=0,
            pixel_sigma=0.1,
            camera=_CAMERA,
            base_T_camera=base_T_camera,
        )
        return self.truth.cell.edges


def _slip_at(x: float, _y: float) -> tuple[tuple[float, float], ...]:
    return SLIP[next((name for name, (_, east) in _FLOORS.items() if x < east), "grass")]
