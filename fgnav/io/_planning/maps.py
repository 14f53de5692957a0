"""Maps for planning: ROS map_server, Moving AI, GeoJSON and height rasters, with their masks."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry import shape

from fgnav.core.arrays import finite_array
from fgnav.errors import InputError
from fgnav.io._files.documents import read_json
from fgnav.io._files.text import PathLike, read_text
from fgnav.io._planning.heights import read_ascii_grid, read_heights
from fgnav.io._planning.occupancy import read_occupancy
from fgnav.planning import Map
from fgnav.planning.internal import row_runs

_PASSABLE, _IMPASSABLE = ".GS", "@OTW"


def read_map(
    path: PathLike,
    *,
    unknown_is_free: bool = False,
    keep_out: PathLike | None = None,
    cost_mask: PathLike | None = None,
    height: PathLike | None = None,
    height_scale: float = 1.0,
) -> Map:
    """A ROS map_server YAML, a Moving AI map, GeoJSON polygons or an ESRI ASCII grid of heights.

    Args:
        unknown_is_free: Whether the unknown cells of a ROS map may be entered.
        keep_out: A ROS map whose occupied cells are blocked too.
        cost_mask: A ROS map whose values, in per cent, are taken off the speed.
        height: An ESRI ASCII grid; or an image or `.npy` array that covers the whole map.
        height_scale: The height of one unit in `height`, or in a map of heights.
    """
    kind = map_kind(path)
    if kind == "ros":
        occupancy, frame = read_occupancy(path)
        blocked = (occupancy == 100) | ((occupancy < 0) & (not unknown_is_free))
        area = _slowed(Map(blocked, **frame), np.where(blocked, 0, occupancy))
    elif kind == "heights":
        area = read_ascii_grid(path, height_scale)
    else:
        area = _read_moving_ai(path) if kind == "moving-ai" else _read_geojson(path)
    if keep_out is not None:
        occupancy, frame = read_occupancy(keep_out)
        mask = Map(occupancy == 100, **frame)
        area = _block(area, mask)
        area = _slowed(area, _resample(np.where(mask.blocked, 0, occupancy), mask, area, keep_out))
    if cost_mask is not None:
        occupancy, frame = read_occupancy(cost_mask)
        area = _slowed(area, _resample(occupancy, Map(occupancy == 100, **frame), area, cost_mask))
    if height is not None:
        top_first = kind != "moving-ai"
        area = area.with_costs(height=read_heights(height, area, height_scale, top_first))
    return area


def map_kind(path: PathLike) -> str:
    """`ros`, `moving-ai`, `geojson` or `heights`, by the file's content."""
    if Path(path).suffix.lower() in (".pgm", ".png", ".bmp"):
        raise InputError(f"{path}: an image has no scale; give the map's YAML file")
    head = read_text(path).lstrip()[:4000].lower()
    if re.search(r"""(^|[{,])\s*["']?(image|resolution)["']?\s*:""", head, re.M) and (
        '"type"' not in head
    ):
        return "ros"
    if head.startswith("{"):
        return "geojson"
    if re.search(r"^\s*ncols\s", head, re.M):
        return "heights"
    if re.search(r"^\s*(type\s+\w+|map)\s*$", head, re.M):
        return "moving-ai"
    raise InputError(f"{path}: this is no ROS map YAML, Moving AI map, GeoJSON or ESRI ASCII grid")


def _slowed(area: Map, per_cent: NDArray[np.int8]) -> Map:
    if per_cent.max() <= 0:
        return area
    factor = 100 / (100 - per_cent.clip(0, 99))
    return area.with_costs(cost=factor if area.cost is None else factor * area.cost)


def _resample(values: NDArray[np.int8], mask: Map, area: Map, path: PathLike) -> NDArray[np.int8]:
    """The mask's values at the area's cell centres, and 0 where it has none."""
    if not _footprint(mask).intersects(_footprint(area)):
        raise InputError(f"{path}: the mask does not overlap the map; check its origin")
    x, y = np.moveaxis(np.floor(mask._to_cells(area.centres())), -1, 0)
    inside = (x >= 0) & (x < mask.shape[1]) & (y >= 0) & (y < mask.shape[0])
    sampled = np.zeros(area.shape, values.dtype)
    sampled[inside] = values[y[inside].astype(int), x[inside].astype(int)]
    return sampled


