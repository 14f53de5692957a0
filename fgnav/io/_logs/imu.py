"""An IMU's table, plain or in EuRoC's form."""

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.stamps import TIME_COLUMN, seconds_of
from fgnav.io._files.table import read_table
from fgnav.io._files.text import PathLike

_RATES = {f"w{a}": (f"w_RS_S_{a}", f"g{a}", f"gyro_{a}", f"omega_{a}") for a in "xyz"}
_FORCES = {f"a{a}": (f"a_RS_S_{a}", f"acc_{a}", f"accel_{a}") for a in "xyz"}


def read_imu(path: PathLike) -> tuple[Floats, Floats, Floats]:
    """The times, the turn rates (n, 3) in rad/s, and the specific forces (n, 3) in m/s^2."""
    rows = read_table(path).select({**TIME_COLUMN, **_RATES, **_FORCES})
    times, forces = seconds_of(rows), rows.matrix(_FORCES)
    for row in np.flatnonzero(np.diff(times) <= 0).tolist():
        raise rows.error(row + 1, "the time is not later than the one before")
    if not 5 < (usual := float(np.median(np.linalg.norm(forces, axis=1)))) < 20:
        raise InputError(
            f"{path}: the accelerations are about {usual:.3g}; they must be in m/s^2, with gravity"
        )
    return times, rows.matrix(_RATES), forces
