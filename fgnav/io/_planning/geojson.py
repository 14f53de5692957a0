"""GeoJSON maps: free area with holes, obstacles, and zones with a cost."""

import math
import re
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from fgnav.core.arrays import Floats, finite_array
from fgnav.errors import InputError
from fgnav.io._files.documents import read_json
from fgnav.io._files.notes import counted, note
from fgnav.io._files.text import PathLike
from fgnav.io._planning.grids import IN_DEGREES, require_no_degrees
from fgnav.planning import Map
from fgnav.planning.internal import covered_shares

# Cells along the map's longer side: more than the fewest if a zone is narrower than two of them.
_FEWEST_CELLS, _MOST_CELLS = 256, 1024
_GEOGRAPHIC = re.compile(r"CRS:*84|\b(4326|4258|4269|4979)\b")

Zone = tuple[Any, float]  # a polygon and its cost


def read_geojson(path: PathLike) -> Map:
    document = read_json(path)
    features = document.get("features") if "features" in document else [document]
    if not isinstance(features, list):
        raise InputError(f"{path}: 'features' must be a list")
    free, obstacles, zones, others = [], [], [], 0
    for number, feature in enumerate(features, 1):
        place = f"{path}, feature {number}"
        polygons, properties = _feature(feature, place)
        obstacle, cost = properties.get("obstacle"), properties.get("cost")
        if obstacle is None and properties.get("kind") == "obstacle":  # as in a meadow map
            obstacle = True
        if obstacle not in (None, True, False):
            raise InputError(f"{place}: obstacle must be true or false, not {obstacle!r}")
        if any(polygon.has_z for polygon in polygons):
            note(f"{path}: the polygons' third coordinates are not read; give heights as a layer")
        polygons, others = list(shapely.force_2d(polygons)), others + (not polygons)
        if obstacle:
            obstacles += polygons
        elif cost is None:
            free += polygons
        elif isinstance(cost, int | float) and 0 < cost < math.inf:
            zones += [(polygon, float(cost)) for polygon in polygons]
        else:
            raise InputError(f"{place}: cost must be a positive number, not {cost!r}")
    if others:
        note(f"{path}: {counted(others, 'feature')} no polygon, and not read")
    ground = _ground(free, [polygon for polygon, _ in zones], path)
    if ground.is_empty:
        raise InputError(f"{path}: there is no polygon of free area")
    _require_planar(document.get("crs"), ground.bounds, path)
    left, low, right, high = ground.bounds
    size = max(right - left, high - low)
    half_width = min((polygon.area / polygon.length for polygon, _ in zones), default=size)
    resolution = min(max(half_width, size / _MOST_CELLS), size / _FEWEST_CELLS)
    area = Map.from_polygons(ground, resolution=resolution).with_obstacles(obstacles)
    if not zones:
        return area
    open_ground = ground.difference(shapely.union_all(obstacles))
    return area.with_costs(cost=_factors(area, open_ground, zones))


def _feature(feature: Any, place: str) -> tuple[list[Any], dict[str, Any]]:
    """A feature's polygons, and its properties. Points and lines bound nothing."""
    try:
        geometry = feature["geometry"] if feature["type"] == "Feature" else feature
        properties = {key.lower(): v for key, v in (feature.get("properties") or {}).items()}
        with np.errstate(invalid="ignore"):
            parts = shapely.get_parts(shapely.get_parts(shape(geometry))) if geometry else []
    except (
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(f"{place}: not a GeoJSON geometry ({error})") from error
    polygons = [part for part in parts if isinstance(part, shapely.Polygon)]
    if len(polygons) < len(parts) and properties.get("obstacle"):
        raise InputError(f"{place}: an obstacle must be a polygon, not a point or a line")
    if len(polygons) < len(parts) and properties.get("cost") is not None:
        note(f"{place}: the cost of a point or a line is not read; make it a polygon")
    for polygon in polygons:
        finite_array(shapely.get_coordinates(polygon), f"{place}: coordinates", (None, 2))
        if not polygon.is_valid:
            raise InputError(f"{place}: not a valid polygon: {shapely.is_valid_reason(polygon)}")
    return [polygon for polygon in polygons if not polygon.is_empty], properties


def _require_planar(crs: Any, bounds: Any, path: PathLike) -> None:
    """Old writers name longitude and latitude by default, so that counts only if it can be true."""
    if crs is not None and not _GEOGRAPHIC.search(str(crs)):
        return
    left, low, right, high = bounds
    if crs is not None and max(-left, right, 2 * -low, 2 * high) <= 180 and right - left < 2:
        raise InputError(f"{path}: {IN_DEGREES}")
    require_no_degrees(bounds, path)


def _ground(free: list[Any], zones: list[Any], path: PathLike) -> Any:
    """The free area. A zone that lies mostly on it adds nothing, and none opens a hole."""
    ground = shapely.union_all(free)
    for zone in sorted(zones, key=lambda polygon: -polygon.area):
        shapely.prepare(ground)
        if ground.covers(zone):
            continue
        share = zone.intersection(ground).area / zone.area
        if share < 1e-6:
            ground = ground.union(zone)
            continue
        rings = [ring for part in shapely.get_parts(ground) for ring in part.interiors]
        beyond = zone.difference(shapely.union_all(shapely.polygons(rings) if rings else []))
        if beyond.difference(ground).area > 1e-6 * zone.area:
            effect = "is free too" if share < 0.5 else "stays blocked"
            note(f"{path}: a zone with a cost reaches beyond the free area; that part {effect}")
            ground = ground.union(beyond) if share < 0.5 else ground
    return ground


def _factors(area: Map, ground: Any, zones: list[Zone]) -> Floats:
    """Each cell's mean cost over its free part; where zones overlap, the highest holds."""
    layers, rest = [], ground
    for cost in sorted({cost for _, cost in zones}, reverse=True):
        covered = shapely.union_all([polygon for polygon, own in zones if own == cost])
        layers.append((rest.intersection(covered), cost))
        rest = rest.difference(covered)
    layers.append((rest, 1.0))
    totals, shares = np.zeros(area.shape), np.zeros(area.shape)
    for layer, cost in layers:
        window, covered = covered_shares(shapely.transform(layer, area._to_cells))
        totals[window] += cost * covered
        shares[window] += covered
    usual = max(layers, key=lambda layer: layer[0].area)[1]
    return np.asarray(np.divide(totals, shares, out=np.full(area.shape, usual), where=shares > 0))
