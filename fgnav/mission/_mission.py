"""The mission: wake, find the place, drive to the goal past a vehicle, and calibrate a machine."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import Any

import gtsam
import numpy as np

from fgnav.appearance import Atlas, train_atlas
from fgnav.calibration import I4, Calibration, calibrate
from fgnav.core.arrays import Floats
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import (
    AppearanceFactor,
    AppearanceFix,
    Frame,
    Ground,
    LandmarkFactor,
    Move,
    MoveFactor,
    Odometry,
    ResidualFactor,
    Terrain,
    Trajectory,
)
from fgnav.factors.internal import camera_place
from fgnav.mission._pilot import Command, Pilot
from fgnav.scenarios import DepotRobot, Senses, Site
from fgnav.tracking import TargetEstimate, TargetTracker
from fgnav.uncertainty import (
    Expecter,
    Meadow,
    MeadowMap,
    Region,
    RegionKeeper,
    RegionTracker,
    Spotter,
)
from fgnav.vision import VisualNavigator

SOURCES = ("vision", "odometry", "landmarks", "polygons", "appearance")
_WAKING_TURN, MOST_STEPS = math.radians(6), 300
_PIXEL_BOUND = 1.2
# Wide enough to say nothing beside a fix, which is the only measurement of the first pose.
_FIRST_SIGMAS = (0.1, 0.1, 0.1, 0.2, 0.2, 0.2)


@dataclass(frozen=True, eq=False)
class MissionStep:
    """What the robot knew and planned at one time. `keep_out` is the vehicle's predicted path."""

    time: float
    world_T_body: gtsam.Pose3
    covariance: Floats
    region: Region
    lost: bool
    route: Floats
    keep_out: Any
    targets: tuple[TargetEstimate, ...]


@dataclass(frozen=True, eq=False)
class Mission:
    """How a mission went. `calibration` is None unless the robot arrived and saw the machine."""

    arrived: bool
    steps: tuple[MissionStep, ...]
    smoothed: Trajectory
    targets: tuple[TargetEstimate, ...]
    calibration: Calibration | None
    warnings: tuple[str, ...]

    @property
    def online(self) -> Trajectory:
        poses = np.array([step.world_T_body.matrix() for step in self.steps])
        covariances = np.array([step.covariance for step in self.steps])
        return Trajectory(
            np.array([step.time for step in self.steps]), poses, covariances=covariances
        )


def run_mission(
    site: Site,
    robot: DepotRobot,
    *,
    sources: Collection[str] = SOURCES,
    own_factors: Callable[[int, int], Iterable[Any]] | None = None,
    steps: Iterable[int] = range(MOST_STEPS),
) -> Mission:
    """Drive `robot` to the site's goal.

    Args:
        sources: Those of `SOURCES` that enter the graph.
        own_factors: Takes a step's number and its pose's key, and gives further factors.
        steps: The numbers of the steps; the mission ends with them at the latest.
    """
    if unknown := set(sources) - set(SOURCES):
        raise InputError(f"there is no source {min(unknown)!r}; choose from {', '.join(SOURCES)}")
    senses, fix = _wake(robot, _atlas(site))
    graph, pilot = _Graph(site, sources, senses.time, fix), Pilot(site)
    done: list[MissionStep] = []
    move, command = None, Command(0.0, 0.0, np.zeros((0, 2)))
    for number in steps:
        if done:
            move = graph.meadows.turn_and_run(graph.regions.region, command.turn, command.run)
            robot.drive(command.turn, command.run)
            senses = robot.sense()
        key, targets = graph.add(senses, move, own_factors, number)
        estimator, region = graph.navigator.estimator, graph.regions.region
        command = pilot.command(
            estimator, key, None if graph.regions.lost else region.polygon, targets
        )
        pose, covariance = estimator.estimate(key), estimator.covariance(key)
        done.append(
            MissionStep(
                senses.time,
                pose,
                covariance,
                region,
                graph.regions.lost,
                command.route,
                command.keep_out,
                targets,
            )
        )
        if command.arrived:
            break
    calibration = None
    if command.arrived:
        try:
            calibration = calibrate(
                I4, robot.watch_machine(), camera=site.camera, estimator=estimator, body_key=key
            )
        except NoAnswerError as error:
            graph.warnings.append(f"the machine could not be calibrated: {error}")
    smoothed = graph.navigator.smooth()
    return Mission(
        command.arrived,
        tuple(done),
        smoothed,
        graph.targets.smooth(),
        calibration,
        tuple(graph.warnings),
    )


@lru_cache(maxsize=1)
def _atlas(site: Site) -> Atlas:
    return train_atlas(
        site.survey_images, site.survey_positions, headings=0.0, camera=site.binned_camera
    )


def _wake(robot: DepotRobot, atlas: Atlas) -> tuple[Senses, AppearanceFix]:
    """Turn on the spot until the view is a familiar one."""
    for _ in range(round(2 * math.tau / _WAKING_TURN)):
        senses = robot.sense()
        if senses.small_image is not None and (fix := atlas.locate(senses.small_image)).accepted:
            return senses, fix
        robot.drive(_WAKING_TURN, 0.0)
    raise NoAnswerError("the robot turned twice round and recognised nothing")


