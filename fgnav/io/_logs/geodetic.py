"""Fixes in latitude and longitude, whichever file they came from."""

from dataclasses import dataclass

import numpy as np

from fgnav.core.arrays import Floats

Origin = tuple[float, float, float]
"""Latitude and longitude in degrees, and height in metres."""

# The horizontal sigma of a receiver on its own. Its height is about half as good.
STANDALONE_SIGMA = 3.0
_AXES = np.array([1.0, 1.0, 2.0])
# The origin is the first fix that is this near to the median of so many.
_FIRST_FIXES, _NEAR_DEGREES, _NEAR_METRES = 51, 0.1, 1000.0


@dataclass(frozen=True, eq=False)
class GeodeticFixes:
    """A log's rows as they stand. NaN stands for whatever a row lacks, such as a fix.

    Attributes:
        places: (n, 3) latitude and longitude in degrees, and height.
        sigmas: (n, 3) east, north and up, as the receiver stated them.
        typical: (n,) the horizontal sigma that is usual for each kind of fix.
        dated: False if the times are only seconds since some midnight.
        above_sea: Whether the heights are above the geoid, and not the ellipsoid.
        velocities: (n, 3) east, north and up, in m/s.
    """

    times: Floats
    places: Floats
    sigmas: Floats | None = None
    typical: Floats | None = None
    dated: bool = True
    above_sea: bool = False
    velocities: Floats | None = None


def over_ground(speeds: Floats, courses: Floats) -> Floats:
    """Velocities from courses in degrees, clockwise from north. At rest a course is often blank."""
    angles = np.radians(np.where(speeds == 0, 0, courses))
    return np.column_stack([speeds * np.sin(angles), speeds * np.cos(angles), np.nan * speeds])


def typical_sigmas(horizontal: Floats) -> Floats:
    return np.outer(np.where(horizontal > 0, horizontal, STANDALONE_SIGMA), _AXES)


def origin_of(places: Floats) -> Origin:
    """The first fix that is near those that follow. From an outlier, up would not be up."""
    first = places[:_FIRST_FIXES]
    middle = np.sort(first, axis=0)[len(first) // 2]
    apart = np.abs(first - middle) / [_NEAR_DEGREES, _NEAR_DEGREES, _NEAR_METRES]
    latitude, longitude, height = first[int((apart.max(axis=1) < 1).argmax())].tolist()
    return latitude, longitude, height


def to_local(places: Floats, origin: Origin) -> Floats:
    """(n, 3) metres east, north and up from `origin`, on WGS 84."""
    import pymap3d

    return np.column_stack(pymap3d.geodetic2enu(*places.T, *origin))


def to_geodetic(points: Floats, origin: Origin) -> Floats:
    import pymap3d

    return np.column_stack(pymap3d.enu2geodetic(*points.T, *origin))
