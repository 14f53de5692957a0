"""Position fixes, in local metres or in latitude and longitude."""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.io._files.stamps import TIME_COLUMN, seconds_of
from fgnav.io._files.table import Table, read_table
from fgnav.io._files.text import PathLike

_GEODETIC = {"lat": ("latitude",), "lon": ("longitude", "lng", "long")}
_SIGMAS = {"sigma": (), "sd_e": ("sde",), "sd_n": ("sdn",), "sd_u": ("sdu",)}


class FixLog(NamedTuple):
    """Attributes:
    points: (n, 3) in metres: as given, or east, north and up from `origin`.
    sigmas: (n, 3), if the file has them.
    origin: The first fix's latitude and longitude in degrees, and its height.
    """

    times: Floats
    points: Floats
    sigmas: Floats | None
    origin: tuple[float, float, float] | None


def read_fixes(path: PathLike) -> FixLog:
    rows = read_table(path)
    geodetic = rows.heading_with({**TIME_COLUMN, **_GEODETIC}) is not None
    if geodetic:
        rows.select(
            {**TIME_COLUMN, **_GEODETIC},
            {"z": ("alt", "altitude", "height"), **_SIGMAS},
            unused=["q"],
        )
    else:
        rows.select({**TIME_COLUMN, "x": (), "y": ()}, {"z": (), **_SIGMAS})
    heights = rows.numbers("z") if "z" in rows else np.zeros(len(rows))
    points = np.column_stack([rows.matrix(_GEODETIC if geodetic else "xy"), heights])
    if not geodetic:
        return FixLog(seconds_of(rows), points, _sigmas(rows), None)
    import pymap3d

    for row in np.flatnonzero(np.any(np.abs(points[:, :2]) > [90, 360], axis=1)).tolist():
        raise rows.error(row, "latitude and longitude must be in degrees")
    latitude, longitude, height = points[0].tolist()
    local = np.column_stack(pymap3d.geodetic2enu(*points.T, latitude, longitude, height))
    return FixLog(seconds_of(rows), local, _sigmas(rows), (latitude, longitude, height))


def _sigmas(rows: Table) -> Floats | None:
    names = [name if name in rows else "sigma" for name in ("sd_e", "sd_n", "sd_u")]
    if not any(name in rows for name in names):
        return None
    if not all(name in rows for name in names):
        raise rows.error(0, "give all of sd_e, sd_n and sd_u, or a column sigma for the rest")
    sigmas = rows.matrix(names)
    for row in np.flatnonzero(sigmas.min(axis=1) <= 0).tolist():
        raise rows.error(row, "sigma must be positive")
    return sigmas
