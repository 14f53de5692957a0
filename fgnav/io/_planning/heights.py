"""Height rasters: ESRI ASCII grids, images and NumPy arrays. A cell without data is blocked."""

import io
import math
from pathlib import Path

import numpy as np
from scipy import ndimage

from fgnav.core.arrays import Floats, positive
from fgnav.errors import InputError
from fgnav.io._files.images import decode_image
from fgnav.io._files.notes import counted, note
from fgnav.io._files.text import PathLike, read_bytes, read_text
from fgnav.io._planning.grids import CellGrid, require_no_degrees, with_blocked
from fgnav.io._planning.occupancy import read_netpbm
from fgnav.planning import Map
from fgnav.planning.internal import require_map_size

_KEYS = ("ncols", "nrows", "cellsize", "dx", "dy", "nodata_value")
_CORNERS = ("xllcorner", "yllcorner", "xllcenter", "yllcenter")
# What arrays, which cannot declare it, hold for no data. So does any height beyond _HUGE.
_USUAL_NO_DATA, _HUGE = (-9999, -32767, -32768), 1e30


def read_height_map(path: PathLike, scale: float) -> Map:
    """A map with the heights of an ESRI ASCII grid."""
    heights, grid = _read_ascii_grid(path)
    side = min(grid.sides)  # a map's cells are square
    rows, columns = (
        math.ceil(count * length / side - 1e-9)
        for count, length in zip(grid.shape, grid.sides[::-1], strict=True)
    )
    require_map_size(rows, columns)
    area = Map(np.zeros((rows, columns), bool), resolution=side, origin=grid.origin)
    overhang = CellGrid.of(area).outline().difference(grid.outline())
    if overhang.area > 1e-6 * side**2:
        area = area.with_obstacles(overhang)
    return _with_heights(area, heights, grid, scale, path)


def with_height_file(area: Map, path: PathLike, scale: float, top_first: bool) -> Map:
    """The map with a file's heights. `top_first` says how the map's own file orders rows."""
    if Path(path).suffix.lower() in (".asc", ".txt", ".grd"):
        heights, grid = _read_ascii_grid(path)

        def is_beyond(points: Floats) -> object:
            places = grid.to_cells(points)
            return ((places < -1) | (places > np.add(grid.shape[::-1], 1))).any(axis=-1)

        if (CellGrid.of(area).sample(is_beyond, bool) & ~area.blocked).any():
            raise InputError(f"{path}: the heights do not cover the map's free cells")
    else:
        heights = _read_array(path)[:: -1 if top_first else 1]
        down, across = np.divide(heights.shape, area.shape).tolist()
        if abs(heights.shape[0] - across * area.shape[0]) > 1 + 2 * across:
            raise InputError(
                f"{path}: {heights.shape} heights do not fit a map of {area.shape} cells"
            )
        sides = area.resolution / across, area.resolution / down
        grid = CellGrid(heights.shape, sides, CellGrid.of(area).origin)
    if missing := int(np.isnan(heights).sum()):
        note(f"{path}: {counted(missing, 'cell')} without a height, and blocked")
    return _with_heights(area, heights, grid, scale, path)


def _with_heights(area: Map, heights: Floats, grid: CellGrid, scale: float, path: PathLike) -> Map:
    missing = np.isnan(heights)
    if missing.all():
        raise InputError(f"{path}: no cell has a height")
    if missing.any():  # heights are interpolated, so a hole must not pull its neighbours down
        nearest = ndimage.distance_transform_edt(
            missing, return_distances=False, return_indices=True
        )
        heights = heights[tuple(nearest)]

    def interpolate(points: Floats) -> object:
        x, y = np.moveaxis(grid.to_cells(points) - 0.5, -1, 0)
        return ndimage.map_coordinates(heights, [y, x], order=1, mode="nearest")

    on_map = heights if grid == CellGrid.of(area) else CellGrid.of(area).sample(interpolate, float)
    area = with_blocked(area, missing, grid)
    return area.with_costs(height=on_map * positive(scale, "height_scale"))


def _read_ascii_grid(path: PathLike) -> tuple[Floats, CellGrid]:
    """The heights, bottom row first, with NaN for no data."""
    header, rows = {}, []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        words = line.lower().replace(",", ".").replace("null", "nan").split()
        try:
            if len(words) == 2 and words[0] in _KEYS + _CORNERS:
                header[words[0]] = float(words[1])
            else:
                rows.append(np.array(words, dtype=float))
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from error

    def required(key: str, otherwise: float = math.nan) -> float:
        if not math.isfinite(value := header.get(key, otherwise)):
            raise InputError(f"{path}: the header gives no {key}")
        return value

    shape = int(required("nrows")), int(required("ncols"))
    is_oblong = "cellsize" not in header and header.keys() & {"dx", "dy"}
    names = ("dx", "dy") if is_oblong else ("cellsize", "cellsize")
    dx, dy = (positive(required(name), f"{path}: {name}") for name in names)
    x = required("xllcorner", header.get("xllcenter", math.nan) - dx / 2)
    y = required("yllcorner", header.get("yllcenter", math.nan) - dy / 2)
    values = np.concatenate([[], *rows])
    if min(shape) < 1 or len(values) != shape[0] * shape[1]:
        raise InputError(f"{path}: expected {shape[1]} x {shape[0]} heights, found {len(values)}")
    require_no_degrees((x, y, x + dx * shape[1], y + dy * shape[0]), path)
    # As in GDAL, the value for no data is compared in single precision.
    no_data = header.get("nodata_value", -9999)
    values[np.isclose(values, no_data, rtol=2.0**-24, atol=0) | ~(np.abs(values) < _HUGE)] = np.nan
    return values.reshape(shape)[::-1], CellGrid(shape, (dx, dy), (x, y, 0.0))


def _read_array(path: PathLike) -> Floats:
    if Path(path).suffix.lower() == ".npy":
        data = io.BytesIO(read_bytes(path))
        try:
            values = np.load(data, allow_pickle=False)
        except (ValueError, EOFError, OSError, MemoryError) as error:
            raise InputError(f"{path}: this is not a NumPy array of numbers") from error
    else:
        values = netpbm[0] if (netpbm := read_netpbm(path)) else decode_image(path)
    if getattr(values, "ndim", 0) != 2 or values.dtype.kind not in "biuf" or not values.size:
        raise InputError(f"{path}: the heights must be rows of numbers, or a grey image")
    heights: Floats = values.astype(float)
    heights[np.isin(heights, _USUAL_NO_DATA) | ~(np.abs(heights) < _HUGE)] = np.nan
    return heights
