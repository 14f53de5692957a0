"""The regions of a run, as GeoJSON."""

from typing import TYPE_CHECKING

import numpy as np

from fgnav.core.arrays import Bools, Floats, finite_array
from fgnav.errors import InputError
from fgnav.io._files.text import PathLike, located
from fgnav.io._ground.meadows import read_features, write_features
from fgnav.uncertainty import Localization, Region

if TYPE_CHECKING:
    from fgnav.planning import RegionForecast

REGIONS_VERSION = 1
_KEYS = ("time", "heading_min", "heading_max", "lost", "likely")


def write_regions(
    path: PathLike, result: "Localization | RegionForecast", *, smoothed: bool = False
) -> None:
    """Write a Polygon feature for each step, in metres, with its headings in radians.

    Args:
        smoothed: Write the regions that later sightings have cut too.

    Raises:
        InputError: The file cannot be written, or the result has no such regions.
    """
    regions, flags = result.regions, result.lost
    if smoothed:
        regions = getattr(result, "smoothed_regions", None) or []
        flags = getattr(result, "smoothed_lost", flags)
        if not regions or flags is None:
            raise InputError(f"{path}: the result has no smoothed regions")
    steps = zip(result.times.tolist(), regions, flags.tolist(), strict=True)
    features = [
        (
            region.polygon,
            dict(zip(_KEYS, (time, *region.headings, lost, region.likely), strict=True)),
        )
        for time, region, lost in steps
    ]
    write_features(path, REGIONS_VERSION, features)


def read_regions(path: PathLike) -> tuple[Floats, list[Region], Bools]:
    """The times (n,) in seconds, the n regions, and whether the robot was lost (n,).

    Raises:
        InputError: The file is missing, is not what `write_regions` writes, or is from a later
            release.
    """
    times, regions, lost = [], [], []
    for place, polygon, properties in read_features(path, REGIONS_VERSION):
        with located(place):
            if missing := [key for key in _KEYS if key not in properties]:
                raise InputError(f"a region needs {', '.join(missing)}")
            headings = properties["heading_min"], properties["heading_max"]
            regions.append(Region(polygon, headings=headings, likely=properties["likely"]))
            times.append(finite_array(properties["time"], "time", ()))
            lost.append(bool(properties["lost"]))
    return np.array(times), regions, np.array(lost, dtype=bool)
