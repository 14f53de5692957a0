"""A vehicle's speed from its wheels, and perhaps its turn rate."""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.io._files.stamps import TIME_COLUMN, in_order, seconds_of
from fgnav.io._files.table import parse_log
from fgnav.io._files.text import PathLike, read_text

_SPEED = {"speed": ("v", "velocity", "vx", "wheel_speed", "twist.twist.linear.x", "twist.linear.x")}
_OMEGA = {"omega": ("yaw_rate", "w", "wz", "turn_rate", "twist.twist.angular.z", "twist.angular.z")}


class Speeds(NamedTuple):
    """Samples in order of time, in m/s ahead and rad/s to the left."""

    times: Floats
    speeds: Floats
    turn_rates: Floats | None


def read_wheels(path: PathLike) -> Speeds:
    table = parse_log(read_text(path), path).select({**TIME_COLUMN, **_SPEED}, _OMEGA)
    units = {name: unit for name, unit in (("speed", "m/s"), ("omega", "rad/s")) if name in table}
    columns = [
        table.numbers(name, unit=unit, empty=np.nan, nan=True) for name, unit in units.items()
    ]
    times = seconds_of(table, of_log=True, longest_step=4.0)
    rows = in_order(times, path, valid=np.isfinite(np.sum(columns, axis=0)))
    return Speeds(times[rows], columns[0][rows], columns[1][rows] if "omega" in table else None)
