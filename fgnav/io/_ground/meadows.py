"""Landmark tables, and the meadow map as GeoJSON."""

import json
import math
from dataclasses import MISSING, asdict, fields
from typing import Any

import shapely

from fgnav.core.arrays import finite_array
from fgnav.errors import InputError
from fgnav.factors import Landmark, Terrain
from fgnav.io._files.documents import read_json
from fgnav.io._files.table import read_table
from fgnav.io._files.text import PathLike, located, read_text, write_atomically
from fgnav.uncertainty import Meadow, MeadowMap

MAP_VERSION = 1
_PROPERTIES = [f.name for f in fields(Landmark) if f.name not in ("id", "x", "y", "end")]


def from_keys(kind: Any, table: Any, **given: Any) -> Any:
    """A dataclass of numbers from a document's table. A misspelt key is an error."""
    known = {field.name: field for field in fields(kind) if field.name not in given}
    require_numbers(table, list(known))
    for name, field in known.items():
        if field.default is MISSING and name not in table:
            raise InputError(f"{name} is missing")
    return kind(**table, **given)


def require_numbers(table: Any, known: list[str]) -> None:
    if not isinstance(table, dict):
        raise InputError("expected a table of keys and values")
    for key, value in table.items():
        if key not in known:
            raise InputError(f"there is no key {key!r}; choose from {', '.join(known)}")
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"{key} must be a number, not {value!r}")
        finite_array(value, key, ())


def require_version(path: PathLike, stored: Any, newest: int) -> None:
    if not isinstance(stored, int | float):
        raise InputError(f"{path}: format_version must be a number, not {stored!r}")
    if stored > newest:
        raise InputError(f"{path}: format version {stored} needs a newer fgnav")


def terrain_from(value: Any) -> Terrain:
    """A terrain from the name of one of the paper's, or from a table of its statistics."""
    if not isinstance(value, dict):
        return Terrain.named(str(value))
    statistics = {key: number for key, number in value.items() if key != "name"}
    terrain: Terrain = from_keys(Terrain, statistics, name=str(value.get("name") or "own"))
    return terrain


