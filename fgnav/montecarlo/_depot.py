"""The depot, as a scenario for `bench` and `mission`."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import gtsam
import numpy as np

from fgnav.evaluation.internal import MissionScore, score_mission
from fgnav.factors import ResidualFactor
from fgnav.mission import SOURCES, Mission, run_mission
from fgnav.montecarlo._scenario import Metric, Scenario
from fgnav.scenarios import Depot, depot

_BROKEN_AT = 45  # the step at which a user's factor raises


def _broken_sensor(step: int, key: int) -> Iterator[ResidualFactor]:
    def altimeter(_: gtsam.Pose3) -> float:
        raise TimeoutError("the sensor does not answer")

    if step == _BROKEN_AT:
        yield ResidualFactor(altimeter, [key], 1.0)


def drive(world: Depot, sources: Iterable[str], **options: Any) -> tuple[Mission, MissionScore]:
    """One mission with its score. With faults, a user's factor raises too."""
    robot, own = world.robot(), _broken_sensor if world.faults else None
    mission = run_mission(world.site, robot, sources=tuple(sources), own_factors=own, **options)
    return mission, score_mission(mission, world.site, robot)


def _metrics(sources: Iterable[str], world: Depot) -> dict[str, Metric]:
    mission, score = drive(world, sources)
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


_METHODS = {"all": partial(_metrics, SOURCES)} | {
    f"no-{source}": partial(_metrics, [s for s in SOURCES if s != source]) for source in SOURCES
}
DEPOT = Scenario(depot, _METHODS)
