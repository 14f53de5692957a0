"""KITTI's `oxts`: a folder with a line of 30 numbers for each sample, and `timestamps.txt`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._files.stamps import TIME_COLUMN, in_order, seconds_of
from fgnav.io._files.table import read_table
from fgnav.io._files.text import is_file, read_bytes
from fgnav.io._logs.geodetic import GeodeticFixes, origin_of, to_local

_WIDTH = 30
# The columns, as the development kit's `dataformat.txt` has them. The axes are x ahead and z up.
_PLACE, _ANGLES, _FORCES, _RATES, _ACCURACY = (
    slice(3),
    slice(3, 6),
    slice(11, 14),
    slice(17, 20),
    23,
)


class Oxts(NamedTuple):
    """Its intact samples, in order of time."""

    times: Floats
    rows: Floats

    def readings(self) -> tuple[Floats, Floats, Floats]:
        """The times, turn rates and specific forces."""
        return self.times, self.rows[:, _RATES], self.rows[:, _FORCES]

    def fixes(self) -> GeodeticFixes:
        sigmas = np.repeat(self.rows[:, [_ACCURACY]], 3, axis=1)
        return GeodeticFixes(self.times, self.rows[:, _PLACE], sigmas)

    def poses(self) -> Floats:
        """(n, 4, 4): the IMU's, east, north and up from its first. A yaw of zero is east."""
        from scipy.spatial.transform import Rotation

        places, poses = self.rows[:, _PLACE], np.tile(np.eye(4), (len(self.rows), 1, 1))
        poses[:, :3, :3] = Rotation.from_euler("xyz", self.rows[:, _ANGLES]).as_matrix()
        poses[:, :3, 3] = to_local(places, origin_of(places))
        return poses


def is_oxts(path: Path) -> bool:
    return is_file(path / "timestamps.txt") and any((path / "data").glob("*.txt"))


def read_oxts(folder: Path) -> Oxts:
    """File i has the time on line i. An excerpt may keep all the times."""
    stamps = seconds_of(read_table(folder / "timestamps.txt").select(TIME_COLUMN))
    files = sorted(file for file in (folder / "data").glob("*.txt") if file.stem.isdecimal())
    lines = range(len(files)) if len(files) == len(stamps) else [int(file.stem) for file in files]
    if not files or max(lines) >= len(stamps):
        raise InputError(f"{folder}: it has {len(stamps)} times for {len(files)} samples")
    times, rows = stamps[list(lines)], np.array([_row(file) for file in files])
    kept = in_order(times, folder, valid=np.isfinite(rows).all(axis=1))
    return Oxts(times[kept], rows[kept])


def _row(file: Path) -> Floats:
    try:
        return np.array(read_bytes(file).split(), dtype=float).reshape(_WIDTH)
    except ValueError:
        return np.full(_WIDTH, np.nan)
