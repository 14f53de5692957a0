"""Height rasters: ESRI ASCII grids, images and NumPy arrays."""

import io
from pathlib import Path

import numpy as np
from scipy import ndimage

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.io._files.images import decode_image
from fgnav.io._files.text import PathLike, read_bytes, read_text
from fgnav.io._planning.occupancy import read_pgm
from fgnav.planning import Map

_KEYS = ("ncols", "nrows", "cellsize", "xllcorner", "yllcorner", "xllcenter", "yllcenter")


def read_ascii_grid(path: PathLike, scale: float) -> Map:
    """A map with the grid's heights, on which cells without data are blocked."""
    header, rows = {}, []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        words = line.lower().replace(",", ".").split()
        try:
            if len(words) == 2 and words[0] in (*_KEYS, "nodata_value"):
                header[words[0]] = float(words[1])
            else:
                rows.append(np.array(words, dtype=float))
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from error
    side = header.get("cellsize", np.nan)
    for axis in "xy":
        if f"{axis}llcenter" in header:
            header[f"{axis}llcorner"] = header[f"{axis}llcenter"] - side / 2
    for key in _KEYS[:5]:
        if not np.isfinite(header.get(key, np.nan)):
            raise InputError(f"{path}: the header gives no {key}")
    values, shape = np.concatenate([[], *rows]), (int(header["nrows"]), int(header["ncols"]))
    if min(shape) < 1 or len(values) != shape[0] * shape[1]:
        raise InputError(f"{path}: expected {shape[1]} x {shape[0]} heights, found {len(values)}")
    heights = values.reshape(shape)[::-1]
    missing = ~np.isfinite(heights) | (heights == header.get("nodata_value", -9999))
    if missing.all():
        raise InputError(f"{path}: no cell has a height")
    # Heights are interpolated, so a hole must not pull its neighbours down.
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return Map(
        missing,
        resolution=positive(side, f"{path}: cellsize"),
        origin=(header["xllcorner"], header["yllcorner"], 0),
        height=heights[tuple(nearest)] * positive(scale, "height_scale"),
    )


def read_heights(path: PathLike, area: Map, scale: float, top_first: bool) -> Floats:
    """The heights at the area's cell centres. `top_first` says how its own file orders rows."""
    if Path(path).suffix.lower() in (".asc", ".txt", ".grd"):
        grid = read_ascii_grid(path, scale)
        heights, places = grid.height, grid._to_cells(area.centres())
        beyond = ((places < -1) | (places > np.add(grid.shape[::-1], 1))).any(axis=-1)
        if (beyond & ~area.blocked).any():
            raise InputError(f"{path}: the heights do not cover the map's free cells")
        y, x = places[..., 1], places[..., 0]
    else:
        heights = _read_array(path)[:: -1 if top_first else 1] * positive(scale, "height_scale")
        stretch = np.divide(heights.shape, area.shape)
        if abs(heights.shape[0] - stretch[1] * area.shape[0]) > 1 + 2 * stretch[1]:
            raise InputError(
                f"{path}: {heights.shape} heights do not fit a map of {area.shape} cells"
            )
        y, x = (np.indices(area.shape) + 0.5) * stretch[:, None, None]
    return np.asarray(ndimage.map_coordinates(heights, [y - 0.5, x - 0.5], order=1, mode="nearest"))


def _read_array(path: PathLike) -> Floats:
    if Path(path).suffix.lower() == ".npy":
        data = io.BytesIO(read_bytes(path))
        try:
            values = np.load(data, allow_pickle=False)
        except (ValueError, EOFError, OSError, MemoryError) as error:
            raise InputError(f"{path}: this is not a NumPy array of numbers") from error
    else:
        values = pgm[0] if (pgm := read_pgm(path)) else decode_image(path)
    return finite_array(values, f"{path}: the heights", (None, None))