def _footprint(area: Map) -> Any:
    return shapely.transform(shapely.box(0, 0, *area.shape[::-1]), area._to_world)


def _block(area: Map, mask: Map) -> Map:
    frames = [(part.shape, part.resolution, *part.origin) for part in (area, mask)]
    if frames[0] == frames[1] and area._polygons.is_empty:
        layers: dict[str, Any] = {"cost": area.cost, "height": area.height}
        blocked = area.blocked | mask.blocked
        return Map(blocked, resolution=area.resolution, origin=area.origin, **layers)
    # On another raster the mask's cells become polygons, so that none is lost or grows.
    row, first, end = row_runs(mask.blocked).T
    cells = shapely.simplify(shapely.union_all(shapely.box(first, row, end, row + 1)), 0)
    parts = shapely.get_parts(shapely.make_valid(shapely.transform(cells, mask._to_world)))
    return area.with_obstacles(parts[shapely.area(parts) > 0])


def _read_moving_ai(path: PathLike) -> Map:
    lines = [line.strip() for line in read_text(path).split("\n")]
    words = [line.lower().split() for line in lines[:50]]
    if ["map"] not in words:
        raise InputError(f"{path}: the line 'map' is missing above the rows")
    top = words.index(["map"]) + 1
    header = {line[0]: line[1] for line in words[:top] if len(line) == 2}
    if not all(header.get(name, "").isdecimal() for name in ("height", "width")):
        raise InputError(f"{path}: the header must give height and width as whole numbers")
    height, width = int(header["height"]), int(header["width"])
    rows = {number: line for number, line in enumerate(lines[top:], top + 1) if line}
    if len(rows) != height or not rows:
        raise InputError(f"{path}: the header says {height} rows, but there are {len(rows)}")
    for number, row in rows.items():
        if strange := set(row).difference(_PASSABLE, _IMPASSABLE):
            raise InputError(f"{path}, line {number}: unknown terrain {min(strange)!r}")
        if len(row) != width:
            raise InputError(f"{path}, line {number}: expected {width} cells, found {len(row)}")
    cells = np.frombuffer("".join(rows.values()).encode(), np.uint8).reshape(height, width)
    return Map(np.isin(cells, list(_IMPASSABLE.encode())))


def _read_geojson(path: PathLike) -> Map:
    document = read_json(path)
    features = document.get("features") if "features" in document else [document]
    if not isinstance(features, list):
        raise InputError(f"{path}: 'features' must be a list")
    free, obstacles, priced = [], [], []
    for number, feature in enumerate(features, 1):
        place = f"{path}, feature {number}"
        polygons, properties = _feature(feature, place)
        obstacle, cost = properties.get("obstacle"), properties.get("cost")
        if obstacle not in (None, True, False):
            raise InputError(f"{place}: obstacle must be true or false, not {obstacle!r}")
        if obstacle:
            obstacles += polygons
        elif cost is None:
            free += polygons
        elif isinstance(cost, int | float) and 0 < cost < math.inf:
            priced += [(polygon, cost) for polygon in polygons]
        else:
            raise InputError(f"{place}: cost must be a positive number, not {cost!r}")
    if not free and not priced:
        raise InputError(f"{path}: there is no polygon of free area")
    area = Map.from_polygons(free + [polygon for polygon, _ in priced]).with_obstacles(obstacles)
    if not priced:
        return area
    centres, factor = area.centres(), np.ones(area.shape)
    for polygon, cost in priced:
        factor[shapely.contains_xy(polygon, centres[..., 0], centres[..., 1])] = cost
    return area.with_costs(cost=factor)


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
    polygons = [shapely.force_2d(part) for part in parts if isinstance(part, shapely.Polygon)]
    if len(polygons) < len(parts) and properties.get("obstacle"):
        raise InputError(f"{place}: an obstacle must be a polygon, not a point or a line")
    for polygon in polygons:
        finite_array(shapely.get_coordinates(polygon), f"{place}: coordinates", (None, 2))
        if not polygon.is_valid:
            raise InputError(f"{place}: not a valid polygon: {shapely.is_valid_reason(polygon)}")
    return polygons, properties
