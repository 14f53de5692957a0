"""Maps for planning: ROS map_server, Moving AI, GeoJSON and height rasters, with their masks."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fgnav.errors import InputError
from fgnav.io._files.text import PathLike, read_text
from fgnav.io._planning.geojson import read_geojson
from fgnav.io._planning.grids import CellGrid, highest_on, with_blocked
from fgnav.io._planning.heights import read_height_map, with_height_file
from fgnav.io._planning.occupancy import read_occupancy
from fgnav.planning import Map

_PASSABLE, _IMPASSABLE = ".GS", "@OTW"
_HEAD = 1 << 20  # characters in which a file must show its kind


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

    Raises:
        InputError: If a file cannot be read, or its coordinates are degrees.

    Warns:
        InputWarning: About what a file states that has no effect, or not the usual one.
    """
    kind = map_kind(path)
    if kind == "ros":
        occupancy, grid = read_occupancy(path)
        blocked = occupancy == 100
        if not unknown_is_free:
            blocked |= occupancy < 0
        occupancy[blocked] = 0
        area = _slowed(Map(blocked, resolution=grid.sides[0], origin=grid.origin), occupancy)
    elif kind == "heights":
        area = read_height_map(path, height_scale)
    else:
        area = _read_moving_ai(path) if kind == "moving-ai" else read_geojson(path)
    if keep_out is not None:
        occupancy, grid = _read_mask(keep_out, area)
        area = with_blocked(area, occupancy == 100, grid)
        area = _slowed(area, highest_on(area, np.where(occupancy == 100, 0, occupancy), grid))
    if cost_mask is not None:
        area = _slowed(area, highest_on(area, *_read_mask(cost_mask, area)))
    if height is not None:
        area = with_height_file(area, height, height_scale, top_first=kind != "moving-ai")
    return area


def map_kind(path: PathLike) -> str:
    """`ros`, `moving-ai`, `geojson` or `heights`, by the file's content."""
    if Path(path).suffix.lower() in (".pgm", ".png", ".bmp"):
        raise InputError(f"{path}: an image has no scale; give the map's YAML file")
    head = re.sub(r"(?m)(^|[ \t])#.*", "", read_text(path)[:_HEAD]).lstrip()[:4000].lower()
    has_ros_key = re.search(r"""(^|[{,])\s*["']?(image|resolution)["']?\s*:""", head, re.M)
    is_geojson = head.startswith("{") and '"type"' in head
    if has_ros_key and not is_geojson:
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


def _read_mask(path: PathLike, area: Map) -> tuple[NDArray[np.int8], CellGrid]:
    occupancy, grid = read_occupancy(path, mask=True)
    if not grid.outline().intersects(CellGrid.of(area).outline()):
        raise InputError(f"{path}: the mask does not overlap the map; check its origin")
    return occupancy, grid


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
