"""The mission: find the place, drive to the goal past a vehicle, and calibrate a machine."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Protocol

import gtsam
import numpy as np

from fgnav.appearance import Atlas, train_atlas
from fgnav.calibration import I4, Calibration, RodAxes, RodEdges, calibrate
from fgnav.core.arrays import Floats
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import (
    AppearanceFix,
    Trajectory,
)
from fgnav.fusion import Listener
from fgnav.mission._pilot import Command, Pilot
from fgnav.mission._sensors import MissionSensors
from fgnav.scenarios import Senses, Site
from fgnav.solvers import Reason, Verdict
from fgnav.tracking import TargetEstimate
from fgnav.uncertainty import (
    Region,
)

SOURCES = ("vision", "odometry", "landmarks", "polygons", "appearance")
_SEARCH_TURN, MOST_STEPS = math.radians(6), 300


@dataclass(frozen=True, eq=False)
class MissionStep:
    """What the robot knew and planned at one time, in seconds.

    Attributes:
        covariance: (6, 6), rotation in radians and then position in metres, in the body frame.
        route: (n, 2) in metres; empty if there is none.
        keep_out: The vehicle's predicted path, as a Shapely geometry.
    """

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
    """How a mission went. `calibration` is None unless the robot arrived and saw the machine.

    `verdict` says whether the poses and the calibration can be trusted, and fails a mission that
    did not arrive.
    """

    arrived: bool
    steps: tuple[MissionStep, ...]
    smoothed: Trajectory
    targets: tuple[TargetEstimate, ...]
    calibration: Calibration | None
    warnings: tuple[str, ...]
    verdict: Verdict = field(default_factory=Verdict, kw_only=True)

    @property
    def online(self) -> Trajectory:
        """Each step's pose as it was known then, with its covariance."""
        poses = np.array([step.world_T_body.matrix() for step in self.steps])
        covariances = np.array([step.covariance for step in self.steps])
        return Trajectory(
            np.array([step.time for step in self.steps]), poses, covariances=covariances
        )


class MissionRobot(Protocol):
    """What a mission needs of a robot, real or simulated."""

    def sense(self) -> Senses:
        """What the camera gives now."""

    def drive(self, turn: float, run: float) -> None:
        """Turn on the spot by `turn` radians, then run straight for `run` metres."""

    def watch_machine(self) -> Iterable[RodEdges | RodAxes]:
        """At the goal, the machine's rods in each of its poses."""


def run_mission(
    site: Site,
    robot: MissionRobot,
    *,
    sources: Collection[str] = SOURCES,
    own_factors: Callable[[int, int], Iterable[Any]] | None = None,
    steps: Iterable[int] = range(MOST_STEPS),
    listeners: Iterable[Listener] = (),
    on_step: Callable[[MissionStep], None] | None = None,
) -> Mission:
    """Drive `robot` to the site's goal.

    Args:
        sources: Those of `SOURCES` that enter the graph.
        own_factors: Takes a step's number and its pose's key, and gives further factors.
        steps: The numbers of the steps; the mission ends with them at the latest.
        listeners: As a `Navigator`'s.
        on_step: Is given each step as soon as it is planned.

    Raises:
        InputError: A source is unknown.
        NoAnswerError: The robot recognises no view at its start.
    """
    if unknown := set(sources) - set(SOURCES):
        raise InputError(f"there is no source {min(unknown)!r}; choose from {', '.join(SOURCES)}")
    senses, fix = _first_fix(robot, _atlas(site))
    sensors = MissionSensors(site, _atlas(site), sources, senses.time, fix, listeners)
    pilot = Pilot(site)
    smoother, regions = sensors.smoother, sensors.regions
    done: list[MissionStep] = []
    move, command = None, Command(0.0, 0.0, np.zeros((0, 2)))
    for number in steps:
        if done:
            move = sensors.meadows.turn_and_run(regions.region, command.turn, command.run)
            robot.drive(command.turn, command.run)
            senses = robot.sense()
        key, targets = sensors.add(senses, move, own_factors, number)
        estimator, region = smoother.estimator, regions.region
        command = pilot.command(estimator, key, None if regions.lost else region.polygon, targets)
        pose, covariance = estimator.estimate(key), estimator.covariance(key)
        done.append(
            MissionStep(
                senses.time,
                pose,
                covariance,
                region,
                regions.lost,
                command.route,
                command.keep_out,
                targets,
            )
        )
        if on_step is not None:
            on_step(done[-1])
        if command.arrived:
            break
    calibration, reasons = None, []
    if command.arrived:
        try:
            calibration = calibrate(
                I4, robot.watch_machine(), camera=site.camera, estimator=smoother, body_key=key
            )
        except NoAnswerError as error:
            sensors.warnings.append(f"the machine could not be calibrated: {error}")
            reasons.append(Reason("doubtful", "machine", str(error), "let the camera see its rods"))
    else:
        finding, last = "the robot did not arrive at its goal", max(len(done) - 1, 0)
        reasons.append(Reason("failed", "mission", finding, "clear its way", frames=(last, last)))
    smoothed, vehicles, verdict = (
        Trajectory(np.zeros(0), np.zeros((0, 4, 4))),
        tuple[TargetEstimate, ...](),
        Verdict(),
    )
    if done:
        smoothed, vehicles, verdict = sensors.finish(
            np.array([s.time for s in done]), np.array([s.lost for s in done])
        )
    verdict += Verdict(reasons) + (calibration.verdict if calibration else Verdict())
    return Mission(
        command.arrived,
        tuple(done),
        smoothed,
        vehicles,
        calibration,
        tuple(sensors.warnings),
        verdict=verdict,
    )


@lru_cache(maxsize=1)
def _atlas(site: Site) -> Atlas:
    return train_atlas(
        site.survey_images, site.survey_positions, headings=0.0, camera=site.binned_camera
    )


def _first_fix(robot: MissionRobot, atlas: Atlas) -> tuple[Senses, AppearanceFix]:
    """Turn on the spot until the view is a familiar one."""
    for _ in range(round(2 * math.tau / _SEARCH_TURN)):
        senses = robot.sense()
        if senses.small_image is not None and (fix := atlas.locate(senses.small_image)).accepted:
            return senses, fix
        robot.drive(_SEARCH_TURN, 0.0)
    raise NoAnswerError("the robot turned twice round and recognised nothing")