def read_features(path: PathLike, version: int) -> list[tuple[str, Any, dict[str, Any]]]:
    """Each feature's place for messages, its shapely geometry and its properties."""
    document = read_json(path)
    if not isinstance(document, dict) or not isinstance(document.get("features"), list):
        raise InputError(f"{path}: expected a GeoJSON FeatureCollection")
    require_version(path, document.get("format_version", 1), version)
    found = []
    for number, feature in enumerate(document["features"], 1):
        place = f"{path}, feature {number}"
        try:
            geometry = shapely.from_geojson(json.dumps(feature["geometry"], allow_nan=False))
            properties = {"id": feature.get("id"), **(feature.get("properties") or {})}
        except (KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
            raise InputError(f"{place}: not a valid GeoJSON feature: {error}") from error
        parts = shapely.get_parts(geometry)  # GIS programs save single shapes as Multi ones
        if len(parts) != 1 or geometry.is_empty:
            raise InputError(f"{place}: expected one shape, found {geometry.wkt[:40]}")
        found.append((place, parts[0], {k: v for k, v in properties.items() if v is not None}))
    return found


def write_features(
    path: PathLike, version: int, features: list[tuple[Any, dict[str, Any]]]
) -> None:
    """A FeatureCollection of shapely geometries with their properties, one on each line."""
    geometries = shapely.to_geojson(shapely.orient_polygons([shape for shape, _ in features]))
    lines = ",\n".join(
        f'{{"type": "Feature", "properties": {json.dumps(properties)}, "geometry": {geometry}}}'
        for geometry, (_, properties) in zip(geometries, features, strict=True)
    )
    head = f'"type": "FeatureCollection", "format_version": {version}'
    write_atomically(path, f'{{{head}, "features": [\n{lines}\n]}}\n')


def read_meadow_map(path: PathLike) -> MeadowMap:
    """Read a GeoJSON map, or a table `id x y` of landmarks such as MRCLAM's, in metres.

    Raises:
        InputError: The file is missing or from a later release, a feature or a row is bad, or an id
            is used twice.
    """
    if not (str(path).lower().endswith("json") or read_text(path).lstrip().startswith("{")):
        return MeadowMap(_from_table(path))
    landmarks, meadows, obstacles = [], list[Meadow](), []
    for place, shape, properties in read_features(path, MAP_VERSION):
        with located(place):
            if shape.geom_type != "Polygon":
                landmarks.append(_landmark(shape, properties))
            elif "terrain" in properties:
                meadows.append(_meadow(shape, {"id": f"meadow-{len(meadows)}", **properties}))
            elif properties.get("kind") == "obstacle":
                obstacles.append(shape)
            else:
                raise InputError('a polygon needs a terrain, or the kind "obstacle"')
    with located(path):
        return MeadowMap(landmarks, meadows=meadows, obstacles=obstacles)


def _name(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _landmark(shape: Any, properties: dict[str, Any]) -> Landmark:
    points = shapely.get_coordinates(shape).tolist()
    if "id" not in properties or len(points) > 2:
        raise InputError("a landmark needs an id, and is a Point or a LineString of two points")
    options = {name: properties[name] for name in _PROPERTIES if name in properties}
    if len(points) == 2:
        options = {"kind": "line", "end": points[1], **options}
    elif shape.has_z:
        options.setdefault("height", shape.z)
    return Landmark(_name(properties["id"]), *points[0], **options)


def _meadow(shape: Any, properties: dict[str, Any]) -> Meadow:
    listed = properties.get("landmarks")
    if not isinstance(listed, list | None):
        raise InputError("a meadow's landmarks must be a list of ids")
    names = None if listed is None else tuple(map(_name, listed))
    terrain = terrain_from(properties["terrain"])
    return Meadow(_name(properties["id"]), shape, terrain, landmarks=names)


def _from_table(path: PathLike) -> list[Landmark]:
    table = read_table(path)
    table.select(
        {"id": ("landmark", "name", "landmark_id", "subject", "subject#"), "x": (), "y": ()}
    )
    extras = {}
    # Without a header, further columns could be anything.
    for name, aliases in (("uncertainty", ()), ("height", ("z",))):
        if table.header_with({name: aliases}):
            extras[name] = table.select({name: aliases}).numbers(name, unit="m", empty=math.nan)
    names, places, marks = table.labels("id"), table.matrix("xy", unit="m").tolist(), []
    table.require_unique("id", names)
    for row, (name, place) in enumerate(zip(names, places, strict=True)):
        options: dict[str, Any] = {
            k: float(v[row]) for k, v in extras.items() if not math.isnan(v[row])
        }
        with located(f"{path}, line {table.lines[row]}"):
            marks.append(Landmark(name, *place, **options))
    return marks


def write_meadow_map(path: PathLike, meadows: MeadowMap) -> None:
    """Write the map as GeoJSON, in metres. Terrains are stored with their statistics.

    Raises:
        InputError: The file cannot be written.
    """
    features: list[tuple[Any, dict[str, Any]]] = [
        (
            cell.polygon,
            {"id": cell.id, "terrain": asdict(cell.terrain), "landmarks": cell.landmarks},
        )
        for cell in meadows.meadows.values()
    ]
    features += [(part, {"kind": "obstacle"}) for part in shapely.get_parts(meadows.obstacles)]
    for mark in meadows.landmarks.values():
        place = (mark.x, mark.y)
        shape = shapely.LineString([place, mark.end]) if mark.end else shapely.Point(place)
        values = {name: getattr(mark, name) for name in ("id", *_PROPERTIES)}
        features.append((shape, {k: v for k, v in values.items() if v is not None}))
    write_features(path, MAP_VERSION, features)
