"""A vehicle's speed from its wheels, and perhaps its turn rate and its speed to the side."""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.io._files.stamps import TIME_COLUMN, in_order, seconds_of
from fgnav.io._files.table import read_log
from fgnav.io._files.text import PathLike

_SPEED = {"speed": ("v", "velocity", "vx", "wheel_speed", "twist.twist.linear.x", "twist.linear.x")}
_OMEGA = {"omega": ("yaw_rate", "w", "wz", "turn_rate", "twist.twist.angular.z", "twist.angular.z")}
_SIDE = {"side": ("vy", "side_speed", "lateral_speed", "twist.twist.linear.y", "twist.linear.y")}
_UNITS = {"speed": "m/s", "omega": "rad/s", "side": "m/s"}


class Speeds(NamedTuple):
    """Samples in order of time, in m/s ahead, and in rad/s and m/s to the left."""

    times: Floats
    speeds: Floats
    turn_rates: Floats | None
    side_speeds: Floats


def read_wheels(path: PathLike) -> Speeds:
    table = read_log(path, longest_step=4.0)
    table.select({**TIME_COLUMN, **_SPEED}, _OMEGA | table.named(_SIDE))
    columns = {name: table.readings(name, unit) for name, unit in _UNITS.items() if name in table}
    times = seconds_of(table)
    rows = in_order(times, path, valid=np.isfinite(sum(columns.values())))
    kept = {name: column[rows] for name, column in columns.items()}
    side = kept.get("side", np.zeros(len(rows)))
    return Speeds(times[rows], kept["speed"], kept.get("omega"), side)
