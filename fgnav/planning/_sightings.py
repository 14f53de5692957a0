"""The sightings that a robot can expect from a pose, and a cost for places that offer none."""

import math
from dataclasses import replace

import cv2
import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats, positive
from fgnav.core.planar import wrap, wrap_all
from fgnav.errors import InputError
from fgnav.factors import Camera, Landmark, Sensor, Sighting
from fgnav.planning._costs import not_negative
from fgnav.planning._map import Map
from fgnav.uncertainty import Expecter, MeadowMap, Robot

FIELD_OF_VIEW = math.radians(60)  # a narrow camera's: too few sightings err on the safe side
_LINE_POINTS = 32
_WALL_CELLS = 2  # a landmark may hang this deep in an obstacle of the map
_LATTICE, _LATTICE_HEADINGS = 40, 16  # places along the map's longer side, and headings at each


class Lookout:
    """What a robot's sensor shows of the landmarks; with a `camera`, what its images do."""

    def __init__(
        self,
        area: Map,
        landmarks: MeadowMap,
        robot: Robot,
        camera: Camera | None,
        field_of_view: float,
    ) -> None:
        self._area, self._landmarks, self._sensor = area, landmarks, robot.sensor
        self._half_view = positive(field_of_view, "field_of_view") / 2
        self._camera = camera and _mounted(camera, robot)
        self._arm = 0j
        if self._camera is not None:
            self._expecter = Expecter(self._camera, pixel_bound=robot.pixel_bound)
            self._arm = complex(*self._camera.body_T_camera.translation()[:2])
        elif robot.sensor is not None:
            self._arm = complex(robot.sensor.x, robot.sensor.y)
        elif landmarks.landmarks:
            raise InputError("sightings need the robot's [sensor], or a camera")

    def sightings(self, time: float, pose: tuple[float, float, float]) -> list[Sighting]:
        """Those from this pose, without errors."""
        x, y, heading = pose
        eye = complex(x, y) + self._arm * np.exp(1j * heading)
        found = []
        for mark, points in self.in_sight(eye, heading):
            seen = self.in_view(mark, points, complex(x, y), np.array([heading]))[0]
            if not seen.any():
                continue
            if self._camera is not None:
                local = (points[seen] - complex(x, y)) * np.exp(-1j * heading)
                ends = local[[0, -1]] if mark.end else local[:1]
                pixels = self._pixels(self._camera, mark, ends)
                found.append(self._expecter.sighting(time, mark, pixels))
            elif self._sensor is not None:
                found.append(_measured(time, mark, eye, heading, self._sensor))
        return [sighting for sighting in found if sighting is not None]

    def in_sight(self, eye: complex, heading: float) -> list[tuple[Landmark, Floats]]:
        """The landmarks all round that nothing hides, each with its points within range."""
        place, found = (eye.real, eye.imag), []
        for mark in self._landmarks.select(place, place, heading=heading):
            start = complex(mark.x, mark.y)
            points = np.array([start])
            if mark.end:
                points = np.linspace(start, complex(*mark.end), _LINE_POINTS)
            near, far = mark.ranges or (0.0, math.inf)
            points = points[(near <= abs(points - eye)) & (abs(points - eye) <= far)]
            if len(points := points[~self._hidden(eye, points, mark)]):
                found.append((mark, points))
        return found

    def in_view(self, mark: Landmark, points: Floats, place: complex, headings: Floats) -> Bools:
        """(headings, points): whether the robot at `place` has each point in its field of view."""
        local = (points - place) * np.exp(-1j * headings)[:, None]
        if (camera := self._camera) is not None and camera.size is not None:
            pixels = self._pixels(camera, mark, local.ravel()).reshape(*local.shape, 2)
            return np.asarray(((pixels >= 0) & (pixels < camera.size)).all(axis=2))
        yaw = self._sensor.yaw if self._sensor else 0.0
        return np.asarray(abs(wrap_all(np.angle(local - self._arm) - yaw)) <= self._half_view)

    def _hidden(self, eye: complex, points: Floats, mark: Landmark) -> Bools:
        """By the map's obstacles. What lies beyond the map's rim is not known to hide anything."""
        area, lengths = self._area, abs(points - eye)
        rim = math.hypot(*area.shape) * area.resolution
        steps = np.arange(area.resolution, min(lengths.max(initial=0), rim), area.resolution)
        rays = eye + np.exp(1j * np.angle(points - eye))[:, None] * steps
        cells = area._to_cells(np.stack([rays.real, rays.imag], axis=-1))
        standoff = _WALL_CELLS * area.resolution + mark.uncertainty + mark.width
        tested = ((cells >= 1) & (cells < np.subtract(area.shape[::-1], 1))).all(axis=2)
        tested &= steps < lengths[:, None] - standoff
        column, row = cells[tested].astype(int).T
        tested[tested] = area.blocked[row, column]
        return np.asarray(tested.any(axis=1))

    @staticmethod
    def _pixels(camera: Camera, mark: Landmark, local: Floats) -> Floats:
        mounting = camera.body_T_camera
        if mark.kind == "point" and mark.height is None:
            raise InputError(f"landmark {mark.id} needs a height to be looked for in an image")
        level = min(mounting.z(), mark.height or math.inf)
        height = {"point": mark.height, "vertical": level, "line": 0.0}[mark.kind]
        points = np.column_stack([local.real, local.imag, np.full(len(local), height)])
        return camera.project((points - mounting.translation()) @ mounting.rotation().matrix())


