"""A robot, its recorded log, and the run of a localiser through it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from operator import attrgetter, itemgetter
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors import Camera, Move, Sensor, Sighting, Terrain, VelocityNoise
from fgnav.factors.internal import SIGMAS
from fgnav.solvers.internal import SAME_TIME
from fgnav.uncertainty._expecter import Expecter
from fgnav.uncertainty._finders import Image
from fgnav.uncertainty._localizer import Localization, Localizer
from fgnav.uncertainty._meadows import MeadowMap
from fgnav.uncertainty._region import Region
from fgnav.uncertainty._spotter import Spotter


@dataclass(frozen=True, kw_only=True)
class Robot:
    """What is known of a robot's errors.

    Attributes:
        velocity_noise: For a log of velocities. Without it they count as commands on a terrain.
        terrain: The ground wherever neither the log nor the map names one.
        sigmas: A terrain's bounds, in standard deviations.
        patience, lost_area: As in `RegionTracker`.
        body_T_camera, pixel_bound: For the `Expecter`, if there are images.
    """

    sensor: Sensor | None = None
    velocity_noise: VelocityNoise | None = None
    terrain: Terrain | None = None
    sigmas: float = SIGMAS
    patience: int = 3
    lost_area: float = 25.0
    body_T_camera: gtsam.Pose3 | None = None
    pixel_bound: float = 2.0

    def __post_init__(self) -> None:
        for name in ("sigmas", "patience", "lost_area", "pixel_bound"):
            positive(getattr(self, name), name)


@dataclass(frozen=True, eq=False)
class RobotLog:
    """Motion and sightings. Row i of the motion ends at `times[i]`.

    Attributes:
        velocities: (n, 2): v and omega since the previous row; the first row only gives the start.
        commands: (n, 2): turn and run, instead of velocities.
        terrains: The ground of each row, or None where the map or the robot gives it.
        images: For each, its time and a function that loads it.
        warnings: What was left out in reading.
    """

    times: Floats
    _: KW_ONLY
    velocities: Floats | None = None
    commands: Floats | None = None
    sightings: Sequence[Sighting] = ()
    terrains: Sequence[Terrain | None] | None = None
    images: Sequence[tuple[float, Callable[[], Image]]] = ()
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        times = finite_array(self.times, "times", (None,))
        if not len(times) or np.any(np.diff(times) <= 0):
            raise InputError("a log needs times, and they must increase")
        if (self.velocities is None) == (self.commands is None):
            raise InputError("a log has either velocities or commands")
        if self.terrains is not None and len(self.terrains) != len(times):
            raise InputError(f"there are {len(self.terrains)} terrains for {len(times)} times")
        object.__setattr__(self, "times", times)
        for name in ("velocities", "commands"):
            if (rows := getattr(self, name)) is not None:
                object.__setattr__(self, name, finite_array(rows, name, (len(times), 2)))

    @property
    def _start_time(self) -> float:
        """A first row that is a command began a usual step earlier, or at the first sighting."""
        first = float(self.times[0])
        if self.commands is None or not self.commands[0].any():
            return first
        earliest = min((sighting.time for sighting in self.sightings), default=first)
        usual = float(np.median(np.diff(self.times))) if len(self.times) > 1 else 1.0
        return earliest if earliest < first - SAME_TIME else first - usual


def localize(
    log: RobotLog,
    meadows: MeadowMap,
    robot: Robot,
    start: Region,
    *,
    camera: Camera | None = None,
    constrain: bool = True,
    gate: bool = True,
    progress: Callable[[range], Iterable[int]] = iter,
) -> Localization:
    """Run a `Localizer` through a log. Sightings outside the motion's times are set aside.

    Args:
        camera: Look for the landmarks in the log's images too; each image adds a step.
        progress: Wraps the loop over the rows, and may end it early.
    """
    begin, end = log._start_time, log.times[-1] + SAME_TIME
    localizer = Localizer(
        start,
        meadows.landmarks,
        sensor=robot.sensor,
        time=begin,
        memory=max(5.0, 5 * float(np.median(np.diff(log.times, prepend=begin)))),
        patience=robot.patience,
        lost_area=robot.lost_area,
        constrain=constrain,
        gate=gate,
    )
    images = sorted(log.images if camera else (), key=itemgetter(0), reverse=True)
    images = [(time, load) for time, load in images if begin - SAME_TIME <= time <= end]
    spotter = _spotter(localizer, robot, camera, images[-1][1]) if camera and images else None
    outside = [s for s in log.sightings if not begin - SAME_TIME <= s.time <= end]
    batches = _batches([s for s in log.sightings if begin - SAME_TIME <= s.time <= end], log.times)
    for row in progress(range(len(log.times))):
        time = float(log.times[row])
        move = _move(log, row, meadows, robot, localizer.region) if time > begin else None
        while spotter and images and images[-1][0] <= time + SAME_TIME:
            taken, load = images.pop()
            if move and taken >= time - SAME_TIME:
                localizer.move(time, move)
                move = None
            elif move and taken > localizer.time + SAME_TIME:
                part, move = move._split((taken - localizer.time) / (time - localizer.time))
                localizer.move(taken, part)
            x, y, heading = localizer.region.likely
            near = None if localizer.lost else meadows.select((x, y), (x, y), heading=heading)
            spotter.look(load(), landmarks=near)
        if move:
            localizer.move(time, move)
        if batch := next(batches):
            localizer.observe(batch)
    result = localizer.result()
    result.set_aside.extend(outside)
    return result


def _spotter(
    localizer: Localizer, robot: Robot, camera: Camera, load: Callable[[], Image]
) -> Spotter:
    if robot.body_T_camera is None and camera.body_T_camera.equals(gtsam.Pose3(), 1e-9):
        raise InputError("images need the camera's mounting: the robot has no [camera] table")
    rows, columns = load().shape[:2]
    mounting = robot.body_T_camera or camera.body_T_camera
    mounted = replace(camera, size=camera.size or (columns, rows), body_T_camera=mounting)
    return Spotter(localizer, Expecter(mounted, pixel_bound=robot.pixel_bound))


def _batches(sightings: list[Sighting], times: Floats) -> Iterator[list[Sighting]]:
    sightings.sort(key=attrgetter("time"))
    ends = np.searchsorted([s.time for s in sightings], times + SAME_TIME, side="right").tolist()
    return (sightings[first:last] for first, last in zip([0, *ends], ends, strict=False))


def _move(log: RobotLog, row: int, meadows: MeadowMap, robot: Robot, region: Region) -> Move:
    rows: Any = log.commands if log.velocities is None else log.velocities
    turn, run = first, second = rows[row].tolist()
    if log.velocities is not None:
        seconds = float(log.times[row] - log.times[row - 1])
        if robot.velocity_noise:
            return Move.from_velocity(first, second, seconds, robot.velocity_noise)
        turn, run = second * seconds, first * seconds
    options: Any = {"sigmas": robot.sigmas, "rolling": log.velocities is not None}
    if terrain := log.terrains[row] if log.terrains else None:
        return Move.turn_and_run(turn, run, terrain, **options)
    if meadows.meadows:
        return meadows.turn_and_run(region, turn, run, elsewhere=robot.terrain, **options)
    if robot.terrain:
        return Move.turn_and_run(turn, run, robot.terrain, **options)
    other = "" if log.velocities is None else ", or the robot's v_sigma and omega_sigma"
    raise InputError(f"the motion needs a terrain, from the log, the map or the robot{other}")
