"""An IMU's table, plain or in EuRoC's form."""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.stamps import TIME_COLUMN, in_order, seconds_of
from fgnav.io._files.table import parse_log
from fgnav.io._files.text import PathLike, read_text

_RATE_NAMES = ("w_RS_S_", "g", "gyro_", "gyr_", "omega_", "angular_velocity.")
_FORCE_NAMES = ("a_RS_S_", "acc_", "accel_", "linear_acceleration.")
_RATES = {f"w{axis}": [name + axis for name in _RATE_NAMES] for axis in "xyz"}
_FORCES = {f"a{axis}": [name + axis for name in _FORCE_NAMES] for axis in "xyz"}
_FASTEST_TURN = 35.0  # rad/s: the full scale of common gyros, 2000 degrees a second


class ImuSamples(NamedTuple):
    """In order of time: turn rates (n, 3) in rad/s, and specific forces (n, 3) in m/s^2."""

    times: Floats
    rates: Floats
    forces: Floats


def read_imu(path: PathLike) -> ImuSamples:
    table = parse_log(read_text(path), path).select({**TIME_COLUMN, **_RATES, **_FORCES})
    rates = table.matrix(_RATES, unit="rad/s", empty=np.nan, nan=True)
    forces = table.matrix(_FORCES, unit="m/s^2", empty=np.nan, nan=True)
    return imu_samples(seconds_of(table, of_log=True, longest_step=0.9), rates, forces, path)


def imu_samples(times: Floats, rates: Floats, forces: Floats, place: object) -> ImuSamples:
    """The rows that hold a measurement, if they are in plausible units."""
    rows = in_order(times, place, valid=np.all(np.abs(np.hstack([rates, forces])) < 1e6, axis=1))
    times, rates, forces = times[rows], rates[rows], forces[rows]
    if not 5 < (usual := float(np.median(np.linalg.norm(forces, axis=1)))) < 20:
        raise InputError(
            f"{place}: the accelerations are about {usual:.3g}; they must be in m/s^2, with gravity"
        )
    if (fast := float(np.quantile(np.abs(rates).max(axis=1), 0.99))) > _FASTEST_TURN:
        raise InputError(
            f"{place}: the turn rates reach {fast:.3g} and look like deg/s; they must be in rad/s"
        )
    return ImuSamples(times, rates, forces)