def _mounted(camera: Camera, robot: Robot) -> Camera:
    if robot.body_T_camera is None and camera.body_T_camera.equals(gtsam.Pose3(), 1e-9):
        raise InputError("a camera needs its mounting: the robot has no [camera] table")
    size = camera.size or (round(2 * camera.cx + 1), round(2 * camera.cy + 1))
    return replace(camera, size=size, body_T_camera=robot.body_T_camera or camera.body_T_camera)


def _measured(
    time: float, mark: Landmark, eye: complex, heading: float, sensor: Sensor
) -> Sighting | None:
    """What the sensor reads without an error; None if it cannot measure this kind."""
    offset = complex(mark.x, mark.y) - eye
    if mark.end:  # to the nearest point of the endless line
        along = np.exp(1j * np.angle(complex(*mark.end) - complex(mark.x, mark.y)))
        offset = 1j * along * (offset / along).imag
    has_bearing = bool(sensor.bearing_sigma or sensor.bearing_bound)
    has_range = bool(sensor.range_sigma or sensor.range_bound) and mark.kind != "vertical"
    if not (has_bearing or (has_range and not mark.end)):
        return None
    bearing = wrap(float(np.angle(offset)) - heading - sensor.yaw) if has_bearing else None
    distance = sensor.range_offset + sensor.range_scale * abs(offset) if has_range else None
    return Sighting(time, mark.id, bearing, distance)


def prefer_localized(
    area: Map,
    landmarks: MeadowMap,
    robot: Robot,
    *,
    weight: float = 3.0,
    camera: Camera | None = None,
    field_of_view: float = FIELD_OF_VIEW,
) -> Map:
    """The map with costs that draw routes to where landmarks can be seen.

    A metre costs 1 + `weight` / (1 + n) times as much as before, where n is the number of
    landmarks in view there, averaged over all headings. The other arguments are those of
    `forecast_regions`.

    Raises:
        InputError: The weight is negative, or the robot has nothing to sight landmarks with.
    """
    lookout = Lookout(area, landmarks, robot, camera, field_of_view)
    rows, columns = (math.ceil(_LATTICE * side / max(area.shape)) for side in area.shape)
    cells = np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), axis=-1) + 0.5
    places = area._to_world(cells * area.shape[::-1] / [columns, rows]) @ [1, 1j]
    headings = np.linspace(0, math.tau, _LATTICE_HEADINGS, endpoint=False)
    # Only a landmark that is recognised from certain headings makes it matter how the robot faces.
    is_directed = any(mark.headings for mark in landmarks.landmarks.values())
    groups = headings.reshape(-1, 1) if is_directed else headings[None]
    counts = [
        sum(
            lookout.in_view(mark, points, place, group).any(axis=1).sum()
            for group in groups
            for mark, points in lookout.in_sight(place, group[0])
        )
        for place in places.ravel().tolist()
    ]
    in_view = np.reshape(counts, places.shape) / len(headings)
    factors = cv2.resize(1 + not_negative(weight, "weight") / (1 + in_view), area.shape[::-1])
    return area.with_costs(cost=factors if area.cost is None else factors * area.cost)