class _Graph:
    """The front ends, all on the navigator's estimator and its pose variables."""

    def __init__(
        self, site: Site, sources: Collection[str], time: float, fix: AppearanceFix
    ) -> None:
        self._site, self._sources, self._keys = site, sources, dict[float, int]()
        self.warnings: list[str] = []
        start = _body_at(fix, site)
        self.navigator = VisualNavigator(
            site.camera,
            pixel_sigma=site.pixel_sigma,
            start=gtsam.Pose3(start),
            start_sigmas=_FIRST_SIGMAS,
        )
        cells = [
            Meadow(name, corners, Terrain.named(name)) for name, corners in site.floors.items()
        ]
        self.meadows = MeadowMap(site.landmarks, meadows=cells, obstacles=site.shelves)
        self.regions = RegionTracker(Region.around(start, *_bounds(fix)), site.landmarks, time=time)
        self._spotter = Spotter(self.regions, Expecter(site.camera, pixel_bound=_PIXEL_BOUND))
        self._keeper = RegionKeeper(self.navigator.estimator)
        self.targets = TargetTracker(
            self.navigator.estimator,
            site.camera,
            acceleration_sigma=site.vehicle_acceleration,
            speed_sigma=1.0,
            ground=Ground((0, 0, 1), 0.0, sigma=0.02),
        )

    def add(
        self,
        senses: Senses,
        move: Move | None,
        own: Callable[[int, int], Iterable[Any]] | None,
        number: int,
    ) -> tuple[int, tuple[TargetEstimate, ...]]:
        def warn(text: str) -> None:
            self.warnings.append(f"step {number}: {text}")

        estimator = self.navigator.estimator
        if senses.image is None:
            warn("camera blackout; odometry carries the pose")
        key = self._keys[senses.time] = self._add_pose(senses, move, warn)
        if move is not None:
            self.regions.move(senses.time, move)
        if senses.image is not None and "landmarks" in self._sources:
            self._add_landmarks(senses)
        if senses.small_image is not None and "appearance" in self._sources:
            self._add_appearance(senses, key, move, warn)
        if "polygons" in self._sources and not self.regions.lost:
            self._keeper.add(self.regions.region.factor(key))
        self._keeper.update(iterations=2)
        for factor in own(number, key) if own else ():
            try:
                estimator.add_factor(factor)
                estimator.update()
            except (InputError, NoAnswerError) as error:
                warn(f"a user's factor was left out: {error}")
        update = self.targets.update(
            senses.time, key, senses.detections, scene_depth=self.navigator.scene_depth
        )
        for text in update.warnings:
            warn(text)
        return key, update.estimates

    def _add_pose(self, senses: Senses, move: Move | None, warn: Callable[[str], None]) -> int:
        key, odometry = gtsam.symbol("x", len(self._keys)), None
        factors = [
            ResidualFactor(_on_floor, [key], self._site.bump_sigmas, jacobians=_on_floor_jacobian)
        ]
        if move is not None:
            # This only predicts. The measurement is the MoveFactor, with the terrain's own noise.
            odometry = Odometry(gtsam.Pose3(gtsam.Pose2(*move.mean)), 0.3, 0.2)
            if "odometry" in self._sources:
                factors.append(MoveFactor(key - 1, key, move))
        seen = slice(None if "vision" in self._sources else 0)
        frame = Frame(senses.time, senses.track_ids[seen], senses.pixels[seen], odometry=odometry)
        estimate = self.navigator.add_frame(
            frame, factors=factors, odometry_factor="odometry" not in self._sources
        )
        for text in estimate.warnings:
            warn(text)
        return estimate.key

    def _add_landmarks(self, senses: Senses) -> None:
        x, y, heading = self.regions.region.likely
        visible = self.meadows.select((x, y), (x, y), heading=heading, field_of_view=1.2)
        assert senses.image is not None
        seen = self._spotter.look(senses.image, landmarks=visible)
        for time, group in groupby(sorted(seen, key=lambda s: s.time), key=lambda s: s.time):
            factor = LandmarkFactor(self._keys[time], list(group), self._site.landmarks)
            self.navigator.estimator.add_factor(factor)

    def _add_appearance(
        self, senses: Senses, key: int, move: Move | None, warn: Callable[[str], None]
    ) -> None:
        """Fixes from one place share their error, so only the first and those after a run count."""
        if move is not None and math.hypot(*move.mean[:2]) < 0.1:
            return
        assert senses.small_image is not None
        fix = _atlas(self._site).locate(senses.small_image)
        if not fix.accepted:
            return
        if self.regions.region.widen(*_bounds(fix)).contains(_body_at(fix, self._site)):
            self.navigator.estimator.add_factor(
                AppearanceFactor(key, fix, camera=self._site.camera)
            )
        else:
            warn("a wrong appearance fix, outside the polygon, was set aside")


def _body_at(fix: AppearanceFix, site: Site) -> gtsam.Pose2:
    """A fix places the camera; this is the body below it."""
    eye = gtsam.Pose2(*camera_place(gtsam.Pose2(), site.camera)[0])
    return gtsam.Pose2(*fix.position, fix.heading) * eye.inverse()


def _bounds(fix: AppearanceFix) -> tuple[float, float]:
    """A fix's errors have long tails, so its bounds are five sigmas."""
    sigmas = np.sqrt(fix.covariance.diagonal())
    return 5 * float(sigmas[:2].max()), 5 * float(sigmas[2])


def _on_floor(body: gtsam.Pose3) -> list[float]:
    """Roll, pitch and height, to first order."""
    up = body.matrix()[2]
    return [up[1], -up[0], up[3]]


def _on_floor_jacobian(body: gtsam.Pose3) -> list[Floats]:
    x, y, z, _ = body.matrix()[2]
    return [np.array([[z, 0, -x, 0, 0, 0], [0, z, -y, 0, 0, 0], [0, 0, 0, x, y, z]])]
