"""`track.geojson`: a path in degrees, for any map viewer."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats, finite_array
from fgnav.errors import InputError
from fgnav.factors import Trajectory
from fgnav.io._files.text import PathLike, write_atomically
from fgnav.io._logs.geodetic import to_geodetic

TRACK_VERSION = 2


def write_geojson_track(path: PathLike, trajectory: Trajectory, origin: Sequence[float]) -> None:
    """Write one LineString of longitude, latitude and height, with its `times` as a property.

    A path that crosses the antimeridian is cut there into a MultiLineString, as RFC 7946 asks.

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
    parts = _cut_at_antimeridian(np.column_stack([places[:, [1, 0, 2]], trajectory.times]))
    lines = [np.column_stack([x[:, :2].round(9), x[:, 2].round(4)]).tolist() for x in parts]
    times: Any = [part[:, 3].tolist() for part in parts]
    geometry, version = {"type": "MultiLineString", "coordinates": lines}, TRACK_VERSION
    if len(parts) == 1:  # the first version serves
        kind, coordinates = ("LineString", lines[0]) if len(places) > 1 else ("Point", lines[0][0])
        geometry, times, version = {"type": kind, "coordinates": coordinates}, times[0], 1
    feature = {"type": "Feature", "properties": {"times": times}, "geometry": geometry}
    document = {"type": "FeatureCollection", "format_version": version, "features": [feature]}
    write_atomically(path, json.dumps(document) + "\n")


def _cut_at_antimeridian(rows: Floats) -> list[Floats]:
    """Rows begin with a longitude. Each part ends where the next begins, at 180 degrees."""
    crossings = np.flatnonzero(np.abs(np.diff(rows[:, 0])) > 180) + 1
    parts = np.split(rows, crossings)
    for at, (before, after) in enumerate(zip(rows[crossings - 1], rows[crossings], strict=True)):
        edge = np.copysign(180, before[0])
        share = (edge - before[0]) / (after[0] + 2 * edge - before[0] or 1)
        there = (before + share * (after - before))[1:]
        parts[at] = np.vstack([parts[at], [edge, *there]])
        parts[at + 1] = np.vstack([[-edge, *there], parts[at + 1]])
    return parts
