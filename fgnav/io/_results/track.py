"""`track.geojson`: a path in degrees, for any map viewer."""

import json
from collections.abc import Sequence

import numpy as np

from fgnav.core.arrays import finite_array
from fgnav.errors import InputError
from fgnav.factors import Trajectory
from fgnav.io._files.text import PathLike, write_atomically
from fgnav.io._logs.geodetic import to_geodetic

TRACK_VERSION = 1


def write_geojson_track(path: PathLike, trajectory: Trajectory, origin: Sequence[float]) -> None:
    """Write one LineString of longitude, latitude and height, with its `times` as a property.

    Args:
        origin: The latitude and longitude in degrees, and the height in metres, from which the
            world is east, north and up.

    Raises:
        InputError: There is no pose, the latitude is beyond 90, or the file cannot be written.
    """
    latitude, longitude, height = finite_array(origin, "origin", (3,)).tolist()
    if abs(latitude) > 90 or not len(trajectory):
        raise InputError(f"{path}: a track needs a pose, and an origin with its latitude first")
    places = to_geodetic(trajectory.positions, (latitude, longitude, height))
    points = np.column_stack([places[:, [1, 0]].round(9), places[:, 2].round(4)]).tolist()
    is_line = len(points) > 1
    geometry = {
        "type": "LineString" if is_line else "Point",
        "coordinates": points if is_line else points[0],
    }
    feature = {
        "type": "Feature",
        "properties": {"times": trajectory.times.tolist()},
        "geometry": geometry,
    }
    document = {"type": "FeatureCollection", "format_version": TRACK_VERSION, "features": [feature]}
    write_atomically(path, json.dumps(document) + "\n")
