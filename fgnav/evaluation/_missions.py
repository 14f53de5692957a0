"""A mission against its simulator's truth."""

from dataclasses import dataclass

import numpy as np

from fgnav.core.arrays import Bools, Floats
from fgnav.evaluation._trajectories import nees, pose_errors
from fgnav.factors import Trajectory
from fgnav.mission import Mission
from fgnav.scenarios import DepotRobot, Site

_AT_GOAL = 0.3  # metres


@dataclass(frozen=True, eq=False)
class MissionScore:
    """Arrays have an entry for each step; `least_gap` is below zero after a collision."""

    truth: Trajectory
    vehicle: Floats
    reached: bool
    least_gap: float
    errors: Floats
    nees: Floats
    inside: Bools
    calibration_error: float


def score_mission(mission: Mission, site: Site, robot: DepotRobot) -> MissionScore:
    online, known = mission.online, robot.truth
    poses = [known.poses[time] for time in online.times.tolist()]
    truth = Trajectory(online.times, np.array([pose.matrix() for pose in poses]))
    errors, worst = pose_errors(online, truth), np.nan
    if mission.calibration is not None and known.cell is not None:
        found = mission.calibration.parameters
        worst = max(
            (abs(value - known.cell.parameters[name]) for name, value in found.items()),
            default=np.nan,
        )
    assert online.covariances is not None
    return MissionScore(
        truth,
        np.array([known.vehicle[time] for time in online.times.tolist()]),
        mission.arrived
        and bool(np.linalg.norm(truth.positions[-1, :2] - site.goal[:2]) < _AT_GOAL),
        known.least_gap,
        np.linalg.norm(errors[:, 3:], axis=1),
        nees(errors, online.covariances),
        np.array(
            [step.region.contains(pose) for step, pose in zip(mission.steps, poses, strict=True)]
        ),
        worst,
    )
