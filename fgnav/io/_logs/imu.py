"""An IMU's samples as drivers publish them, and its table."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.notes import note
from fgnav.io._files.stamps import TIME_COLUMN, in_order, seconds_of
from fgnav.io._files.table import read_log
from fgnav.io._files.text import PathLike
from fgnav.io._files.units import STANDARD_GRAVITY
from fgnav.io._logs.oxts import is_oxts, read_oxts
from fgnav.io._logs.trajectories import QUATERNION

_RATE_NAMES = ("w_RS_S_", "g", "gyro_", "gyr_", "omega_", "angular_velocity.")
_FORCE_NAMES = ("a_RS_S_", "acc_", "accel_", "linear_acceleration.")
_RATES = {f"w{axis}": [name + axis for name in _RATE_NAMES] for axis in "xyz"}
_FORCES = {f"a{axis}": [name + axis for name in _FORCE_NAMES] for axis in "xyz"}
_WINDOW = 25  # samples over which vibration averages out
_FASTEST_TURN = 35.0  # rad/s: the full scale of common gyros, 2000 degrees a second


class ImuSamples(NamedTuple):
    """In order of time: turn rates (n, 3) in rad/s, and specific forces (n, 3) in m/s^2, which a
    gyro alone lacks."""

    times: Floats
    rates: Floats
    forces: Floats | None


class ForceForm(NamedTuple):
    """How a driver publishes accelerations. Some seconds of them show it."""

    scale: float = 1.0
    lacks_gravity: bool = False

    def specific_forces(self, published: Floats, orientations: Floats) -> Floats:
        """f = scale a, or a + R' g. The rows (n, 3) and (n, 4) may be one message's."""
        gravity = STANDARD_GRAVITY * _up(orientations) if self.lacks_gravity else 0.0
        return self.scale * published + gravity


def read_imu(path: PathLike) -> ImuSamples:
    if is_oxts(Path(path)):
        return imu_samples(*read_oxts(Path(path)).readings(), path)
    table = read_log(path, longest_step=0.9)
    has_forces = table.width > 5 or table.named(_FORCES)
    table.select({**TIME_COLUMN, **_RATES, **(_FORCES if has_forces else {})})
    rates = np.column_stack([table.readings(name, "rad/s") for name in _RATES])
    forces = np.full_like(rates, np.nan)
    if has_forces:
        forces = np.column_stack([table.readings(name, "m/s^2") for name in _FORCES])
    turns = [table.position_of(name, *others) for name, others in QUATERNION.items()]
    orientations = (
        None if None in turns else np.column_stack([table.readings(at or 0) for at in turns])
    )
    return imu_samples(seconds_of(table), rates, forces, path, orientations)


def is_measured(readings: Floats) -> bool:
    """A driver marks a half that it lacks, or leaves it zero."""
    return bool(np.nan_to_num(readings).any())


def imu_samples(
    times: Floats, rates: Floats, forces: Floats, place: object, orientations: Floats | None = None
) -> ImuSamples:
    """The rows that hold a measurement, in SI. NaN stands for what a row lacks."""
    turns = np.full((len(times), 4), np.nan) if orientations is None else orientations
    valid = np.all(np.abs(rates) < 1e6, axis=1)
    whole = valid & np.all(np.abs(forces) < 1e6, axis=1)
    form = force_form(forces[whole], turns[whole], place)
    if form is not None:
        forces = form.specific_forces(forces, turns)
        valid = whole & np.isfinite(forces).all(axis=1)
    rows = in_order(times, place, valid=valid)
    if (fast := float(np.quantile(np.abs(rates[rows]).max(axis=1), 0.99))) > _FASTEST_TURN:
        raise InputError(
            f"{place}: the turn rates reach {fast:.3g} and look like deg/s; they must be in rad/s"
        )
    return ImuSamples(times[rows], rates[rows], None if form is None else forces[rows])


def force_form(forces: Floats, orientations: Floats, place: object) -> ForceForm | None:
    """Gravity is the steady part of a specific force, and shows the unit. None if there are no
    accelerations, or gravity was taken out of them and cannot be put back."""
    if not is_measured(forces):
        return None
    if 5 < (usual := float(np.median(np.linalg.norm(forces, axis=1)))) < 20:
        return ForceForm()
    if usual >= 20:
        raise InputError(f"{place}: the accelerations are about {usual:.3g}; they must be in m/s^2")
    means = [part.mean(axis=0) for part in np.array_split(forces, len(forces) // _WINDOW + 1)]
    low, middle = np.quantile(np.linalg.norm(means, axis=1), [0.1, 0.5])
    up = _up(orientations)
    # An orientation that never changes is one that the driver does not set.
    known = np.isfinite(up).all(axis=1)
    has_up = known.mean() > 0.5 and np.ptp(orientations[known], axis=0).any()
    upward = abs(np.mean(np.sum(forces * up, axis=1)[known])) if has_up else middle
    if low > 0.75 and middle < 1.5 and upward > 0.5:
        note(f"{place}: its accelerations are about 1, and are taken to be in g")
        return ForceForm(scale=STANDARD_GRAVITY)
    if has_up and upward <= 0.5:
        note(
            f"{place}: its accelerations have no gravity; that is put back by its orientation, in "
            "a world whose z is taken to be up"
        )
        return ForceForm(lacks_gravity=True)
    note(
        f"{place}: its accelerations are about {usual:.3g}, and so have no gravity, which no "
        "orientation can put back; they are not used"
    )
    return None


def _up(orientations: Floats) -> Floats:
    """The world's z on the sensor's axes, from quaternions x, y, z, w. NaN where there is none."""
    lengths = np.linalg.norm(orientations.clip(-2, 2), axis=1, keepdims=True)
    x, y, z, w = (orientations / np.where(np.abs(lengths - 1) < 0.1, lengths, np.nan)).T
    return np.column_stack([2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)])
