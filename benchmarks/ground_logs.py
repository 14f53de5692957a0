"""The real logs of ground robots, each with its map and its truth."""

from functools import cache

import numpy as np
import scipy.io
from common import DATA

from fgnav import io
from fgnav.factors import Landmark, Sensor, Sighting, VelocityNoise
from fgnav.uncertainty import MeadowMap, Robot, RobotLog

NAMES = ("woods", "mrclam", "mrclam6", "mrclam7", "plaza")
LONGEST_GAP = 0.35  # seconds between two true poses


@cache
def _woods():
    return scipy.io.loadmat(DATA / "woods" / "dataset2.mat", squeeze_me=True)


def woods_robot():
    """As the file describes it."""
    sigma = {name: _woods()[f"{name}_var"] ** 0.5 for name in ("r", "b", "v", "om")}
    sensor = Sensor(x=_woods()["d"], range_sigma=sigma["r"], bearing_sigma=sigma["b"])
    return Robot(sensor=sensor, velocity_noise=VelocityNoise(sigma["v"], sigma["om"]))


@cache
def load(name):
    """The log, the map, and a function from times to true poses, which are NaN where unknown."""
    folder = DATA / name
    if name == "woods":
        data = _woods()
        sightings = [
            Sighting(float(data["t"][i]), str(j), float(data["b"][i, j]), float(data["r"][i, j]))
            for i, j in zip(*np.nonzero(data["r"]), strict=True)
        ]
        velocities = np.column_stack([data["v"], data["om"]])
        log = RobotLog(data["t"], velocities=velocities, sightings=sightings)
        meadows = MeadowMap([Landmark(str(j), *place) for j, place in enumerate(data["l"])])
        true = np.column_stack([data[key] for key in ("t", "x_true", "y_true", "th_true")])
        true = true[data["true_valid"] > 0]
    else:
        meadows = io.read_meadow_map(next(folder.glob("[Ll]andmark*")))
        log = io.read_robot_log(folder, meadows)
        true = np.loadtxt(folder / ("Groundtruth.dat" if name == "mrclam" else "truth.tum"))
        if name != "mrclam":
            true[:, 3] = 2 * np.arctan2(true[:, 6], true[:, 7])
    stamps, columns = true[:, 0], (true[:, 1], true[:, 2], np.unwrap(true[:, 3]))

    def truth_at(times):
        poses = np.column_stack([np.interp(times, stamps, column) for column in columns])
        after = np.searchsorted(stamps, times - 1e-6).clip(1, len(stamps) - 1)
        between = np.abs(stamps[after] - times) > 1e-6
        poses[between & (stamps[after] - stamps[after - 1] > LONGEST_GAP)] = np.nan
        return poses

    return log, meadows, truth_at


def excerpt(log, begin, end):
    """From `begin` to `end` seconds after its start."""
    kept = (log.times >= log.times[0] + begin) & (log.times <= log.times[0] + end)
    times = log.times[kept]
    sightings = [s for s in log.sightings if times[0] <= s.time <= times[-1]]
    return RobotLog(times, velocities=log.velocities[kept], sightings=sightings)
