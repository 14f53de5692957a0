"""The depot, as a scenario for `bench` and `mission`."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import gtsam
import numpy as np

from fgnav.evaluation.internal import MissionScore, score_mission
from fgnav.factors import ResidualFactor
from fgnav.mission import SOURCES, Mission, run_mission
from fgnav.montecarlo._scenario import Metric, Scenario, not_scored
from fgnav.scenarios import Depot, DepotRobot, depot

_BROKEN_AT = 45  # the step at which a user's factor raises
_METRICS = {
    "reached": ("", "The share of runs that end at the goal"),
    "sound": ("", "The share of runs whose verdict is sound"),
    "collided": ("", "The share of runs with a collision"),
    "least_gap": ("m", "The least distance from an obstacle"),
    "inside": ("", "The share of steps with the truth in the polygon"),
    "camera_rmse": ("m", "The online position's error"),
    "camera_nees": ("", "The online pose's NEES; 6 is consistent"),
    "area": ("m2", "The polygon's median area"),
    "calibration_error": ("m", "The largest error of the calibrated machine's parameters"),
}


def _broken_sensor(step: int, key: int) -> Iterator[ResidualFactor]:
    def altimeter(_: gtsam.Pose3) -> float:
        raise TimeoutError("the sensor does not answer")

    if step == _BROKEN_AT:
        yield ResidualFactor(altimeter, [key], 1.0)


def _mission(sources: Iterable[str], world: Depot, **options: Any) -> tuple[Mission, DepotRobot]:
    """With faults, a user's factor raises too."""
    robot, own = world.robot(), _broken_sensor if world.faults else None
    return run_mission(world.site, robot, sources=tuple(sources), own_factors=own, **options), robot


def drive(world: Depot, sources: Iterable[str], **options: Any) -> tuple[Mission, MissionScore]:
    mission, robot = _mission(sources, world, **options)
    return mission, score_mission(mission, world.site, robot)


def _score(world: Depot, estimate: tuple[Mission, DepotRobot]) -> dict[str, Metric]:
    if not isinstance(estimate, tuple):
        raise not_scored(estimate, "a pair of a Mission and the robot that drove it")
    mission, score = estimate[0], score_mission(estimate[0], world.site, estimate[1])
    metrics = {
        "reached": Metric(float(score.reached)),
        "sound": Metric(float(mission.verdict.level == "sound")),
        "collided": Metric(float(score.least_gap <= 0)),
        "least_gap": Metric(score.least_gap, average="min", unit="m"),
        "inside": Metric(score.inside.astype(float)),
        "camera_rmse": Metric(score.errors, average="rms", unit="m"),
        "camera_nees": Metric(score.nees, freedom=6),
        "area": Metric([step.region.area for step in mission.steps], average="median", unit="m2"),
    }
    if np.isfinite(score.calibration_error):
        metrics["calibration_error"] = Metric(score.calibration_error, unit="m")
    return metrics


_METHODS = {"all": partial(_mission, SOURCES)} | {
    f"no-{source}": partial(_mission, [s for s in SOURCES if s != source]) for source in SOURCES
}
DEPOT = Scenario(depot, {}, score=_score, metrics=_METRICS).with_methods(_METHODS)
