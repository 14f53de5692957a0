"""A ground robot drives once round a building, over tile, concrete, gravel and grass."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import gtsam
import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats, positive
from fgnav.errors import InputError
from fgnav.factors import Camera, Landmark, Sensor, Sighting
from fgnav.scenarios._landmark_images import render_landmarks

_FOOT = 0.3048
# The physics works in the paper's feet and degrees. Each pair is a mean and a standard deviation:
# of the loss (ft/ft), the drift (deg/ft), the turn's loss (deg/deg) and the skitter (ft/deg).
SLIP = {
    "tile": ((0.042, 0.0028), (0.27, 0.12), (0.018, 0.006), (0.0013, 0.00013)),
    "concrete": ((0.044, 0.0019), (0.30, 0.14), (0.017, 0.003), (0.0014, 0.00029)),
    "gravel": ((0.038, 0.0017), (0.29, 0.14), (0.016, 0.003), (0.0014, 0.00014)),
    "grass": ((0.026, 0.0042), (0.28, 0.14), (0.016, 0.003), (0.0012, 0.00014)),
}
_INERTIAL_FEET = 0.0084
# West, south, east and north limits, and the colour.
_PLOTS = {
    "tile": ((0, 0, 28, 10), (160, 160, 165)),
    "concrete": ((28, 0, 40, 20), (135, 135, 135)),
    "gravel": ((12, 20, 40, 30), (125, 112, 95)),
    "grass": ((0, 10, 12, 30), (80, 120, 70)),
}
_BUILDING = (12, 10, 28, 20)
_WAYPOINTS = ((6.0, 5.0), (34.0, 5.0), (34.0, 25.0), (6.0, 25.0))
_POLES = ((15, 2.5), (27, 7.5), (38.5, 3), (36.5, 19), (20, 27.5), (1.5, 27), (3.5, 11))
_SIGNS = (
    (21, 3),
    (39, 6.5),
    (31.5, 16),
    (35.5, 29.5),
    (25, 22.5),
    (1, 23.5),
    (8.5, 14),
    (4.5, 0.5),
)
_STRIPES = (((7, 6.5), (24, 6.5)), ((35.5, 8), (35.5, 22)), ((18, 23.5), (8, 23.5)))
COLOURS = [(r, g, b) for r in (20, 130, 240) for g in (20, 130, 240) for b in (20, 240)]
_STEP, _HALF_VIEW, _FARTHEST, _FARTHEST_STRIPE = 1.0, 0.56, 14.0, 7.0


@dataclass(frozen=True, eq=False)
class Campus:
    """The map, what the robot was told and saw, and the truth. Row 0 is the start.

    Lengths are in metres, angles in radians and times in seconds.

    Attributes:
        meadows: The corners (4, 2) of each terrain's plot, by its name.
        building: Its corners (4, 2).
        commands: (n, 2): the turn and the run that ended at each time.
        truth: (n, 3): x, y and heading.
    """

    seed: int
    meadows: dict[str, Floats]
    building: Floats
    landmarks: tuple[Landmark, ...]
    sensor: Sensor
    camera: Camera
    times: Floats
    commands: Floats
    sightings: tuple[Sighting, ...]
    truth: Floats
    _placed: tuple[Landmark, ...]

    def image(self, step: int) -> NDArray[np.uint8]:
        """What the camera sees at `times[step]`."""
        return render_landmarks(
            self.camera,
            gtsam.Pose2(*self.truth[step]),
            self._placed,
            ground=[(corners, _PLOTS[name][1]) for name, corners in self.meadows.items()],
            walls=[self.building],
            seed=self.seed * len(self.times) + step,
        )


def campus(
    seed: int,
    *,
    steps: int = 100,
    bearing_sigma: float = 0.01,
    range_sigma: float = 0.05,
    map_error: float = 0.02,
    bias: float = 0.0,
    wrong_share: float = 0.0,
    carried_at: int = 0,
) -> Campus:
    """A lap of 96 m in runs of a metre. All noise is Gaussian, and none is cut off.

    Args:
        map_error: How far a landmark may stand from its place in the map.
        bias: Shifts the losses by this many of their sigmas; unless zero, drift is always left.
        wrong_share: Of the sightings, which get the id of another landmark of their class.
        carried_at: Before this step the robot is carried to the far side, unless it is zero.

    Raises:
        InputError: If an argument is out of its range.
    """
    if not (steps >= 1 and 0 <= wrong_share <= 1 and 0 <= carried_at <= steps and abs(bias) < 100):
        raise InputError(
            "campus needs steps >= 1, wrong_share from 0 to 1, carried_at from 0 to steps, "
            "and a bias below 100"
        )
    survey, slip, seeing, confusion = np.random.default_rng(seed).spawn(4)
    sigmas = positive(bearing_sigma, "bearing_sigma"), positive(range_sigma, "range_sigma")
    sensor = Sensor(x=0.2, y=0.05, bearing_sigma=sigmas[0], range_sigma=sigmas[1])
    mapped = _landmarks(map_error)
    placed = tuple(_misplaced(mark, survey) for mark in mapped)
    poses, commands, goal = [(*_WAYPOINTS[0], 0.0)], [(0.0, 0.0)], 1
    for step in range(1, steps + 1):
        x, y, heading = poses[-1]
        if step == carried_at:
            x, y, heading, goal = 40 - x, 30 - y, heading + math.pi, (goal + 2) % 4
        if math.dist((x, y), _WAYPOINTS[goal]) < _STEP:
            goal = (goal + 1) % 4
        aim = math.atan2(_WAYPOINTS[goal][1] - y, _WAYPOINTS[goal][0] - x)
        commands.append((math.remainder(aim - heading, math.tau), _STEP))
        poses.append(drive(x, y, heading, *commands[-1], slip, bias))
    times, sightings = np.arange(0, 2 * steps + 1, 2, dtype=np.float64), []
    for time, pose in zip(times.tolist(), poses, strict=True):
        for mark, bearing, distance in _in_sight(pose, sensor, placed):
            bearing, distance = seeing.normal((bearing, distance), sigmas).tolist()
            name = mark.id
            if confusion.random() < wrong_share:
                others = [m.id for m in placed if m.kind == mark.kind and m is not mark]
                name = str(confusion.choice(others))
            ranged = None if mark.kind == "vertical" else distance
            sightings.append(Sighting(time, name, bearing, ranged))
    ahead = gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
    mounting = gtsam.Pose3(ahead, np.array([sensor.x, sensor.y, 0.8]))
    return Campus(
        seed,
        {name: rectangle(*limits) for name, (limits, _) in _PLOTS.items()},
        rectangle(*_BUILDING),
        mapped,
        sensor,
        Camera(500, 500, 319.5, 239.5, size=(640, 480), body_T_camera=mounting),
        times,
        np.array(commands),
        tuple(sightings),
        np.array(poses),
        placed,
    )


def rectangle(west: float, south: float, east: float, north: float) -> Floats:
    return np.array([[west, south], [east, south], [east, north], [west, north]], dtype=float)


def _landmarks(map_error: float) -> tuple[Landmark, ...]:
    marks = [
        Landmark(f"pole-{i}", *place, kind="vertical", height=4.0, width=0.12)
        for i, place in enumerate(_POLES)
    ]
    marks += [Landmark(f"sign-{i}", *p, height=2.6, width=0.4) for i, p in enumerate(_SIGNS)]
    marks += [
        Landmark(f"stripe-{i}", *start, kind="line", end=end, width=0.1)
        for i, (start, end) in enumerate(_STRIPES)
    ]
    return tuple(
        replace(
            mark,
            colour=colour,
            uncertainty=map_error,
            ranges=(0.0, _FARTHEST_STRIPE if mark.end else _FARTHEST),
        )
        for mark, colour in zip(marks, COLOURS, strict=True)
    )


def _misplaced(mark: Landmark, random: np.random.Generator) -> Landmark:
    shifts = mark.uncertainty * np.sqrt(random.random(2)) * np.exp(2j * np.pi * random.random(2))
    end = mark.end and (mark.end[0] + shifts[1].real, mark.end[1] + shifts[1].imag)
    return replace(mark, x=mark.x + shifts[0].real, y=mark.y + shifts[0].imag, end=end)


def _slip_at(x: float, y: float) -> tuple[tuple[float, float], ...]:
    plots = (name for name, ((w, s, e, n), _) in _PLOTS.items() if w <= x <= e and s <= y <= n)
    return SLIP[next(plots, "grass")]


def drive(
    x: float,
    y: float,
    heading: float,
    turn: float,
    run: float,
    random: np.random.Generator,
    bias: float,
    slip_at: Callable[[float, float], tuple[tuple[float, float], ...]] = _slip_at,
) -> tuple[float, float, float]:
    """One command. Its noise is drawn once, and scaled by whatever ground is under the wheels."""
    draws = (random.standard_normal(4) + np.array([bias, 0, bias, 0])).tolist()
    side, slide = float(random.choice([-1, 1])), random.uniform(0, math.tau)

    def errors() -> list[float]:
        return [mean + draw * sd for (mean, sd), draw in zip(slip_at(x, y), draws, strict=True)]

    _, _, turn_loss, skitter = errors()
    slid = skitter * abs(math.degrees(turn)) * _FOOT
    x, y = x + slid * math.cos(slide), y + slid * math.sin(slide)
    heading += turn * (1 - turn_loss)
    for _ in range(20):
        loss, drift, _, _ = errors()
        feet = max(run / _FOOT * (1 - loss) - _INERTIAL_FEET, 0) / 20
        bend = math.radians((1 if bias else side) * drift * feet)
        x += feet * _FOOT * math.cos(heading + bend / 2)
        y += feet * _FOOT * math.sin(heading + bend / 2)
        heading += bend
    return x, y, math.remainder(heading, math.tau)


def _in_sight(
    pose: tuple[float, float, float], sensor: Sensor, marks: tuple[Landmark, ...]
) -> list[tuple[Landmark, float, float]]:
    """True bearings and ranges. Points of the plane are complex numbers here."""
    facing = np.exp(1j * pose[2])
    eye = complex(*pose[:2]) + facing * complex(sensor.x, sensor.y)
    west, south, east, north = _BUILDING
    found = []
    for mark in marks:
        start = complex(mark.x, mark.y)
        parts = np.linspace(start, complex(*mark.end), 20) if mark.end else np.array([start])
        local = (parts - eye) / facing
        reach = _FARTHEST_STRIPE if mark.end else _FARTHEST
        parts = parts[(np.abs(np.angle(local)) < _HALF_VIEW) & (np.abs(local) < reach)]
        if not len(parts):
            continue
        rays = np.linspace(eye, parts, 50)
        hidden = (west < rays.real) & (rays.real < east) & (south < rays.imag) & (rays.imag < north)
        if hidden.any(axis=0).all():
            continue
        nearest = local[0]
        if mark.end:
            along = (local[-1] - local[0]) / abs(local[-1] - local[0])
            nearest = 1j * along * (local[0] / along).imag
        found.append((mark, float(np.angle(nearest)), float(abs(nearest))))
    return found
