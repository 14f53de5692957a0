"""A mission's results, in the forms of the single commands."""

from pathlib import Path

import numpy as np

from fgnav.factors import Trajectory
from fgnav.io._camera.targets import write_targets
from fgnav.io._files.table import write_csv
from fgnav.io._ground.regions import write_regions
from fgnav.io._logs.trajectories import write_trajectory
from fgnav.io._results.covariances import write_covariances
from fgnav.mission import Mission
from fgnav.uncertainty import Localization


def write_mission(folder: Path, mission: Mission, truth: Trajectory) -> None:
    times, regions = mission.online.times, [step.region for step in mission.steps]
    for name, path in {
        "trajectory": mission.smoothed,
        "online": mission.online,
        "truth": truth,
    }.items():
        write_trajectory(folder / f"{name}.tum", path)
    write_covariances(folder / "covariances.csv", mission.online)
    write_targets(folder / "targets.csv", mission.targets, times, np.arange(len(times)))
    write_csv(folder / "route.csv", ["x", "y"], mission.steps[0].route.tolist())
    likely, lost = (
        np.array([region.likely for region in regions]),
        np.array([s.lost for s in mission.steps]),
    )
    write_regions(
        folder / "regions.geojson", Localization(times, likely, likely, regions, lost, [], [])
    )
